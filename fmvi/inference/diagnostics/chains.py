"""Whether a sampler's chains have mixed."""

import numpy as np
import torch
from scipy import special

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.model.sites import is_scale
from fmvi.posteriors.base import Draws

LARGEST_R_HAT = 1.05  # the bound in Stan's own warnings
FEWEST_EFFECTIVE_DRAWS = 100  # which give a posterior mean to a tenth of its sd
DIAGNOSED_VALUES = 1 << 21  # at a time


def chain_diagnostics(draws: Draws) -> tuple[float, float]:
    """Return the largest rank-normalised R̂ and the smallest bulk effective sample size of any parameter."""
    from pyro.ops.stats import gelman_rubin

    kept = [value for site, value in draws.items() if not is_scale(site) and value.size]
    values = np.concatenate([value.reshape(*value.shape[:2], -1) for value in kept], axis=2)
    values = values[..., np.ptp(values, axis=(0, 1)) > 0]  # a site may be a constant
    if not values.size or not np.ptp(values, axis=1).all():
        return np.inf, 0.0
    # Each chain's halves count as two, so that a drift shows (Vehtari and others, 2021).
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    r_hats = []
    sizes = []
    for some in np.array_split(halves, halves.size // DIAGNOSED_VALUES + 1, axis=2):
        if some.size:
            bulk = _normal_scores(some)
            tails = _normal_scores(np.abs(some - np.median(some, axis=(0, 1))))
            r_hats.append(torch.maximum(gelman_rubin(bulk), gelman_rubin(tails)).max())
            size = effective_sample_size(bulk)
            sizes.append(torch.where(size > 0, size, bulk[..., 0].numel()).min())  # a few draws can seem antithetic
    return float(max(r_hats)), float(min(sizes))


def effective_sample_size(draws: torch.Tensor) -> torch.Tensor:
    """Return that of (chains, draws, parameters), by Geyer's initial monotone sequence.

    Pyro's gives the same, but takes memory in the square of the draws.
    """
    from pyro.ops.stats import autocovariance

    n_chains, length = draws.shape[:2]
    within = draws.var(1).mean(0)
    variance = within * (length - 1) / length + draws.mean(1).var(0)
    correlations = 1 - (within - autocovariance(draws, dim=1).mean(0)) / variance
    correlations[0] = 1
    pairs = correlations[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    return n_chains * length / (2 * (pairs[0] + pairs[1:].clamp(min=0).cummin(0).values.sum(0)) - 1)


def _normal_scores(values: np.ndarray) -> torch.Tensor:
    """Return the normal quantiles of each parameter's ranks among all its draws, (chains, draws, parameters)."""
    flat = np.ascontiguousarray(values.reshape(-1, values.shape[2]).T)
    scores = np.empty_like(flat)
    n = flat.shape[1]
    np.put_along_axis(scores, flat.argsort(axis=1), special.ndtri((np.arange(n) + 5 / 8) / (n + 1 / 4)), axis=1)
    return torch.from_numpy(scores.T.reshape(values.shape))


def chain_warnings(r_hat: float, effective_draws: float) -> list[Diagnostic]:
    """Say so if the chains have not mixed."""
    if r_hat <= LARGEST_R_HAT and effective_draws >= FEWEST_EFFECTIVE_DRAWS:
        return []
    found = (
        f"The chains have not converged: the largest R-hat is {r_hat:.3f} (at most {LARGEST_R_HAT} is wanted), and the "
        f"smallest effective sample size is {effective_draws:.0f} (at least {FEWEST_EFFECTIVE_DRAWS}). Take more "
    )
    return [Diagnostic(Code.CHAINS_NOT_MIXED, found, Remedy("draws"), ".")]
