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
    """Return classes and responses, each (S, n), from the covariates alone."""
    classes, responses = [], []
    for rows in chunks:
        classes.append(draw_classes(posterior, draws, rows.without_y(), rng))
        responses.append(posterior.family.simulate(draws, classes[-1], rows, rng))
    return np.hstack(classes), np.hstack(responses)
