"""The class probabilities of new subjects. Each function takes one of `Encoder.completions`."""

from collections.abc import Sequence

import numpy as np
import torch

from fmvi.design.rows import Rows
from fmvi.posteriors.base import Draws, Posterior
from fmvi.posteriors.sampled import log_terms

CHUNK_ROWS = 512


def class_probabilities(posterior: Posterior, copies: Sequence[Rows]) -> np.ndarray:
    """Return those from the covariates, (n, L)."""
    return np.mean([posterior.log_gate(rows.x).T.softmax(1).numpy() for rows in copies], axis=0)


def probability_quantiles(posterior: Posterior, draws: Draws, copies: Sequence[Rows], tails: list[float]) -> np.ndarray:
    """Return their posterior quantiles, (n, L, m)."""
    parts = []
    for chunks in zip(*(rows.without_y().chunks(CHUNK_ROWS) for rows in copies), strict=True):
        by_copy = [
            torch.cat([*log_terms(posterior.family, posterior.link, own, rows)], dim=2)
            for own, rows in shared_out(draws, chunks)
        ]
        parts.append(np.quantile(torch.cat(by_copy, dim=1).exp(), tails, axis=1).T)
    return np.concatenate(parts)


def shared_out(draws: Draws, copies: Sequence[Rows]) -> list[tuple[Draws, Rows]]:
    """Give each copy of some subjects its own share of the draws."""
    copies = copies[: len(draws["beta"])]
    return [({site: own[k :: len(copies)] for site, own in draws.items()}, rows) for k, rows in enumerate(copies)]
