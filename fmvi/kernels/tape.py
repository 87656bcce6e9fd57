"""Run a family's log density, which `model.families.tracing` has recorded as a list of operations, on a block of rows.

One compiled interpreter so serves every family, a user's too, and none is written twice.
"""

from typing import NamedTuple

import numpy as np

from fmvi.kernels.compiler import jitable, replaces
from fmvi.kernels.elementary import digamma, exp, lgamma, log, log1p

ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, AT_LEAST, EXP, LOG, LOG1P, LGAMMA, DIGAMMA = range(11)
BINARY = np.add, np.subtract, np.multiply, np.divide, np.maximum, lambda first, second: 1.0 * (first >= second)
UNARY = exp, log, log1p, lgamma, digamma


class Tape(NamedTuple):
    """A function of each row's columns, a location u and a log spread s.

    Values lie in slots: the columns, the `constants`, s, u, and then one for each operation.

    Attributes:
        operations: (T, 3) each one's code, and the slots of its arguments. The first `n_early` do not depend on u.
        outputs: the slots of the log density, and of its derivatives in u and in s.
        for_u, for_s: (2, Q) the nodes and the weights of their rules.
    """

    constants: np.ndarray
    operations: np.ndarray
    n_early: int
    outputs: np.ndarray
    for_u: np.ndarray
    for_s: np.ndarray


NO_TAPE = Tape(np.zeros(0), np.zeros((0, 3), np.int64), 0, np.zeros(3, np.int64), np.zeros((2, 0)), np.zeros((2, 0)))


def expect_tape(tape: Tape, columns: np.ndarray, a: np.ndarray, v: np.ndarray, b: float, w: float) -> np.ndarray:
    """Return the E of the log density over u ~ N(a, v), (B,), and s ~ N(b, w), and its four derivatives, (5, B)."""
    (for_u, u_weights), (for_s, s_weights) = tape.for_u[:, :, None, None], tape.for_s[:, :, None]
    slots = [*columns.T, *tape.constants, b + np.sqrt(w) * for_s, a + np.sqrt(v) * for_u]
    for code, first, second in tape.operations:
        slots.append(BINARY[code](slots[first], slots[second]) if code < EXP else UNARY[code - EXP](slots[first]))
    value, by_u, by_s = (u_weights * s_weights * slots[slot] + 0 * a for slot in tape.outputs)
    terms = value, by_u, by_u * for_u / (2 * np.sqrt(v)), by_s, by_s * for_s / (2 * np.sqrt(w))
    return np.sum(terms, axis=(1, 2))


@replaces(expect_tape)
def _expect_tape(tape: Tape, columns: np.ndarray, a: np.ndarray, v: np.ndarray, b: float, w: float) -> np.ndarray:
    (n, n_columns), (constants, operations, n_early, outputs, for_u, for_s) = columns.shape, tape
    s_slot, (value, by_u, by_s) = n_columns + len(constants), (outputs[0], outputs[1], outputs[2])
    slots, result, sd = np.empty((s_slot + 2 + len(operations), n)), np.zeros((5, n)), np.empty(n)
    for slot in range(s_slot):
        for i in range(n):
            slots[slot, i] = columns[i, slot] if slot < n_columns else constants[slot - n_columns]
    for i in range(n):
        sd[i] = np.sqrt(v[i])
    for j in range(for_s.shape[1]):
        for i in range(n):
            slots[s_slot, i] = b + np.sqrt(w) * for_s[0, j]
        _run(operations[:n_early], slots, s_slot + 2)
        for k in range(for_u.shape[1]):
            z, weight = for_u[0, k], for_u[1, k] * for_s[1, j]
            for i in range(n):
                slots[s_slot + 1, i] = a[i] + z * sd[i]
            _run(operations[n_early:], slots, s_slot + 2 + n_early)
            factors = weight, weight, weight * z / 2, weight, weight * for_s[0, j] / (2 * np.sqrt(w))
            for row, slot in enumerate((value, by_u, by_u, by_s, by_s)):
                factor = factors[row]
                for i in range(n):
                    result[row, i] += factor * slots[slot, i]
    for i in range(n):
        result[2, i] /= sd[i]
    return result


@jitable
def _run(operations: np.ndarray, slots: np.ndarray, start: int) -> None:
    rows = range(slots.shape[1])
    for step in range(len(operations)):
        code, first, second, out = operations[step, 0], operations[step, 1], operations[step, 2], start + step
        if code == ADD:
            for i in rows:
                slots[out, i] = slots[first, i] + slots[second, i]
        elif code == SUBTRACT:
            for i in rows:
                slots[out, i] = slots[first, i] - slots[second, i]
        elif code == MULTIPLY:
            for i in rows:
                slots[out, i] = slots[first, i] * slots[second, i]
        elif code == DIVIDE:
            for i in rows:
                slots[out, i] = slots[first, i] / slots[second, i]
        elif code == MAXIMUM:
            for i in rows:
                slots[out, i] = slots[second, i] if slots[second, i] > slots[first, i] else slots[first, i]
        elif code == AT_LEAST:
            for i in rows:
                slots[out, i] = 1.0 if slots[first, i] >= slots[second, i] else 0.0
        elif code == EXP:
            for i in rows:
                slots[out, i] = exp(slots[first, i])
        elif code == LOG:
            for i in rows:
                slots[out, i] = log(slots[first, i])
        elif code == LOG1P:
            for i in rows:
                slots[out, i] = log1p(slots[first, i])
        elif code == LGAMMA:
            for i in rows:
                slots[out, i] = lgamma(slots[first, i])
        else:
            for i in rows:
                slots[out, i] = digamma(slots[first, i])
