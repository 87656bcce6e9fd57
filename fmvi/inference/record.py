"""The record of how a fit was made."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.advice import Code, Diagnostic
from fmvi.storage.migrations import State


@dataclass(frozen=True)
class Record:
    """How a fit was made, and how it went."""

    settings: dict[str, Any]
    elbo: float
    converged: bool
    class_sizes: np.ndarray
    history: pd.DataFrame
    warnings: tuple[Diagnostic, ...]
    diagnostics: dict[str, float]
    restarts: Sequence[list[float]] = ()  # the ELBO at each step of each
    added: dict[str, np.ndarray] = field(default_factory=dict)  # draws of the sites that an edited program adds

    @property
    def n_subjects(self) -> int:
        """How many subjects were fitted. With sampling weights, the class sizes add up to fewer."""
        return self.settings.get("n_sampled") or round(self.class_sizes.sum())

    def has(self, code: Code) -> bool:
        """Say whether there is a warning of this kind."""
        return any(warning.code is code for warning in self.warnings)

    def state(self) -> State:
        """Return all that `from_state` needs."""
        history = {name: column.to_numpy() for name, column in self.history.items()}
        return vars(self) | {"history": history, "warnings": [warning.state() for warning in self.warnings]}

    @classmethod
    def from_state(cls, state: State) -> "Record":
        """Rebuild a saved record."""
        warnings = tuple(map(Diagnostic.from_state, state["warnings"]))
        return replace(cls(**state), history=pd.DataFrame(state["history"]), warnings=warnings)
