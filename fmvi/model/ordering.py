"""Put a mean field's classes in the order of their means."""

from dataclasses import replace

import torch
from torch import Tensor

from fmvi.model.factors import Factors
from fmvi.model.specification import Specification

TIE = 0.01  # posterior sds
MAX_RELABELLINGS = 3
MODERATE_PREDICTOR = 1.5


def is_ordered(specification: Specification, q: Factors) -> bool:
    """Say whether the classes' means increase, or need not. Ties count: sorting them by rounding would never end."""
    factor = q[specification.family.ordered_site]
    sd = factor.variance.sqrt()
    return not specification.ordered or bool((factor.mean.diff() > -TIE * torch.minimum(sd[1:], sd[:-1])).all())


def put_in_order(specification: Specification, q: Factors) -> Factors:
    """Relabel the classes. Where that moves class 0 of three or more, or reorders a stick, it needs fitting on."""
    family, link, beta = specification.family, specification.link, q["beta"]
    order = family.class_order(q)
    components = {site: q[site].select(order[family.point_masses :] - family.point_masses) for site in family.priors}

    def relabelled(eta: Tensor) -> Tensor:
        return link.predictors(link.log_probabilities(eta).exp()[order])

    # The softmax's relabelling is linear. A stick's is taken as linear about the average subject.
    centre = beta.mean[:, 0].clamp(-MODERATE_PREDICTOR, MODERATE_PREDICTOR)
    jacobian = torch.func.jacrev(relabelled)(centre)
    mean = jacobian @ beta.mean
    mean[:, 0] += relabelled(centre) - jacobian @ centre
    # The old reference class takes over the spread of the class that replaces it.
    gates = torch.where(order[1:] == 0, order[0], order[1:]) - 1
    return components | {"beta": replace(beta.select(gates), mean=mean), "shrinkage": q["shrinkage"].select(gates)}
