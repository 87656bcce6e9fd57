"""The checks that give a fit its warnings. Each takes the fit with its training rows, and yields what it finds."""

from collections.abc import Callable, Iterable

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.failures import surviving
from fmvi.data.data import Data
from fmvi.inference.diagnostics.artefacts import artefacts
from fmvi.inference.diagnostics.classes import classes_alike, empty_classes, restarts_disagree
from fmvi.inference.diagnostics.omitted import omitted_terms
from fmvi.inference.diagnostics.order import class_against_y
from fmvi.inference.diagnostics.records import outcomes_depend, short_follow_up
from fmvi.inference.diagnostics.richer_terms import richer_terms
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import Training


def doubtful_sample(training: Training) -> Iterable[Diagnostic]:
    """Yield what looked doubtful in the data before any fitting: wild values, dependence, and few groups."""
    return training.problem.specification.sample_warnings


def constant_covariates(training: Training) -> Iterable[Diagnostic]:
    """Name the covariates that do not vary."""
    for name in training.problem.encoder.constant_terms:
        found = f"{name!r} is the same for every subject, so it has no effect. Leave it out of the data, or of "
        yield Diagnostic(Code.CONSTANT_COVARIATE, found, Remedy("gate"), ".")


def misread_classes(training: Training) -> Iterable[Diagnostic]:
    """Say so if the classes may be an artefact, and otherwise if the model lacks a term."""
    return artefacts(training) or omitted_terms(training)


# By what each looks for.
DIAGNOSTICS: dict[str, Callable[[Training], Iterable[Diagnostic]]] = {
    "doubtful data": doubtful_sample,
    "empty classes": empty_classes,
    "classes that are alike": classes_alike,
    "false classes and omitted terms": misread_classes,
    "classes that go against y": class_against_y,
    "dependent outcomes": outcomes_depend,
    "a short follow-up": short_follow_up,
    "restarts that disagree": restarts_disagree,
    "constant covariates": constant_covariates,
}


def diagnosed(estimate: Estimate, data: Data | None = None) -> Estimate:
    """Return the estimate with all that the checks find. One that has left its rows behind was checked before.

    With the training `data`, whose curves the rows do not hold, a fit that has no other fault is checked for
    `richer_terms` too.
    """
    training = estimate.training
    if training is None:
        return estimate
    found: list[Diagnostic] = []
    for fault, check in DIAGNOSTICS.items():
        with surviving(f"The check for {fault}", found):
            found += check(training)
    if data is not None and estimate.record.converged and all(own.code == Code.HOLE for own in found):
        with surviving("The check for richer terms", found):
            found += richer_terms(training, data)
    return estimate.with_record(warnings=(*estimate.record.warnings, *training.problem.rows.processes.gather(found)[0]))
