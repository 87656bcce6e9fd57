"""The options that say how a curve is read, whichever term it then enters by."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi._utils.sharing import shared
from fmvi.data.curves import Curves
from fmvi.data.data import Data, weights_of
from fmvi.design.domain import GRID_POINTS, Domain
from fmvi.design.preprocessing import checked_steps
from fmvi.design.term import Recipe
from fmvi.design.timing import TIMES


@dataclass(frozen=True, kw_only=True)
class CurveOptions(Recipe):
    """What `Linear`, `Surface` and `Patterns` share. `Linear` describes them."""

    is_plain_value: ClassVar[bool] = True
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
        steps = (*self.preprocess, *["snv"] * bool(self.standardise))
        return _domain(name, data, steps, self.span == "own", self.time, bool(self.fill_holes), most_points)


@shared
def _domain(
    name: str, data: Data, steps: Sequence[str], own_span: bool, time: str, fill_holes: bool, most_points: int
) -> tuple[Domain, Curves]:
    options: dict[str, Any] = {"own_span": own_span, "time": time, "fill_holes": fill_holes, "most_points": most_points}
    return Domain.learn(name, data.curves[name], weights_of(data), preprocess=steps, **options)
