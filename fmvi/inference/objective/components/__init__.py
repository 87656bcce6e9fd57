"""How each family's own sites are updated."""

from fmvi.inference.objective.components.base import ComponentUpdates
from fmvi.inference.objective.components.conjugate import NormalUpdates, PoissonUpdates
from fmvi.inference.objective.components.nonconjugate import QuadratureUpdates
from fmvi.inference.objective.components.records import RecordUpdates
from fmvi.model.families import NormalFamily, PoissonFamily
from fmvi.model.families.general import GeneralFamily
from fmvi.model.outcomes.joint import Joint
from fmvi.model.specification import Specification

UPDATES: dict[type, type[ComponentUpdates]] = {
    NormalFamily: NormalUpdates,
    PoissonFamily: PoissonUpdates,
    Joint: RecordUpdates,
    GeneralFamily: QuadratureUpdates,
}


def updates_for(specification: Specification) -> ComponentUpdates:
    """Return the updates of the family, which are those of its nearest base class in the table."""
    kind = next(UPDATES[kind] for kind in type(specification.family).__mro__ if kind in UPDATES)
    return kind(
        specification.family, [each for each in specification.predictors.values() if each is not specification.gate]
    )
