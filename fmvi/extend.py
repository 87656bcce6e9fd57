"""The base classes of the parts that you can write yourself, and their registry.

A family subclasses `GeneralFamily`, a link `StickBreaking` or `Link`, a basis `Basis`, and a prior `Prior`. A term is a
`Recipe`, which users put in `terms`, and the `Term` that it learns from the training subjects.
"""

import inspect
from typing import Any, TypeVar

from fmvi._utils.errors import InputError
from fmvi.design.bases import BASES, Basis
from fmvi.design.design import TERMS
from fmvi.design.term import Recipe, Term
from fmvi.model.families import FAMILIES
from fmvi.model.families.base import Parameter
from fmvi.model.families.distribution import largest_disagreement
from fmvi.model.families.general import GeneralFamily
from fmvi.model.families.support import ABOVE_ZERO, COUNTS, POSITIVE, REAL
from fmvi.model.links import LINKS, Link
from fmvi.model.links.stick import StickBreaking
from fmvi.model.priors import PRIORS, Prior

__all__ = [
    "ABOVE_ZERO",
    "COUNTS",
    "POSITIVE",
    "REAL",
    "Basis",
    "GeneralFamily",
    "Link",
    "Parameter",
    "Prior",
    "Recipe",
    "StickBreaking",
    "Term",
    "register",
]

Kind = TypeVar("Kind", bound=type)
_TABLES: dict[type, dict[str, Any]] = {GeneralFamily: FAMILIES, Link: LINKS, Basis: BASES, Prior: PRIORS, Term: TERMS}
_OURS = {base: frozenset(table) for base, table in _TABLES.items()}


def register(part: Kind) -> Kind:
    """Make a class known by its `name`, or a `Term` by its `kind`, to `Mixture` and to `load`. It serves as a
    decorator.

    Registering a name of your own again replaces it. Ours cannot be replaced, since saved fits rely on them.
    """
    base = next((base for base in _TABLES if isinstance(part, type) and issubclass(part, base)), None)
    if base is None:
        raise InputError(f"register takes a subclass of {', '.join(base.__name__ for base in _TABLES)}, not {part!r}.")
    attribute = "kind" if base is Term else "name"
    if not isinstance(name := getattr(part, attribute, None), str) or name in _OURS[base]:
        raise InputError(f"{part.__name__} needs a {attribute} of its own, such as {attribute} = 'mine'.")
    if inspect.isabstract(part):
        raise InputError(f"{part.__name__} lacks {', '.join(sorted(vars(part)['__abstractmethods__']))}. Define each.")
    if issubclass(part, GeneralFamily):
        _check_density(part({}))
    _TABLES[base][name] = part() if base is Link else part
    return part


def _check_density(family: GeneralFamily) -> None:
    """Fitting uses `log_component`, and Pyro and the predictions use `component`, so they must agree."""
    y = [0.0, 1.0] if family.support.is_count else [0.2, 0.5, 0.9]
    if (gap := largest_disagreement(family.log_component, family.component, y)) > 1e-6:
        raise InputError(
            f"The log_component of {type(family).__name__} differs from the log_prob of its component, by up to "
            f"{gap:.3g}. Correct it, with its constants, or leave it out."
        )
