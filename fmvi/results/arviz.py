"""The bridge to ArviZ: diagnostics of chains, and a fit as `InferenceData`."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import torch

from fmvi.model.rows import Rows
from fmvi.results.posterior import Draws, Posterior, merge_chains
from fmvi.results.sampled import log_terms

LARGEST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100


def import_arviz() -> ModuleType:
    """Import ArviZ, without its notice of a coming release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r"\s*ArviZ is undergoing")
        import arviz
    return arviz


def chain_diagnostics(draws: Draws) -> tuple[float, float]:
    """Return the largest rank-normalised R̂ and the smallest bulk effective sample size of any parameter."""
    arviz = import_arviz()
    arrays = [
        value.reshape(*value.shape[:2], -1) for site, value in draws.items() if site != "shrinkage" and value.size
    ]
    r_hats, sizes = [], []
    for chains in np.moveaxis(np.concatenate(arrays, axis=2), 2, 0):
        if not np.ptp(chains, axis=1).all():
            return np.inf, 0.0
        # One chain is compared with itself, half against half.
        halves = chains if len(chains) > 1 else chains[:, : chains.size // 2 * 2].reshape(2, -1)
        r_hats.append(arviz.rhat(halves))
        sizes.append(arviz.ess(chains))
    return float(max(r_hats)), float(min(sizes))


def chain_doubts(r_hat: float, effective_draws: float) -> list[str]:
    """Say so if the chains have not mixed."""
    if r_hat <= LARGEST_R_HAT and effective_draws >= FEWEST_EFFECTIVE_DRAWS:
        return []
    return [
        f"The chains have not converged: the largest R-hat is {r_hat:.3f} (at most {LARGEST_R_HAT} is wanted), and the "
        f"smallest effective sample size is {effective_draws:.0f} (at least {FEWEST_EFFECTIVE_DRAWS}). Take more draws."
    ]


def inference_data(
    posterior: Posterior,
    draws: Draws,
    variables: dict[str, tuple[np.ndarray, dict[str, Any]]],
    rows: Rows | None,
    rng: np.random.Generator,
) -> Any:
    """Return ArviZ's container.

    Args:
        variables: the posterior group's arrays, (chains, draws, …), each with its further dimensions' labels.
        rows: the subjects of the groups `log_likelihood`, `posterior_predictive` and `observed_data`.
    """
    groups: dict[str, Any] = {"posterior": {name: values for name, (values, _) in variables.items()}}
    dims = {name: list(labels) for name, (_, labels) in variables.items()}
    coords = {dimension: index for _, labels in variables.values() for dimension, index in labels.items()}
    if rows is not None:
        assert rows.y is not None
        family, merged, shape = posterior.family, merge_chains(draws), (*draws["beta"].shape[:2], len(rows))
        pointwise = [terms.logsumexp(0) for terms in log_terms(family, posterior.link, merged, rows.x, rows.y)]
        classes = [
            (terms.numpy() + rng.gumbel(size=terms.shape)).argmax(axis=0)
            for terms in log_terms(family, posterior.link, merged, rows.x)
        ]
        groups["log_likelihood"] = {"y": torch.cat(pointwise, dim=1).numpy().reshape(shape)}
        groups["posterior_predictive"] = {"y": family.simulate(merged, np.hstack(classes), rng).reshape(shape)}
        groups["observed_data"] = {"y": rows.y.numpy().astype(groups["posterior_predictive"]["y"].dtype)}
        dims["y"] = ["subject"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="More chains")
        return import_arviz().from_dict(**groups, dims=dims, coords=coords)
