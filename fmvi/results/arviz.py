"""A fit as ArviZ's `InferenceData`, or from ArviZ 1 on its `DataTree`."""

import itertools
import warnings
from typing import Any

import numpy as np
import torch

from fmvi._utils.errors import InputError
from fmvi._utils.imports import import_arviz
from fmvi.design.rows import Rows
from fmvi.inference.estimate import Estimate
from fmvi.model.names import coefficient_names
from fmvi.model.responses import Responses
from fmvi.posteriors.base import Draws, merge_chains
from fmvi.posteriors.sampled import coefficients_of, log_terms
from fmvi.results.functions import all_points
from fmvi.results.parts import Part, parts_of
from fmvi.results.replicates import replicate
from fmvi.results.summary import random_effect_sds

MAX_POINTWISE_VALUES = 2 * 10**8

Variables = dict[str, tuple[np.ndarray, dict[str, Any]]]


def inference_data(estimate: Estimate, rows: Rows | None, n_draws: int | None, rng: np.random.Generator) -> Any:
    """Return ArviZ's container. `rows` are the subjects of the groups beside `posterior`."""
    posterior = estimate.posterior
    draws = posterior.draw(n_draws, rng)
    y = None if rows is None else posterior.family.observed(rows)
    if y is not None and y.numel() * np.prod(draws["beta"].shape[:2]) > MAX_POINTWISE_VALUES:
        raise InputError(
            f"{len(y):,} subjects times that many draws would not fit in memory. "
            "Pass fewer, as in to_arviz(data[:10_000]) or to_arviz(draws=200)."
        )
    variables = _variables(estimate, draws, rng)
    groups: dict[str, Any] = {"posterior": {name: values for name, (values, _) in variables.items()}}
    dims = {name: list(labels) for name, (_, labels) in variables.items()}
    coords = {dimension: index for _, labels in variables.values() for dimension, index in labels.items()}
    if rows is not None and y is not None:
        family, merged, shape = posterior.family, merge_chains(draws), (*draws["beta"].shape[:2], len(rows))
        pointwise = [terms.logsumexp(0) for terms in log_terms(family, posterior.link, merged, rows)]
        _, replicates = replicate(posterior, merged, [rows], rng)
        groups["log_likelihood"] = {"y": torch.cat(pointwise, dim=1).numpy().reshape(shape)}
        dims["y"], observed, new = ["subject"], {"y": rows.response.numpy()}, {"y": replicates}
        if rows.visits is not None:  # an outcome's levels are numbered from 0
            labels = {f"y_{own.name}": own.number for own in family.outcomes}
            observed, new = (
                {label: values[..., j] for label, j in labels.items()}
                for values in (y.numpy(), rows.visits.padded(torch.from_numpy(replicates)).numpy())
            )
            dims |= dict.fromkeys(labels, ["subject", "visit"])
        groups["posterior_predictive"] = {name: own.reshape(*shape, *own.shape[2:]) for name, own in new.items()}
        groups["observed_data"] = {name: own.astype(replicates.dtype) for name, own in observed.items()}
        given = {name: part.numpy() for name, part in rows.tensors().items() if name in ("weights", "groups")}
        groups |= {"constant_data": given} if given else {}
        dims |= {name: ["subject"] for name in given}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="More chains|Found chain dimension")
        arviz = import_arviz()
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, dims=dims, coords=coords)
        return _data_tree(arviz, groups, dims, coords)


def _data_tree(arviz: Any, groups: dict[str, Any], dims: dict[str, list[str]], coords: dict[str, Any]) -> Any:
    """Return ArviZ 1's container. It reads a / in a name as a path, so each becomes as many _ as keep names apart."""
    names = [*dict.fromkeys([*coords, *itertools.chain(*groups.values())])]
    renamed = {name: name for name in names if "/" not in name}
    for name in names:
        if name not in renamed:
            spellings = (name.replace("/", "_" * count) for count in itertools.count(1))
            renamed[name] = next(spelling for spelling in spellings if spelling not in renamed.values())

    def by_new_name(entries: dict[str, Any]) -> dict[str, Any]:
        return {renamed.get(name, name): entry for name, entry in entries.items()}

    return arviz.from_dict(
        {group: by_new_name(variables) for group, variables in groups.items()},
        dims={name: [renamed.get(axis, axis) for axis in axes] for name, axes in by_new_name(dims).items()},
        coords=by_new_name(coords),
    )


def _variables(estimate: Estimate, draws: Draws, rng: np.random.Generator) -> Variables:
    """Return the posterior group's arrays, (chains, draws, …), each with its further dimensions' labels."""
    variables: Variables = {}
    encoder, family = estimate.encoder, estimate.posterior.family
    for site, parameter in family.parameters.items():
        own = np.array(family.classes_of(site))
        variables[parameter.label] = (
            draws[site] ** parameter.power,
            {_dimension(family, len(own)): own} if len(own) else {},
        )
    if family.has_records:
        derived = family.derived({site: torch.from_numpy(own) for site, own in merge_chains(draws).items()})
        variables |= {label: (own.numpy().reshape(draws["beta"].shape[:2]), {}) for label, own in derived.items()}
    names, sds = coefficient_names(encoder, family, estimate.posterior.link), random_effect_sds(estimate)
    for predictor, part in parts_of(estimate).items():
        coefficients, classes = (
            coefficients_of(part.role, draws),
            {_dimension(family, part.role.count, part.role.dimension): part.role.classes},
        )
        for name, contrast in zip(*names[predictor], strict=True):
            variables[name] = coefficients @ contrast, classes
        variables |= _functions(part, coefficients, classes)
    for name, (role, marginals) in sds.items():
        shares = rng.random(draws[family.ordered_site].shape[:2])
        values = marginals.quantiles(shares.ravel()).reshape(*shares.shape, role.count)
        variables[name] = values, {_dimension(family, role.count, role.dimension): role.classes}
    return variables | {site: (draws[site], {}) for site in estimate.posterior.added}


def _dimension(family: Responses, size: int, usual: str = "component") -> str:
    """Beside an outcome with a point mass, another has a component for every class."""
    return "every_class" if size > family.n_components and usual == "component" else usual


def _functions(part: Part, draws: np.ndarray, classes: dict[str, Any]) -> Variables:
    variables, design, draws = {}, part.design, part.with_function_draws(draws)
    for name, term in design.functions.items():
        mesh = term.mesh()
        if [*mesh] == ["t"]:
            mesh["t"] = design.curves[name].integral.domain.axes[0]
        views = [*map(term.of_category, term.by_levels)] or [term]
        values = draws @ np.vstack([design.function_contrasts(view, all_points(mesh)) for view in views]).T
        labels = {f"{axis}_{name}": points for axis, points in ({"by": term.by_levels} | mesh).items() if len(points)}
        shape = *values.shape[:3], *map(len, labels.values())
        variables[f"{part.role.prefix}{term.symbol}_{name}"] = values.reshape(shape), classes | labels
    return variables
