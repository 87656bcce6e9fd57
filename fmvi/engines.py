"""Run an engine, and judge what it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from fmvi.data.data import Data, weights_of
from fmvi.data.sampling import is_whole
from fmvi.errors import InputError
from fmvi.model.encoder import Encoder
from fmvi.model.factors import Factors
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.options import Options
from fmvi.reference.cavi import fit_cavi
from fmvi.results.arviz import chain_diagnostics, chain_doubts
from fmvi.results.fit import Fit
from fmvi.results.linear_response import response_covariance
from fmvi.results.outcome import Outcome
from fmvi.results.posterior import Posterior
from fmvi.results.record import Record
from fmvi.results.sampled import SampledPosterior
from fmvi.results.training import Training
from fmvi.results.variational import VariationalPosterior
from fmvi.results.verdict import class_doubts, restart_doubts

DEFAULT_CHAINS = 4
BLOCK_DRAWS = 1500  # by default each chain takes blocks of this many draws, until they have converged
MAX_BLOCKS = 8
DEFAULT_WARMUP = 500
MOST_REPEATS = 1_000_000  # that weights may add to a sampler's rows


@dataclass(frozen=True)
class Run:
    """One fit of one sample. Each public method is an engine, and returns the `Fit`."""

    encoder: Encoder
    specification: Specification
    rows: Rows
    options: Options
    settings: dict[str, Any]
    refit: Callable[[Data], Fit]

    def svi(self) -> Fit:
        """Train under Lightning."""
        if self.options.validation is not None:
            self._check_validation(self.options.validation)
        # Importing Lightning takes seconds, so only this engine pays for it.
        from fmvi.trainers.svi import fit_svi

        return self._from_outcome(fit_svi(self.specification, self.rows, self._snapshot, self.options))

    def cavi(self) -> Fit:
        """Run coordinate ascent."""
        return self._from_outcome(self._cavi_outcome())

    def gibbs(self) -> Fit:
        """Sample, with each chain started at its own draw from the CAVI fit."""
        from fmvi.reference.gibbs import Sampler

        sampler = Sampler(self.specification, self._repeated_rows())
        options, family, outcome = self.options, self.specification.family, self._cavi_outcome()
        rng = np.random.default_rng(options.seed)
        start, _ = self._posterior(outcome.q).draw_with_density(options.chains or DEFAULT_CHAINS, rng)
        if self.specification.ordered:
            start[family.ordered_site].sort(axis=1)
        warmup = DEFAULT_WARMUP if options.warmup is None else options.warmup
        chains = sampler.run(start, warmup, options.draws or BLOCK_DRAWS, rng)
        for blocks_left in reversed(range(1 if options.draws else MAX_BLOCKS)):
            r_hat, effective_draws = chain_diagnostics(chains.draws)
            doubts = chain_doubts(r_hat, effective_draws)
            if not doubts or not blocks_left:
                break
            chains = sampler.extend(chains, BLOCK_DRAWS, rng)

        chain, sweep = np.indices(chains.log_likelihood.shape).reshape(2, -1)
        history = pd.DataFrame(
            {"step": sweep, "chain": chain, "warmup": sweep < warmup, "log_likelihood": chains.log_likelihood.ravel()}
        )
        diagnostics = {"r_hat": r_hat, "ess": effective_draws}
        record = Record(self.settings, outcome.elbo, not doubts, chains.class_sizes, history, doubts, diagnostics)
        # All chains start in one mode, so they cannot see a rival that the restarts did.
        return self._judged(SampledPosterior(family, self.specification.link, chains.draws), record, outcome)

    def _repeated_rows(self) -> Rows:
        """Return the rows with each repeated as its weight says, since every subject gets a class of its own."""
        weights = self.rows.weights
        if weights is None:
            return self.rows
        if not is_whole(weights.numpy()) or weights.sum() > len(weights) + MOST_REPEATS:
            raise InputError(
                f"method='gibbs' needs weights that are whole numbers, and add at most {MOST_REPEATS:,} subjects. "
                "Use method='cavi' or 'svi'."
            )
        return self.rows[torch.repeat_interleave(weights.long())]._replace(n_total=None, weights=None)

    def _cavi_outcome(self) -> Outcome:
        options = self.options
        return fit_cavi(self.specification, self.rows, options.seed, options.restarts, options.tolerance)

    def _posterior(self, q: Factors) -> VariationalPosterior:
        return VariationalPosterior(self.specification.family, self.specification.link, q)

    def _from_outcome(self, outcome: Outcome) -> Fit:
        if not np.isfinite(outcome.elbo):
            raise InputError("Training diverged. Use a larger batch_size, and look for wild values in the covariates.")
        covariance, failure = outcome.covariance, None
        if covariance is None:
            covariance, failure = response_covariance(self.specification, outcome.q, self.rows)
        doubts = [] if failure is None else [failure]
        if not outcome.converged:
            doubts.insert(0, f"The fit had not converged after {len(outcome.history):,} steps. Do not rely on it.")
        record = Record(
            self.settings, outcome.elbo, outcome.converged, outcome.class_sizes, outcome.history, doubts, {}
        )
        return self._judged(replace(self._posterior(outcome.q), covariance=covariance), record, outcome)

    def _judged(self, posterior: Posterior, record: Record, outcome: Outcome) -> Fit:
        doubts = [
            *record.warnings,
            *class_doubts(posterior, record.class_sizes, self.rows.labels is not None),
            *restart_doubts(self.specification, outcome.q, outcome.rivals, self.rows),
            *(f"{name!r} is the same for every subject, so it has no effect." for name in self.encoder.constant_terms),
        ]
        training = Training(self.specification, self.rows, self.refit)
        return Fit(self.encoder, posterior, replace(record, warnings=doubts), training)

    def _snapshot(self, q: Factors) -> Fit:
        """Return a plain mean-field fit of factors that are still in training."""
        sizes = np.ones(self.specification.family.n_classes)
        return Fit(
            self.encoder, self._posterior(q), Record(self.settings, -np.inf, False, sizes, pd.DataFrame(), [], {})
        )

    def _check_validation(self, validation: Data) -> None:
        """Find a fault in the validation set before training, not after its first epoch."""
        try:
            self.encoder.check_response(validation, self.specification.family, "It")
            if not weights_of(validation).any():
                raise InputError("There are no subjects.")
            for _ in self.encoder.chunks(validation):
                pass
        except InputError as error:
            raise InputError(f"In the validation set: {error}") from error
