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

    Its sites are the family's (such as `mu` and `variance`), `shrinkage` if the prior learns scales,
    `beta`, and for each subject `class` and `y`. The class is marked for parallel enumeration: a guide that
    enumerates it too gives the paper's bound, and one that leaves it out gives the collapsed bound. Rows with
    weights have no `class` site: it is summed out in `y`.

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
            sort = self.ordered and specification.ordered and site == family.ordered_site
            draws[site] = pyro.sample(site, (Sorted if sort else whole_event)(prior.distribution()))
        draws |= _sample_gate(specification)

        with subject_plate(rows):
            if rows.y is not None and rows.weights is not None:
                # Pyro would raise each term of the sum over classes to the weight, and not the sum.
                pyro.factor("y", rows.weights * log_joint(specification, draws, rows).logsumexp(0))
                return rows.y
            gate = dist.Categorical(logits=_log_gate(specification, draws, rows).movedim(0, -1))
            classes = pyro.sample("class", gate, infer={"enumerate": "parallel"})
            if rows.labels is not None:
                is_possible = (rows.labels < 0) | (rows.labels == classes)
                pyro.factor("label", is_possible.double().log())
            return pyro.sample("y", family.observation(draws, classes, rows), obs=rows.y)


def log_joint(specification: Specification, draws: dict[str, Tensor], rows: Rows) -> Tensor:
    """Return log p(class, y), (L, …, n), at values of the global sites."""
    family, log_gate = specification.family, _log_gate(specification, draws, rows)
    classes = torch.arange(family.n_classes, device=rows.x.device).view(-1, *[1] * (log_gate.ndim - 1))
    return rows._restricted(log_gate + family.observation(draws, classes, rows).log_prob(rows.y))


def _sample_gate(specification: Specification) -> dict[str, Tensor]:
    tree, n_gates, statements = specification.tree, specification.n_gates, specification.statements
    if not n_gates:
        return {}
    nodes = pyro.sample("shrinkage", GammaTree(tree, n_gates)) if tree.n_nodes else tree.shape.new_ones((n_gates, 0))
    scale = tree.column_precision(nodes).rsqrt()
    location = torch.zeros_like(scale) if statements is None else statements.location
    beta = pyro.sample("beta", dist.Normal(location, scale).to_event(2))
    if statements is not None and len(statements.contrasts):
        pyro.factor("stated", statements.log_observed(beta))
    return {"beta": beta}


def _log_gate(specification: Specification, draws: dict[str, Tensor], rows: Rows) -> Tensor:
    """Return log p(class), (L, …, n)."""
    # Vectorised draws arrive as (S, 1, L − 1, P), with the 1 in the subjects' place.
    if not specification.n_gates:
        batch = draws[specification.family.ordered_site].shape[:-2]
        return rows.x.new_zeros((1, *batch, len(rows)), dtype=torch.float64)
    beta = draws["beta"] if draws["beta"].ndim == 2 else draws["beta"].squeeze(-3)
    return specification.link.log_probabilities((beta @ rows.x.double().T).movedim(-2, 0))
