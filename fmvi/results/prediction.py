"""What is predicted for new subjects from posterior draws. Each function takes one of `Encoder.completions`."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from fmvi.design.rows import Rows
from fmvi.posteriors.base import Draws, Posterior
from fmvi.posteriors.sampled import log_terms
from fmvi.results.replicates import replicate

MEAN_DRAWS = 1000  # which give a mean to 3% of its posterior sd
QUANTILE_DRAWS = 4000  # which give a 2.5% quantile to 0.04 sd of y
CHUNK_ROWS = 512


def class_probabilities(posterior: Posterior, copies: Sequence[Rows]) -> np.ndarray:
    """Return those from the covariates, (n, L)."""
    return np.mean([posterior.log_gate(rows.x).T.softmax(1).numpy() for rows in copies], axis=0)


def probability_quantiles(posterior: Posterior, draws: Draws, copies: Sequence[Rows], tails: list[float]) -> np.ndarray:
    """Return their posterior quantiles, (n, L, m)."""
    chunks = (np.hstack([_gate(posterior, *pair) for pair in pairs]) for pairs in _paired(draws, copies))
    return np.concatenate([np.quantile(p, tails, axis=1).T for p in chunks])


def predictive_mean(posterior: Posterior, draws: Draws, copies: Sequence[Rows]) -> np.ndarray:
    """Return E y, (n,), before any censoring or rounding."""

    def by_draw(own: Draws, rows: Rows) -> torch.Tensor:
        means = posterior.family.means({site: torch.from_numpy(value) for site, value in own.items()}, rows)
        return (_gate(posterior, own, rows)[posterior.family.point_masses :] * means).sum(0)

    return np.concatenate([torch.cat([by_draw(*pair) for pair in pairs]).mean(0) for pairs in _paired(draws, copies)])


def predictive_quantiles(
    posterior: Posterior, draws: Draws, copies: Sequence[Rows], probabilities: np.ndarray
) -> np.ndarray:
    """Return quantiles of y as it would be recorded, (n, m), from one simulated response for each draw."""
    rng = np.random.default_rng(1)
    chunks = (
        np.vstack([replicate(posterior, own, [rows], rng)[1] for own, rows in pairs])
        for pairs in _paired(draws, copies)
    )
    return np.vstack([np.quantile(y, probabilities, axis=0, method="inverted_cdf").T for y in chunks])


def simulated(posterior: Posterior, draws: Draws, copies: Sequence[Rows], rng: np.random.Generator) -> np.ndarray:
    """Return a response for each draw, (S, n)."""
    copies = copies if len(copies) == 1 else [copies[place] for place in rng.permutation(len(copies))]
    return np.vstack([replicate(posterior, own, [rows], rng)[1] for own, rows in _shared_out(draws, copies)])


def _gate(posterior: Posterior, draws: Draws, rows: Rows) -> torch.Tensor:
    return torch.cat([*log_terms(posterior.family, posterior.link, draws, rows.without_y())], dim=2).exp()


def _shared_out(draws: Draws, copies: Sequence[Rows]) -> list[tuple[Draws, Rows]]:
    copies = copies[: len(draws["beta"])]
    return [({site: own[k :: len(copies)] for site, own in draws.items()}, rows) for k, rows in enumerate(copies)]


def _paired(draws: Draws, copies: Sequence[Rows]) -> Iterator[list[tuple[Draws, Rows]]]:
    """Yield a few subjects at a time, with each copy of them under its own share of the draws."""
    for chunks in zip(*(rows.chunks(CHUNK_ROWS) for rows in copies), strict=True):
        yield _shared_out(draws, chunks)
