"""Which design rows stand for a covariate that was not observed."""

import numpy as np

from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.design import Design
from fmvi.design.scalars import NumericTerm
from fmvi.design.term import LevelTerm
from fmvi.linalg.indexed import IndexedMatrix, Matrix, dense_part

ROUNDING = 1e-5  # of a scaled column in float32


def unobserved(design: Design, name: str, x: Matrix) -> np.ndarray | None:
    """Say which rows lack a scalar, or all of a curve, (n,), if any can. The rows may lack the intercept's column."""
    term, span = next((term, span) for term, span in design.spans() if term.name == name)
    if isinstance(x, IndexedMatrix) and isinstance(term, LevelTerm) and name in design.wide:
        return x.levels[:, [own.name for own in design.indexed].index(name)].numpy() > term.width
    if term.sources != [name] or not term.width or (isinstance(term, NumericTerm) and not term.has_gaps):
        return None
    if (domain := term.domain) is None:
        absent = Data(scalars={name: [np.nan]})
    else:
        grid = domain.axes if len(domain.axes) > 1 else domain.axes[0]
        absent = Data(curves={name: Curves(np.full((1, *domain.shape), np.nan), grid)})
    term.reader(absent)(slice(0, 1), raw := np.empty((1, term.width)))
    row, first = (raw[0] - design.centre[span]) * design.gain[span], design.width - x.shape[1]
    columns = dense_part(x).numpy()[:, span.start - first : span.stop - first]
    is_same = np.abs(columns[:, 0] - row[0]) < ROUNDING
    is_same[is_same] = (np.abs(columns[is_same] - row) < ROUNDING).all(axis=1)
    return is_same if design.gain[span].any() else None
