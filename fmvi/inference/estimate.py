"""What every engine returns, and its form in a saved file."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.data.arrays import locate
from fmvi.data.data import Data
from fmvi.design.design import Design
from fmvi.design.encoder import Encoder
from fmvi.design.spreads import Spreads, training_spreads, with_z_as_x
from fmvi.guides.factorisation import factors_from_state, factors_state
from fmvi.guides.factors import Factors
from fmvi.inference.evidence import Evidence, gather_evidence
from fmvi.inference.mean_evidence import gather_mean_evidence
from fmvi.inference.pareto import log_weights, pareto_k
from fmvi.model.assembly import Assembled
from fmvi.model.families import FAMILIES
from fmvi.model.families.recording import Recording
from fmvi.model.links import LINKS
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.blocks import BlockPosterior
from fmvi.posteriors.sampled import SampledPosterior
from fmvi.posteriors.variational import VariationalPosterior
from fmvi.storage.migrations import State

ASSIGNED_ROWS = 4096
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

    @property
    def n_subjects(self) -> int:
        """How many subjects were fitted. With sampling weights, the class sizes add up to fewer."""
        return self.settings.get("n_sampled") or round(self.class_sizes.sum())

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
        training, factors: the model and the rows that it was made from, and their variational fit. They are not saved.
        known_spreads, known_evidence, known_means, known_assignments: those properties, once they have been computed.
    """

    encoder: Encoder
    posterior: Posterior
    record: Record
    training: Assembled | None = None
    known_spreads: Spreads | None = None
    known_evidence: dict[str, Evidence] | None = None
    known_means: tuple[Spreads | None, dict[str, Evidence]] | None = None
    known_assignments: np.ndarray | None = None
    factors: Factors | None = None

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

    @property
    def evidence(self) -> dict[str, Evidence]:
        """What the training sample says about each covariate. A checkpoint, or a fit in a format before 4, has none."""
        if self.known_evidence is None and self.training is not None and self.factors is not None:
            self.known_evidence = gather_evidence(self.training, self.factors, self.spreads or {})
        return self.known_evidence or {}

    @property
    def means(self) -> tuple[Spreads | None, dict[str, Evidence]]:
        """`spreads` and `evidence` for the regressions in the components."""
        design = self.encoder.regression
        if self.known_means is None and design is not None and self.training is not None and self.factors is not None:
            spreads = training_spreads(design, with_z_as_x(self.training.rows))
            self.known_means = spreads, gather_mean_evidence(self.training, self.factors, spreads)
        return self.known_means or (None, {})

    @property
    def assignments(self) -> np.ndarray | None:
        """The training subjects' `assignment_sums`. A fit in a format before 4 has none."""
        if self.known_assignments is None and self.training is not None:
            rows = self.training.rows
            sums = [
                assignment_sums(self.posterior.log_joint(chunk).T.softmax(1).numpy(), chunk.frequencies.numpy())
                for chunk in (chunk.replace(x=chunk.x.double(), labels=None) for chunk in rows.chunks(ASSIGNED_ROWS))
            ]
            self.known_assignments = rows.processes.total(np.sum(sums, axis=0))
        return self.known_assignments

    def diagnosed(self) -> Record:
        """Return the record, after adding the Pareto k if it can be had. That takes a pass for each of 1,000 draws."""
        if self.training is None or self.training.rows.needs_sandwich:  # then the model's own posterior is not the aim
            return self.record
        if not self.record.diagnostics and self.posterior.has_density:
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
        posterior, family = self.posterior, self.posterior.family
        return {
            "encoder": self.encoder.state(),
            "family": {"name": family.name, "priors": factors_state(family.priors), "options": family.options},
            "link": posterior.link.name,
            "posterior": {"kind": posterior.kind, "state": posterior.state()},
            "record": self.record.state(),
            "means": _findings_state(*self.means),
            "assignments": self.assignments,
        } | _findings_state(self.spreads, self.evidence)

    @classmethod
    def from_state(cls, state: State) -> "Estimate":
        """Rebuild a saved estimate."""
        encoder, kind = Encoder.from_state(state["encoder"]), FAMILIES[state["family"]["name"]]
        is_exact = not Recording.from_options(state["family"]["options"]).options
        kind = kind if encoder.regression is None and is_exact else kind.with_regression()
        family = kind(factors_from_state(state["family"]["priors"]), state["family"]["options"])
        posterior = POSTERIORS[state["posterior"]["kind"]].from_state(
            family, LINKS[state["link"]], state["posterior"]["state"]
        )
        return cls(
            encoder,
            posterior,
            Record.from_state(state["record"]),
            None,
            *_findings(state),
            _findings(state["means"]),
            state["assignments"],
        )


def assignment_sums(r: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return what classification tables need of responsibilities, (n, L), as sums over the subjects, (L + 1, L).

    Row k has the responsibilities of those whose likeliest class is k. The last row has each class's entropy.
    """
    assigned = r.argmax(axis=1) == np.arange(r.shape[1])[:, None]
    return np.vstack([(assigned * weights) @ r, weights @ special.entr(r)])


def _findings_state(spreads: Spreads | None, evidence: dict[str, Evidence]) -> State:
    # Lists, because a name of the user's must not become a key that the archive reads.
    pairs = [[name, found.state()] for name, found in evidence.items()]
    return {"spreads": None if spreads is None else list(spreads.items()), "evidence": pairs}


def _findings(state: State) -> tuple[Spreads | None, dict[str, Evidence]]:
    evidence = {name: Evidence.from_state(found) for name, found in state["evidence"]}
    return None if state["spreads"] is None else dict(state["spreads"]), evidence
