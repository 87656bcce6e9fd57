"""The options that say how a curve is read, whichever term it then enters by."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi.data.curves import Curves
from fmvi.data.data import Data, weights_of
from fmvi.design.domain import GRID_POINTS, Domain
from fmvi.design.preprocessing import checked_steps
from fmvi.design.term import Recipe
from fmvi.design.timing import TIMES


@dataclass(frozen=True, kw_only=True)
class CurveOptions(Recipe):
    """What `Linear`, `Surface` and `Patterns` share. `Linear` describes them."""

    standardise: bool = False
    span: str = "whole"
    preprocess: str | Sequence[str] = ()
    time: str = "as_given"
    fill_holes: bool = False

    def __post_init__(self) -> None:
        look_up({"whole": 0, "own": 0}, self.span, "span")
        look_up(TIMES, self.time, "time")
        for name in ("standardise", "fill_holes"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        object.__setattr__(self, "preprocess", checked_steps(self.preprocess))

    def _learn_domain(self, name: str, data: Data, most_points: int = GRID_POINTS[1]) -> tuple[Domain, Curves]:
        """Return the domain of the training curves, and a sample of them."""
        if name not in data.curves:
            raise InputError(
                f"{name!r} is a scalar, but {type(self).__name__} is for curves. "
                f"Use {Remedy('terms', {name: 'smooth'})}."
            )
        return Domain.learn(
            name,
            data.curves[name],
            weights_of(data),
            preprocess=(*self.preprocess, *["snv"] * bool(self.standardise)),
            own_span=self.span == "own",
            time=self.time,
            fill_holes=bool(self.fill_holes),
            most_points=most_points,
        )
