"""What every engine returns, and its form in a saved file."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.advice import Diagnostic
from fmvi._utils.errors import InputError, registered
from fmvi.data.arrays import locate
from fmvi.data.data import Data
from fmvi.design.encoder import Encoder
from fmvi.guides.factorisation import factors_from_state, factors_state
from fmvi.inference.findings import Covariates, Findings, Training
from fmvi.inference.optimisation.ranking import EMPTY_SUBJECTS, is_nearly_empty
from fmvi.inference.record import Record
from fmvi.model.links import LINKS
from fmvi.model.responses import Responses
from fmvi.model.sites import is_slope
from fmvi.posteriors.base import Draws, Posterior
from fmvi.posteriors.blocks import BlockPosterior
from fmvi.posteriors.sampled import SampledPosterior
from fmvi.posteriors.variational import VariationalPosterior
from fmvi.storage.migrations import State

POSTERIORS: dict[str, type[Posterior]] = {
    posterior.kind: posterior for posterior in (VariationalPosterior, BlockPosterior, SampledPosterior)
}


@dataclass(frozen=True)
class Estimate:
    """A posterior, with how to read subjects for it and the record of its making. `Fit` presents one to the user."""

    encoder: Encoder
    posterior: Posterior
    record: Record
    findings: Findings | Training = Findings()

    def __post_init__(self) -> None:
        # An empty class keeps its wide prior, which would take a share of every prediction.
        posterior, sizes = self.posterior, self.record.class_sizes
        components = range(posterior.family.point_masses, len(sizes)) if sizes.sum() >= len(sizes) else ()
        empty = [cls for cls in components if sizes[cls] < EMPTY_SUBJECTS]
        if empty != [*posterior.link.ruled_out]:
            object.__setattr__(self, "posterior", replace(posterior, link=posterior.link.without(empty)))  # type: ignore[type-var]

    @property
    def training(self) -> Training | None:
        """The fit with its rows, if it still has them."""
        return self.findings if isinstance(self.findings, Training) else None

    def with_record(self, **changes: Any) -> "Estimate":
        """Return the estimate with parts of its record changed."""
        return replace(self, record=replace(self.record, **changes))

    def not_converged(self, *warnings: Diagnostic) -> "Estimate":
        """Return the estimate marked as not converged, for these reasons."""
        return self.with_record(converged=False, warnings=(*self.record.warnings, *warnings))

    def without_rows(self) -> "Estimate":
        """Return the estimate with all its findings worked out. Under DDP, all processes must ask together."""
        by_predictor = {name: self.findings.covariates(name) for name in self.encoder.designs}
        return replace(self, findings=Findings(by_predictor, self.findings.assignments))

    def draws_for_means(self, n_draws: int) -> Draws:
        """Return draws in which a nearly empty class has typical parameters, and no regression.

        Its few subjects leave those close to their wide priors, whose far ends would decide a mean on the log scale.
        """
        draws, family = self.posterior.exact_draws(n_draws, np.random.default_rng(0)), self.posterior.family
        is_small = is_nearly_empty(self.record.class_sizes)
        for site in (site for site in draws if is_small.any() and (is_slope(site) or site in family.class_sites)):
            own = is_small[-draws[site].shape[1] :]
            draws[site][:, own] = 0.0 if is_slope(site) else np.median(draws[site][:, own], axis=0)
        return draws

    def log_joint(self, data: Data, purpose: str) -> Tensor:
        """Return log p(class, y) of any subjects, (L, n), averaged over the posterior. Labels are ignored."""
        self.posterior.family.check_response(self.encoder, data := self.encoder.subjects_of(data), purpose)
        chunks = [
            torch.stack([self.posterior.log_joint(rows.replace(labels=None)) for rows in copies]).logsumexp(0)
            - math.log(len(copies))
            for copies in self.encoder.completions(data)
        ]
        log_joint = torch.cat(chunks, dim=1)
        if (impossible := ~log_joint.amax(0).isfinite().numpy()).any():
            raise InputError(f"y at {locate(impossible)} is so far from every class that its density is zero.")
        return log_joint

    def state(self) -> State:
        """Return all that `from_state` needs."""
        posterior, family = self.posterior, self.posterior.family
        return {
            "encoder": self.encoder.state(),
            "family": family.state() | {"priors": factors_state(family.priors)},
            "link": posterior.link.name,
            "posterior": {"kind": posterior.kind, "state": posterior.state()},
            "record": self.record.state(),
            "covariates": {name: self.findings.covariates(name).state() for name in self.encoder.designs},
            "assignments": self.findings.assignments,
        }

    @classmethod
    def from_state(cls, state: State) -> "Estimate":
        """Rebuild a saved estimate."""
        encoder, saved = Encoder.from_state(state["encoder"]), state["family"]
        family = Responses.from_state(factors_from_state(saved["priors"]), saved, encoder)
        posterior = POSTERIORS[state["posterior"]["kind"]].from_state(
            family, registered(LINKS, state["link"], "link"), state["posterior"]["state"]
        )
        by_predictor = {name: Covariates.from_state(saved) for name, saved in state["covariates"].items()}
        return cls(encoder, posterior, Record.from_state(state["record"]), Findings(by_predictor, state["assignments"]))
