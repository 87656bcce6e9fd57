"""What every covariate's part of the design can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from fmvi.data.data import Data

State = dict[str, Any]  # JSON values and NumPy arrays, nested
Reader = Callable[[slice, np.ndarray], None]  # writes the columns of a span of B rows into an array, (B, width)


class Term(ABC):
    """Turns one covariate into `width` columns, in the user's units."""

    kind: ClassVar[str]
    name: str

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of columns."""

    @property
    def labels(self) -> list[str]:
        """Names of the coefficients that a summary lists. A curve lists none."""
        return []

    @property
    def octaves(self) -> np.ndarray | None:
        """For a curve whose columns go from smooth to rough, each one's band of frequencies, (width,)."""
        return None

    @abstractmethod
    def reader(self, data: Data) -> Reader:
        """Check the covariate in `data`, and return the function that writes its columns."""

    @abstractmethod
    def state(self) -> State:
        """Return all that `from_state` needs."""

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild a saved term."""
        return cls(**state)
