"""Integrate a few variables out of a log density by Laplace's method, for many values of the others at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

LogDensity = Callable[[Tensor], Tensor]  # from (S, U) to (S,). Each row is a problem of its own.

NEWTON_STEPS = 50
HALVINGS = 30
LEAST_GAIN = 1e-12  # nats, that a Newton step must promise
CANDIDATES = 32  # of which a draw is chosen by importance resampling
WIDENING = 1.5  # of the candidates' sd, so that they reach into a heavy tail


@torch.enable_grad()
def log_integral(log_density: LogDensity, start: Tensor) -> Tensor:
    """Return log ∫ exp(log_density(u)) du, (S,). It is differentiable once in whatever the density depends on."""
    u = _mode(log_density, start).requires_grad_()
    # This step does not move the mode, but lets autograd see how the mode moves.
    _, gradient, information = _expansion(log_density, u)
    u = u + torch.linalg.solve_ex(information.detach(), gradient).result
    value, _, information = _expansion(log_density, u)
    return value + (u.shape[1] * math.log(2 * math.pi) - information.logdet()) / 2


def draw(log_density: LogDensity, start: Tensor, generator: torch.Generator) -> Tensor:
    """Return one draw from each row's density, (S, U). Resampling restores the skew that Laplace's normal lacks."""
    mode = _mode(log_density, start)
    information = _expansion(log_density, mode.clone().requires_grad_())[2].detach()
    root = torch.linalg.cholesky_ex(information).L
    noise = torch.randn((CANDIDATES, *mode.shape), generator=generator, dtype=mode.dtype, device="cpu")
    widening = WIDENING ** (1 / mode.shape[1])
    candidates = mode + widening * torch.linalg.solve_triangular(root.mT, noise[..., None], upper=True)[..., 0]
    log_weights = torch.stack([log_density(candidate) for candidate in candidates]) + noise.square().sum(-1) / 2
    chosen = torch.multinomial(log_weights.nan_to_num(-1e300).softmax(0).T, 1, generator=generator)
    return candidates.take_along_dim(chosen[None], dim=0)[0]


def _mode(log_density: LogDensity, u: Tensor) -> Tensor:
    """Climb by Newton's method. Where the density is not concave, the sign of the curvature is turned."""
    for _ in range(NEWTON_STEPS):
        value, gradient, information = (part.detach() for part in _expansion(log_density, u.clone().requires_grad_()))
        curvatures, axes = torch.linalg.eigh(information.nan_to_num(0.0, 0.0, 0.0))
        step = (axes @ ((axes.mT @ gradient[..., None]) / curvatures.abs().clamp(min=1e-8)[..., None]))[..., 0]
        is_climbing = (gradient * step).sum(-1) > LEAST_GAIN
        if not is_climbing.any():
            break
        for _ in range(HALVINGS):
            with torch.no_grad():
                is_worse = is_climbing & ~(log_density(u + step) >= value - LEAST_GAIN)
            if not is_worse.any():
                break
            step = torch.where(is_worse[:, None], step / 2, step)
        u = u + step
    return u


@torch.enable_grad()
def _expansion(log_density: LogDensity, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log density, (S,), its gradient, (S, U), and minus its Hessian, (S, U, U)."""
    value = log_density(u)
    (gradient,) = torch.autograd.grad(value.sum(), u, create_graph=True)
    rows = [torch.autograd.grad(entry.sum(), u, create_graph=True)[0] for entry in gradient.unbind(1)]
    return value, gradient, -torch.stack(rows, dim=1)
