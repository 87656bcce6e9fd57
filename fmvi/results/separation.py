"""Whether the classes are so nearly separable that a variational band is far too narrow."""

import numpy as np

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.design.spreads import covariate_columns
from fmvi.results.advice import advised
from fmvi.results.parts import Part

# These were set beside Gibbs's bands on 48 simulated sets. `scripts/studies/verdicts.py bands` measures them.
LARGE_EFFECT, HUGE_EFFECT = 3.0, 25.0  # the sd between subjects of a function's part of a linear predictor
WEAK_WALD = 32.0  # β'Iβ for each output. Below it, few subjects lie near the boundary, and they hardly bound its slope.


def narrow_bands(part: Part, name: str) -> list[Diagnostic]:
    """Return a warning if the exact posterior of a function has a long tail towards ever larger weights."""
    if not part.role.has_reference or not part.estimate.posterior.is_local or part.spreads is None:
        return []
    if name not in part.evidence or (likelihood := part.evidence[name].mixture) is None:
        return []
    beta = part.estimate.posterior.mean(part.role)[:, covariate_columns(part.design)[name]]
    effect = np.sqrt(np.vecdot(beta @ part.spreads[name], beta).max())
    wald = beta.ravel() @ likelihood.information @ beta.ravel() / likelihood.design_effect
    if effect < LARGE_EFFECT or (effect < HUGE_EFFECT and wald > WEAK_WALD * len(beta)):
        return []
    found = (
        f"The bands of {name!r} are too narrow, because it nearly separates the classes. They show the function's "
        "shape, but it may be many times as large. The tests and the stretches hold. For sound bands, use "
    )
    return [advised(Diagnostic(Code.NARROW_BANDS, found, Remedy("method", "gibbs"), "."), part.estimate)]
