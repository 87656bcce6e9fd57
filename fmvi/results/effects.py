"""Average marginal effects: how the class probabilities change with each covariate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from fmvi._utils.errors import InputError, look_up
from fmvi.data.data import Data, altered, weights_of
from fmvi.data.sampling import spaced_rows
from fmvi.design.by_category import ByCategory
from fmvi.design.scalars import CategoricalTerm
from fmvi.design.term import Term
from fmvi.inference.estimate import Estimate
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import Matrix
from fmvi.linalg.products import row_products
from fmvi.model.roles import Gate
from fmvi.posteriors.marginals import sample_marginals
from fmvi.results.functions import all_points, long_table, mesh_with
from fmvi.results.parts import part_of

N_DRAWS = 1000  # which give an sd to 3%
MOST_SUBJECTS = 2000  # which give a mean effect to 2% of its spread between subjects
CHUNK_VALUES = 1 << 19


class Effects:
    """Changes in the class probabilities, averaged over subjects, for each of S posterior draws."""

    def __init__(self, estimate: Estimate, data: Data) -> None:
        design, posterior = estimate.encoder.design, estimate.posterior
        data = estimate.encoder.subjects_of(data)
        weights = weights_of(data)
        if not weights.any():
            raise InputError("The data has no subjects to average the effects over.")
        if np.count_nonzero(weights) > MOST_SUBJECTS:
            data, weights = data[spaced_rows(weights, MOST_SUBJECTS)], np.ones(MOST_SUBJECTS)
        self.design, self.link, self.data = design, posterior.link, data
        self.x, self.shares = design.rows(data), weights / weights.sum()
        gate = part_of(estimate, Gate.name)
        self.beta = gate.draws(N_DRAWS)
        self.coefficients = gate.with_function_draws(self.beta)
        self.classes = np.arange(posterior.family.n_classes)

    def table(self, level: float) -> pd.DataFrame:
        """Do the work of `Fit.marginal_effects`."""
        slopes = [(term, *pair) for term in self.design.terms for pair in term.slopes_by_source(self.data)]
        totals = {name: np.zeros(()) for _, name, _ in slopes}
        for rows, jacobian in self._jacobians():
            for term, name, change in slopes:
                totals[name] = totals[name] + self._along(term, jacobian, change[rows, None])[..., 0]
        effects: list[tuple[str, np.ndarray]] = []
        for term in self.design.terms:
            if isinstance(term, CategoricalTerm):
                reference, *others = (self._in_category(term, level) for level in term.levels)
                effects += [(label, other - reference) for label, other in zip(term.labels, others, strict=True)]
            elif term.name in totals:
                effects.append((term.name, totals.pop(term.name)))
        labels = [f"{name}[{cls}]" for name, _ in effects for cls in self.classes]
        marginals = sample_marginals(np.hstack([np.zeros((len(self.beta), 0)), *(draws for _, draws in effects)]))
        lower, upper = marginals.interval(level)
        return pd.DataFrame({"mean": marginals.mean, "sd": marginals.sd, "lower": lower, "upper": upper}, index=labels)

    def function(self, name: str, t: Any, level: float) -> pd.DataFrame:
        """Do the work of `Fit.marginal_effect_function`."""
        term = look_up(self.design.curves, name, "curve")
        mesh, draws = mesh_with(term.integral.mesh(), {"t": t}), np.zeros(())
        for rows, jacobian in self._jacobians():
            change, whole = term.sensitivity(self.data[rows], all_points(mesh)), self.design.functions[name]
            change = whole.spread_over(self.data[rows], change) if isinstance(whole, ByCategory) else change
            draws = draws + self._along(whole, jacobian, change)
        marginals = sample_marginals(draws.reshape(len(draws), draws[0].size))
        lower, upper = marginals.interval(level)
        return long_table(mesh, self.classes, {"mean": marginals.mean, "lower": lower, "upper": upper})

    def _along(self, term: Term, jacobian: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return derivatives, (S, L, m), in m directions of a term's columns: (B, m, width), or (1, m, width)."""
        span = self.design.span_of(term)
        coefficients = self.coefficients[..., span] * self.design.gain[span]
        jacobian = jacobian.sum(axis=-1, keepdims=True) if len(change) == 1 else jacobian
        moves = np.tensordot(coefficients, change, (2, 2))  # (S, L − 1, B, m)
        return (jacobian @ moves).sum(axis=1)

    def _in_category(self, term: CategoricalTerm, level: str) -> np.ndarray:
        """Return the mean probabilities, (S, L), were every subject in one category."""
        x = self.design.rows(altered(self.data, scalars=self.data.scalars | {term.name: [level] * len(self.data)}))
        parts = [self._probabilities(eta).numpy() @ self.shares[rows] for rows, eta in self._predictors(x)]
        return np.sum(parts, axis=0).T

    def _jacobians(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield spans of B subjects with their shares of ∂p/∂η, (S, L − 1, L, B)."""
        units = double(np.eye(len(self.classes)))[..., None, None]
        for rows, eta in self._predictors(self.x):
            p, pull_back = torch.func.vjp(self._probabilities, eta)[:2]
            jacobian = torch.stack([pull_back(unit.expand_as(p))[0] for unit in units], dim=2).transpose(0, 1)
            yield rows, jacobian.numpy() * self.shares[rows]

    def _predictors(self, x: Matrix) -> Iterator[tuple[slice, torch.Tensor]]:
        size = max(CHUNK_VALUES // (len(self.beta) * len(self.classes) ** 2), 1)
        for rows in (slice(start, start + size) for start in range(0, len(x), size)):
            yield rows, row_products(x[rows], torch.from_numpy(self.beta).transpose(0, 1))

    def _probabilities(self, eta: torch.Tensor) -> torch.Tensor:
        return self.link.predicted(eta).exp()
