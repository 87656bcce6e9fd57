"""How the components' own sites are updated."""

from fmvi.inference.objective.components.base import ComponentUpdates
from fmvi.model.specification import Specification


def updates_for(specification: Specification) -> ComponentUpdates:
    """Return the updates of a model's responses."""
    regressions = [predictor for predictor in specification.predictors.values() if predictor is not specification.gate]
    return ComponentUpdates(specification.family, regressions)
