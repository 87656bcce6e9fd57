"""The bridge to ArviZ: diagnostics of chains, and a fit as `InferenceData`."""

import warnings
from types import ModuleType
from typing import Any

import numpy as np
import torch

from fmvi.errors import InputError
from fmvi.model.encoder import Encoder
from fmvi.model.families.base import SLOPE, Family
from fmvi.model.names import gate_coefficients, slope_coefficients
from fmvi.model.rows import Rows
from fmvi.results.functions import all_points
from fmvi.results.posterior import Draws, Posterior, merge_chains
from fmvi.results.replicates import replicate
from fmvi.results.sampled import log_terms

LARGEST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100
MAX_POINTWISE_VALUES = 2 * 10**8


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
    encoder: Encoder, posterior: Posterior, rows: Rows | None, n_draws: int | None, rng: np.random.Generator
) -> Any:
    """Return ArviZ's container. `rows` are the subjects of the groups beside `posterior`."""
    draws = posterior.draw(n_draws, rng)
    if rows is not None and len(rows) * np.prod(draws["beta"].shape[:2]) > MAX_POINTWISE_VALUES:
        raise InputError(
            f"{len(rows):,} subjects times that many draws would not fit in memory. "
            "Pass fewer, as in to_arviz(data[:10_000]) or to_arviz(draws=200)."
        )
    variables = _variables(encoder, posterior.family, draws)
    groups: dict[str, Any] = {"posterior": {name: values for name, (values, _) in variables.items()}}
    dims = {name: list(labels) for name, (_, labels) in variables.items()}
    coords = {dimension: index for _, labels in variables.values() for dimension, index in labels.items()}
    if rows is not None:
        family, merged, shape = posterior.family, merge_chains(draws), (*draws["beta"].shape[:2], len(rows))
        pointwise = [terms.logsumexp(0) for terms in log_terms(family, posterior.link, merged, rows)]
        _, replicates = replicate(posterior, merged, [rows], rng)
        groups["log_likelihood"] = {"y": torch.cat(pointwise, dim=1).numpy().reshape(shape)}
        groups["posterior_predictive"] = {"y": replicates.reshape(shape)}
        groups["observed_data"] = {"y": rows._response.numpy().astype(groups["posterior_predictive"]["y"].dtype)}
        dims["y"] = ["subject"]
        if rows.weights is not None:
            groups["constant_data"], dims["weights"] = {"weights": rows.weights.numpy()}, ["subject"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="More chains")
        return import_arviz().from_dict(**groups, dims=dims, coords=coords)


def _variables(encoder: Encoder, family: Family, draws: Draws) -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """Return the posterior group's arrays, (chains, draws, …), each with its further dimensions' labels."""
    variables: dict[str, tuple[np.ndarray, dict[str, Any]]] = {}
    components = {"component": np.arange(family.point_masses, family.n_classes)}
    gates, design = {"cls": np.arange(1, family.n_classes)}, encoder.design
    for site, parameter in family.parameters.items():
        variables[parameter.label] = draws[site] ** parameter.power, components if site in family.class_sites else {}
    for name, contrast in zip(*slope_coefficients(encoder, family), strict=True):
        location = np.log(draws[family.ordered_site]) if family.support.is_positive else draws[family.ordered_site]
        variables[name] = contrast[0] * location + draws[SLOPE] @ contrast[1:], components
    if family.n_classes == 1:
        return variables
    for name, contrast in zip(*gate_coefficients(encoder, family), strict=True):
        variables[name] = draws["beta"] @ contrast, gates
    for name, term in design.functions.items():
        mesh = term.mesh()
        if [*mesh] == ["t"]:
            mesh["t"] = design.curves[name].integral.domain.axes[0]
        values = draws["beta"] @ design.function_contrasts(term, all_points(mesh)).T
        labels = {f"{argument}_{name}": points for argument, points in mesh.items()}
        variables[f"{term.symbol}_{name}"] = values.reshape(*values.shape[:3], *map(len, mesh.values())), gates | labels
    return variables
