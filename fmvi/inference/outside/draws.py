"""Draws of the model's sites from a guide, a sampler or a dict."""

import math
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.infer import MCMC
from pyro.poutine.util import site_is_subsample

from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.guides.base import Guide
from fmvi.guides.factorisation import prior_factors
from fmvi.inference.objective.changed import Program, trace_of
from fmvi.linalg.dense import double
from fmvi.model.assembly import Assembled
from fmvi.model.program import log_joint, log_likelihood
from fmvi.posteriors.base import Draws

GUIDE_DRAWS = 1000  # which give an sd to 3%
CHECKED_ROWS = 64
LOCAL_SITES = ("class", "y", "label")


class Outside(NamedTuple):
    """Someone's posterior.

    Attributes:
        draws: of each global site, (chains, draws, …).
        is_chained: whether they are in a sampler's order, so that its mixing can be judged.
    """

    method: str
    draws: Draws
    is_chained: bool


def draws_from(source: object, problem: Assembled, model: Program | None, seed: int) -> Outside:
    """Return the draws that a finished `MCMC`, a guide or a dict stands for, if the model still predicts as ours."""
    values: Mapping[str, object]
    if isinstance(source, MCMC):
        if source.get_samples(group_by_chain=True) is None:
            raise InputError("The MCMC has no draws. Call its run(problem.rows) first.")
        method, values = "mcmc", source.get_samples(group_by_chain=True)
        model = model or getattr(source.kernel, "model", None)
    elif isinstance(source, Mapping):
        method, values = "draws", source
    elif callable(source):
        method, values, model = "guide", _sampled(source, problem.rows, seed), model or _model_of(source)
    else:
        raise InputError(
            f"to_fit takes a module, a guide, an MCMC run or a dict of draws, not {type(source).__name__}."
        )
    draws = _in_shape(values, problem)
    if model is not None:
        local = _check_likelihood(model, draws, problem)
        draws = {site: own for site, own in draws.items() if site not in local}
    n_chains = len(draws[problem.specification.family.ordered_site])
    return Outside(method, draws, method == "mcmc" or n_chains > 1)


def _model_of(guide: object) -> Program | None:
    (changed,) = getattr(guide, "changed_model", None) or [None]
    return changed or getattr(guide, "model", None)


@torch.no_grad()
def _sampled(guide: Program, rows: Rows, seed: int) -> dict[str, torch.Tensor]:
    """Run a guide many times, and keep its global sites."""
    parameters = [*guide.parameters()] if isinstance(guide, torch.nn.Module) else []
    rows = rows[:CHECKED_ROWS] if isinstance(guide, Guide) else rows  # ours have no parameter for each subject
    rows = rows.to(parameters[0].device) if parameters else rows
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        torch.manual_seed(seed)
        traces = (poutine.trace(guide).get_trace(rows).nodes for _ in range(GUIDE_DRAWS))
        kept = [{name: site["value"] for name, site in nodes.items() if _is_global(site)} for nodes in traces]
    return {name: torch.stack([draw[name] for draw in kept]) for name in kept[0]}


def _is_global(site: Mapping) -> bool:
    if site["type"] != "sample" or site["is_observed"] or site_is_subsample(site) or site["infer"].get("is_auxiliary"):
        return False
    return not any(frame.name == "subjects" for frame in site["cond_indep_stack"])


def _in_shape(values: Mapping[str, object], problem: Assembled) -> Draws:
    """Return each site as (chains, draws, …). Axes of length 1, such as `Predictive` adds, may come before its own."""
    specification, arrays = problem.specification, {}
    for site, own in values.items():
        if site not in LOCAL_SITES and not str(site).endswith("elicited"):
            arrays[str(site)] = double(own).detach().numpy().copy()
            if not np.isfinite(arrays[site]).all():
                raise InputError(f"Some draws of {site!r} are not finite. Train again, with a lower learning rate.")
    priors, ordered = prior_factors(specification), specification.family.ordered_site
    # The scales matter only to a random effect's sd.
    spare = {
        each.scale_site
        for name, each in specification.predictors.items()
        if not problem.encoder.designs[name].random_effects
    }
    for site, factor in priors.items():
        if site not in arrays and site not in spare and factor.mean.numel():
            raise InputError(f"There are no draws of {site!r}. The model's sites are {', '.join(priors)}.")
    leading = [size for size in arrays[ordered].shape[:-1] if size != 1]
    if len(leading) not in (1, 2) or leading[-1] < 8:
        raise InputError(
            f"The draws of {ordered!r} have the shape {arrays[ordered].shape}. Give at least 8, as (draws, classes) or "
            "(chains, draws, classes)."
        )
    shape, draws = (1, *leading)[-2:], {}
    for site, factor in priors.items():
        own = arrays.pop(site, np.broadcast_to(factor.mean.numpy(), (*shape, *factor.mean.shape)))
        if [size for size in own.shape if size != 1] != [size for size in (*shape, *factor.mean.shape) if size != 1]:
            wanted = (*leading, *factor.mean.shape)
            raise InputError(f"The draws of {site!r} have the shape {own.shape}, but this problem's have {wanted}.")
        if factor.log_power and (own <= 0).any():
            raise InputError(f"Some draws of {site!r} are not above zero. Give its values, and not their logs.")
        draws[site] = own.reshape(*shape, *factor.mean.shape).copy()
    for site, own in arrays.items():
        own = own.squeeze()
        if own.shape[: len(leading)] != tuple(leading):
            raise InputError(f"{site!r} does not have {math.prod(shape):,} draws, as the other sites do.")
        draws[site] = own.reshape(*shape, *own.shape[len(leading) :])
    return draws


@torch.no_grad()
def _check_likelihood(model: Program, draws: Draws, problem: Assembled) -> set[str]:
    """Raise if a model gives the classes or y another distribution than a `Fit` would. Return its local sites."""
    specification, rows = problem.specification, problem.rows[:CHECKED_ROWS]
    values = {site: double(own[0, 0]) for site, own in draws.items()}
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        plain = poutine.trace(model).get_trace(rows).nodes
        local = {name for name, site in plain.items() if site["type"] == "sample" and not _is_global(site)}
        given = {
            site: own.reshape(plain[site]["value"].shape).to(plain[site]["value"])
            for site, own in values.items()
            if site in plain.keys() - local
        }
        theirs = trace_of(poutine.condition(model, given), rows).nodes
    ours = log_joint(specification, values, rows.replace(labels=None))
    if rows.weights is not None:
        expected = (rows.weights * log_joint(specification, values, rows).logsumexp(0))[None]
    elif "class" in theirs:
        expected = ours.gather(0, theirs["class"]["value"][None]) - theirs["class"]["unscaled_log_prob"]
    else:  # a handler hides the class, so y may be of any
        classes = torch.arange(specification.family.n_classes, device="cpu")[:, None]
        expected = log_likelihood(specification, values, classes, rows)
    if (
        "y" not in theirs
        or not torch.isclose(expected, theirs["y"]["unscaled_log_prob"].double(), 1e-4, 1e-4).any(0).all()
    ):
        raise InputError(
            "The model changes how the classes or y depend on the parameters, so a Fit would predict wrongly. Use "
            "Pyro's Predictive with it, or make the change as a family, a link or a term."
        )
    return local
