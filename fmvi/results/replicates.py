"""New classes and responses, drawn from the posterior predictive distribution."""

from collections.abc import Iterable

import numpy as np

from fmvi.design.rows import Rows
from fmvi.posteriors.base import Draws, Posterior
from fmvi.posteriors.sampled import log_terms


def draw_classes(posterior: Posterior, draws: Draws, rows: Rows, rng: np.random.Generator) -> np.ndarray:
    """Return a class for each draw and subject, (S, n), given y if the rows have it."""
    chunks = log_terms(posterior.family, posterior.link, draws, rows)
    return np.hstack([(terms.numpy() + rng.gumbel(size=terms.shape)).argmax(axis=0) for terms in chunks])


def replicate(
    posterior: Posterior, draws: Draws, chunks: Iterable[Rows], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return classes, (S, n), and responses from the covariates alone. Those are (S, n), or a record's (S, N, J)."""
    classes, responses = [], []
    for rows in chunks:
        classes.append(draw_classes(posterior, draws, rows.without_y(), rng))
        responses.append(posterior.family.simulate(draws, classes[-1], rows, rng))
    y = np.hstack(responses)
    if not posterior.family.has_records:
        y = y[..., 0].clip(max=1e18).astype(np.int64) if posterior.family.support.is_count else y[..., 0]
    return np.hstack(classes), y
