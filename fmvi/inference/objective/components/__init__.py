"""How the components' own sites are updated."""

from fmvi.inference.objective.components.base import ComponentUpdates
from fmvi.model.specification import Specification


def updates_for(specification: Specification) -> ComponentUpdates:
    """Return the updates of a model's responses."""
    regressions = [each for each in specification.predictors.values() if each is not specification.gate]
    return ComponentUpdates(specification.family, regressions)
