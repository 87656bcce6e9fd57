"""The names that summaries give to coefficients, and that elicited priors refer to."""

from collections import Counter

import numpy as np

from fmvi.design.encoder import Encoder
from fmvi.model.families import Family


def gate_coefficients(encoder: Encoder, family: Family) -> tuple[list[str], np.ndarray]:
    """Return the names of the intercept and the scalars' coefficients, and their map from β, (names, P)."""
    names, contrasts = encoder.design.scalar_contrasts()
    reserved = {parameter.label for parameter in family.parameters.values()} | {"chain", "draw", "component", "cls"}
    for name, term in encoder.design.functions.items():
        reserved |= {f"{prefix}_{name}" for prefix in (term.symbol, *term.mesh())}
    return _distinct(names, reserved | set(slope_coefficients(encoder, family)[0])), contrasts


def slope_coefficients(encoder: Encoder, family: Family) -> tuple[list[str], np.ndarray]:
    """Return the names of a component's regression coefficients, and their map from its location and R slopes."""
    if encoder.regression is None:
        return [], np.zeros((0, 1))
    names, contrasts = encoder.regression.scalar_contrasts()
    prefix = "log_" * family.support.is_positive + family.parameters[family.ordered_site].label
    return [f"{prefix}:{name}" for name in _distinct(names, set())], contrasts


def _distinct(names: list[str], reserved: set[str]) -> list[str]:
    """Prefix a scalar whose name is already taken, such as a heart `rate`."""
    taken = Counter(reserved)
    distinct = []
    for name in names:
        distinct.append("scalar:" * taken[name] + name)
        taken[name] += 1
    return distinct
