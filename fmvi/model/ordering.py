"""Put a mean field's classes in the order of their means."""

import torch

from fmvi.model.factors import Factors, GaussianFactor
from fmvi.model.families import Family

TIE = 0.01  # posterior sds


def is_ordered(family: Family, q: Factors) -> bool:
    """Say whether the classes' means increase. Ties count as ordered: sorting them by rounding would never end."""
    factor = q[family.ordered_site]
    sd = factor.variance.sqrt()
    return bool((factor.mean.diff() > -TIE * torch.minimum(sd[1:], sd[:-1])).all())


def put_in_order(family: Family, q: Factors) -> Factors:
    """Relabel the classes. Where that moves class 0 of three or more, the result needs fitting on."""
    order = family.class_order(q)
    components = {site: q[site].select(order[family.point_masses :] - family.point_masses) for site in family.priors}
    beta = q["beta"]
    log_odds = torch.cat([beta.mean.new_zeros((1, beta.mean.shape[1])), beta.mean])[order]
    # The old reference class takes over the spread of the class that replaces it.
    gates = torch.where(order[1:] == 0, order[0], order[1:]) - 1
    return components | {
        "beta": GaussianFactor(log_odds[1:] - log_odds[0], beta.root[gates]),
        "shrinkage": q["shrinkage"].select(gates),
    }
