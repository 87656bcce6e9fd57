"""Score tests of whether a curve would predict clearly better as a `Surface` or by its `Patterns`.

Each term has a few cheap features to stand for it, which have the curve's own columns regressed out of them. The
variance of their scores is measured between rows or groups.
"""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from scipy import special

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.data.data import Data, weights_of
from fmvi.data.sampling import spaced_rows
from fmvi.design.linear import LinearTerm
from fmvi.design.rows import Rows
from fmvi.inference.diagnostics.scores import LEVEL, Scores
from fmvi.inference.findings import Training
from fmvi.linalg.collinear import orthonormal_basis
from fmvi.linalg.indexed import dense_part

FEWEST_ROWS, MOST_ROWS, MOST_VALUES = 80, 1000, 1 << 21
CLEAR_NATS = 0.02  # for each subject
N_BINS, MOST_DILATIONS = 3, 5
NEGLIGIBLE = 1e-7  # of the largest singular value
FEWEST_POINTS = 16  # that can hold a pattern


def bends(values: np.ndarray) -> np.ndarray:
    """Return features of curves, (n, T), that a surface can follow: their squares and cubes over parts of t."""
    z = np.tanh((values - values.mean(axis=0)) / (3 * values.std(axis=0)).clip(min=1e-300))
    squares = np.array_split(z * z, min(N_BINS, z.shape[1]), axis=1)
    return np.column_stack([*(own.mean(axis=1) for own in squares), (z * z * z).mean(axis=1)])


def wiggles(values: np.ndarray) -> np.ndarray:
    """Return features that patterns can follow: how far the curves bend at several scales, on the whole and at most."""
    dilations = np.unique(np.geomspace(1, values.shape[1] / 8, MOST_DILATIONS).astype(int))
    sizes = [np.abs(values[:, : -2 * d] - 2 * values[:, d:-d] + values[:, 2 * d :]) for d in dilations]
    features = np.column_stack([pooled for own in sizes for pooled in (own.mean(axis=1), own.max(axis=1))])
    return np.log(features + 0.1 * features.mean(axis=0) + 1e-300)


FEATURES: dict[str, Callable[[np.ndarray], np.ndarray]] = {"surface": bends, "patterns": wiggles}
FINDINGS = {"surface": "other than along a straight line", "patterns": "by its local shapes, wherever they come"}


@torch.no_grad()
def richer_terms(training: Training, data: Data) -> Iterator[Diagnostic]:
    """Name the curves that entered by the default term, if another would do clearly better."""
    definition, encoder, specification, _ = training.problem
    terms = {
        name: term
        for name, term in encoder.curves.items()
        if name not in definition.terms and isinstance(term, LinearTerm) and len(term.domain.axes) == 1
    }
    if not terms or encoder.record is not None or not encoder.design.width < MOST_ROWS:
        return
    most = min(MOST_ROWS, MOST_VALUES // sum(term.domain.shape[0] for term in terms.values()))
    chosen = np.unique(spaced_rows(weights_of(data), most))
    if len(chosen) < FEWEST_ROWS:
        return
    some = data[chosen]
    rows = encoder.rows(some)
    scores = Scores(training, rows)
    for name, term in terms.items():
        values = term.domain.whole(term.domain.find(some))
        found = []
        kinds = [*FEATURES][: 1 + (values.shape[1] >= FEWEST_POINTS)]
        features = {kind: FEATURES[kind](values) for kind in kinds}
        for part, design in encoder.designs.items():
            if name not in design.curves or (part == "gate" and not specification.n_gates):
                continue
            span = design.span_of(design.functions[name])
            x = rows.x if part == "gate" else rows.z
            assert x is not None
            first = design.width - x.shape[1]
            own = orthonormal_basis(dense_part(x).numpy()[:, span.start - first : span.stop - first], NEGLIGIBLE)
            for residuals in scores.gate.T if part == "gate" else [scores.location]:
                for kind, columns in features.items():
                    columns = columns - columns.mean(axis=0)
                    left = scores.left_of(residuals[:, None] * (columns - own @ (own.T @ columns)))
                    found.append((*_test(left, rows), kind))
        p_value, nats, kind = min(found, default=(1.0, 0.0, ""))
        if p_value * len(found) * len(terms) < LEVEL and nats > CLEAR_NATS * len(rows):
            yield Diagnostic(
                Code.RICHER_TERM,
                f"The curve {name!r} also predicts {FINDINGS[kind]}, which a weight function cannot show. Try ",
                Remedy("terms", {name: kind}),
                ", or let ",
                Remedy("choose_model"),
                " try the terms.",
            )


def _test(scores: np.ndarray, rows: Rows) -> tuple[float, float]:
    """Return the p-value of scores, (n, m), and about how many nats they would gain."""
    scores = scores * rows.frequencies.numpy()[:, None]
    if rows.groups is not None:
        codes = np.unique(rows.groups.numpy(), return_inverse=True)[1]
        scores = np.column_stack([np.bincount(codes, column) for column in scores.T])
    axes = orthonormal_basis(scores, NEGLIGIBLE)
    statistic = float(np.square(axes.sum(axis=0)).sum())
    df = max(axes.shape[1], 1)
    return float(special.chdtrc(df, statistic)), (statistic - df) / 2
