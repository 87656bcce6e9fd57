"""Find hidden groups in a scalar outcome, and the scalars and curves that predict them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Names load on first use, so that `fmvi --help` does not wait for torch.
_HOMES = {
    "AdaptivePrior": "fmvi.model.priors",
    "Choice": "fmvi.selection",
    "Curves": "fmvi.data.curves",
    "Data": "fmvi.data.data",
    "Fit": "fmvi.results.fit",
    "FitWarning": "fmvi.errors",
    "InputError": "fmvi.errors",
    "Linear": "fmvi.design.linear",
    "LongCurve": "fmvi.tables.layout",
    "Mixture": "fmvi.mixture",
    "NormalPrior": "fmvi.model.priors",
    "ProbabilityPrior": "fmvi.model.beliefs",
    "Problem": "fmvi.problem",
    "Rows": "fmvi.model.rows",
    "Smooth": "fmvi.design.smooth",
    "Stream": "fmvi.data.stream",
    "StudentTPrior": "fmvi.model.priors",
    "Surface": "fmvi.design.surface",
    "choose_classes": "fmvi.selection",
    "compare": "fmvi.comparison",
    "load": "fmvi.results.fit",
    "read_data": "fmvi.tables.readers",
    "read_table": "fmvi.tables.readers",
    "subject_plate": "fmvi.model.program",
}
_SUBMODULES = ("examples", "guides", "report", "simulate", "trainers")

__all__ = [*_HOMES]

if TYPE_CHECKING:
    from fmvi.comparison import compare as compare
    from fmvi.data.curves import Curves as Curves
    from fmvi.data.data import Data as Data
    from fmvi.data.stream import Stream as Stream
    from fmvi.design.linear import Linear as Linear
    from fmvi.design.smooth import Smooth as Smooth
    from fmvi.design.surface import Surface as Surface
    from fmvi.errors import FitWarning as FitWarning
    from fmvi.errors import InputError as InputError
    from fmvi.mixture import Mixture as Mixture
    from fmvi.model.beliefs import ProbabilityPrior as ProbabilityPrior
    from fmvi.model.priors import AdaptivePrior as AdaptivePrior
    from fmvi.model.priors import NormalPrior as NormalPrior
    from fmvi.model.priors import StudentTPrior as StudentTPrior
    from fmvi.model.program import subject_plate as subject_plate
    from fmvi.model.rows import Rows as Rows
    from fmvi.problem import Problem as Problem
    from fmvi.results.fit import Fit as Fit
    from fmvi.results.fit import load as load
    from fmvi.selection import Choice as Choice
    from fmvi.selection import choose_classes as choose_classes
    from fmvi.tables.layout import LongCurve as LongCurve
    from fmvi.tables.readers import read_data as read_data
    from fmvi.tables.readers import read_table as read_table


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _SUBMODULES:
        return import_module(f"fmvi.{name}")
    raise AttributeError(f"module 'fmvi' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*_HOMES, *_SUBMODULES, "__version__"]
