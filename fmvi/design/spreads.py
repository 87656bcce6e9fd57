"""How much each covariate's design columns vary between subjects."""

from collections.abc import Iterable, Mapping

import numpy as np
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi._utils.process_group import SINGLE_PROCESS, ProcessGroup
from fmvi.design.design import Design
from fmvi.linalg.indexed import Matrix, dense_part
from fmvi.linalg.products import weighted_sums

Spreads = Mapping[str, np.ndarray]  # for each covariate, the covariance of its columns between subjects


def column_spreads(
    design: Design, chunks: Iterable[tuple[Matrix, Tensor]], processes: ProcessGroup = SINGLE_PROCESS
) -> Spreads:
    """Return the covariance of each covariate's columns, or a wide one's variances, from rows and their weights.

    The rows may lack the intercept's column.
    """
    columns, total, wide = covariate_columns(design), 0.0, design.wide
    sums = np.zeros((2, design.width))
    grams = {name: np.zeros((span.stop - span.start,) * 2) for name, span in columns.items() if name not in wide}
    for x, weights in chunks:
        x, first, total = x.double(), design.width - x.shape[1], total + float(weights.sum())
        sums[0, first:] += weighted_sums(x, weights).numpy()
        if wide:
            sums[1, first:] += weighted_sums(x.square(), weights).numpy()
        for name, gram in grams.items():
            own = dense_part(x).numpy()[:, columns[name].start - first : columns[name].stop - first]
            gram += (own.T * weights.numpy()) @ own
    if not (total := processes.total(total)):
        raise InputError("The data has no subjects to measure the covariates' spread on.")
    means, squares = processes.total(sums) / total
    return {
        name: (squares - means**2)[span]
        if name in wide
        else processes.total(grams[name]) / total - np.outer(means[span], means[span])
        for name, span in columns.items()
    }


def covariate_columns(design: Design) -> dict[str, slice]:
    """Return each covariate's columns, which take in a scalar's dummy for being missing."""
    columns: dict[str, slice] = {}
    for term, span in design.spans():
        columns[term.name] = slice(columns.get(term.name, span).start, span.stop)
    return columns
