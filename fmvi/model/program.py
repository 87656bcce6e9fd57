"""The mixture as a Pyro program."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from fmvi.model.distributions import GammaTree, Sorted
from fmvi.model.rows import Rows
from fmvi.model.specification import Specification


def subject_plate(rows: Rows) -> Any:
    """Return the plate of a minibatch, which scales its sites by n / B. Models and guides must both use it."""
    if len(rows) == rows.n_total:
        return pyro.plate("subjects", len(rows), dim=-1)
    return pyro.plate("subjects", rows.n_total, subsample=torch.arange(len(rows), device=rows.x.device), dim=-1)


def whole_event(distribution: Any) -> Any:
    """Return the distribution with all its dimensions as one event, as a site outside any plate needs."""
    return distribution.to_event(len(distribution.batch_shape))


class MixtureModel:
    """A Pyro model, called with `Rows`. It has one plate, so pass `max_plate_nesting=1`.

    Its sites are the family's (`mu` and `variance`, or `rate`), `shrinkage` if the prior learns scales,
    `beta`, and for each subject `class` and `y`. The class is marked for parallel enumeration: a guide that
    enumerates it too gives the paper's bound, and one that leaves it out gives the collapsed bound.

    Args:
        ordered: truncate the prior to classes in the order of their means, for `NUTS` and `Predictive`.
    """

    def __init__(self, specification: Specification, *, ordered: bool = False) -> None:
        self.specification = specification
        self.ordered = ordered

    def __call__(self, rows: Rows) -> Tensor:
        """Run the program, and return y."""
        specification = self.specification.to(rows.x.device)
        family = specification.family
        draws = {}
        for site, prior in family.priors.items():
            sort = self.ordered and site == family.ordered_site
            draws[site] = pyro.sample(site, (Sorted if sort else whole_event)(prior.distribution()))
        log_gate = specification.link.log_probabilities(_sample_predictors(specification, rows.x.double()))

        with subject_plate(rows):
            gate = dist.Categorical(logits=log_gate.movedim(0, -1))
            classes = pyro.sample("class", gate, infer={"enumerate": "parallel"})
            return pyro.sample("y", family.observation(draws, classes), obs=rows.y)


def _sample_predictors(specification: Specification, x: Tensor) -> Tensor:
    """Draw the gate's coefficients, and return η, (L − 1, …, n)."""
    tree, n_gates = specification.tree, specification.n_gates
    if not n_gates:
        return x.new_zeros((0, len(x)))
    nodes = pyro.sample("shrinkage", GammaTree(tree, n_gates)) if tree.n_nodes else x.new_ones((n_gates, 0))
    scale = tree.column_precision(nodes).rsqrt()
    beta = pyro.sample("beta", dist.Normal(torch.zeros_like(scale), scale).to_event(2))
    # Vectorised draws arrive as (S, 1, L − 1, P), with the 1 in the subjects' place.
    eta = (beta if beta.ndim == 2 else beta.squeeze(-3)) @ x.T
    return eta.movedim(-2, 0)
