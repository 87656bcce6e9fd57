"""Put a mean field's classes in the order of their means."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi.guides.factorisation import selected, side_by_side
from fmvi.guides.factors import Factors
from fmvi.linalg.dense import identity_like
from fmvi.model.specification import Specification

MAX_RELABELLINGS = 3  # classes with the same mean could swap for ever
TIE = 0.01  # posterior sds
DIFFERENCE = 1e-3  # the step of a central difference
MODERATE_PREDICTOR = 1.5  # the furthest from 0 that a relabelling is linearised at


def are_ordered(specification: Specification, q: Factors) -> np.ndarray:
    """Say for each fit whether its classes' means increase, or need not. Ties count, or sorting would never end."""
    factor = q[specification.family.ordered_site]
    mean = factor.mean.detach().cpu().numpy()
    slack = TIE * np.sqrt(factor.variance.detach().cpu().numpy())
    rises = np.diff(mean) > -np.minimum(slack[..., 1:], slack[..., :-1])
    return rises.all(axis=-1) | (not specification.ordered)


def is_ordered(specification: Specification, q: Factors) -> bool:
    """Return `are_ordered` for a single fit."""
    return bool(are_ordered(specification, q))


def put_in_order(specification: Specification, q: Factors) -> Factors:
    """Relabel each fit's classes in the order of their means.

    The result needs further steps if that moves class 0 of three or more classes, or reorders a stick-breaking link.
    """
    if q["beta"].mean.ndim > 2:
        fits = ((selected(q, k), stays) for k, stays in enumerate(are_ordered(specification, q)))
        return side_by_side([fit if stays else put_in_order(specification, fit) for fit, stays in fits])
    family, link = specification.family, specification.link
    beta = q["beta"]
    ranks = q[family.ordered_site].mean.argsort(stable=True)
    order = torch.cat([ranks.new_zeros(family.point_masses), ranks + family.point_masses])

    def relabelled(eta: Tensor) -> Tensor:
        return link.predictors(link.log_probabilities(eta).exp()[order])

    # The softmax's relabelling is linear. A stick's is taken as linear about the average subject.
    centre = beta.mean[:, 0].clamp(-MODERATE_PREDICTOR, MODERATE_PREDICTOR)
    steps = DIFFERENCE * identity_like(centre)
    jacobian = (relabelled(centre[:, None] + steps) - relabelled(centre[:, None] - steps)) / (2 * DIFFERENCE)
    mean = jacobian @ beta.mean
    mean[:, 0] += relabelled(centre) - jacobian @ centre
    # The old reference class takes over the spread of the class that replaces it.
    gates = torch.where(order[1:] == 0, order[0], order[1:]) - 1
    moved = {
        site: factor.select(gates if site in ("beta", "shrinkage") else among_last(order, factor.mean.shape))
        for site, factor in q.items()
    }
    return moved | {"beta": replace(moved["beta"], mean=mean)}


def among_last(order: Any, shape: Sequence[int]) -> Any:
    """Turn an order of the classes, (…, L), into an order of the entries of a site that has this shape.

    A point mass has no entry, and stays first.
    """
    skipped = order.shape[-1] - (shape[0] if len(shape) else 0)
    return order[..., skipped:] - skipped
