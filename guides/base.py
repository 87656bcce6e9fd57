"""What our guides share."""

import itertools
from abc import abstractmethod
from typing import Any

from fmvi.guides.factors import Factors
from pyro.nn import PyroModule, pyro_method

from fmvi.model.program import MixtureModel

# Pyro's SVI finds parameters by name in a global store, so no two guides may share one.
_serial_numbers = itertools.count()


class Guide(PyroModule):
    """A guide of a `MixtureModel`, called with `Rows`. All its parameters exist from the start."""

    def __init__(self, model: MixtureModel) -> None:
        super().__init__(name=f"guide_{next(_serial_numbers)}")
        self.specification = model.specification

    @pyro_method
    def declare_parameters(self) -> None:
        """Show the parameters to Pyro's `SVI`, as running the guide would."""
        for name in self._parameters:
            self._parameter(name)

    def _parameter(self, name: str) -> Any:
        """Return a parameter. One with no entries is hidden from Pyro, which would make DDP wait for its gradient."""
        return getattr(self, name) if self._parameters[name].numel() else self._parameters[name]

    @abstractmethod
    def factors(self) -> Factors:
        """Return a mean field with each global site's mean and spread."""
