"""Diagnostics and their remedies, as data that each front end puts in its own words."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

Value = str | float | list[str] | tuple[float | None, ...] | Mapping[str, str] | None

# The remedies that are a function to call, and the classes that are not named as their kinds of term are.
FUNCTIONS = ("choose_classes", "choose_model", "compare")
TERMS = {"random": "RandomEffect", "log_exposure": "LogExposure"}


class Code(StrEnum):
    """What a diagnostic has found. Saved fits hold the values, so those never change."""

    NOT_CONVERGED = "not_converged"
    CONVERGENCE_UNKNOWN = "convergence_unknown"
    POINT_ESTIMATE = "point_estimate"
    CLASSES_UNORDERED = "classes_unordered"
    INTERRUPTED = "interrupted"
    CHECKPOINT = "checkpoint"
    CHAINS_NOT_MIXED = "chains_not_mixed"
    NARROW_INTERVALS = "narrow_intervals"
    SCALES_HELD = "scales_held"
    EMPTY_CLASS = "empty_class"
    EVEN_SHARES = "even_shares"
    CLASSES_ALIKE = "classes_alike"
    RESTARTS_DISAGREE = "restarts_disagree"
    MORE_CLASSES = "more_classes"
    ONE_GROUP = "one_group"
    TWO_VALUES = "two_values"
    FEW_VALUES = "few_values"
    HEAP = "heap"
    MISFIT = "misfit"
    FEW_GROUPS = "few_groups"
    UNEVEN_GROUPS = "uneven_groups"
    DEPENDENCE = "dependence"
    WILD_VALUE = "wild_value"
    MISSING_CODE = "missing_code"
    CONSTANT_COVARIATE = "constant_covariate"
    COARSE_BASIS = "coarse_basis"
    ROW_OF_TIMES = "row_of_times"
    UNRELIABLE_SCORE = "unreliable_score"
    NO_OUTCOME = "no_outcome"
    OUTCOMES_DEPEND = "outcomes_depend"
    SHORT_FOLLOW_UP = "short_follow_up"
    NO_VERDICT = "no_verdict"
    DIRECT_EFFECT = "direct_effect"
    ZEROS_FOLLOW_EXPOSURE = "zeros_follow_exposure"
    CLASS_AGAINST_Y = "class_against_y"
    NARROW_BANDS = "narrow_bands"
    HOLE = "hole"
    MUCH_FILLED = "much_filled"
    RICHER_TERM = "richer_term"
    REPEATED_TIMES = "repeated_times"
    NEARLY_CONSTANT = "nearly_constant"
    CHECK_FAILED = "check_failed"
    OTHER = "other"


@dataclass(frozen=True)
class Remedy:
    """An argument to pass, with its value if one can be named. As text it is spelled for the front end in use.

    >>> print(Remedy("n_classes", 2))
    n_classes=2
    """

    argument: str
    value: Value = None

    def __str__(self) -> str:
        return _spelling.get()(self)


def in_python(remedy: Remedy) -> str:
    """Spell a remedy as a Python program would pass it."""
    argument, value = remedy.argument, remedy.value
    if argument in FUNCTIONS:
        return f"fmvi.{argument}"
    if argument == "distances":
        return "fit.distances"
    if argument == "order":
        return "numbers, an ordered pandas Categorical, or the recode of read_data"
    if isinstance(value, Mapping):
        return f"{argument}={{{', '.join(f'{name!r}: {_term(spec)}' for name, spec in value.items())}}}"
    return argument if value is None else f"{argument}={value!r}"


def _term(spec: str) -> str:
    """Spell KIND,KEY=WORDS,… as a call. A key alone is true."""
    kind, *options = spec.split(",")
    pairs = [f"{key}={text or True!r}" for key, _, text in (option.partition("=") for option in options)]
    return f"fmvi.{TERMS.get(kind, kind.capitalize())}({', '.join(pairs)})"


_spelling: ContextVar[Callable[[Remedy], str]] = ContextVar("spelling", default=in_python)


@contextmanager
def spelled(spelling: Callable[[Remedy], str]) -> Iterator[None]:
    """Spell the remedies of all messages that are made in this block in another way."""
    token = _spelling.set(spelling)
    try:
        yield
    finally:
        _spelling.reset(token)


class Diagnostic(str):
    """A warning about a fit. It is its own text, and also says what was found and what to do.

    Attributes:
        code: what was found, as a `fmvi.Code`.
        remedy: the first `Remedy` that the text names. A warning saved before format version 5 has none.
        parts: the text's pieces, with each remedy apart.

    >>> warning = Diagnostic(Code.EMPTY_CLASS, "Class 2 is nearly empty. Try ", Remedy("n_classes", 2), ".")
    >>> warning
    'Class 2 is nearly empty. Try n_classes=2.'
    >>> warning.code is Code.EMPTY_CLASS, warning.remedy.argument, warning.remedy.value
    (True, 'n_classes', 2)
    """

    code: Code
    parts: tuple[str | Remedy, ...]

    def __new__(cls, code: Code, *parts: str | Remedy) -> Self:
        diagnostic = super().__new__(cls, "".join(map(str, parts)))
        diagnostic.code, diagnostic.parts = code, parts
        return diagnostic

    def __getnewargs__(self) -> tuple[object, ...]:  # type: ignore[override]
        return self.code, *self.parts

    @property
    def remedy(self) -> Remedy | None:
        return next((part for part in self.parts if isinstance(part, Remedy)), None)

    def reworded(self, change: Callable[[str], str]) -> "Diagnostic":
        """Return it with the text around its remedies changed."""
        return Diagnostic(self.code, *(change(part) if isinstance(part, str) else part for part in self.parts))

    def state(self) -> list[object]:
        """Return the code and the parts as JSON values."""
        return [self.code.value, *(part if isinstance(part, str) else vars(part) for part in self.parts)]

    @classmethod
    def from_state(cls, state: list) -> Self:  # type: ignore[type-arg]
        """Invert `state`. JSON has made a list of any tuple."""

        def remedy(argument: str, value: Any) -> Remedy:
            is_tuple = isinstance(value, list) and not any(isinstance(own, str) for own in value)
            return Remedy(argument, tuple(value) if is_tuple else value)

        code, *parts = state
        return cls(Code(code), *(part if isinstance(part, str) else remedy(**part) for part in parts))
