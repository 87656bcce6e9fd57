"""Links that break a stick: P(class ≥ l | class ≥ l − 1) = F(η_l)."""

from abc import abstractmethod

import torch
from torch import Tensor

from fmvi.model.links.base import ExpectedGate, Link


class StickBreaking(Link):
    """A subject passes each gate in turn, and its class is the number passed. A subclass supplies F."""

    is_joint = False

    @abstractmethod
    def log_tails(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Return log F(η) and log(1 − F(η)), finite for any η."""

    @abstractmethod
    def quantile(self, p: Tensor) -> Tensor:
        """Invert F."""

    def slopes(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """Return the derivatives of `log_tails`."""
        passing, stopping = (torch.func.grad(lambda at, k=k: self.log_tails(at)[k].sum())(eta) for k in (0, 1))
        return passing, stopping

    def log_probabilities(self, eta: Tensor) -> Tensor:
        return _by_class(*self.log_tails(eta))

    def predictors(self, probabilities: Tensor) -> Tensor:
        reached = _reached(probabilities)
        return self.quantile(reached[1:] / reached[:-1])

    def expect(self, mean: Tensor, variance: Tensor, nodes: Tensor, weights: Tensor) -> ExpectedGate:
        sd = variance.sqrt()
        eta = torch.addcmul(mean.unsqueeze(1), sd.unsqueeze(1), nodes.unsqueeze(2))  # (L − 1, Q, n)

        def slope(at: Tensor, responsibilities: Tensor) -> Tensor:
            passing, stopping = self.slopes(at)
            return _reached(responsibilities)[1:, None] * passing + responsibilities[:-1, None] * stopping

        def derivatives(responsibilities: Tensor) -> tuple[Tensor, Tensor]:
            at_nodes = slope(eta, responsibilities)
            return weights @ at_nodes, -((weights * nodes).flatten() @ at_nodes) / sd

        def curvature(responsibilities: Tensor) -> tuple[Tensor, Tensor]:
            identity = torch.eye(len(eta), dtype=eta.dtype, device=eta.device)[..., None]
            scores = _by_class(*(identity * (weights @ tail) for tail in self.slopes(eta)))
            bends = torch.func.grad(lambda at: slope(at, responsibilities).sum())(eta)
            return scores.transpose(0, 1), -identity * (weights @ bends)

        return ExpectedGate(_by_class(*(weights @ tail for tail in self.log_tails(eta))), derivatives, curvature)


def _by_class(passing: Tensor, stopping: Tensor) -> Tensor:
    """Add up, for each class, the gates that it passes and the one that stops it."""
    none = passing.new_zeros((1, *passing.shape[1:]))
    return torch.cat([none, passing.cumsum(0)]) + torch.cat([stopping, none])


def _reached(probabilities: Tensor) -> Tensor:
    """Return P(class ≥ l)."""
    return probabilities.flip(0).cumsum(0).flip(0)
