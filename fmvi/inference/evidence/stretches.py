"""Where a curve matters: score tests of its mean over windows of t, each given the rest of the curve.

A band for w(t) answers that badly, since neighbouring points can stand in for each other. A window is wide enough to
hold them all. The flips' largest statistic over all the windows holds the chance of any false one.
"""

import itertools

import numpy as np

from fmvi.design.domain import Domain
from fmvi.design.linear import LinearTerm
from fmvi.design.term import FunctionTerm
from fmvi.design.timing import breaks_in
from fmvi.inference.evidence.flips import share_as_large
from fmvi.inference.evidence.score_tests import Flipped
from fmvi.linalg.collinear import least_squares

SHRINK = 1.5  # from one width of window to the next
MOST_CELLS = 48
# A cell's mean cannot follow an edge within it, so some of a strong stretch shows outside it. This share of the
# strongest z elsewhere is taken off a window's. Without it, 18% of sets of 2,000 subjects had a false stretch.
LEAK = 0.12
KEPT_BELOW = 0.5  # the p-value of a window that is worth saving
OUTPUT, CATEGORY, T_FROM, T_TO, SIGN, P_VALUE = range(6)  # the columns of `windows_of`


def has_stretches(term: FunctionTerm) -> bool:
    """Say whether a term has one weight for each point of a line."""
    return isinstance(term.plain, LinearTerm) and len(term.plain.domain.axes) == 1


def windows_of(term: FunctionTerm, scores: Flipped, n_units: float) -> np.ndarray | None:
    """Return a row for each window that may matter, in each of the term's functions, if it `has_stretches`."""
    if not has_stretches(term):
        return None
    assert isinstance(term.plain, LinearTerm)
    cells, ends = _cells(term.plain)
    n_categories = len(term.by_levels) or 1
    n_cells = cells.shape[1]
    n_functions = scores.values.shape[1] // term.plain.width
    # From here on, a function has one weight for each cell.
    to_cells = np.kron(np.eye(n_functions), cells)
    values, axes = np.linalg.eigh(to_cells.T @ scores.information @ to_cells)
    root = axes * np.sqrt(values.clip(min=0))
    # The rest of the curve is held in bins, which become finer as the sample grows.
    bin_cells = int(np.ceil(n_cells / max(np.sqrt(n_units) / 2, 2)))
    rows = []
    directions = []
    # No window reaches across a hole.
    edges = [0, *breaks_in(ends[:, 0], term.holes).tolist(), n_cells]
    spans = [(low + first, low + stop) for low, high in itertools.pairwise(edges) for first, stop in _spans(high - low)]
    for function in range(n_functions):
        for first, stop in spans:
            distance = np.arange(n_cells) - np.arange(n_cells).clip(first, stop - 1)
            bins = np.sign(distance) * -(-np.abs(distance) // bin_cells)
            labels = np.unique(bins)
            members = np.kron(np.eye(n_functions), bins[:, None] == labels)
            own = function * len(labels) + np.searchsorted(labels, 0)
            rest = np.delete(members, own, axis=1)
            direction = members[:, own] - rest @ least_squares(root.T @ rest, root.T @ members[:, own], 1e-7)
            directions.append(direction)
            rows.append([*divmod(function, n_categories), ends[first, 0], ends[stop - 1, 1]])
    z = scores.values @ (to_cells @ np.transpose(directions))
    z /= np.sqrt(np.square(z[1:]).mean(axis=0)).clip(min=1e-300)
    largest = np.abs(z[1:]).max(axis=1)
    table = np.column_stack([rows, np.sign(z[0])])
    is_elsewhere = _is_alike(table) & ~_overlap(table)
    sizes = np.abs(z[0]) - LEAK * (is_elsewhere * np.abs(z[0])).max(axis=1)
    table = np.column_stack([table, [share_as_large(size, largest) for size in sizes]])[
        np.argsort(-sizes, kind="stable")
    ]
    return table[table[:, P_VALUE] < KEPT_BELOW]


def narrowest(windows: np.ndarray, alpha: float) -> np.ndarray:
    """Return the significant windows that hold no other, and of those that overlap, the most significant."""
    windows = windows[windows[:, P_VALUE] < alpha]
    chosen = list[int]()
    first = windows[:, T_FROM]
    last = windows[:, T_TO]
    holds = _is_alike(windows) & (first[:, None] <= first) & (last <= last[:, None])
    overlaps = _is_alike(windows) & _overlap(windows)
    for place in np.flatnonzero(holds.sum(axis=1) == 1).tolist():  # they are in the order of their evidence
        chosen += [] if overlaps[place, chosen].any() else [place]
    return windows[chosen]


def joined(windows: np.ndarray, term: FunctionTerm) -> np.ndarray:
    """Return windows that do not overlap, with neighbours of one sign made one, which has their largest p-value."""
    assert term.domain is not None
    rows: list[np.ndarray] = []
    for row in windows[np.lexsort(windows[:, [T_FROM, CATEGORY, OUTPUT]].T)]:
        is_alike = bool(rows) and (rows[-1] == row)[[OUTPUT, CATEGORY, SIGN]].all()
        if is_alike and _are_neighbours(rows[-1][T_TO], row[T_FROM], term.domain):
            rows[-1][[T_TO, P_VALUE]] = row[T_TO], max(row[P_VALUE], rows[-1][P_VALUE])
        else:
            rows.append(row)
    return np.reshape(rows, (-1, windows.shape[1]))


def _are_neighbours(first: float, second: float, domain: Domain) -> bool:
    cell, next_cell = np.searchsorted(domain.axes[0], [first, second])
    return next_cell == cell + 1 and not domain.is_hole[cell]


def _is_alike(windows: np.ndarray) -> np.ndarray:
    """Say which pairs of windows are of one function."""
    return (windows[:, None, [OUTPUT, CATEGORY]] == windows[:, [OUTPUT, CATEGORY]]).all(axis=2)


def _overlap(windows: np.ndarray) -> np.ndarray:
    return (windows[:, None, T_FROM] <= windows[:, T_TO]) & (windows[:, T_FROM] <= windows[:, None, T_TO])


def _cells(term: LinearTerm) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients that come nearest to integrating over each cell, (width, cells), and its ends in t."""
    (grid,) = term.domain.axes
    (projection,) = term.integral.projections
    # Cubic splines have three more functions than pieces, and a cell needs a piece.
    count = min(max(term.width - 3, min(term.width, 3)), MOST_CELLS)
    places = np.arange(len(grid))
    if len(grid) > term.width:
        pieces = np.append(0, term.domain.is_hole.cumsum())
        places = np.unique(
            (term.domain.units[0] * count).astype(int).clip(max=count - 1) + pieces, return_inverse=True
        )[1]
    is_in = places[:, None] == np.arange(places.max() + 1)
    root = np.sqrt(term.domain.weights)[:, None]
    ends = np.array([grid[own][[0, -1]] for own in is_in.T])
    return least_squares(projection / root, is_in * root), ends


def _spans(n_cells: int) -> list[tuple[int, int]]:
    widths = np.unique(np.round(n_cells / SHRINK ** np.arange(np.log(n_cells) / np.log(SHRINK) + 1)).clip(min=1))
    return [
        (first, first + width)
        for width in widths.astype(int).tolist()
        for first in dict.fromkeys([*range(0, n_cells - width, max(width // 4, 1)), n_cells - width])
    ]
