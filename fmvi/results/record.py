"""How a fit was made, and how it went."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from fmvi.design.term import State


@dataclass(frozen=True)
class Record:
    """All that a `Fit` holds beside its design and posterior."""

    settings: dict[str, Any]
    elbo: float
    converged: bool
    class_sizes: np.ndarray
    history: pd.DataFrame
    warnings: list[str]
    diagnostics: dict[str, float]

    def state(self) -> State:
        """Return all that `from_state` needs."""
        history = {name: column.to_numpy() for name, column in self.history.items()}
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"history": history}

    @classmethod
    def from_state(cls, state: State) -> "Record":
        """Rebuild a saved record."""
        return cls(**state | {"history": pd.DataFrame(state["history"])})
