"""Coordinate ascent on the paper's mean field, with Anderson's acceleration and a line search. The ELBO never falls."""

from typing import Any, NamedTuple

import numpy as np

from fmvi.kernels import coefficients
from fmvi.kernels.coefficients import Coefficients, Prior, Quadratic
from fmvi.kernels.compiler import kernel
from fmvi.kernels.dense import add_to, assign, cholesky, dot, inverse_of, largest_size, times, transposed_times
from fmvi.kernels.fused import Form, Gaussians, Sample, Sums

WINDOW = 4  # steps that must together gain less than the tolerance
LONGEST_EXTRAPOLATION = 3.0
SMALLEST_STEP = 1e-6
ROUNDING = 1e-4  # nats that the ELBO may be off by, where its terms are large
BOLD, PLAIN = np.True_, np.False_  # for each of Python's own, Numba would compile a sweep afresh


class Field(NamedTuple):
    """What defines the ELBO. `components` are `Components`, or else a Python object with the same methods."""

    sample: Sample
    form: Form
    gate: Prior
    components: Any

    @property
    def needs_python(self) -> bool:
        """Whether no kernel can take it."""
        return not isinstance(self.components, tuple)


class Point(NamedTuple):
    """The global factors, packed and unpacked, with their ELBO. That is −∞ where the arithmetic has failed."""

    vector: np.ndarray
    elbo: float
    components: Any
    gate: Coefficients
    sums: Sums


class Memory(NamedTuple):
    """Where sweeps went and how far, each (sweeps, size): the last sweep, and then the changes between recent ones.

    `n_sweeps`, (1,), counts those that it has seen.
    """

    ends: np.ndarray
    movements: np.ndarray
    n_sweeps: np.ndarray


@kernel
def evaluate(field: Field, vector: np.ndarray) -> Point:
    """Return the ELBO at some packed factors, with each subject's responsibilities at their best."""
    cut = len(vector) - coefficients.packed_size(field.gate)
    own, gate = field.components.unpack(vector[:cut]), coefficients.unpack(field.gate, vector[cut:], 1.0)
    sums = field.components.row_sums(own, field.sample, field.form, Gaussians(gate.mean, gate.inverse_root))
    elbo = sums.parts.sum() - field.components.kl(own) - coefficients.kl(field.gate, gate)
    return Point(vector, elbo if np.isfinite(elbo) else -np.inf, own, gate, sums)


@kernel
def sweep(field: Field, point: Point, step: float, is_bold: Any) -> np.ndarray:
    """Return the packed factors after each has been updated. With a small enough plain step the ELBO cannot fall."""
    sums, no_intercept = point.sums, np.zeros((len(point.gate.mean), 2))
    for k in range(len(no_intercept)):
        no_intercept[k, 1] = 1.0
    data = Quadratic(sums.gradient, sums.curvature, np.zeros(sums.gradient.shape), no_intercept)
    gate = coefficients.pack(coefficients.improved(field.gate, point.gate, data, step, is_bold)[0], 1.0)
    vector, cut = np.empty(len(point.vector)), len(point.vector) - len(gate)
    assign(vector[:cut], field.components.pack(field.components.improved(point.components, sums, step, is_bold)))
    assign(vector[cut:], gate)
    return vector


@kernel
def advance(
    field: Field, point: Point, memory: Memory, trace: np.ndarray, n_known: int, tolerance: float
) -> tuple[Point, int, bool]:
    """Take steps until their ELBOs have filled the rest of `trace`, or `WINDOW` of them gain less than the tolerance.

    Return the point, how many entries `trace` now has, and whether a line search found no way up.
    """
    for number in range(n_known, len(trace)):
        bold = sweep(field, point, 1.0, BOLD)
        jump = extrapolation(memory, point.vector, bold, len(bold) - coefficients.packed_size(field.gate))
        # The extrapolation is tried, then a part of it, then the bold sweep, and then ever shorter plain ones.
        attempt, step = 0 if len(jump) else 2, 1.0
        while True:
            proposal = bold.copy() if attempt <= 2 else sweep(field, point, step, PLAIN)
            if attempt < 2:
                add_to(proposal, 0.3 if attempt else 1.0, jump)
            moved = evaluate(field, proposal)
            if moved.elbo >= point.elbo and moved.elbo > -np.inf:
                point = moved
                break
            if attempt >= 2:
                step /= 2
                if moved.elbo > point.elbo - (ROUNDING if step < SMALLEST_STEP else 1e-13 * abs(point.elbo)):
                    break
                if step < SMALLEST_STEP:
                    return point, number, True
            elif attempt:
                memory.n_sweeps[0] = 1
            attempt += 1
        trace[number] = point.elbo
        if number >= WINDOW and point.elbo - trace[number - WINDOW] < tolerance:
            return point, number + 1, False
    return point, len(trace), False


@kernel
def extrapolation(memory: Memory, start: np.ndarray, end: np.ndarray, n_limited: int) -> np.ndarray:
    """Remember a sweep, and return the way from its end to the blend of recent ones that would move least (Anderson,
    1965), or an empty array.

    The first `n_limited` entries go only so far that rounding cannot pass for a higher ELBO.
    """
    (ends, movements, n_sweeps), movement = memory, end.copy()
    add_to(movement, -1.0, start)
    if not np.isfinite(dot(movement, movement)):
        return np.zeros(0)
    place, count = 1 + (n_sweeps[0] - 1) % (len(ends) - 1), min(n_sweeps[0], len(ends) - 1)
    for kept, new in ((ends, end), (movements, movement)):
        assign(kept[place], new)
        add_to(kept[place], -1.0, kept[0])
        assign(kept[0], new)
    n_sweeps[0] += 1
    if not count:
        return np.zeros(0)
    changes, gram = movements[1 : count + 1], np.zeros((count, count))
    for k in range(count):
        assign(gram[k, : k + 1], times(changes[: k + 1], changes[k]))
        gram[k, k] += 1e-8 * gram[k, k] + 1e-300
    inverse = inverse_of(cholesky(gram))
    back = transposed_times(ends[1 : count + 1], transposed_times(inverse, times(inverse, times(changes, movement))))
    # If the fixed point lies behind us it is a saddle, so go the other way.
    sign, jump = 1.0 if dot(back, movement) > dot(movement, movement) else -1.0, np.zeros(len(end))
    add_to(jump, sign / max(largest_size(back[:n_limited]) / LONGEST_EXTRAPOLATION, 1.0), back)
    return jump
