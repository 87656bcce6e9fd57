"""How near a variational posterior is to the exact one, by the tail of their ratio (Yao and others, 2018)."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special

from fmvi.design.rows import Rows
from fmvi.inference.estimate import Estimate
from fmvi.model.specification import Specification
from fmvi.posteriors.marginals import log_entry_density
from fmvi.posteriors.sampled import log_terms

N_DRAWS = 1000  # which leave about 100 for the tail
CHUNK_ROWS = 1024


def importance_check(estimate: Estimate) -> dict[str, float]:
    """Return the Pareto k by name, if it can be had. That takes a pass over the rows for each draw."""
    training = estimate.training
    posterior = estimate.posterior
    # Under groups or sampling weights, the model's own posterior is not the aim. Nor is it after imputation.
    if (
        training is None
        or training.problem.rows.needs_sandwich
        or estimate.encoder.imputer
        or not posterior.has_density
    ):
        return {}
    return {"pareto_k": pareto_k(log_weights(training.problem.specification, posterior, training.problem.rows))}


def log_weights(specification: Specification, posterior: Any, rows: Rows, n_draws: int = N_DRAWS) -> np.ndarray:
    """Return log p(y, θ) − log q(θ) for draws from q. The classes, and the prior's leaves, are summed out."""
    family = specification.family
    kept = {each.scale_site: ~each.tree.is_leaf.numpy() for each in specification.predictors.values()}
    draws, log_q = posterior.draw_with_density(n_draws, np.random.default_rng(0), kept)
    log_p = np.zeros(n_draws)
    for predictor in specification.predictors.values():
        coefficients = torch.from_numpy(draws[predictor.site])
        log_p += predictor.tree.log_marginal(coefficients, torch.from_numpy(draws[predictor.scale_site])).numpy()
        log_p += 0.0 if predictor.elicited is None else predictor.elicited.log_factor(coefficients).numpy()
    for site, prior in family.priors.items():
        log_p += log_entry_density(prior, draws[site].reshape(n_draws, -1)).sum(axis=1)
    if specification.edit is not None:
        log_p += (
            specification.edit.log_ratio({site: torch.from_numpy(own) for site, own in draws.items()}).detach().numpy()
        )
    for chunk in rows.chunks(CHUNK_ROWS):
        terms = torch.cat([terms.logsumexp(0) for terms in log_terms(family, specification.link, draws, chunk)], dim=1)
        log_p += chunk.weighted(terms).sum(1).numpy()
    return log_p - log_q


def pareto_k(log_ratios: np.ndarray) -> float:
    """Return the shape of a generalised Pareto fitted to the largest weights, or infinity if one dwarfs the rest."""
    return float(smoothed(log_ratios[None])[1][0])


@np.errstate(all="ignore")
def smoothed(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's normalised log weights, (n, S), with the largest at a fitted Pareto's quantiles, and its k.

    This is the smoothing of Vehtari and others (2024). ArviZ has it too, but takes far longer to import than a small
    fit takes to run.
    """
    logs = log_ratios - log_ratios.max(axis=1, keepdims=True)
    n_draws = log_ratios.shape[1]
    n = math.ceil(min(0.2 * n_draws, 3 * math.sqrt(n_draws)))
    places = np.argsort(logs, axis=1)[:, -n - 1 :]
    largest = np.exp(np.take_along_axis(logs, places, axis=1))
    k, scale = _generalised_pareto(largest[:, 1:] - largest[:, :1])
    quantiles = scale * np.expm1(-k * np.log1p(-(np.arange(n) + 0.5) / n)) / k
    tails = np.where(np.isfinite(k), (largest[:, :1] + quantiles).clip(max=1), largest[:, 1:])
    np.put_along_axis(logs, places[:, 1:], np.log(tails), axis=1)
    return special.log_softmax(logs, axis=1), k[:, 0]


def _generalised_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Zhang and Stephens's (2009) shape and scale for each sorted row, (n, 1). A weak prior draws k to 0.5."""
    n = excess.shape[1]
    quartile = excess[:, [int(n / 4 + 0.5) - 1]]
    n_grid = 30 + math.isqrt(n)
    thetas = 1 / excess[:, -1:] + (1 - np.sqrt(n_grid / (np.arange(n_grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-thetas[..., None] * excess[:, None]).mean(axis=2)
    theta = np.vecdot(special.softmax(n * (np.log(-thetas / shapes) - shapes - 1), axis=1), thetas)[:, None]
    k = np.log1p(-theta * excess).mean(axis=1, keepdims=True)
    return np.where(quartile > 1e-300, (n * k + 10 * 0.5) / (n + 10), np.inf), -k / theta
