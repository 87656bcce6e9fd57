"""The Gibbs engine, which is exact."""

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.sampling import is_whole
from fmvi.design.rows import Rows
from fmvi.inference.covariance.linear_response import mean_field_posterior
from fmvi.inference.covariance.robust import untempered_revisions
from fmvi.inference.diagnostics.chains import chain_diagnostics, chain_warnings
from fmvi.inference.direct import optimise
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import Training
from fmvi.inference.options import Options
from fmvi.inference.record import Record
from fmvi.model.assembly import Source
from fmvi.posteriors.sampled import SampledPosterior
from fmvi.reference.adapter import read_model, uncovered_part

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 500
BLOCK_DRAWS = 1500  # by default each chain takes blocks of this many draws, until they have converged
MAX_BLOCKS = 8
MOST_REPEATS = 1_000_000  # that weights may add to the rows


def fit_gibbs(source: Source, options: Options) -> Estimate:
    """Return draws of the exact posterior. Each chain starts at its own draw from the variational fit."""
    from fmvi.reference.sampler import Sampler  # it imports Numba

    _, _, specification, rows = problem = source.for_process()
    family = specification.family
    if part := uncovered_part(family, specification.link.name):
        raise InputError(
            f"{Remedy('method', 'gibbs')} does not cover {part}. Use {Remedy('method', 'svi')}. "
            "For exact draws, run Pyro's NUTS on Mixture.prepare's model, and pass it to to_fit."
        )
    model = read_model(specification, _repeated(rows))
    optimum, _ = optimise(problem, options)
    rng = np.random.default_rng(options.seed)
    start, _ = mean_field_posterior(specification, optimum.q).draw_with_density(options.chains or DEFAULT_CHAINS, rng)
    if model.ordered_site:
        start[model.ordered_site].sort(axis=1)

    sampler = Sampler(model, start, rng)
    warmup = DEFAULT_WARMUP if options.warmup is None else options.warmup
    warmup_trace = sampler.run(warmup).log_likelihood
    blocks = []
    for _ in range(1 if options.draws else MAX_BLOCKS):
        blocks.append(sampler.run(options.draws or BLOCK_DRAWS))
        draws = {site: np.hstack([block.draws[site] for block in blocks]) for site in start}
        r_hat, effective_draws = chain_diagnostics(draws)
        warnings = chain_warnings(r_hat, effective_draws)
        if not warnings:
            break

    trace = np.hstack([warmup_trace, *(block.log_likelihood for block in blocks)])
    class_sizes = np.mean([block.class_sizes for block in blocks], axis=(0, 1, 2))
    chain, sweep = np.indices(trace.shape).reshape(2, -1)
    record = Record(
        options.settings(problem, "gibbs"),
        optimum.elbo,
        not warnings,
        class_sizes,
        pd.DataFrame({"step": sweep, "chain": chain, "warmup": sweep < warmup, "log_likelihood": trace.ravel()}),
        tuple(warnings),
        {"r_hat": r_hat, "ess": effective_draws},
        optimum.restarts,
    )
    posterior = SampledPosterior(family, specification.link, draws)
    if rows.needs_sandwich:
        posterior = posterior.widened(untempered_revisions(problem, optimum.q))
    # All chains start in one mode, so only the restarts can tell of another.
    training = Training(problem, optimum._replace(class_sizes=class_sizes), posterior, optimum.q)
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
    return rows[torch.repeat_interleave(rows.weights.long())].replace(weights=None)
