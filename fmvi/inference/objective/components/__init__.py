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


def updates_for(specification: Specification, response: int = 0) -> ComponentUpdates:
    """Return the updates of a response's family, which are those of its nearest base class in the table."""
    family, predictor = specification.responses[response]
    kind = next(UPDATES[kind] for kind in type(family).__mro__ if kind in UPDATES)
    return kind(family, None if predictor is None else specification.predictors[predictor])
