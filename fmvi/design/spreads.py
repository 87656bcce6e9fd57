"""How much each covariate's design columns vary between subjects."""

from collections.abc import Iterable, Mapping

import numpy as np
import torch

from fmvi._utils.errors import InputError
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.design.design import Design
from fmvi.design.rows import Rows

CHUNK_VALUES = 1 << 20

Spreads = Mapping[str, np.ndarray]  # for each covariate, the covariance of its columns between subjects


def training_spreads(design: Design, rows: Rows) -> Spreads:
    """Return `column_spreads` of the training rows, in all processes."""
    return column_spreads(design, rows.chunks(max(CHUNK_VALUES // design.width, 256)), rows.processes)


def column_spreads(design: Design, chunks: Iterable[Rows], processes: ProcessGroup = SINGLE_PROCESS) -> Spreads:
    """Return the covariance of each covariate's design columns. A random effect has too many, and gets variances."""
    columns, total, wide = covariate_columns(design), 0.0, design.random_effects
    sums = np.zeros(design.width)
    grams = {name: np.zeros((span.stop - span.start,) * (1 if name in wide else 2)) for name, span in columns.items()}
    for rows in chunks:
        x, weights = rows.x.double().numpy(), rows.frequencies.numpy()
        total, sums = total + weights.sum(), sums + weights @ x
        for name, span in columns.items():
            grams[name] += weights @ x[:, span] ** 2 if name in wide else (x[:, span].T * weights) @ x[:, span]
    total, sums, grams = (
        processes.total(total),
        processes.total(sums),
        {name: processes.total(gram) for name, gram in grams.items()},
    )
    if not total:
        raise InputError("The data has no subjects to measure the covariates' spread on.")
    means = sums / total
    return {
        name: grams[name] / total - (means[span] ** 2 if name in wide else np.outer(means[span], means[span]))
        for name, span in columns.items()
    }


def covariate_columns(design: Design) -> dict[str, slice]:
    """Return each covariate's columns, which take in a scalar's dummy for being missing."""
    columns: dict[str, slice] = {}
    for term, span in design.spans():
        columns[term.name] = slice(columns.get(term.name, span).start, span.stop)
    return columns


def with_z_as_x(rows: Rows) -> Rows:
    """Return the rows with the regression's columns, after an intercept, in the place of the gate's."""
    assert rows.z is not None
    return rows.replace(x=torch.nn.functional.pad(rows.z, (1, 0), value=1.0))
