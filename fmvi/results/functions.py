"""Tables of weight functions, surfaces and smooth effects, with their bands."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up
from fmvi.data.arrays import as_vector
from fmvi.design.term import FunctionTerm
from fmvi.design.timing import breaks_in
from fmvi.posteriors.marginals import Marginals, check_level, sample_marginals
from fmvi.results.parts import Part, parts_of

BAND_DRAWS = 4000  # which give the share of whole functions in a band to 0.005
CHUNK_POINTS = 1024


def find_function(part: Part, name: str, method: str | None) -> FunctionTerm:
    """Return the term that `Fit`'s method of this name should tabulate, or with no method any function."""
    functions, others = part.design.functions, parts_of(part.estimate)
    term = functions.get(name) if isinstance(name, str) else None
    if part.role.name not in others or term is None:
        for where in (where for where, other in others.items() if str(name) in other.design.functions):
            raise InputError(f"{name!r} acts only in this fit's {where}. Pass {Remedy('part', where)}.")
    if term is None and str(name) in part.design.patterns:
        raise InputError(f"{name!r} enters by its patterns, which have no weight at any one t. See fit.patterns.")
    if term is not None and method not in (None, term.shown_by):
        raise InputError(f"{name!r} was fitted as a {term.plain.kind} term. See it with fit.{term.shown_by}({name!r}).")
    offered = {name: term for name, term in functions.items() if method in (None, term.shown_by)}
    return look_up(offered, name, "smooth scalar" if method == "smooth" else "curve")


def one_function(term: FunctionTerm, by: object) -> FunctionTerm:
    """Return a term that has one function, or else its form for the category `by`."""
    if by is None and term.by_levels:
        raise InputError(
            f"{term.name!r} has a function for each category. Choose one, such as by={term.by_levels[0]!r}."
        )
    return term if by is None else term.of_category(by)


def for_categories(term: FunctionTerm, by: object, make: Callable[[FunctionTerm], pd.DataFrame]) -> pd.DataFrame:
    """Return the table of a term's one function, or of the category `by`, or of all its categories in a column `by`."""
    if by is not None or not term.by_levels:
        return make(one_function(term, by))
    tables = {level: make(term.of_category(level)) for level in term.by_levels}
    return pd.concat(tables, names=["by"]).reset_index("by").reset_index(drop=True)


def mesh_with(default: dict[str, np.ndarray], given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return the default values of a function's arguments, less those that were given. An image's t is a list."""
    given = {name: values for name, values in given.items() if values is not None}
    if "t" in given and "t" not in default:
        t = given.pop("t")
        if not hasattr(t, "__len__") or len(t) != len(default):
            raise InputError(f"t must have a list of points for each of the image's {len(default)} axes.")
        given = dict(zip(default, t, strict=True))
    return default | {name: as_vector(np.atleast_1d(values), name) for name, values in given.items()}


def all_points(mesh: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return every combination of the arguments' values, (m, arguments). The last varies fastest."""
    return np.column_stack([values.ravel() for values in np.meshgrid(*mesh.values(), indexing="ij")])


def long_table(mesh: Mapping[str, np.ndarray], classes: np.ndarray, values: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return a row for each class and point."""
    points = all_points(mesh)
    arguments = dict(zip(mesh, np.tile(points, (len(classes), 1)).T, strict=True))
    return pd.DataFrame(arguments | {"cls": classes.repeat(len(points))} | dict(values))


@dataclass(frozen=True)
class Function:
    """The posterior of one term's function, for each class against a reference."""

    part: Part
    term: FunctionTerm
    reference: int

    def table(self, given: Mapping[str, Any], level: float, simultaneous: bool) -> pd.DataFrame:
        """Return the arguments, then cls, mean, lower and upper."""
        check_level(level)
        mesh, (classes, _) = mesh_with(self.term.mesh(), given), self.part.against(self.reference)
        mean, lower, median, upper = self._pointwise(all_points(mesh), level)
        if simultaneous:
            stretch = self._stretch(level)[:, None]
            lower, upper = median + stretch * (lower - median), median + stretch * (upper - median)
        return long_table(mesh, classes, {"mean": mean.ravel(), "lower": lower.ravel(), "upper": upper.ravel()})

    def regions(self, level: float) -> pd.DataFrame:
        """Return a row for each connected set of points where the simultaneous band leaves out zero."""
        from scipy import ndimage

        mesh, rows = self.term.mesh(), []
        shape = [len(values) for values in mesh.values()]
        breaks = breaks_in([*mesh.values()][-1], self.term.holes)  # no region spans a hole
        for cls, table in self.table({}, level, simultaneous=True).groupby("cls"):
            for sign, excluded in (("+", table["lower"] > 0), ("-", table["upper"] < 0)):
                is_clear = excluded.to_numpy().reshape(shape)
                patches, _ = ndimage.label(np.insert(is_clear, breaks, False, axis=-1))
                patches = np.delete(patches, breaks + np.arange(len(breaks)), axis=-1)
                for box in ndimage.find_objects(patches):
                    ends = [
                        end for values, span in zip(mesh.values(), box, strict=True) for end in values[span][[0, -1]]
                    ]
                    rows.append([cls, sign, *ends])
        columns = ["cls", "sign", *(f"{name}_{end}" for name in mesh for end in ("from", "to"))]
        return pd.DataFrame(rows, columns=columns).sort_values(["cls", columns[-2]], ignore_index=True)

    def _pointwise(self, points: np.ndarray, level: float) -> np.ndarray:
        """Return the mean, the lower end, the median and the upper end, (4, classes, m)."""
        (_, mixing), parts = self.part.against(self.reference), []
        for chunk in np.split(points, range(CHUNK_POINTS, len(points), CHUNK_POINTS)):
            marginals = self._marginals(chunk, mixing)
            quantiles = marginals.quantiles(np.array([(1 - level) / 2, 0.5, (1 + level) / 2]))
            parts.append(np.vstack([marginals.mean, quantiles]).reshape(4, len(mixing), len(chunk)))
        return np.concatenate(parts, axis=2)

    def _marginals(self, points: np.ndarray, mixing: np.ndarray) -> Marginals:
        """The mean is always that of the fit's predictions."""
        design, draws = self.part.design, self.part.function_draws(self.term.name)
        contrasts = design.function_contrasts(self.term, points)
        plain = self.part.marginals(contrasts, mixing)
        if draws is None:
            return plain
        values = np.tensordot(contrasts[:, design.span_of(self.term)], mixing @ draws[..., : self.term.width], (1, 2))
        return sample_marginals(values.transpose(2, 0, 1).reshape(-1, len(draws)).T)._replace(mean=plain.mean)

    def _stretch(self, level: float) -> np.ndarray:
        """Return how much each class's pointwise band must widen to hold this share of whole functions."""
        design, points = self.part.design, all_points(self.term.mesh())
        span, (_, lower, median, upper) = design.span_of(self.term), self._pointwise(points, level)
        draws = self.part.against(self.reference)[1] @ self.part.best_draws(self.term.name, BAND_DRAWS)
        functions, worst = self.term.functions(points) * design.gain[span], np.zeros(draws.shape[:2])
        for start in range(0, len(points), CHUNK_POINTS):
            part = slice(start, start + CHUNK_POINTS)
            offsets = draws @ functions[part].T - median[:, part]
            room = np.where(offsets > 0, (upper - median)[:, part], (median - lower)[:, part])
            worst = np.maximum(worst, (np.abs(offsets) / np.where(room > 0, room, np.inf)).max(axis=2))
        return np.quantile(worst, level, axis=0).clip(min=1)
