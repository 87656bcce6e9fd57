"""The mean and the quantiles of a new subject's response."""

import numpy as np
import torch

from fmvi.design.rows import Rows
from fmvi.posteriors.base import Draws, Posterior
from fmvi.posteriors.sampled import log_terms
from fmvi.results.replicates import replicate

MEAN_DRAWS = 1000  # which give a mean to 3% of its posterior sd
QUANTILE_DRAWS = 4000  # which give a 2.5% quantile to 0.04 sd of y
CHUNK_ROWS = 512


def predictive_mean(posterior: Posterior, draws: Draws, rows: Rows) -> np.ndarray:
    """Return E y, (n,), before any censoring or rounding."""
    values, means = {site: torch.from_numpy(value) for site, value in draws.items()}, []
    for chunk in rows.without_y().chunks(CHUNK_ROWS):
        p = torch.cat([*log_terms(posterior.family, posterior.link, draws, chunk)], dim=2).exp()
        means.append((p[posterior.family.point_masses :] * posterior.family.means(values, chunk)).sum(0).mean(0))
    return torch.cat(means).numpy()


def predictive_quantiles(posterior: Posterior, draws: Draws, rows: Rows, probabilities: np.ndarray) -> np.ndarray:
    """Return quantiles of y as it would be recorded, (n, m), from one simulated response for each draw."""
    rng = np.random.default_rng(1)
    simulated = (replicate(posterior, draws, [chunk], rng)[1] for chunk in rows.chunks(CHUNK_ROWS))
    return np.vstack([np.quantile(y, probabilities, axis=0, method="inverted_cdf").T for y in simulated])
