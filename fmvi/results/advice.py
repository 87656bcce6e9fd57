"""Keep advice to what a fit's model allows."""

from fmvi._utils.advice import Diagnostic, Remedy
from fmvi.inference.estimate import Estimate
from fmvi.reference.adapter import uncovered_part


def followable(remedy: Remedy, estimate: Estimate) -> Remedy:
    """Return a remedy, or the next best if the model would refuse it."""
    settings, family = estimate.record.settings, estimate.posterior.family
    has_no_sampler = "n_sampled" in settings or settings.get("missing") == "impute"
    if remedy == Remedy("method", "gibbs") and (has_no_sampler or uncovered_part(family, settings["link"])):
        return Remedy("prior", "normal")  # which has no scales to learn, and no long tails
    if remedy.argument in ("choose_model", "choose_classes"):
        has_labels = estimate.training is not None and estimate.training.problem.rows.labels is not None
        if settings.get("parameter_priors") or settings.get("n_probability_priors") or has_labels:
            return Remedy("compare")
    return remedy


def advised(warning: Diagnostic, estimate: Estimate) -> Diagnostic:
    """Return a warning whose remedies are all `followable`."""
    parts = (followable(part, estimate) if isinstance(part, Remedy) else part for part in warning.parts)
    return Diagnostic(warning.code, *parts)


def with_advice(estimate: Estimate) -> Estimate:
    """Return the estimate with each warning `advised`, and given once."""
    return estimate.with_record(
        warnings=tuple(dict.fromkeys(advised(own, estimate) for own in estimate.record.warnings))
    )
