"""What our guides share."""

import itertools
from abc import abstractmethod

from pyro.nn import PyroModule

from fmvi.model.factors import Factors
from fmvi.model.program import MixtureModel

# Pyro's SVI finds parameters by name in a global store, so no two guides may share one.
_serial_numbers = itertools.count()


class Guide(PyroModule):
    """A guide of a `MixtureModel`, called with `Rows`. All its parameters exist from the start."""

    def __init__(self, model: MixtureModel) -> None:
        super().__init__(name=f"guide_{next(_serial_numbers)}")
        self.specification = model.specification

    @abstractmethod
    def factors(self) -> Factors:
        """Return a mean field with each global site's mean and spread."""
