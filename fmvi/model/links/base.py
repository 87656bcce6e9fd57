"""What every link can do."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

RULED_OUT_NATS = 700.0  # a finite stand-in for log 0


class ExpectedGate(NamedTuple):
    """The gate under normal linear predictors with means a and variances v.

    Attributes:
        log_probabilities: E log p, (L, n).
        derivatives: given responsibilities r, (L, n), returns g = ∂ℓ/∂a and h = −2 ∂ℓ/∂v, both (L − 1, n),
            where ℓ = Σ_l r_l E log p_l. They are derivatives of the quadrature sum itself.
        curvature: given r, returns the scores ∂ E log p_l / ∂a, (L − 1, L, n), less anything that is the same for
            all classes, and the information −∂²ℓ/∂a∂a, (L − 1, L − 1, n).
    """

    log_probabilities: Tensor
    derivatives: Callable[[Tensor], tuple[Tensor, Tensor]]
    curvature: Callable[[Tensor], tuple[Tensor, Tensor]]


class Link(ABC):
    """A map from L − 1 linear predictors to L class probabilities. Classes lie along the first axis."""

    name: str
    is_joint = True  # if not, E log p is a sum of integrals in one dimension, and the rule's nodes are (1, Q)
    has_reference = False  # whether each η is a difference from class 0, so that any class could take its place
    ruled_out: Sequence[int] = ()  # classes that `predicted` gives no probability

    def without(self, classes: Sequence[int]) -> Self:
        """Return the link with these classes `ruled_out`."""
        link = copy(self)
        link.ruled_out = classes
        return link

    def predicted(self, eta: Tensor) -> Tensor:
        """Return `log_probabilities`, given that the class is not ruled out."""
        log_p = self.log_probabilities(eta)
        if not self.ruled_out:
            return log_p
        top = torch.stack([own for cls, own in enumerate(log_p) if cls not in self.ruled_out]).amax(0)
        own = [top - RULED_OUT_NATS if cls in self.ruled_out else own for cls, own in enumerate(log_p)]
        return torch.stack(own).log_softmax(0)

    def comparisons(self, n_classes: int) -> np.ndarray:
        """Return the map from the linear predictors to those whose root mean square measures an effect.

        Where there is a reference class they stand for all pairs of classes, so that it does not matter which it is.
        """
        if not self.has_reference:
            return np.eye(n_classes - 1) / np.sqrt(n_classes - 1)
        pairs = np.array([a - b for a, b in itertools.combinations(np.eye(n_classes)[:, 1:], 2)])
        return np.linalg.cholesky(pairs.T @ pairs / len(pairs)).T

    @abstractmethod
    def log_probabilities(self, eta: Tensor) -> Tensor:
        """Return log p, (L, …), from η, (L − 1, …)."""

    @abstractmethod
    def predictors(self, probabilities: Tensor) -> Tensor:
        """Return the η that gives these probabilities."""

    @abstractmethod
    def expect(self, mean: Tensor, variance: Tensor, nodes: Tensor, weights: Tensor) -> ExpectedGate:
        """Integrate over independent normal η, (L − 1, n), by a rule with nodes (L − 1, Q) and weights (Q,)."""
