"""What a user's own model or guide changes in ours, found by running both on the same values."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro import poutine
from pyro.poutine.trace_struct import Trace
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.mean_field import MeanFieldGuide
from fmvi.model.program import MixtureModel

Program = Callable[[Rows], object]


def is_our_model(model: object) -> bool:
    """Say whether a model is sure to be the plain mixture."""
    return type(model) is MixtureModel and not model.ordered and vars(model).keys() == {"specification", "ordered"}


def is_our_guide(guide: object) -> bool:
    """Say whether a guide is sure to be a mean field of the mixture's own sites."""
    return isinstance(guide, MeanFieldGuide) and type(guide).forward is MeanFieldGuide.forward


class Changes(NamedTuple):
    """How a program differs from ours.

    Attributes:
        added: the values of the latent sites that only it has.
        log_density: the sum over all the sites that only it has, observed ones included.
        altered: our sites that it lacks, observes, or gives another density.
        shared: all our sites.
    """

    added: dict[str, Tensor]
    log_density: Tensor | float
    altered: list[str]
    shared: list[str]


def trace_of(program: Program, rows: Rows, values: Trace | None = None) -> Trace:
    """Run a program, on the values of another trace if one is given, and work out each site's log density."""
    program = program if values is None else poutine.replay(program, trace=values)
    trace = prune_subsample_sites(poutine.trace(program).get_trace(rows))
    trace.compute_log_prob()
    return trace


def changes(theirs: Trace, ours: Program, rows: Rows) -> Changes:
    """Compare a trace with that of our program on the same values."""
    sites = {name: site for name, site in theirs.nodes.items() if site["type"] == "sample"}
    latent = theirs.copy()
    for name in (name for name, site in sites.items() if site["is_observed"]):
        latent.remove_node(name)
    our_sites = {name: site for name, site in trace_of(ours, rows, latent).nodes.items() if site["type"] == "sample"}
    altered = [
        name
        for name, site in our_sites.items()
        if name not in sites
        or site["is_observed"] != sites[name]["is_observed"]
        or not torch.allclose(site["log_prob_sum"], sites[name]["log_prob_sum"].double(), rtol=1e-9, atol=1e-6)
    ]
    added = {name: site for name, site in sites.items() if name not in our_sites}
    values = {name: site["value"] for name, site in added.items() if not site["is_observed"]}
    return Changes(values, sum(site["log_prob_sum"] for site in added.values()), altered, [*our_sites])


def added_to_elbo(model: Program, guide: MeanFieldGuide, rows: Rows) -> Tensor | float | None:
    """Return a differentiable estimate of what added sites and factors add to the ELBO, or None if more has changed."""
    from_guide = trace_of(guide, rows)
    in_model = changes(trace_of(model, rows, from_guide), MixtureModel(guide.specification), rows)
    in_guide = changes(from_guide, lambda rows: MeanFieldGuide.forward(guide, rows), rows)
    if in_model.altered or in_guide.altered or in_model.added.keys() != in_guide.added.keys():
        return None
    if not all(from_guide.nodes[name]["fn"].has_rsample for name in in_guide.added):
        return None
    return in_model.log_density - in_guide.log_density
