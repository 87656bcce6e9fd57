"""New classes and responses, drawn from the posterior predictive distribution."""

from collections.abc import Iterable

import numpy as np

from fmvi.model.rows import Rows
from fmvi.results.posterior import Draws, Posterior, merge_chains
from fmvi.results.sampled import log_terms


def exact_draws(posterior: Posterior, n_draws: int, rng: np.random.Generator) -> Draws:
    """Return exactly this many draws, in a random order. A sampler's are reused if it has too few."""
    draws = merge_chains(posterior.draw(None if posterior.kind == "sampled" else n_draws, rng))
    chosen = np.resize(rng.permutation(len(draws["beta"])), n_draws)
    return {site: value[chosen] for site, value in draws.items()}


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
