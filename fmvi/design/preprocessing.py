"""What is done to each curve before a term reads it: logs, scatter corrections, baselines and derivatives.

A step is learned once, on the training grid. It is written with what NumPy and torch share, so both can apply it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fmvi._utils.errors import InputError, look_up

# Each step's default number, which is a polynomial's degree or a window's points, and the least that it may be.
NUMBERS = {"baseline": (2, 0), "smooth": (11, 3), "d1": (11, 3), "d2": (11, 3)}
LOGS = {"log": 1.0, "absorbance": -1 / math.log(10)}  # multiples of the natural logarithm
KINDS = dict.fromkeys([*LOGS, "snv", "msc", *NUMBERS])
DERIVATIVES = {"smooth": 0, "d1": 1, "d2": 2}
LOCAL_DEGREE = 2


def checked_steps(steps: str | Sequence[str]) -> tuple[str, ...]:
    """Return the names of some steps, such as "snv" and "d1:15", if they can be done in that order."""
    steps = steps.split() if isinstance(steps, str) else steps
    if not isinstance(steps, Sequence) or not all(isinstance(step, str) for step in steps):
        raise InputError(f"preprocess must be a step or a list of them, such as ['snv', 'd1'], not {steps!r}.")
    for place, step in enumerate(steps):
        kind, colon, number = step.partition(":")
        look_up(KINDS, kind, "step in preprocess:")
        if colon and kind not in NUMBERS:
            raise InputError(f"The step {kind!r} takes no number. Write it as {kind!r}.")
        if colon and not (number.isdecimal() and int(number) >= NUMBERS[kind][1]):
            raise InputError(f"The number in the step {step!r} must be whole, and at least {NUMBERS[kind][1]}.")
        if place and kind in LOGS:
            raise InputError(f"The step {kind!r} must come first in preprocess, since it needs values above zero.")
    return tuple(steps)


@dataclass(frozen=True)
class Step:
    """One step, with what it has learned."""

    name: str
    arrays: Mapping[str, np.ndarray]

    @classmethod
    def learn(cls, name: str, sample: np.ndarray, weights: np.ndarray, pieces: Sequence[np.ndarray] | None) -> "Step":
        """Return a step for curves like the sample, (n, T).

        Args:
            weights: (T,) that average over the domain.
            pieces: the times of each stretch between the grid's holes. An image has none.
        """
        kind, _, text = name.partition(":")
        if kind == "snv":
            return cls(name, {"weights": weights})
        if kind == "msc":
            reference = sample.mean(axis=0)
            shape = reference - (level := weights @ reference)
            slope = weights * shape / (weights @ shape**2 or 1.0)
            return cls(name, {"slope": slope, "offset": weights - level * slope})
        if pieces is None:
            raise InputError(f"The step {name!r} is for plain curves, not for images. Leave it out of preprocess.")
        number, grid = int(text or NUMBERS[kind][0]), np.concatenate(pieces)
        if kind != "baseline":
            return cls(name, _local_polynomials(pieces, number, DERIVATIVES[kind]))
        if number >= len(grid) - 1:
            raise InputError(f"The step {name!r} would leave nothing of {len(grid)} points. Use a lower degree.")
        powers = np.polynomial.legendre.legvander(2 * (grid - grid[0]) / np.ptp(grid) - 1, number)
        return cls(name, {"axes": np.linalg.qr(powers).Q})

    @property
    def keeps_level(self) -> bool:
        """Whether a curve that is raised everywhere comes out raised."""
        return self.name.startswith("smooth")

    def __call__(self, values: Any, xp: Any = np) -> Any:
        """Return whole curves, (n, T), after the step. With `xp=torch`, they and the `arrays` are tensors."""
        own = self.arrays
        if self.name == "snv":
            mean = (values @ own["weights"])[:, None]
            variance = ((values - mean) ** 2 @ own["weights"])[:, None]
            # A flat curve stays flat: its rounding errors are no shape.
            is_flat = variance <= 1e-24 * mean**2
            return (values - mean) * ~is_flat / xp.sqrt(variance + is_flat)
        if self.name == "msc":
            slope = (values @ own["slope"])[:, None]
            return (values - (values @ own["offset"])[:, None]) / xp.where(abs(slope) > 1e-9, slope, 1.0)
        if "axes" in own:
            return values - values @ own["axes"] @ own["axes"].T
        return sum(values[:, points] * weights for points, weights in zip(own["points"], own["weights"], strict=True))


def _local_polynomials(pieces: Sequence[np.ndarray], window: int, derivative: int) -> dict[str, np.ndarray]:
    """Return Savitzky and Golay's filter for any spacing: the points and the weights of each window, (window, T)."""
    window, start, points = min(window, *map(len, pieces)), 0, []
    if window <= derivative:
        raise InputError(f"A curve of {window} points has no derivative of order {derivative}. Leave out that step.")
    for piece in pieces:
        first = (np.arange(len(piece)) - window // 2).clip(0, len(piece) - window)
        points.append(start + first[:, None] + np.arange(window))
        start += len(piece)
    grid, index = np.concatenate(pieces), np.concatenate(points)
    widths = np.ptp(grid[index], axis=1, keepdims=True)
    powers = ((grid[index] - grid[:, None]) / widths)[..., None] ** np.arange(min(LOCAL_DEGREE + 1, window))
    weights = np.linalg.pinv(powers)[:, derivative] * math.factorial(derivative) / widths**derivative
    return {"points": index.T.copy(), "weights": weights.T.copy()}
