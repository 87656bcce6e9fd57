"""A change to a posterior's covariance, such as a sandwich makes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fmvi.linalg.dense import cholesky, double


class Revision(NamedTuple):
    """The covariance of m of the locations of `fmvi.model.sites` was `before`, and is to be `after`, both (m, m).

    Both take the priors' scales as known. What a posterior has beyond `before` comes from their uncertainty, and stays.
    """

    positions: Tensor
    before: Tensor
    after: Tensor


def revised_offsets(offsets: Tensor, revisions: Iterable[Revision]) -> Tensor:
    """Return draws of the locations less their means, (S, locations), with the covariance that revisions call for.

    A direction that gains variance gets independent noise, which is the same at each call. One that loses it shrinks.
    """
    # A spawned stream is independent of whichever seed later draws from the posterior.
    rng = np.random.default_rng(0).spawn(1)[0]
    offsets = offsets.clone()
    for positions, before, after in revisions:
        root = cholesky(before)
        whiten = torch.linalg.inv(root)
        ratios, axes = torch.linalg.eigh(whiten @ after @ whiten.T)
        scores = offsets[:, positions] @ whiten.T @ axes * ratios.clamp(0, 1).sqrt()
        scores += double(rng.normal(size=scores.shape)) * (ratios - 1).clamp(min=0).sqrt()
        offsets[:, positions] = scores @ (root @ axes).T
    return offsets
