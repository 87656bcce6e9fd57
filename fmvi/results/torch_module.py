"""A fit's class probabilities as a torch module."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from fmvi._utils.errors import InputError
from fmvi.design.term import LevelTerm, Term
from fmvi.linalg.dense import double
from fmvi.results.parts import Part
from fmvi.results.torch_terms import Codes, columns_module

N_DRAWS = 1000  # which give a probability to 0.016 at the worst


class FitModule(nn.Module):
    """Maps a dict of raw tensors to class probabilities, (batch, classes), averaged over posterior draws.

    A scalar is (batch,), and a curve is (batch, points) on its training grid. NaN marks what is missing. A category is
    its position in `levels`, and any other number is a missing or a new one. A `LogExposure` takes the exposure under
    its own name. A missing scalar gets its training mean, even under `missing="impute"`. It computes in float64 unless
    you change that, and answers in the inputs' dtype.

    Attributes:
        levels: each categorical scalar's categories.
    """

    intercept: Tensor

    def __init__(self, gate: Part) -> None:
        super().__init__()
        design, draws, scalars = gate.design, gate.draws(N_DRAWS), gate.estimate.encoder.scalar_levels
        self.link, self.levels = gate.role.link, {name: [*own] for name, own in scalars.items() if own is not None}
        self.names = [*dict.fromkeys(name for term in design.terms for name in term.sources or [term.name])]
        self.register_buffer("intercept", double(draws[..., 0].T.copy()))
        self.terms = nn.ModuleList(
            _Contribution(term, design.centre[span], (draws[..., span] * design.gain[span]).T, term.name in self.levels)
            for term, span in design.spans()
        )
        self.eval()

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        if not inputs or (lacking := [name for name in self.names if name not in inputs]):
            needed = f"the covariate {lacking[0]!r}" if inputs else "a tensor, whose length is that of the batch"
            raise InputError(f"The module needs {needed}. Add it to the dict.")
        dtype = next((values.dtype for values in inputs.values() if values.is_floating_point()), self.intercept.dtype)
        own = {name: inputs[name].to(self.intercept.dtype) for name in self.names}
        eta = self.intercept.expand(next(iter(inputs.values())).shape[0], -1, -1)
        for term in self.terms:
            eta = eta + term(own)
        return self.link.predicted(eta.transpose(0, 1)).exp().mean(-1).T.to(dtype)


class _Contribution(nn.Module):
    """One term's part of the linear predictors, (batch, outputs, draws), from coefficients of its raw columns."""

    centre: Tensor
    weights: Tensor

    def __init__(self, term: Term, centre: np.ndarray, weights: np.ndarray, is_category: bool) -> None:
        super().__init__()
        self.has_levels = isinstance(term, LevelTerm)
        if isinstance(term, LevelTerm):  # a row of weights for each of its codes
            of_missing = np.tensordot(term.when_missing + 0 * centre, weights, 1)
            weights = np.concatenate([weights, [0 * of_missing, of_missing]]) - np.tensordot(centre, weights, 1)
        self.read = Codes(term, is_category) if isinstance(term, LevelTerm) else columns_module(term)
        self.register_buffer("centre", double(centre.copy()))
        self.register_buffer("weights", double(weights.copy()))

    def forward(self, inputs: Mapping[str, Tensor]) -> Tensor:
        if self.has_levels:
            return self.weights[self.read(inputs)]
        return torch.tensordot(self.read(inputs) - self.centre, self.weights, 1)
