"""The Gibbs engine, which is exact."""

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.process_group import SINGLE_PROCESS
from fmvi.data.sampling import is_whole
from fmvi.design.rows import Rows
from fmvi.inference.conclusion import mean_field_posterior
from fmvi.inference.covariance.robust import excess_spreads
from fmvi.inference.diagnostics.chains import chain_diagnostics, chain_warnings
from fmvi.inference.direct import optimise
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import Training
from fmvi.inference.options import Options
from fmvi.inference.record import Record
from fmvi.model.assembly import Source
from fmvi.posteriors.sampled import SampledPosterior
from fmvi.reference.cavi import CoordinateAscent
from fmvi.reference.sampler import Sampler

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 500
BLOCK_DRAWS = 1500  # by default each chain takes blocks of this many draws, until they have converged
MAX_BLOCKS = 8
MOST_REPEATS = 1_000_000  # that weights may add to the rows


def fit_gibbs(source: Source, options: Options) -> Estimate:
    """The Gibbs engine. Each chain starts at its own draw from the CAVI fit."""
    _, _, specification, rows = problem = source.for_process()
    sampler, (optimum, _) = Sampler(specification, _repeated(rows)), optimise(CoordinateAscent.begin, problem, options)
    rng, family = np.random.default_rng(options.seed), specification.family
    start, _ = mean_field_posterior(specification, optimum.q).draw_with_density(options.chains or DEFAULT_CHAINS, rng)
    if specification.ordered:
        start[family.ordered_site].sort(axis=1)
    warmup = DEFAULT_WARMUP if options.warmup is None else options.warmup
    chains = sampler.run(start, warmup, options.draws or BLOCK_DRAWS, rng)
    for blocks_left in reversed(range(1 if options.draws else MAX_BLOCKS)):
        r_hat, effective_draws = chain_diagnostics(chains.draws)
        warnings = chain_warnings(r_hat, effective_draws)
        if not warnings or not blocks_left:
            break
        chains = sampler.extend(chains, BLOCK_DRAWS, rng)

    chain, sweep = np.indices(chains.log_likelihood.shape).reshape(2, -1)
    history = pd.DataFrame(
        {"step": sweep, "chain": chain, "warmup": sweep < warmup, "log_likelihood": chains.log_likelihood.ravel()}
    )
    settings, diagnostics = options.settings(problem, "gibbs"), {"r_hat": r_hat, "ess": effective_draws}
    record = Record(
        settings,
        optimum.elbo,
        not warnings,
        chains.class_sizes,
        history,
        tuple(warnings),
        diagnostics,
        optimum.restarts,
    )
    posterior = SampledPosterior(family, specification.link, chains.draws)
    if rows.needs_sandwich:
        posterior = posterior.widened(excess_spreads(problem, optimum.q))
    # All chains start in one mode, so only the restarts can tell of another.
    training = Training(problem, optimum._replace(class_sizes=chains.class_sizes), posterior, optimum.q)
    return Estimate(problem.encoder, posterior, record, training)


def _repeated(rows: Rows) -> Rows:
    """Return the rows with each repeated as its weight says, since every subject gets a class of its own."""
    if rows.weights is None:
        return rows
    if rows.sampling_weights is not None:
        raise InputError(
            f"A likelihood with sampling weights has no exact sampler. Use {Remedy('method', 'cavi')} or 'svi'."
        )
    if not is_whole(rows.weights.numpy()) or rows.weights.sum() > len(rows) + MOST_REPEATS:
        raise InputError(
            f"{Remedy('method', 'gibbs')} needs weights that are whole numbers, "
            f"and add at most {MOST_REPEATS:,} subjects. "
            f"Use {Remedy('method', 'cavi')} or 'svi'."
        )
    return rows[torch.repeat_interleave(rows.weights.long())].replace(weights=None).as_shard(SINGLE_PROCESS)
