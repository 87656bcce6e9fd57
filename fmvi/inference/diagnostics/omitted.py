"""Score tests of two omitted terms: a covariate's effect on y within classes, and the exposure's on zeros."""

from collections.abc import Iterator

import numpy as np
import torch

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.design.derived import LogExposureTerm
from fmvi.inference.diagnostics.artefacts import FEWEST_ROWS
from fmvi.inference.diagnostics.scores import LEVEL, Scores, checked_rows
from fmvi.inference.findings import Training

LEAST_DOUBT = 0.005  # with less, the classes are plain to see, and a shift within them cannot mislead the gate


@torch.no_grad()
def omitted_terms(training: Training) -> Iterator[Diagnostic]:
    """Name the gate's covariates that also shift y within the classes, and say so if the zeros follow the exposure."""
    definition, encoder, specification, rows = training.problem
    family = specification.family
    design = encoder.design
    has_exposure = family.point_masses and rows.exposure is not None
    has_exposure = has_exposure and not any(isinstance(term, LogExposureTerm) for term in design.terms)
    if family.has_records or not specification.n_gates or rows.n_rows < FEWEST_ROWS:
        return
    if not has_exposure and not {term.name for term in design.terms} - {*definition.regress}:
        return
    scores = Scores(training, checked_rows(rows))
    names = [name for name in scores.parts if name not in (*definition.regress, *design.untested)]
    found = [name for name in names if scores.p_value(scores.location * scores.parts[name]) * len(names) < LEVEL]
    if found and scores.doubt > LEAST_DOUBT:
        yield Diagnostic(
            Code.DIRECT_EFFECT,
            f"y also follows {' and '.join(map(repr, found))} within the classes. The gate takes that for an effect on "
            "the class, so that effect may be wrong, or absent. To tell the two apart, fit again with ",
            Remedy("regress", [*definition.regress, *found]),
            ".",
        )
    if has_exposure and scores.rows.exposure is not None:
        logs = scores.rows.exposure.log().clamp(min=float(scores.rows.exposure.max().log()) - 20).numpy()
        if np.ptp(logs) and scores.p_value(scores.zero * (logs - logs.mean())) < LEVEL:
            yield Diagnostic(
                Code.ZEROS_FOLLOW_EXPOSURE,
                "The chance of being in class 0, which is always zero, changes with the exposure. As it is, the "
                "exposure moves only the other classes' means. Let it predict the class too, with ",
                Remedy("terms", {"log_exposure": "log_exposure"}),
                "." if definition.gate is None else ", and name that in the gate.",
            )
