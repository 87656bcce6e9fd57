"""Run an engine, and judge what it found."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from fmvi.data.data import Data, weights_of
from fmvi.data.sampling import is_whole
from fmvi.data.stream import Stream, each_batch
from fmvi.errors import InputError
from fmvi.model.encoder import Encoder
from fmvi.model.factors import Factors
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification
from fmvi.options import Options
from fmvi.reference.cavi import fit_cavi
from fmvi.results.arviz import chain_diagnostics, chain_doubts
from fmvi.results.block_posterior import BlockPosterior
from fmvi.results.block_response import block_response
from fmvi.results.fit import Fit
from fmvi.results.importance import training_spreads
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
INTERRUPTED = "Training was interrupted, so the fit has not converged. Do not rely on it."


@dataclass(frozen=True)
class Run:
    """One fit of one sample. It runs the reference engines, and turns what any engine found into a `Fit`."""

    encoder: Encoder
    specification: Specification
    rows: Rows
    options: Options
    settings: dict[str, Any]
    refit: Callable[[Data], Fit]

    def __post_init__(self) -> None:
        if self.options.validation is not None:
            self._check_validation(self.options.validation)

    def cavi(self) -> Fit:
        """Run coordinate ascent."""
        return self.conclude(self._cavi_outcome())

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

    def conclude(self, outcome: Outcome, interrupted: bool = False) -> Fit:
        """Add honest intervals and a verdict to a fitted mean field."""
        if not np.isfinite(outcome.elbo):
            raise InputError("Training diverged. Use a larger batch_size, and look for wild values in the covariates.")
        posterior, failure = self._posterior(outcome.q), None
        if outcome.covariance is not None:
            posterior = replace(posterior, covariance=outcome.covariance)
        elif self.specification.blocks is not None:
            posterior, failure = block_response(self.specification, outcome.q, self.rows)
        else:
            covariance, failure = response_covariance(self.specification, outcome.q, self.rows)
            posterior = replace(posterior, covariance=covariance)
        converged, doubts = outcome.converged and not interrupted, [] if failure is None else [failure]
        if not converged:
            ended = f"The fit had not converged after {len(outcome.history):,} steps. Do not rely on it."
            doubts.insert(0, INTERRUPTED if interrupted else ended)
        record = Record(self.settings, outcome.elbo, converged, outcome.class_sizes, outcome.history, doubts, {})
        return self._judged(posterior, record, outcome)

    def snapshot(self, q: Factors, **known: Any) -> Fit:
        """Return a plain mean-field fit of factors that are still in training, with what is `known` of its record."""
        sizes = np.ones(self.specification.family.n_classes)
        record = Record(self.settings, -np.inf, False, sizes, pd.DataFrame(), [], {})
        return Fit(self.encoder, self._posterior(q), replace(record, **known))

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
        kind = VariationalPosterior if self.specification.blocks is None else BlockPosterior
        return kind(self.specification.family, self.specification.link, q)

    def _judged(self, posterior: Posterior, record: Record, outcome: Outcome) -> Fit:
        rows = self.rows
        doubts = [
            *record.warnings,
            *class_doubts(posterior, record.class_sizes, rows.labels is not None),
            *restart_doubts(self.specification, outcome.q, outcome.rivals, rows),
            *(f"{name!r} is the same for every subject, so it has no effect." for name in self.encoder.constant_terms),
        ]
        record = replace(record, warnings=rows._team.gather(doubts)[0])
        if rows._team.size > 1:
            # A process has only its shard, so what needs all the rows is done now.
            return Fit(self.encoder, posterior, record, spreads=training_spreads(self.encoder.design, rows))
        return Fit(self.encoder, posterior, record, Training(self.specification, rows), refit=self.refit)

    def _check_validation(self, validation: Data | Stream) -> None:
        """Find a fault in the validation set before training, not after its first epoch."""

        def weight(batch: Data) -> float:
            self.encoder.check_response(batch, self.specification.family, "It")
            for _ in self.encoder.chunks(batch):
                pass
            return weights_of(batch).sum()

        try:
            if not sum(each_batch(validation, weight)):
                raise InputError("There are no subjects.")
        except InputError as error:
            raise InputError(f"In the validation set: {error}") from error
