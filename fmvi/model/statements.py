"""What an expert has stated about the gate, as one Gaussian factor on each class's coefficients."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from torch import Tensor

from fmvi.model.factors import LOG_TWO_PI, GaussianFactor


@dataclass(frozen=True)
class Statements:
    """Multiplies the zero-centred prior on β_l by exp(constant + linear_l'β_l − β_l' quadratic_l β_l / 2).

    Attributes:
        location, anchor: (L − 1, P). Coefficients with a stated mean, and their fixed precision, or else 0.
        contrasts: (C, P) combinations of coefficients whose values are stated, as if observed with noise.
        values, precisions: (L − 1, C) what was stated for each class, and how firmly. A precision of 0 is no statement.
    """

    location: Tensor
    anchor: Tensor
    contrasts: Tensor
    values: Tensor
    precisions: Tensor

    @cached_property
    def quadratic(self) -> Tensor:
        """(L − 1, P, P)."""
        return (self.contrasts.T * self.precisions[:, None]) @ self.contrasts

    @cached_property
    def linear(self) -> Tensor:
        """(L − 1, P)."""
        return self.anchor * self.location + (self.precisions * self.values) @ self.contrasts

    @cached_property
    def constant(self) -> Tensor:
        """The log of the factor at β = 0."""
        return self.log_factor(torch.zeros_like(self.location))

    def log_observed(self, beta: Tensor) -> Tensor:
        """Return the log density of the stated values, (…,), given β, (…, L − 1, P)."""
        squares = self.precisions * (beta @ self.contrasts.T - self.values).square()
        levels = torch.where(self.precisions > 0, self.precisions.log() - LOG_TWO_PI, 0.0)
        return 0.5 * (levels - squares).sum((-2, -1))

    def log_factor(self, beta: Tensor) -> Tensor:
        """Return the log of the whole factor, (…,)."""
        return self.log_observed(beta) + (self.anchor * self.location * (beta - self.location / 2)).sum((-2, -1))

    def expected_log_factor(self, beta: GaussianFactor) -> Tensor:
        """Return its expectation."""
        return self.log_factor(beta.mean) - 0.5 * (self.precisions * beta.project(self.contrasts)[1]).sum()

    def gradient(self, beta: Tensor) -> Tensor:
        """Return the gradient of `log_factor`, (L − 1, P)."""
        return self.linear - self.times_quadratic(beta)

    def times_quadratic(self, vectors: Tensor) -> Tensor:
        """Return `quadratic` times a vector for each class, (…, L − 1, P), without forming it."""
        return (self.precisions * (vectors @ self.contrasts.T)) @ self.contrasts

    def to(self, device: torch.device | str) -> "Statements":
        """Return the statements on a device."""
        return Statements(*(getattr(self, field.name).to(device) for field in fields(self)))
