"""What the training subjects say beyond the posterior. A new fit works it out when asked, and a saved fit holds it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi._utils.advice import Diagnostic
from fmvi._utils.errors import FitWarning
from fmvi._utils.failures import surviving
from fmvi._utils.workers import in_parallel, own_threads_if
from fmvi.design.rows import Rows
from fmvi.design.spreads import Spreads, column_spreads
from fmvi.guides.factors import Factors
from fmvi.inference.evidence.covariates import Evidence, gather_evidence
from fmvi.inference.evidence.verdicts import Verdict
from fmvi.inference.optimisation.base import Optimum
from fmvi.linalg.indexed import dense_part
from fmvi.model.assembly import Assembled
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.variational import VariationalPosterior
from fmvi.storage.migrations import State

ASSIGNED_ROWS, SPREAD_VALUES = 4096, 1 << 20  # at a time


@dataclass(frozen=True)
class Covariates:
    """What is known of one predictor's covariates, by name.

    Attributes:
        spreads: how their columns vary between subjects. A fit in the first format version has no record of it.
        evidence: their tests. A checkpoint, or a fit in a format before 4, has none.
    """

    spreads: Spreads | None = None
    evidence: Mapping[str, Evidence] = field(default_factory=dict)

    def state(self) -> State:
        """Return all that `from_state` needs."""
        # Lists, because a name of the user's must not become a key that the archive reads.
        pairs = [[name, found.state()] for name, found in self.evidence.items()]
        return {"spreads": None if self.spreads is None else list(self.spreads.items()), "evidence": pairs}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild them."""
        evidence = {name: Evidence.from_state(found) for name, found in state["evidence"]}
        return cls(None if state["spreads"] is None else dict(state["spreads"]), evidence)


@dataclass(frozen=True)
class Findings:
    """The findings of a fit that no longer has its rows.

    Attributes:
        assignments: the training subjects' `assignment_sums`. A fit in a format before 4 has none.
    """

    by_predictor: Mapping[str, Covariates] = field(default_factory=dict)
    assignments: np.ndarray | None = None

    def covariates(self, predictor: str) -> Covariates:
        """Return what is known of a predictor's covariates."""
        return self.by_predictor.get(predictor, Covariates())


@dataclass(frozen=True)
class Training:
    """A fit with its training rows. It answers as `Findings` does, and takes the passes that each answer needs once.

    Attributes:
        optimum: what the engine reached, with the classes' sizes under the posterior.
        q: the factors about which covariates are tested.
        design_effect: how many times over the likelihood counts the evidence on every parameter.
        device: where it was trained, and where the passes for its tests are taken.
    """

    problem: Assembled
    optimum: Optimum
    posterior: Posterior
    q: Factors
    design_effect: float = 1.0
    device: torch.device | None = None
    _known: dict[str, Covariates] = field(default_factory=dict, init=False, repr=False)

    def covariates(self, predictor: str) -> Covariates:
        """Return the spreads and the tests of a predictor's covariates."""
        if predictor not in self._known:
            _, encoder, specification, rows = self.problem
            role = specification.predictors[predictor].role
            size = max(SPREAD_VALUES // (dense_part(role.columns(rows[:1])).numel() + 1), 256)
            chunks = ((role.columns(chunk), role.weights(chunk)) for chunk in rows.chunks(size))
            spreads = column_spreads(encoder.designs[predictor], chunks, rows.processes)
            self._known[predictor] = Covariates(spreads, self._evidence(predictor, spreads))
        return self._known[predictor]

    def _evidence(self, predictor: str, spreads: Spreads) -> dict[str, Evidence]:
        """Test the covariates. If that fails, each has its verdict withheld, and the fit can still be saved."""
        specification = self.problem.specification
        failures: list[Diagnostic] = []
        with surviving("The score tests", failures), own_threads_if(not specification.in_blocks):
            return gather_evidence(self.problem, self.q, predictor, spreads, self.device)
        warnings.warn(failures[0], FitWarning, stacklevel=2)
        failed = specification.predictors[predictor]
        untested = Evidence(Verdict(withheld=str(failures[0])), failed.role.negligible * failed.unit)
        return dict.fromkeys(spreads, untested)

    @cached_property
    def assignments(self) -> np.ndarray:
        """The subjects' `assignment_sums`."""
        rows, is_plain = self.problem.rows, type(self.posterior) is VariationalPosterior and self.posterior.is_local

        def of_chunk(chunk: Rows) -> np.ndarray:
            # Only the spread of a linear predictor is then taken in the rows' own precision.
            chunk = chunk.replace(
                x=chunk.x if is_plain and isinstance(chunk.x, Tensor) else chunk.x.double(), labels=None
            )
            return assignment_sums(self.posterior.log_joint(chunk).T.softmax(1).numpy(), chunk.frequencies.numpy())

        sums = in_parallel(of_chunk, [*rows.chunks(max(ASSIGNED_ROWS, rows.x.shape[1]))])
        return rows.processes.total(np.sum(sums, axis=0))


def assignment_sums(r: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return what classification tables need of responsibilities, (n, L), as sums over the subjects, (L + 1, L).

    Row k has the responsibilities of those whose likeliest class is k. The last row has each class's entropy.
    """
    assigned = r.argmax(axis=1) == np.arange(r.shape[1])[:, None]
    return np.vstack([(assigned * weights) @ r, weights @ special.entr(r)])
