"""Each kind of term as a torch module, from its covariate's raw tensor to its columns."""

import copy
from collections.abc import Mapping
from functools import reduce, singledispatch
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fmvi._utils.errors import InputError
from fmvi.design.by_category import ByCategory
from fmvi.design.cells import find_cells
from fmvi.design.derived import InteractionTerm, LogExposureTerm
from fmvi.design.domain import Domain
from fmvi.design.integral import CurveTerm
from fmvi.design.network import NetworkTerm, dtype_of
from fmvi.design.patterns import REACH, TAPS, PatternsTerm
from fmvi.design.preprocessing import LOGS, Step
from fmvi.design.random_effect import RandomEffectTerm
from fmvi.design.scalars import CategoricalTerm, MissingTerm, NumericTerm
from fmvi.design.shapes import Harmonics, Shapes
from fmvi.design.smooth import SmoothTerm
from fmvi.design.surface import SurfaceTerm
from fmvi.design.term import LevelTerm, Term
from fmvi.linalg.dense import double

TABLE_POINTS = 2048  # at which a smooth function is tabulated. Between them it is straight, which is off by about 10⁻⁶.

Inputs = Mapping[str, Tensor]


class WithArrays(nn.Module):
    """A module of one covariate, whose arrays are its buffers."""

    def __init__(self, name: str, **arrays: np.ndarray | float) -> None:
        super().__init__()
        self.name = name
        for key, values in arrays.items():
            self.register_buffer(key, double(np.array(values)))

    def buffer(self, key: str) -> Tensor:
        return getattr(self, key)


@singledispatch
def columns_module(term: Term) -> nn.Module:
    """Return the module that gives a dense term's columns, (B, width), from the inputs."""
    if not hasattr(term, "to_module"):
        raise InputError(f"The term of {term.name!r} has no form in torch. Give its class a to_module method.")
    return term.to_module()


@columns_module.register(NumericTerm)
class Number(WithArrays):
    def __init__(self, term: NumericTerm) -> None:
        super().__init__(term.name, mean=term.mean)

    def forward(self, inputs: Inputs) -> Tensor:
        return torch.where(inputs[self.name].isnan(), self.buffer("mean"), inputs[self.name])[:, None]


class Codes(nn.Module):
    """Gives `LevelTerm.codes` from a category's position among its levels. Any other value is missing or new."""

    def __init__(self, term: LevelTerm, is_category: bool) -> None:
        super().__init__()
        self.name, self.width, self.kind, self.is_category = term.name, term.width, term.kind, is_category

    def forward(self, inputs: Inputs) -> Tensor:
        values = inputs[self.name]
        if self.kind == MissingTerm.kind:
            return (values >= 0 if self.is_category else ~values.isnan()).long()
        n_levels, position = self.width + (1 if self.kind == CategoricalTerm.kind else -1), values.nan_to_num(-1).long()
        is_known = (position >= 0) & (position < n_levels)
        if self.kind == RandomEffectTerm.kind:
            return torch.where(is_known, position, n_levels)
        return torch.where(is_known, (position - 1) % n_levels, self.width + 1)


@columns_module.register(CategoricalTerm)
class Dummies(WithArrays):
    def __init__(self, term: CategoricalTerm) -> None:
        super().__init__(term.name, table=np.vstack([np.eye(term.width + 1, term.width), term.shares]))
        self.codes = Codes(term, is_category=True)

    def forward(self, inputs: Inputs) -> Tensor:
        return self.buffer("table")[self.codes(inputs)]


@columns_module.register(InteractionTerm)
class Products(nn.Module):
    def __init__(self, term: InteractionTerm) -> None:
        super().__init__()
        self.factors = nn.ModuleList(map(columns_module, term.factors))
        self.centres = [getattr(factor, "mean", 0.0) for factor in term.factors]

    def forward(self, inputs: Inputs) -> Tensor:
        first, second = (factor(inputs) - centre for factor, centre in zip(self.factors, self.centres, strict=True))
        return (first[:, :, None] * second[:, None]).flatten(1)


@columns_module.register(LogExposureTerm)
class Logarithm(WithArrays):
    def __init__(self, term: LogExposureTerm) -> None:
        super().__init__(term.name, mean=term.mean)

    def forward(self, inputs: Inputs) -> Tensor:
        values = inputs[self.name]
        return torch.where(values > 0, values.clamp(min=1e-30).log(), self.buffer("mean"))[:, None]


class ShapeTable(WithArrays):
    """A scalar's `Shapes`, (…, size)."""

    def __init__(self, shapes: Shapes | Harmonics) -> None:
        super().__init__("", table=shapes(np.linspace(shapes.low, shapes.high, TABLE_POINTS)))
        self.low, self.high, self.repeats = shapes.low, shapes.high, isinstance(shapes, Harmonics)

    def forward(self, values: Tensor) -> Tensor:
        place = (values - self.low) / (self.high - self.low)
        place = (place % 1 if self.repeats else place.clamp(0, 1)) * (TABLE_POINTS - 1)
        cell, table = place.detach().long().clamp(max=TABLE_POINTS - 2), self.buffer("table")
        return torch.lerp(table[cell], table[cell + 1], (place - cell)[..., None])


@columns_module.register(SmoothTerm)
class SmoothColumns(WithArrays):
    def __init__(self, term: SmoothTerm) -> None:
        super().__init__(term.name, means=term.means)
        self.shapes = ShapeTable(term.shapes)

    def forward(self, inputs: Inputs) -> Tensor:
        values = inputs[self.name]
        return (self.shapes(values.nan_to_num(0.0)) - self.buffer("means")) * ~values.isnan()[:, None]


class Preprocessed(WithArrays):
    """A `Step` of preprocessing."""

    def __init__(self, step: Step) -> None:
        super().__init__(step.name, **{key: own for key, own in step.arrays.items() if own.dtype.kind == "f"})
        for key in step.arrays.keys() - self._buffers.keys():
            self.register_buffer(key, torch.from_numpy(step.arrays[key].copy()))
        self.keys = [*step.arrays]

    def forward(self, values: Tensor) -> Tensor:
        arrays: Any = {key: self.buffer(key) for key in self.keys}
        return Step(self.name, arrays)(values, torch)


class Whole(WithArrays):
    """`Domain.whole` for curves on the training grid, (B, T)."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain.name, mean=domain.filler.mean, loadings=domain.filler.loadings)
        self.shape, self.log = domain.shape, LOGS.get(domain.log or "")
        self.steps = nn.ModuleList(map(Preprocessed, domain.steps))

    def forward(self, inputs: Inputs) -> Tensor:
        if tuple(inputs[self.name].shape[1:]) != self.shape:
            raise InputError(f"{self.name!r} must be on its training grid, as a tensor of (batch, *{self.shape}).")
        values, mean, loadings = inputs[self.name].flatten(1), self.buffer("mean"), self.buffer("loadings")
        is_gap = values.isnan()
        values = values if self.log is None else self.log * values.nan_to_num(1.0).log()
        scores = torch.where(is_gap, 0.0, values - mean) @ loadings
        inner = torch.eye(loadings.shape[1]).to(mean) - (loadings.T * is_gap[:, None]) @ loadings
        values = torch.where(is_gap, mean + torch.linalg.solve(inner, scores[..., None])[..., 0] @ loadings.T, values)
        for step in self.steps:
            values = step(values)
        return values


@columns_module.register(CurveTerm)
class Integrated(WithArrays):
    def __init__(self, term: CurveTerm) -> None:
        integral, surface = term.integral, term if isinstance(term, SurfaceTerm) else None
        projection = integral.cell_projections if integral.domain.own_span else reduce(np.kron, integral.projections)
        super().__init__(term.name, projection=projection, means=0.0 if surface is None else surface.means)
        self.whole, self.own_span = Whole(integral.domain), integral.domain.own_span
        self.shapes = None if surface is None else ShapeTable(surface.shapes)

    def forward(self, inputs: Inputs) -> Tensor:
        values, projection = self.whole(inputs), self.buffer("projection")
        values = values[:, None] if self.shapes is None else (self.shapes(values) - self.buffer("means")).mT
        if not self.own_span:
            return (values @ projection).flatten(1)
        seen = (~inputs[self.name].isnan()).cumsum(1)
        is_covered = ((seen[:, :-1] > 0) & (seen[:, :-1] < seen[:, -1:]))[:, None]
        return (
            (values[..., :-1] * is_covered) @ projection[0] + (values[..., 1:] * is_covered) @ projection[1]
        ).flatten(1)


@columns_module.register(PatternsTerm)
class PatternShares(WithArrays):
    """Shares of t are steps in the curve's values, so their gradient is zero."""

    def __init__(self, term: PatternsTerm) -> None:
        own, domain = term.kernels, term.domain
        (cell, along), times = find_cells(own.times, domain.axes[0]), own.times
        arrays = {"along": along, "covered": domain.covers(times), "reaches_out": own.reaches_out}
        arrays |= {"weights": own.weights, "thresholds": own.thresholds, "means": term.means, "loadings": term.loadings}
        super().__init__(term.name, **arrays)
        self.register_buffer("cell", torch.from_numpy(cell))
        self.whole, self.own_span = Whole(domain), domain.own_span
        self.level, self.scale, self.dilations = own.level, own.scale, own.dilations.tolist()

    def forward(self, inputs: Inputs) -> Tensor:
        seen, reaches_out = ~inputs[self.name].isnan(), self.buffer("reaches_out")[:, None] > 0
        is_own = ((seen.cumsum(1) > 0) & (seen.flip(1).cumsum(1).flip(1) > 0)) | (not self.own_span)
        values, cell, along = self.whole(inputs), self.buffer("cell"), self.buffer("along")
        values, counts = (torch.lerp(v[:, cell], v[:, cell + 1], along) for v in (values, is_own.to(values)))
        counts = ((counts == 1) * self.buffer("covered"))[:, None]
        values, shares = (values[:, None] - self.level) / self.scale * counts, []
        for dilation, weights, thresholds in zip(
            self.dilations, self.buffer("weights")[:, :, None], self.buffer("thresholds"), strict=True
        ):
            options = {"padding": REACH * dilation, "dilation": dilation}
            is_inside = nn.functional.conv1d(counts, torch.ones_like(weights[:1]), **options) > TAPS - 0.5
            counted = torch.where(reaches_out, counts > 0, is_inside)[:, None]
            passed = (nn.functional.conv1d(values, weights, **options)[:, None] > thresholds[..., None]) & counted
            shares.append(passed.sum(3).to(values) / counted.sum(3))
        return (torch.cat(shares, 1).flatten(1) - self.buffer("means")).nan_to_num(0.0) @ self.buffer("loadings")


@columns_module.register(ByCategory)
class ForEachCategory(WithArrays):
    def __init__(self, term: ByCategory) -> None:
        shares, n_levels = term.categories.shares, len(term.by_levels)
        memberships = np.vstack([np.roll(np.eye(n_levels), -1, axis=0), np.append(1 - shares.sum(), shares)])
        super().__init__(term.name, centre=term.centre, memberships=memberships)
        self.inner, self.codes = columns_module(term.inner), Codes(term.categories, is_category=True)

    def forward(self, inputs: Inputs) -> Tensor:
        memberships = self.buffer("memberships")[self.codes(inputs)]
        return (memberships[..., None] * (self.inner(inputs) - self.buffer("centre"))[:, None]).flatten(1)


@columns_module.register(NetworkTerm)
class Features(nn.Module):
    def __init__(self, term: NetworkTerm) -> None:
        super().__init__()
        self.whole, self.network = Whole(term.domain), copy.deepcopy(term.module)

    def forward(self, inputs: Inputs) -> Tensor:
        values = self.whole(inputs).unflatten(1, self.whole.shape)
        return self.network(values.to(dtype_of(self.network))).to(values.dtype)
