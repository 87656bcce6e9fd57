"""Give a curve a finer basis if y follows details of it that the default one smooths away.

The details are the curve's local means at several widths, and its cosine coefficients, with the design's columns
projected out. Each gets a score test against y and its ranks, with Bonferroni's allowance for the search. That needs no
fit, so every engine and process starts from the same design.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import TypeGuard

import numpy as np
from scipy import fft, sparse, special

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi._utils.sharing import shared
from fmvi._utils.workers import in_parallel
from fmvi.data.data import Data, response_of, weights_of
from fmvi.data.groups import group_keys
from fmvi.data.sampling import spaced_rows
from fmvi.design.by_category import ByCategory
from fmvi.design.integral import MAX_BASIS, CurveRecipe, CurveTerm, Default, Integral
from fmvi.design.linear import Linear, LinearTerm
from fmvi.design.projection import columns_of, width_of
from fmvi.design.term import Recipe, Term
from fmvi.linalg.ridge import left_out_errors

TESTED_ROWS = 4096
TESTED_VALUES = 1 << 22  # of one curve
FINEST = {1: 512, 2: 32, 3: 16}  # cells on each axis, by the number of axes
MOST_FUNCTIONS = 256
LEVEL = 0.005  # the chance that a fit refines any curve for nothing
FAINT = 1e-4  # of the curve's variance. The prior would not let a fainter detail in.
MOST_LEFT = 0.1  # of the variance of the detail that y followed best
ROWS_A_COLUMN = 4
MOST_SHARED_COLUMNS = 300
FEWEST_ROWS, RIDGE_ROWS = 20, 1000
UNEXPLAINED = 0.6  # the most of y's variance that a curve may leave, and be `sharpened`. An idle one never is.
SHARPER, SHARPER_NATS = 0.85, 2.0  # what share of the squared error a finer basis may leave, and what it must gain

Learn = Callable[[str, Recipe], Term]


def refined(
    terms: Sequence[Term], recipes: Mapping[str, Recipe], data: Data, learn: Learn, most_columns: int
) -> list[Term]:
    """Return the terms, with the default bases doubled until they miss nothing or are as large as may be.

    Args:
        most_columns: that the design may grow to.
    """
    terms = list(terms)
    open_to: dict[int, CurveRecipe] = {}
    for place, term in enumerate(terms):
        recipe = recipes.get(term.name, Linear())
        if isinstance(term.plain, CurveTerm) and _is_default(recipe) and _has_details(term.plain.integral):
            open_to[place] = recipe
    if not open_to or data.y is None or not most_columns:
        return terms
    longest = max(math.prod(_integral_of(terms[place]).domain.shape) for place in open_to)
    search = _search(data, int(np.clip(TESTED_VALUES // longest, 256, TESTED_ROWS)), [*terms], LEVEL / len(open_to))
    firsts = in_parallel(search.missed_detail, [terms[place] for place in open_to])
    for (place, recipe), first in zip(open_to.items(), firsts, strict=True):
        term, missed = terms[place], first
        # A basis that shows part of a detail can leave too little of it for the test, so it must show nearly all.
        while first is not None and (missed is not None or search.share_left(first, term) > MOST_LEFT):
            if not _can_double(term, most_columns - width_of(terms)):
                break
            finer = replace(recipe, n_basis=2 * _integral_of(term).bases[0].size)
            terms[place] = term = _marked(learn(term.name, finer), "refined")
            missed = search.missed_detail(term)
        if missed is not None:
            terms[place] = _marked(term, "too coarse")
    return terms


def sharpened(term: Term, recipe: Recipe, data: Data, learn: Learn, spare_columns: int) -> Term:
    """Return a regression's term with a finer basis, if a ridge regression on that predicts y far better.

    A spectrum can give y so exactly that details count which are too faint for `refined`, or too many to find singly.
    """
    if not (isinstance(term, LinearTerm) and _is_default(recipe) and term.integral.fineness is None):
        return term
    if len(term.domain.axes) > 1 or term.domain.shape[0] < 4 * term.width or len(data) < FEWEST_ROWS:
        return term
    some = sample_of(data, RIDGE_ROWS)
    y = response_of(some, "Fitting")
    if (present := _ridge_error(term, some)) >= UNEXPLAINED * y.var():
        return term
    sizes = [size for size in (2 * term.width, 4 * term.width) if size - term.width <= spare_columns]
    for finer in (learn(term.name, replace(recipe, n_basis=size)) for size in sizes):
        if (found := _ridge_error(finer, some)) < present * min(SHARPER, np.exp(-2 * SHARPER_NATS / len(y))):
            term, present = _marked(finer, "refined"), found
    return term


@shared
def sample_of(data: Data, most: int) -> Data:
    """Return up to so many evenly spaced subjects, each once."""
    return data[np.unique(spaced_rows(weights_of(data), most))]


@shared
def _ridge_error(term: Term, sample: Data) -> float:
    return float(left_out_errors(columns_of([term], sample), response_of(sample, "Fitting")[:, None]).min())


def coarse_warnings(terms: Sequence[Term]) -> list[Diagnostic]:
    """Name the curves that `refined` had to leave too coarse."""
    return [
        Diagnostic(
            Code.COARSE_BASIS,
            f"y follows details of the curve {term.name!r} that its {term.plain.integral.size} basis functions cannot "
            "show. Give it a larger n_basis, or knots where they lie, in ",
            Remedy("terms", {term.name: "linear"}),
            ". Or cut the curve to that stretch.",
        )
        for term in terms
        if isinstance(term.plain, CurveTerm) and term.plain.integral.fineness == "too coarse"
    ]


class _Search:
    """Tests the details of one curve at a time, on a sample whose subjects count alike."""

    def __init__(self, data: Data, most_rows: int, terms: Sequence[Term], level: float) -> None:
        self._data, self._rows = data, spaced_rows(weights_of(data), most_rows)
        sample, self.level, n = _some_of(data, self._rows, ()), level, len(self._rows)
        self._groups = None if sample.groups is None else group_keys(sample.groups)
        y = response_of(sample, "Fitting") / (1.0 if sample.exposure is None else sample.exposure)
        _, places, counts = np.unique(y, return_inverse=True, return_counts=True)
        ranks = (counts.cumsum() - counts / 2)[places] / n - 0.5
        # The squared ranks see a curve that picks out a middle class, or a wider one.
        self.responses = np.column_stack([(y - y.mean()) / (y.std() or 1.0), ranks, ranks**2])
        # Other covariates could explain what a detail seems to. They are allowed for, if they leave enough subjects.
        self.shared = list(terms) if width_of(terms) <= min(n / ROWS_A_COLUMN, MOST_SHARED_COLUMNS) else []
        self.basis = self._basis_of(self.shared)

    @shared
    def missed_detail(self, term: Term) -> np.ndarray | None:
        """Return each subject's value of the detail that y follows best beyond the term's columns, if it does any."""
        integral = _integral_of(term)
        if not _has_details(integral):
            return None
        sample = _some_of(self._data, self._rows, [term])
        whole = integral.domain.whole(integral.domain.find(sample)).reshape(-1, *integral.domain.shape)
        cells = _local_means(whole - whole.mean(axis=0), FINEST[len(integral.bases)])
        basis, units = self._basis_with(term), self._units(cells)
        members = term.memberships(sample).T if isinstance(term, ByCategory) else np.ones((1, len(cells)))
        tests = [self._test((cells.T * own).T, integral.bases[0].size, basis, units) for own in members]
        p_value, detail = min(tests, key=lambda test: test[0])
        return detail if p_value * len(tests) < self.level else None

    def share_left(self, detail: np.ndarray, term: Term) -> float:
        """Return the share of a detail's variance that the term's columns do not show."""
        return 1 - float(np.square(detail @ self._basis_with(term)).sum() / (detail @ detail))

    def _test(
        self, cells: np.ndarray, coarsest: int, basis: np.ndarray, units: sparse.csr_array
    ) -> tuple[float, np.ndarray | None]:
        """Return the least p-value of any detail, adjusted for their number, and that detail."""
        flat, n_free = cells.reshape(len(cells), -1), len(basis) - basis.shape[1]
        left, floor = flat - basis @ (basis.T @ flat), FAINT * np.square(flat).sum(axis=0).mean()
        if (df := min(units.shape[0] - 1, n_free)) < 2 or np.square(left).sum(axis=0).max() <= floor:
            return 1.0, None
        details = _details((left / np.sqrt(floor)).astype(np.float32).reshape(cells.shape), coarsest)
        details, t_values = details[:, np.square(details).sum(axis=0) > 0.99], []
        for residuals in (self.responses - basis @ (basis.T @ self.responses)).T.astype(np.float32):
            scores = (units * residuals).tocsr() @ details
            totals, squares = scores.sum(axis=0), np.einsum("ij,ij->j", scores, scores)
            variances = (squares - totals**2 / len(scores)) * len(scores) / (len(scores) - 1) * len(basis) / n_free
            t_values.append(np.abs(totals) / np.sqrt(variances.clip(min=1e-12)))
        best = np.max(t_values, axis=0)
        return 2 * float(special.stdtr(df, -best.max())) * best.size * len(t_values), details[:, best.argmax()]

    def _basis_with(self, term: Term) -> np.ndarray:
        if any(term is other for other in self.shared):
            return self.basis
        others = (other for other in self.shared if other.name != term.name)
        return self._basis_of([term, *others])

    def _basis_of(self, terms: Sequence[Term]) -> np.ndarray:
        return _orthonormal(columns_of(terms, _some_of(self._data, self._rows, terms)))

    def _units(self, cells: np.ndarray) -> sparse.csr_array:
        """Return the matrix that sums over independent units: groups, or else subjects that have the same curve."""
        flat, groups = cells.reshape(len(cells), -1), self._groups
        keys = (flat * np.cos(np.arange(flat.shape[1]))).sum(axis=1) if groups is None else groups
        codes = np.unique(keys, return_inverse=True)[1]
        return sparse.csr_array((np.ones(len(codes), np.float32), (codes, np.arange(len(codes)))))


_search = shared(_Search)


def _some_of(data: Data, rows: np.ndarray, terms: Sequence[Term]) -> Data:
    """Return some subjects with only the curves that some terms read, since a copy of hundreds would be large."""
    some, read = copy(data), {name for term in terms for name in term.sources}
    some.curves = {name: curves for name, curves in data.curves.items() if name in read}
    return some[rows]


def _details(cells: np.ndarray, coarsest: int) -> np.ndarray:
    """Return curves' cosine coefficients, and their means over ever wider cells, (n, details)."""
    parts = [fft.dctn(cells, axes=range(1, cells.ndim), norm="ortho"), cells]
    while (count := (max(parts[-1].shape[1:]) + 1) // 2) >= coarsest:
        parts.append(_local_means(parts[-1], count))
    return np.hstack([part.reshape(len(part), -1) for part in parts])


def _local_means(values: np.ndarray, most: int) -> np.ndarray:
    """Average neighbouring points, so that no axis but the first has more than `most`."""
    for axis, length in enumerate(values.shape[1:], start=1):
        if length > most:
            edges = np.arange(most + 1) * length // most
            sizes = np.diff(edges).astype(values.dtype).reshape(-1, *[1] * (values.ndim - axis - 1))
            values = np.add.reduceat(values, edges[:-1], axis) / sizes
    return values


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for the columns and a constant."""
    columns = np.column_stack([np.ones(len(columns)), columns - columns.mean(axis=0)])
    columns /= np.linalg.norm(columns, axis=0).clip(min=1e-300)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]))


def _can_double(term: Term, spare_columns: int) -> bool:
    integral = _integral_of(term)
    growth = 2 ** len(integral.bases)
    is_allowed = growth * integral.size <= MOST_FUNCTIONS and growth * term.plain.width <= MAX_BASIS
    return is_allowed and _has_details(integral) and (growth - 1) * term.width <= spare_columns


def _is_default(recipe: Recipe) -> TypeGuard[CurveRecipe]:
    return isinstance(recipe, CurveRecipe) and isinstance(recipe.n_basis, Default) and recipe.knots is None


def _has_details(integral: Integral) -> bool:
    return any(points > basis.size for points, basis in zip(integral.domain.shape, integral.bases, strict=True))


def _integral_of(term: Term) -> Integral:
    assert isinstance(term.plain, CurveTerm)
    return term.plain.integral


def _marked(term: Term, fineness: str) -> Term:
    assert isinstance(term.plain, CurveTerm)
    plain = replace(term.plain, integral=replace(term.plain.integral, fineness=fineness))
    return replace(term, inner=plain) if isinstance(term, ByCategory) else plain
