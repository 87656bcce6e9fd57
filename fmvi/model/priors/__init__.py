"""Priors on a linear predictor's coefficients."""

from collections.abc import Callable
from functools import partial

from fmvi.model.priors.adaptive import AdaptivePrior
from fmvi.model.priors.base import Prior
from fmvi.model.priors.normal import NormalPrior
from fmvi.model.priors.student_t import StudentTPrior

PRIORS: dict[str, Callable[..., Prior]] = {
    "adaptive": AdaptivePrior,
    "normal": NormalPrior,
    "student_t": StudentTPrior,
    "cauchy": partial(StudentTPrior, df=1.0),
}
