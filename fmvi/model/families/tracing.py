"""Record a family's log density as a `Tape`, by calling it with symbols for the location u and the log spread s.

What depends on the data alone is worked out by torch as usual, and becomes a column. Derivatives are recorded too.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.kernels import tape as codes
from fmvi.kernels.tape import Tape
from fmvi.linalg.quadrature import gauss_hermite
from fmvi.model.families.general import GeneralFamily

Operand = Any  # a `Symbol`, a number, or a tensor with a value for each row


class Untraceable(TypeError):
    """The density does something that a tape cannot."""


class Symbol:
    """An operation on earlier values. With no `code`, it is u or s itself."""

    __array_ufunc__ = None

    def __init__(self, code: int | None = None, *arguments: Operand) -> None:
        self.code, self.arguments = code, arguments

    @classmethod
    def __torch_function__(cls, function: Callable[..., Any], _: Any, arguments: Any = (), options: Any = None) -> Any:
        name = function.__name__.strip("_").replace("log_sigmoid", "logsigmoid").replace("truediv", "div")
        if name in ARITHMETIC and not options:
            return _applied(ARITHMETIC[name], *arguments)
        if not isinstance(arguments[0], Symbol) or name not in vars(cls):
            raise Untraceable(name)
        return getattr(arguments[0], name)(*arguments[1:], **options or {})

    def __bool__(self) -> bool:
        raise Untraceable("a branch")

    def __eq__(self, other: object) -> bool:
        raise Untraceable("a comparison")

    __hash__ = object.__hash__

    def __add__(self, other: Operand) -> Operand:
        return _applied(codes.ADD, self, other)

    def __sub__(self, other: Operand) -> Operand:
        return _applied(codes.SUBTRACT, self, other)

    def __rsub__(self, other: Operand) -> Operand:
        return _applied(codes.SUBTRACT, other, self)

    def __mul__(self, other: Operand) -> Operand:
        return _applied(codes.MULTIPLY, self, other)

    def __truediv__(self, other: Operand) -> Operand:
        return _applied(codes.DIVIDE, self, other)

    def __rtruediv__(self, other: Operand) -> Operand:
        return _applied(codes.DIVIDE, other, self)

    def __neg__(self) -> Operand:
        return 0.0 - self

    def __pow__(self, power: Operand) -> Operand:
        if not _is(power, 2):
            raise Untraceable("a power")
        return self * self

    __radd__, __rmul__ = __add__, __mul__

    def square(self) -> Operand:
        return self * self

    def exp(self) -> "Symbol":
        return Symbol(codes.EXP, self)

    def log(self) -> "Symbol":
        return Symbol(codes.LOG, self)

    def log1p(self) -> "Symbol":
        return Symbol(codes.LOG1P, self)

    def lgamma(self) -> "Symbol":
        return Symbol(codes.LGAMMA, self)

    def sigmoid(self) -> Operand:
        return 1 / (1 + (-self).exp())

    def logsigmoid(self) -> Operand:
        top = (-self).clamp(min=0.0)
        return -top - (-2 * top - self).exp().log1p()

    def clamp(self, min: Operand = None, max: Operand = None) -> Operand:
        value = self if min is None else Symbol(codes.MAXIMUM, self, min)
        return value if max is None else -Symbol(codes.MAXIMUM, -value, -max)


ARITHMETIC = {"add": codes.ADD, "sub": codes.SUBTRACT, "mul": codes.MULTIPLY, "div": codes.DIVIDE}


def traced(family: GeneralFamily, rows: Rows) -> tuple[Tape, np.ndarray] | None:
    """Return the tape of `log_components` with its columns for some rows, (n, C), if it can be recorded."""
    u, s = Symbol(), Symbol()
    try:
        value = family.log_components(u, s, rows)  # type: ignore[arg-type]
        outputs = [value, _derivative(value, u, {}), _derivative(value, s, {})]
    except Exception:  # a fault of the density's own shows when torch runs it
        return None
    depends_on_u: dict[Symbol, bool] = {u: True, s: False}  # in an order in which they can be worked out
    columns: dict[int, Tensor] = {}
    constants: dict[float, None] = {}

    def visit(operand: Operand) -> bool:
        if isinstance(operand, Symbol) and operand not in depends_on_u:
            depends_on_u[operand] = sum(map(visit, operand.arguments)) > 0
        elif isinstance(operand, Tensor) and operand.ndim:
            columns[id(operand)] = operand
        elif not isinstance(operand, Symbol):
            constants[float(operand) + 0.0] = None
        return isinstance(operand, Symbol) and depends_on_u[operand]

    for output in outputs:
        visit(output)
    if any(column.shape != (len(rows),) for column in columns.values()):
        return None
    steps = sorted([*depends_on_u][2:], key=depends_on_u.__getitem__)
    slots = {key: slot for slot, key in enumerate([*columns, *map(repr, constants), *map(id, (s, u, *steps))])}

    def slot_of(operand: Operand) -> int:
        return slots[id(operand) if id(operand) in slots else repr(float(operand) + 0.0)]

    operations = [[step.code, slot_of(step.arguments[0]), slot_of(step.arguments[-1])] for step in steps]
    for_u, for_s = (np.vstack(gauss_hermite(1, count)) for count in family.node_counts(rows))
    tape = Tape(
        np.array([*constants], np.float64),
        np.array(operations, np.int64).reshape(-1, 3),
        sum(not depends_on_u[step] for step in steps),
        np.array([*map(slot_of, outputs)], np.int64),
        for_u,
        for_s,
    )
    return tape, np.column_stack([np.empty((len(rows), 0)), *(column.detach().numpy() for column in columns.values())])


def _is(operand: Operand, number: float) -> bool:
    return isinstance(operand, int | float) and operand == number


def _applied(code: int, first: Operand, second: Operand) -> Operand:
    """Return an arithmetic operation, without the zeros and ones that derivatives are full of."""
    if code in (codes.MULTIPLY, codes.DIVIDE) and (_is(first, 0) or (code == codes.MULTIPLY and _is(second, 0))):
        return 0.0
    neutral = 0 if code in (codes.ADD, codes.SUBTRACT) else 1
    if _is(second, neutral):
        return first
    if _is(first, neutral) and code in (codes.ADD, codes.MULTIPLY):
        return second
    return Symbol(code, first, second)


def _derivative(value: Operand, by: Symbol, known: dict[Symbol, Operand]) -> Operand:
    if not isinstance(value, Symbol) or value.code is None:
        return float(value is by)
    if value not in known:
        x, y = value.arguments[0], value.arguments[-1]
        dx, dy = _derivative(x, by, known), _derivative(y, by, known)
        rules: dict[int, Callable[[], Operand]] = {
            codes.ADD: lambda: dx + dy,
            codes.SUBTRACT: lambda: dx - dy,
            codes.MULTIPLY: lambda: _times(dx, y) + _times(dy, x),
            codes.DIVIDE: lambda: _applied(codes.DIVIDE, dx - _times(dy, value), y),
            codes.MAXIMUM: lambda: dy + _times(dx - dy, Symbol(codes.AT_LEAST, x, y)),
            codes.EXP: lambda: _times(dx, value),
            codes.LOG: lambda: dx / x,
            codes.LOG1P: lambda: dx / (1 + x),
            codes.LGAMMA: lambda: _times(dx, Symbol(codes.DIGAMMA, x)),
        }
        known[value] = 0.0 if _is(dx, 0) and _is(dy, 0) else rules[value.code]()
    return known[value]


def _times(first: Operand, second: Operand) -> Operand:
    are_numbers = isinstance(first, int | float) and isinstance(second, int | float)
    return first * second if are_numbers else _applied(codes.MULTIPLY, first, second)
