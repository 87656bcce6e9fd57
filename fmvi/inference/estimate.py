"""What every engine returns, and its form in a saved file."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate
from fmvi.data.data import Data
from fmvi.design.design import Design
from fmvi.design.encoder import Encoder
from fmvi.design.spreads import Spreads, training_spreads
from fmvi.guides.factorisation import factors_from_state, factors_state
from fmvi.inference.pareto import log_weights, pareto_k
from fmvi.model.assembly import Assembled
from fmvi.model.families import FAMILIES
from fmvi.model.links import LINKS
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.blocks import BlockPosterior
from fmvi.posteriors.sampled import SampledPosterior
from fmvi.posteriors.variational import VariationalPosterior
from fmvi.storage.migrations import State

POSTERIORS: dict[str, type[Posterior]] = {
    posterior.kind: posterior for posterior in (VariationalPosterior, BlockPosterior, SampledPosterior)
}


@dataclass(frozen=True)
class Record:
    """How a fit was made, and how it went."""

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


@dataclass
class Estimate:
    """A posterior, with how to read subjects for it and the record of its making. `Fit` presents one to the user.

    Attributes:
        training: the model and the rows that it was made from. They are not saved.
        known_spreads: how the training rows' columns vary, if that has been computed.
    """

    encoder: Encoder
    posterior: Posterior
    record: Record
    training: Assembled | None = None
    known_spreads: Spreads | None = None

    @property
    def design(self) -> Design:
        """The gate's design."""
        return self.encoder.design

    @property
    def spreads(self) -> Spreads | None:
        """How the training rows' columns vary. A fit in the first format version has no record of it."""
        if self.known_spreads is None and self.training is not None:
            self.known_spreads = training_spreads(self.design, self.training.rows)
        return self.known_spreads

    def diagnosed(self) -> Record:
        """Return the record, after adding the Pareto k if it can be had. That takes a pass for each of 1,000 draws."""
        if not self.record.diagnostics and self.training is not None and self.posterior.has_density:
            weights = log_weights(self.training.specification, self.posterior, self.training.rows)
            self.record = replace(self.record, diagnostics={"pareto_k": pareto_k(weights)})
        return self.record

    def log_joint(self, data: Data, purpose: str) -> Tensor:
        """Return log p(class, y) of any subjects, (L, n), averaged over the posterior. Labels are ignored."""
        self.posterior.family.check_response(self.encoder, data, purpose)
        chunks = [self.posterior.log_joint(rows.replace(labels=None)) for rows in self.encoder.chunks(data)]
        log_joint = torch.cat(chunks, dim=1)
        if (impossible := ~log_joint.amax(0).isfinite().numpy()).any():
            raise InputError(f"y at {locate(impossible)} is so far from every class that its density is zero.")
        return log_joint

    def state(self) -> State:
        """Return all that `from_state` needs."""
        posterior, family, spreads = self.posterior, self.posterior.family, self.spreads
        return {
            "encoder": self.encoder.state(),
            "family": {"name": family.name, "priors": factors_state(family.priors), "options": family.options},
            "link": posterior.link.name,
            "posterior": {"kind": posterior.kind, "state": posterior.state()},
            "record": self.record.state(),
            # A list, because a name of the user's must not become a key that the archive reads.
            "spreads": None if spreads is None else list(spreads.items()),
        }

    @classmethod
    def from_state(cls, state: State) -> "Estimate":
        """Rebuild a saved estimate."""
        encoder, kind = Encoder.from_state(state["encoder"]), FAMILIES[state["family"]["name"]]
        kind = kind if encoder.regression is None else kind.with_regression()
        family = kind(factors_from_state(state["family"]["priors"]), state["family"]["options"])
        saved, spreads = state["posterior"], None if state["spreads"] is None else dict(state["spreads"])
        posterior = POSTERIORS[saved["kind"]].from_state(family, LINKS[state["link"]], saved["state"])
        return cls(encoder, posterior, Record.from_state(state["record"]), known_spreads=spreads)
