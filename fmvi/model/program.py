"""The mixture as a Pyro program."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from fmvi.design.rows import Rows, as_rows
from fmvi.linalg.products import row_products
from fmvi.model.distributions import GammaTree, Sorted
from fmvi.model.predictor import LinearPredictor
from fmvi.model.responses.distribution import ResponseDistribution
from fmvi.model.specification import Specification


def subject_plate(rows: Rows) -> Any:
    """Return the plate of a minibatch, which scales its sites by n / B. Models and guides must both use it.

    It yields the subjects' positions in the whole sample, by which a parameter for each subject can be indexed.
    """
    rows = as_rows(rows)
    return pyro.plate("subjects", rows.n_total, subsample=rows.indices, dim=-1, device=rows.x.device)


def whole_event(distribution: Any) -> Any:
    """Return the distribution with all its dimensions as one event, as a site outside any plate needs."""
    return distribution.to_event(len(distribution.batch_shape))


class MixtureModel:
    """A Pyro model, called with `Rows`. It has one plate, so pass `max_plate_nesting=1`.

    Its sites are the family's (such as `mu` and `variance`), `slope` if there is a regression, `shrinkage` if the
    prior learns scales, `beta`, and for each subject `class` and `y`. The class is marked for parallel enumeration:
    a guide that enumerates it too gives the paper's ELBO, and one that leaves it out gives the collapsed ELBO. Rows
    with weights have no `class` site: it is summed out in `y`.

    To change it, subclass it, and pass yours to `Mixture.fit` as `model`, or make one with `problem.model`.

    Args:
        ordered: truncate the prior to classes in the order of their means, for `NUTS` and `Predictive`.
    """

    def __init__(self, specification: Specification, *, ordered: bool = False) -> None:
        self.specification = specification
        self.ordered = ordered

    def __call__(self, rows: Rows) -> Tensor:
        """Run the program, and return y."""
        rows = as_rows(rows)
        return self.observe(self.sample_parameters(rows), rows)

    def sample_parameters(self, rows: Rows) -> dict[str, Tensor]:
        """Sample the global sites, and return their values. A subclass may add sites and factors here."""
        specification, draws = self.specification.to(rows.x.device), {}
        family = specification.family
        for site, prior in family.priors.items():
            sort = self.ordered and specification.ordered and site == family.ordered_site
            draws[site] = _sample(site, (Sorted if sort else whole_event)(prior.distribution()))
        draws |= {each.site: _sample_coefficients(each) for each in specification.predictors.values() if each.count}
        if specification.edit is not None:  # a subclass's part, with its own sites integrated out
            pyro.factor("edit", specification.edit.log_ratio(draws))
        return draws

    def observe(self, draws: dict[str, Tensor], rows: Rows) -> Tensor:
        """Sample each subject's class and y, given the global sites."""
        specification = self.specification.to(rows.x.device)
        family = specification.family
        with subject_plate(rows):
            at_entry = None if rows.y is None else family.at_entry(rows)
            if at_entry is not None:
                pyro.factor("entry", -rows.weighted(log_joint(specification, draws, at_entry).logsumexp(0)))
            if rows.y is not None and rows.weights is not None:
                # Pyro would raise each term of the sum over classes to the weight, and not the sum.
                pyro.factor("y", rows.weights * log_joint(specification, draws, rows).logsumexp(0))
                return rows.y
            gate = dist.Categorical(logits=_log_gate(specification, draws, rows).movedim(0, -1))
            classes = pyro.sample("class", gate, infer={"enumerate": "parallel"})
            if rows.labels is not None:
                is_possible = (rows.labels < 0) | (rows.labels == classes)
                pyro.factor("label", is_possible.double().log())
            return pyro.sample("y", ResponseDistribution(family, draws, classes, rows), obs=family.observed(rows))


def log_joint(specification: Specification, draws: dict[str, Tensor], rows: Rows) -> Tensor:
    """Return log p(class, y), (L, …, n), at values of the global sites."""
    family, log_gate = specification.family, _log_gate(specification, draws, rows)
    classes = torch.arange(family.n_classes, device=rows.x.device).view(-1, *[1] * (log_gate.ndim - 1))
    return rows.restricted(log_gate + log_likelihood(specification, draws, classes, rows))


def log_likelihood(specification: Specification, draws: dict[str, Tensor], classes: Tensor, rows: Rows) -> Tensor:
    """Return log p(y | class) at values of the global sites, for classes that broadcast against the subjects."""
    observed = specification.family.observed(rows)
    assert observed is not None
    return ResponseDistribution(specification.family, draws, classes, rows).log_prob(observed)


def _sample(site: str, prior: Any) -> Tensor:
    """Sample a global site. Its value is made float64, and any batch of values ends in a 1, in the subjects' place.

    A value that the site was conditioned on may be neither: `Predictive` passes NUTS's draws on as they are.
    """
    value = pyro.sample(site, prior).double()
    batch_shape = value.shape[: value.ndim - prior.event_dim]
    return value.unsqueeze(len(batch_shape)) if batch_shape and batch_shape[-1] != 1 else value


def _sample_coefficients(predictor: LinearPredictor) -> Tensor:
    tree, count, elicited = predictor.tree, predictor.count, predictor.elicited
    nodes = _sample(predictor.scale_site, GammaTree(tree, count)) if tree.n_nodes else tree.shape.new_ones((count, 0))
    scale = tree.column_precision(nodes).rsqrt()
    location = torch.zeros_like(scale) if elicited is None else elicited.location
    coefficients = _sample(predictor.site, dist.Normal(location, scale).to_event(2))
    if elicited is not None and len(elicited.contrasts):
        name = "elicited" if predictor.site == "beta" else f"{predictor.site}_elicited"
        pyro.factor(name, elicited.log_observed(coefficients))
    return coefficients


def _log_gate(specification: Specification, draws: dict[str, Tensor], rows: Rows) -> Tensor:
    """Return log p(class), (L, …, n)."""
    # Vectorised draws arrive as (S, 1, L − 1, P), with the 1 in the subjects' place.
    if not specification.n_gates:
        batch = draws[specification.family.ordered_site].shape[:-2]
        return rows.x.new_zeros((1, *batch, len(rows)), dtype=torch.float64)
    beta = draws["beta"] if draws["beta"].ndim == 2 else draws["beta"].squeeze(-3)
    return specification.link.log_probabilities(row_products(rows.x.double(), beta).movedim(-2, 0))
