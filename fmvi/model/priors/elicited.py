"""What an expert's prior, or a dense precision, adds to the tree: one Gaussian factor on each class's coefficients."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from fmvi.linalg.quadrature import LOG_TWO_PI


@dataclass(frozen=True)
class ElicitedPrior:
    """Multiplies the zero-centred prior on β_l by exp(constant + linear_l'β_l − β_l' quadratic_l β_l / 2).

    Attributes:
        location, anchor: (classes, P). Coefficients with an elicited mean, and their fixed precision, or else 0.
        contrasts: (C, P) combinations of coefficients whose values were elicited, as if observed with noise.
        values, precisions: (classes, C) each class's elicited values, and how firm they are. 0 says nothing.
    """

    location: Tensor
    anchor: Tensor
    contrasts: Tensor
    values: Tensor
    precisions: Tensor

    @classmethod
    def at_zero(cls, contrasts: Tensor, precisions: Tensor, count: int) -> "ElicitedPrior":
        """Return the factor that draws some combinations, (C, P), to zero in each of `count` classes alike."""
        nowhere = contrasts.new_zeros((count, contrasts.shape[1]))
        return cls(
            nowhere, nowhere, contrasts, contrasts.new_zeros((count, len(contrasts))), precisions.repeat(count, 1)
        )

    @cached_property
    def quadratic(self) -> Tensor:
        """(classes, P, P)."""
        return (self.contrasts.T * self.precisions[:, None]) @ self.contrasts

    @cached_property
    def linear(self) -> Tensor:
        """(classes, P)."""
        return self.anchor * self.location + (self.precisions * self.values) @ self.contrasts

    @cached_property
    def constant(self) -> Tensor:
        """The log of the factor at β = 0."""
        return self.log_factor(torch.zeros_like(self.location))

    def log_observed(self, beta: Tensor) -> Tensor:
        """Return the log density of the elicited values, (…,), given β, (…, classes, P)."""
        squares = self.precisions * (beta @ self.contrasts.T - self.values).square()
        levels = torch.where(self.precisions > 0, self.precisions.log() - LOG_TWO_PI, 0.0)
        return 0.5 * (levels - squares).sum((-2, -1))

    def log_factor(self, beta: Tensor) -> Tensor:
        """Return the log of the whole factor, (…,)."""
        return self.log_observed(beta) + (self.anchor * self.location * (beta - self.location / 2)).sum((-2, -1))

    def gradient(self, beta: Tensor) -> Tensor:
        """Return the gradient of `log_factor`, (classes, P)."""
        return self.linear - self.times_quadratic(beta)

    def times_quadratic(self, vectors: Tensor) -> Tensor:
        """Return `quadratic` times a vector for each class, (…, classes, P), without forming it."""
        return (self.precisions * (vectors @ self.contrasts.T)) @ self.contrasts

    def to(self, device: torch.device | str) -> "ElicitedPrior":
        """Return the prior on a device."""
        return ElicitedPrior(*(getattr(self, field.name).to(device) for field in fields(self)))
