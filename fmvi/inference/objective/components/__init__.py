"""How each family's own sites are updated."""

from fmvi.inference.objective.components.base import ComponentUpdates
from fmvi.inference.objective.components.conjugate import NormalUpdates, PoissonUpdates
from fmvi.inference.objective.components.nonconjugate import QuadratureUpdates
from fmvi.model.families import NormalFamily, PoissonFamily
from fmvi.model.families.general import GeneralFamily
from fmvi.model.specification import Specification

UPDATES: dict[type, type[ComponentUpdates]] = {
    NormalFamily: NormalUpdates,
    PoissonFamily: PoissonUpdates,
    GeneralFamily: QuadratureUpdates,
}


def updates_for(specification: Specification) -> ComponentUpdates:
    """Return the updates of the specification's family, which are those of its nearest base class in the table."""
    return next(UPDATES[kind] for kind in type(specification.family).__mro__ if kind in UPDATES)(specification)
