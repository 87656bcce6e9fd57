"""The term of a curve whose shapes matter wherever they come.

Each curve is convolved with short random kernels at several dilations. A feature is the share of t at which one result
passes a threshold, which is the idea of Dempster, Schmidt and Webb's MiniRocket (2021). The columns are the features'
leading principal components. None of that looks at y.
"""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, whole_number
from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.cells import TOLERANCE, find_cells, interpolate, spread
from fmvi.design.curve_options import CurveOptions
from fmvi.design.domain import Domain
from fmvi.design.strangers import principal_axes
from fmvi.design.term import GradedTerm, Reader
from fmvi.design.timing import ends_of
from fmvi.storage.migrations import State

TAPS, REACH = 9, 4  # of a kernel, and on each side of its middle
MOST_DILATIONS, N_THRESHOLDS = 8, 3
MOST_KERNELS = 2000
MOST_POINTS = 4096  # of a grid for subjects that share few times
THRESHOLD_VALUES = 1 << 13  # that the thresholds are quantiles of
MARGIN = 1e-4  # of the curves' sd, by which a result must pass a threshold, so that rounding decides no tie
CACHED_VALUES = 1 << 18
NEVER = -1e30  # the result where a kernel does not count


@dataclass(frozen=True)
class Patterns(CurveOptions):
    """Let a curve enter by how much of it has various local shapes, such as a burst or a limp, at any time.

    It learns nothing from y, so tests stay valid. `Fit.patterns` shows what it found.

    Args:
        n_components: how many columns the shapes are reduced to.
        n_kernels: how many random shapes.
        seed: of those shapes.
        span: "own" looks from each subject's first time to its last. "whole" predicts the rest, and looks there too.
        standardise, preprocess, time, fill_holes: as for `Linear`.
    """

    n_components: int = 40
    _: KW_ONLY
    n_kernels: int = 256
    seed: int = 0
    span: str = "own"

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in {"n_components": 1, "n_kernels": 2 * MOST_DILATIONS, "seed": 0}.items():
            object.__setattr__(self, name, whole_number(getattr(self, name), name, least))
        if self.n_kernels > MOST_KERNELS:
            raise InputError(f"n_kernels is {self.n_kernels:,}, but at most {MOST_KERNELS:,} is supported.")

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "PatternsTerm":
        if name in data.curves and len(data.curves[name].axes) > 1:
            raise InputError(
                f"{name!r} is an image, but Patterns is for plain curves. Use {Remedy('terms', {name: 'linear'})}."
            )
        domain, sample = self._learn_domain(name, data, MOST_POINTS)
        bank = Kernels.learn(domain, sample, self.n_kernels, np.random.default_rng(self.seed))
        shares = bank.shares(sample)
        is_known = ~np.isnan(shares)
        means = np.nansum(shares, axis=0) / is_known.sum(axis=0).clip(min=1)
        deviations = np.where(is_known, shares - means, 0.0)
        sds = np.sqrt(np.square(deviations).mean(axis=0))
        scales = np.divide(1, sds, out=np.zeros_like(sds), where=sds > 1e-9)
        axes, sizes = principal_axes(deviations * scales, self.n_components)
        # The root evens out the components' sizes by half, so that the prior lets the later ones in.
        loadings = scales[:, None] * axes / np.sqrt(sizes) if sizes.size else np.zeros((len(means), 1))
        return PatternsTerm(bank, means, loadings)


@dataclass(frozen=True)
class Kernels:
    """Random kernels on a domain, which they see at even steps.

    Half of them also count where they reach beyond the curve, which is there taken to be at the mean `level`.

    Attributes:
        level, scale: of the training curves' values.
        dilations: (D,) the steps between a kernel's taps.
        weights: (D, K, taps).
        thresholds: (D, Q, K).
    """

    domain: Domain
    level: float
    scale: float
    dilations: np.ndarray
    weights: np.ndarray
    thresholds: np.ndarray

    @classmethod
    def learn(cls, domain: Domain, sample: Curves, count: int, rng: np.random.Generator) -> Self:
        """Draw the kernels, and set their thresholds at random quantiles of what the sample gives."""
        n_points = len(_even_times(domain))
        dilations = np.unique(np.geomspace(1, max((n_points - 1) / (TAPS - 1), 1), MOST_DILATIONS).astype(int))
        weights = rng.normal(size=(len(dilations), count // len(dilations), TAPS))
        some = sample[:: max(len(sample) // max(THRESHOLD_VALUES // n_points, 16), 1)]
        values = domain.whole(some)
        level, scale = float(values.mean()), float(values.std()) or 1.0
        bank = cls(domain, level, scale, dilations, weights - weights.mean(axis=2, keepdims=True), np.zeros(0))
        values, is_seen, thresholds = *bank._even(some), []
        for place in range(len(dilations)):
            results = np.sort(bank._convolved(values, is_seen, place)[0].reshape(weights.shape[1], -1), axis=1)
            n_counted = (results > NEVER / 2).sum(axis=1)
            even = (np.arange(N_THRESHOLDS)[:, None] + rng.random((N_THRESHOLDS, len(results)))) / N_THRESHOLDS
            quantiles = np.sin(np.pi / 2 * even) ** 2 * (1 - 1e-9)  # more in the tails, where a rare shape shows
            found = results[np.arange(len(results)), -1 - (quantiles * n_counted).astype(int)]
            thresholds.append(np.where(n_counted > 0, found, 0.0) + MARGIN)
        return replace(bank, thresholds=np.array(thresholds, np.float32))

    @cached_property
    def times(self) -> np.ndarray:
        """The even steps."""
        return _even_times(self.domain)

    @property
    def reaches_out(self) -> np.ndarray:
        """Which of a dilation's kernels count near the ends too, (K,)."""
        return np.arange(self.weights.shape[1]) % 2 == 0

    def shares(self, curves: Curves) -> np.ndarray:
        """Return the features, (n, D × Q × K). One is NaN if a curve is too short for its kernel."""
        shares = np.empty((len(curves), *self.thresholds.shape))
        with np.errstate(invalid="ignore"):
            for rows, place, results, counts in self._results(curves):
                for level, thresholds in enumerate(self.thresholds[place]):
                    bits = np.bitwise_count(np.packbits(results > thresholds[:, None, None]))
                    passed = bits.reshape(*counts.shape, -1).astype(np.float32) @ np.ones(results.shape[2] // 8, "f4")
                    shares[rows, place, level] = (passed / counts).T
        return shares.reshape(len(curves), self.thresholds.size)

    def parts(self, curves: Curves, means: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return what each of the `times` adds to (`shares` − `means`) @ `coefficients`, (n, times)."""
        parts, shape = np.zeros((len(curves), len(self.times))), (*self.thresholds.shape, 1, 1)
        for rows, place, results, counts in self._results(curves):
            passed = (results > self.thresholds.reshape(shape)[place]) - means.reshape(shape)[place]
            each = (passed * coefficients.reshape(shape)[place]).sum(axis=0) * (results > NEVER / 2)
            parts[rows] += (each / counts.clip(min=1)[..., None]).sum(axis=0)[:, : len(self.times)]
        return parts

    def _results(self, curves: Curves) -> Iterator[tuple[slice, int, np.ndarray, np.ndarray]]:
        """Yield a few subjects and a dilation, with what `_convolved` gives."""
        size = max(CACHED_VALUES // (len(self.times) * self.weights.shape[1]), 1)
        for start in range(0, len(curves), 32 * size):
            values, is_seen = self._even(curves[start : start + 32 * size])
            for first in range(0, len(values), size):
                own = values[first : first + size], is_seen[first : first + size]
                for place in range(len(self.dilations)):
                    yield slice(start + first, start + first + len(own[0])), place, *self._convolved(*own, place)

    def _even(self, curves: Curves) -> tuple[np.ndarray, np.ndarray]:
        """Return scaled values at the `times`, and which count, with zeros beyond them for a kernel to reach."""
        domain, times = self.domain, self.times
        values = interpolate(domain.whole(curves).T, *find_cells(times, domain.axes[0])).T
        is_seen = np.broadcast_to(domain.covers(times), values.shape)
        if domain.own_span:
            first, last = (end[:, None] for end in ends_of(curves.points()))
            is_seen = (
                is_seen & (times >= first - TOLERANCE * np.ptp(times)) & (times <= last + TOLERANCE * np.ptp(times))
            )
        margin = REACH * int(self.dilations[-1])
        room = (0, 0), (margin, margin + -len(times) % 8)  # bits are counted eight at a time
        scaled = ((values - self.level) / self.scale).clip(-1e12, 1e12) * is_seen
        return np.pad(scaled.astype(np.float32), room), np.pad(is_seen, room)

    def _convolved(self, values: np.ndarray, is_seen: np.ndarray, place: int) -> tuple[np.ndarray, np.ndarray]:
        """Return one dilation's results, (K, B, times), and at how many times each counts, (K, B)."""
        margin, dilation = REACH * int(self.dilations[-1]), int(self.dilations[place])
        length = values.shape[1] - 2 * margin
        taps = [slice(start, start + length) for start in margin + dilation * np.arange(-REACH, REACH + 1)]
        counted = np.array([is_seen[:, taps[REACH]], np.logical_and.reduce([is_seen[:, tap] for tap in taps])])
        windows = np.array([*(values[:, tap] for tap in taps), *~counted], np.float32)
        results = self._with_penalties[place] @ windows.reshape(TAPS + 2, -1)
        return results.reshape(-1, len(values), length), counted.sum(axis=2)[1 - self.reaches_out]

    @cached_property
    def _with_penalties(self) -> np.ndarray:
        """The weights, and two more that send a result to `NEVER` where it does not count."""
        penalties = NEVER * np.column_stack([self.reaches_out, ~self.reaches_out])
        return np.array([np.hstack([own, penalties]) for own in self.weights], np.float32)


@dataclass(frozen=True)
class PatternsTerm(GradedTerm):
    """`Patterns` on its training grid. The columns are (shares − `means`) @ `loadings`."""

    kind = "patterns"
    kernels: Kernels
    means: np.ndarray
    loadings: np.ndarray

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.domain.name

    @property
    def domain(self) -> Domain:
        return self.kernels.domain

    @property
    def width(self) -> int:
        return self.loadings.shape[1]

    @property
    def octaves(self) -> np.ndarray:
        return np.log2(np.arange(self.width).clip(min=1)).astype(int)

    def reader(self, data: Data) -> Reader:
        curves = self.domain.find(data)

        def read(rows: slice, out: np.ndarray) -> None:
            deviations = self.kernels.shares(curves[rows]) - self.means
            out[:] = np.where(np.isnan(deviations), 0.0, deviations) @ self.loadings

        return read

    def parts_by_time(self, data: Data, coefficients: np.ndarray) -> np.ndarray:
        """Return what each point of the training grid adds to the columns times some coefficients, (n, T)."""
        parts = self.kernels.parts(self.domain.find(data), self.means, self.loadings @ coefficients)
        (grid,), (cell, along) = self.domain.axes, find_cells(self.kernels.times, self.domain.axes[0])
        places = cell + len(grid) * np.arange(len(parts))[:, None]
        return spread(parts, places, along, len(parts) * len(grid)).reshape(len(parts), len(grid))

    def state(self) -> State:
        kernels = {field.name: getattr(self.kernels, field.name) for field in fields(Kernels)}
        return {"kernels": kernels | {"domain": self.domain.state()}, "means": self.means, "loadings": self.loadings}

    @classmethod
    def from_state(cls, state: State) -> Self:
        kernels = Kernels(**state["kernels"] | {"domain": Domain.from_state(state["kernels"]["domain"])})
        return cls(kernels, state["means"], state["loadings"])


def _even_times(domain: Domain) -> np.ndarray:
    (grid,) = domain.axes
    return np.linspace(grid[0], grid[-1], min(round(np.ptp(grid) / np.median(np.diff(grid))) + 1, 4 * len(grid)))
