"""The base classes of the parts that you can write yourself, and their registry.

A family subclasses `GeneralFamily`, a link `StickBreaking` or `Link`, a basis `Basis`, and a prior `Prior`. A term is a
`Recipe`, which users put in `terms`, and the `Term` that it learns from the training subjects.
"""

import inspect
from typing import Any, TypeVar

import torch

from fmvi._utils.errors import InputError
from fmvi.design.bases import BASES, Basis
from fmvi.design.design import TERMS
from fmvi.design.term import Recipe, Term
from fmvi.model.families import FAMILIES
from fmvi.model.families.base import Parameter, unvalidated
from fmvi.model.families.general import GeneralFamily
from fmvi.model.families.support import ABOVE_ZERO, COUNTS, POSITIVE, REAL, between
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
    "between",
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
        _check_family(part)
    _TABLES[base][name] = part() if base is Link else part
    return part


def _check_family(kind: type[GeneralFamily]) -> None:
    """Raise unless `component` takes the family's parameters, and has the density that `log_component` gives.

    A family that names no support, and whose distribution has fixed bounds, is given those.
    """
    family = kind()
    axes = [[-0.4, 0.7], [-0.3, 0.5]] + [[-0.6, 0.2]] * len(family.further)
    parameters = torch.meshgrid([torch.tensor(axis, dtype=torch.float64, device="cpu") for axis in axes], indexing="ij")
    try:
        inspect.signature(family.component).bind(*parameters)
    except TypeError as error:
        raise InputError(
            f"The component of {kind.__name__} must take {', '.join(['u', 's', *family.further])}, one for each of its "
            "parameters, and s even if it has no spread. Correct one of the two."
        ) from error
    with unvalidated():
        distribution = family.component(*parameters)
    bounds = [getattr(distribution.support, end, None) for end in ("lower_bound", "upper_bound")]
    if kind.support is REAL and all(isinstance(end, float) for end in bounds):
        kind.support = between(*bounds)  # type: ignore[arg-type]

    y = torch.tensor([0.0, 1.0] if kind.support.is_count else [0.2, 0.5, 0.9], dtype=torch.float64, device="cpu")
    y = (kind.support.from_location(y) if kind.support.bounds else y).view(-1, *[1] * len(axes))
    with unvalidated():
        expected = distribution.log_prob(y)
    gaps = (family.log_component(y, *parameters) - expected).nan_to_num(torch.inf).abs()
    gap = float(gaps.where(expected.isfinite(), 0.0).max())
    if gap > 1e-6:
        raise InputError(
            f"The log_component of {kind.__name__} differs from the log_prob of its component, by up to {gap:.3g}. "
            "Correct it, with its constants, or leave it out."
        )
