"""The names that summaries give to coefficients, and that elicited priors refer to."""

from collections import Counter

import numpy as np

from fmvi.design.encoder import Encoder
from fmvi.model.links.base import Link
from fmvi.model.responses import Responses
from fmvi.model.roles import roles_of


def coefficient_names(encoder: Encoder, family: Responses, link: Link) -> dict[str, tuple[list[str], np.ndarray]]:
    """Return the names of each predictor's intercept and scalars, and their map from its coefficients, (names, P)."""
    taken = {parameter.label for parameter in family.parameters.values()} | {"chain", "draw", "component", "cls"}
    found = {}
    for predictor, role in (pair for pair in roles_of(family, link).items() if pair[0] in encoder.designs):
        design, prefix = encoder.designs[predictor], role.prefix
        for name, term in design.functions.items():
            taken |= {f"{prefix}{start}_{name}" for start in (term.symbol, *term.mesh())}
        names, contrasts = design.scalar_contrasts()
        own = {name.removeprefix(prefix) for name in taken if name.startswith(prefix)}
        found[predictor] = [prefix + name for name in _distinct(names, own)], contrasts
        taken.update(found[predictor][0])
    return found


def _distinct(names: list[str], reserved: set[str]) -> list[str]:
    """Prefix a scalar whose name is already taken, such as a heart `rate`."""
    taken = Counter(reserved)
    distinct = []
    for name in names:
        distinct.append("scalar:" * taken[name] + name)
        taken[name] += 1
    return distinct
