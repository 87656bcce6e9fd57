"""Which columns make which part of `Data`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from typing import Any

from fmvi._utils.errors import InputError

VECTORS = ("y", "weights", "exposure", "labels", "groups", "sampling_weights")


@dataclass(frozen=True)
class LongCurve:
    """A curve that is stored with a row for each measurement.

    Args:
        t, value: the columns of the time and of the measurement.
        path: its table, which has the id column too. The default is the subjects' own table.
    """

    t: str
    value: str
    path: str | PathLike[str] | None = None


@dataclass(frozen=True)
class Layout:
    """`fmvi.read_data` says what each part means.

    Attributes:
        origins: each curve's time origin, if it has one.
        levels: for a fit's new subjects, its categories by scalar, or None for a numeric one.
        random_effects: the scalars among those whose new categories are read as missing, and not refused.
    """

    y: str | None = None
    scalars: Sequence[str] = ()
    curves: Mapping[str, str | LongCurve] = field(default_factory=dict)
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

    def __post_init__(self) -> None:
        for part in ("scalars", "categorical", "random_effects"):
            names = getattr(self, part)
            object.__setattr__(self, part, [names] if isinstance(names, str) else list(names))
        object.__setattr__(self, "scalars", list(dict.fromkeys([*self.scalars, *self.categorical])))
        if not isinstance(self.curves, Mapping) or not all(
            isinstance(c, str | LongCurve) for c in self.curves.values()
        ):
            raise InputError("curves must map each name to a pattern such as 'milk_*', or to a fmvi.LongCurve.")
        if not all(isinstance(name, str) for name in self.single_columns):
            raise InputError("Columns are named by text.")
        if self.id is None and any(isinstance(curve, LongCurve) for curve in self.curves.values()):
            raise InputError("A long curve needs the column that names each subject, such as id='cow'.")

    @property
    def vectors(self) -> dict[str, str]:
        """The columns of y, and of the other `VECTORS` that there are."""
        return {part: name for part in VECTORS if (name := getattr(self, part)) is not None}

    @property
    def single_columns(self) -> list[str]:
        """All that are not part of a curve."""
        return [*([] if self.id is None else [self.id]), *self.vectors.values(), *self.scalars]

    def state(self) -> dict[str, Any]:
        """Return JSON values, in which no name of the user's is a key."""
        curves = [
            [name, curve if isinstance(curve, str) else asdict(curve) | {"path": curve.path and str(curve.path)}]
            for name, curve in self.curves.items()
        ]
        plain = {part.name: getattr(self, part.name) for part in fields(self) if part.name != "levels"}
        return plain | {"curves": curves, "origins": [[*pair] for pair in self.origins.items()]}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Layout":
        """Invert `state`."""
        curves = {name: curve if isinstance(curve, str) else LongCurve(**curve) for name, curve in state["curves"]}
        return cls(**{**state, "curves": curves, "origins": dict(state["origins"])})
