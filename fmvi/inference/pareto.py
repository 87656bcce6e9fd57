"""How near a variational posterior is to the exact one, by the tail of their ratio (Yao and others, 2018)."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special

from fmvi.design.rows import Rows
from fmvi.model.specification import Specification
from fmvi.posteriors.marginals import log_entry_density
from fmvi.posteriors.sampled import log_terms

N_DRAWS = 1000
CHUNK_ROWS = 1024


def log_weights(specification: Specification, posterior: Any, rows: Rows, n_draws: int = N_DRAWS) -> np.ndarray:
    """Return log p(y, θ) − log q(θ) for draws from q. The classes, and the prior's leaves, are summed out."""
    family, kept = (
        specification.family,
        {each.scale_site: ~each.tree.is_leaf.numpy() for each in specification.predictors},
    )
    (draws, log_q), log_p = posterior.draw_with_density(n_draws, np.random.default_rng(0), kept), np.zeros(n_draws)
    for predictor in specification.predictors:
        coefficients = torch.from_numpy(draws[predictor.site])
        log_p += predictor.tree.log_marginal(coefficients, torch.from_numpy(draws[predictor.scale_site])).numpy()
        log_p += 0.0 if predictor.elicited is None else predictor.elicited.log_factor(coefficients).numpy()
    for site, prior in family.priors.items():
        log_p += log_entry_density(prior, draws[site].reshape(n_draws, -1)).sum(axis=1)
    for chunk in rows.chunks(CHUNK_ROWS):
        terms = torch.cat([terms.logsumexp(0) for terms in log_terms(family, specification.link, draws, chunk)], dim=1)
        log_p += chunk.weighted(terms).sum(1).numpy()
    return log_p - log_q


def pareto_k(log_ratios: np.ndarray) -> float:
    """Return the shape of a generalised Pareto fitted to the largest weights, or infinity if one dwarfs the rest.

    This is Zhang and Stephens's (2009) estimate with the weak prior of Vehtari and others (2024). ArviZ has it
    too, but takes far longer to import than a small fit takes to run.
    """
    ordered = np.sort(log_ratios) - log_ratios.max()
    n = math.ceil(min(0.2 * len(ordered), 3 * math.sqrt(len(ordered))))
    excess = np.exp(ordered[-n:]) - np.exp(ordered[-n - 1])
    quartile = excess[int(n / 4 + 0.5) - 1]
    if not quartile > 1e-300:
        return math.inf
    n_grid = 30 + math.isqrt(n)
    thetas = 1 / excess[-1] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-thetas[:, None] * excess).mean(axis=1)
    theta = special.softmax(n * (np.log(-thetas / shapes) - shapes - 1)) @ thetas
    return float((np.log1p(-theta * excess).sum() + 10 * 0.5) / (n + 10))
