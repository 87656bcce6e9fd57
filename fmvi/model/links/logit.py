"""The softmax link."""

import torch
from torch import Tensor

from fmvi.model.links.base import ExpectedGate, Link

LEAST_LOG_ODDS = -60.0  # against the likeliest class. Smaller odds add nothing, and are slow to compute with.


class Logit(Link):
    """p = softmax(0, η₁, …): each η is the log odds of its class against class 0."""

    name = "logit"
    has_reference = True

    def log_probabilities(self, eta: Tensor) -> Tensor:
        return _with_reference(eta).log_softmax(0)

    def predictors(self, probabilities: Tensor) -> Tensor:
        return (probabilities[1:] / probabilities[0]).log()

    def expect(self, mean: Tensor, variance: Tensor, nodes: Tensor, weights: Tensor) -> ExpectedGate:
        sd = variance.sqrt()
        eta = torch.addcmul(mean.unsqueeze(1), sd.unsqueeze(1), nodes.unsqueeze(2))  # (L − 1, Q, n)
        if len(eta) == 1:
            # log(1 + eᵑ), in the operations that torch vectorises best
            log_normaliser = eta[0].clamp(min=0) - eta[0].abs().sigmoid().log()
            p = eta.sigmoid()
        else:
            top = eta.detach().amax(0).clamp_(min=0) if len(eta) else eta.sum(0)
            odds = eta.sub_(top).clamp_(min=LEAST_LOG_ODDS).exp_()
            total = odds.sum(0) + top.neg().clamp_(min=LEAST_LOG_ODDS).exp_()
            log_normaliser = top + total.log()
            p = odds / total

        def derivatives(responsibilities: Tensor) -> tuple[Tensor, Tensor]:
            mean_p, by_sd = (torch.stack([weights.expand_as(nodes), weights * nodes], dim=1) @ p).unbind(1)
            return responsibilities[1:] - mean_p, by_sd / sd

        def curvature(responsibilities: Tensor) -> tuple[Tensor, Tensor]:
            identity = torch.eye(len(p) + 1, dtype=p.dtype, device=p.device)[1:, :, None]
            products = torch.stack([weights @ (each * p) for each in p]) if len(p) else weights @ p[:, None]
            return identity, identity[:, 1:] * (weights @ p) - products

        return ExpectedGate(_with_reference(mean) - weights @ log_normaliser, derivatives, curvature)


def _with_reference(eta: Tensor) -> Tensor:
    return torch.cat([eta.new_zeros((1, *eta.shape[1:])), eta])
