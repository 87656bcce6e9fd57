"""Which columns make which part of `Data`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from os import PathLike
from typing import Any

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.arrays import as_vector

VECTORS = ("y", "weights", "exposure", "labels", "groups", "sampling_weights", "subjects", "censored", "event", "entry")
LABELS = ("groups", "subjects")  # the vectors that are not numbers
BY_CURVE = ("origins", "known_times")
UNSAVED = ("levels", "grids", "of_a_fit", "split")
NAME, TIME = "{name}", "{t}"  # in a template of columns


@dataclass(frozen=True)
class WideCurve:
    """A curve that is stored with a column for each time.

    Args:
        columns: a pattern such as "nir_*", a range such as "850..1050", or "{name}_{t}" for many curves.
        path: its table, which has the id column too. The default is the subjects' own table.
        grid: t for each column from left to right: a list, "850..1050" for even steps, or "row 2" of the file.
            The default is what the columns' names say.
        where: pairs of a column and a value, such as [("channel", "Fz")], that pick its rows. `split` makes these.
    """

    columns: str
    path: str | PathLike[str] | None = None
    grid: str | Sequence[float] | None = None
    where: Sequence[Sequence[str]] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.columns, str):
            raise InputError(f"A WideCurve's columns are a pattern such as 'nir_*', not {self.columns!r}.")
        if not isinstance(self.grid, str | None):
            object.__setattr__(self, "grid", as_vector(self.grid, "The grid").tolist())


@dataclass(frozen=True)
class LongCurve:
    """A curve that is stored with a row for each measurement.

    Args:
        t, value: the columns of the time and of the measurement. "Date+Time" joins a date and a time in two.
        path: its table, which has the id column too. The default is the subjects' own table. A folder, or a pattern
            such as "sensor/*.csv", has a file for each subject, named by its id.
        where: pairs of a column and a value, such as [("channel", "Fz")], that pick its rows. `split` makes these.
    """

    t: str
    value: str
    path: str | PathLike[str] | None = None
    where: Sequence[Sequence[str]] = ()


@dataclass(frozen=True)
class ColumnCurve:
    """A curve that is stored with a column for each subject, named by its id.

    Args:
        t: the column of the times.
        path: its table.
        where: pairs of a further row of the header and a value, that pick its columns. `split` makes these.
    """

    t: str
    path: str | PathLike[str]
    where: Sequence[Sequence[str]] = ()


Curve = WideCurve | LongCurve | ColumnCurve
KINDS: dict[str, type[Curve]] = {"wide": WideCurve, "long": LongCurve, "column": ColumnCurve}


def as_curves(given: Any) -> dict[str, Curve]:
    """Return curves by name. One that stands for many has a name that holds "{name}"."""
    if not isinstance(given, Mapping):
        templates = given if isinstance(given, list | tuple) else [given]
        given = {f"{NAME} {k}": curve for k, curve in enumerate(templates)}
    curves = {name: WideCurve(curve) if isinstance(curve, str) else curve for name, curve in given.items()}
    for name, curve in curves.items():
        is_template = isinstance(curve, WideCurve) and NAME in curve.columns and TIME in curve.columns
        if not isinstance(name, str) or not isinstance(curve, Curve) or (NAME in name and not is_template):
            raise InputError(
                "curves must map each name to a pattern such as 'milk_*', or to a fmvi.WideCurve, LongCurve or "
                "ColumnCurve. Or it is one template for many, such as '{name}_{t}'."
            )
    return curves


@dataclass(frozen=True)
class Layout:
    """`fmvi.read_data` says what each part means.

    Attributes:
        origins: each curve's time origin, if it has one.
        levels: for a fit's new subjects, its categories by scalar, or None for a numeric one.
        random_effects: the scalars among those whose new categories are read as missing, and not refused.
        grids: by a pattern of names, the grid of the wide curves that state none.
        known_times: by curve, each column's time, where that is not just the number in its name.
        plain_times: true for a fit that took each name's number as it is written, and gave each curve its own origin.
            Its new subjects must be read in the same way.
        of_a_fit: for a fit's new subjects, its curves, and whether each was named anew. Templates replace the others.
        outcomes: the columns of y, if it is several or may be text. `y` is then the first.
        by_visit, time: the curves that are outcomes with a column for each visit, and the scalar that their t becomes.
        event_value: what marks an event in the column `event`, if that is not 1 or yes.
        split, average: what tells a subject's repeated measurements apart, for a curve of each value or for their mean.
    """

    y: str | None = None
    scalars: Sequence[str] = ()
    curves: Mapping[str, Curve] = field(default_factory=dict)
    id: str | None = None
    categorical: Sequence[str] = ()
    weights: str | None = None
    exposure: str | None = None
    labels: str | None = None
    origins: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Sequence[str] | None] = field(default_factory=dict)
    groups: str | None = None
    sampling_weights: str | None = None
    random_effects: Sequence[str] = ()
    curve_id: str | None = None
    grids: Mapping[str, Any] = field(default_factory=dict)
    known_times: Mapping[str, Sequence[tuple[str, float]]] = field(default_factory=dict)
    plain_times: bool = False
    of_a_fit: Mapping[str, bool] = field(default_factory=dict)
    subjects: str | None = None
    censored: str | None = None
    outcomes: Sequence[str] = ()
    by_visit: Sequence[str] = ()
    time: str = "t"
    split: Sequence[str] = ()
    average: Sequence[str] = ()
    event: str | None = None
    event_value: str | None = None
    entry: str | None = None

    def __post_init__(self) -> None:
        for part in ("scalars", "categorical", "random_effects", "outcomes", "by_visit", "split", "average"):
            names = getattr(self, part)
            object.__setattr__(self, part, [names] if isinstance(names, str) else list(names))
        object.__setattr__(self, "scalars", list(dict.fromkeys([*self.scalars, *self.categorical])))
        object.__setattr__(self, "curves", as_curves(self.curves))
        if not all(isinstance(name, str) for name in self.single_columns):
            raise InputError("Columns are named by text.")
        if self.id is None and self.subjects is not None and self.is_joined:
            object.__setattr__(self, "id", self.subjects)
        if self.id is None and self.is_joined:
            raise InputError(
                f"A long curve, or one in a file of its own, needs the column that names each subject, "
                f"such as {Remedy('id', 'cow')}."
            )

    @property
    def is_joined(self) -> bool:
        """Whether some curve finds its subjects by their ids."""
        return any(curve.path is not None or isinstance(curve, LongCurve) for curve in self.curves.values())

    @property
    def has_records(self) -> bool:
        """Whether a missing response is only an outcome that was not observed."""
        return bool(self.subjects or self.outcomes or self.by_visit)

    @property
    def vectors(self) -> dict[str, str]:
        """The columns of y, and of the other `VECTORS` that there are."""
        return {part: name for part in VECTORS if (name := getattr(self, part)) is not None}

    @property
    def single_columns(self) -> list[str]:
        """All that are not part of a curve."""
        return [*([] if self.id is None else [self.id]), *self.vectors.values(), *self.outcomes[1:], *self.scalars]

    def state(self) -> dict[str, Any]:
        """Return JSON values, in which no name of the user's is a key."""
        kinds = {kind: name for name, kind in KINDS.items()}
        curves = [
            [name, asdict(curve) | {"kind": kinds[type(curve)], "path": curve.path and str(curve.path)}]
            for name, curve in self.curves.items()
        ]
        plain = {part.name: getattr(self, part.name) for part in fields(self) if part.name not in UNSAVED}
        return plain | {"curves": curves} | {part: [[*pair] for pair in plain[part].items()] for part in BY_CURVE}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Layout":
        """Invert `state`."""
        curves = {name: _curve_from_state(saved) for name, saved in state["curves"]}
        by_curve = {part: dict(state[part]) for part in BY_CURVE}
        return cls(**{**state, "curves": curves, **by_curve})


def _curve_from_state(saved: dict[str, Any]) -> Curve:
    parts: dict[str, Any] = saved | {"where": tuple(map(tuple, saved["where"]))}
    return KINDS[parts.pop("kind")](**parts)


def with_response(layout: Layout, y: str | Sequence[str] | Mapping[str, str | WideCurve] | None) -> Layout:
    """Return the layout with its y: one column, several, or for each outcome the columns of its visits."""
    if isinstance(y, Mapping):
        curves = as_curves(y)
        if shared := curves.keys() & layout.curves.keys() - {*layout.by_visit}:
            raise InputError(f"{min(shared)!r} names both an outcome and a curve. Rename one.")
        return replace(layout, y=None, outcomes=(), curves={**layout.curves, **curves}, by_visit=[*curves])
    names = [] if y is None or isinstance(y, str) else [*y]
    return replace(layout, y=y if isinstance(y, str) else next(iter(names), None), outcomes=names)
