"""Functional boxplots of a weight function's posterior draws, ordered by modified band depth."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.results.fit import Fit
from fmvi.results.functions import all_points, find_function, one_function
from fmvi.results.parts import part_of

N_DRAWS = 500
FENCE = 1.5  # times the central half's width


def functional_boxplot(fit: Fit, name: str, cls: int = 1, *, part: str = "gate", by: Hashable = None) -> pd.DataFrame:
    """Return t, the deepest draw of w(t) as `median`, and the envelopes of the deepest half and of all but outliers."""
    return boxplot_with_outliers(fit, name, cls, part, by)[0]


def boxplot_with_outliers(fit: Fit, name: str, cls: int, part: str, by: Hashable) -> tuple[pd.DataFrame, np.ndarray]:
    """Return `functional_boxplot`, and the draws that cross its fences."""
    chosen = part_of(fit.estimate, part)
    design, term, classes = (
        chosen.design,
        one_function(find_function(chosen, name, "weight_function"), by),
        chosen.against(0)[0],
    )
    if "t" not in term.mesh():
        raise InputError(f"{name!r} is an image. Draw it with plot_map.")
    if cls not in classes:
        raise InputError(f"cls must be one of the classes {classes[0]} to {classes[-1]}, not {cls!r}.")
    points, span, draws = all_points(term.mesh()), design.span_of(term), chosen.best_draws(name, N_DRAWS)
    draws = draws[np.random.default_rng(0).permutation(len(draws))[:N_DRAWS], cls - classes[0]]
    curves = draws @ (term.functions(points) * design.gain[span]).T
    curves = curves[np.argsort(-band_depth(curves), kind="stable")]
    lower, upper = curves[: len(curves) // 2].min(axis=0), curves[: len(curves) // 2].max(axis=0)
    is_outlier = ((curves < lower - FENCE * (upper - lower)) | (curves > upper + FENCE * (upper - lower))).any(axis=1)
    table = {"t": points[:, 0], "median": curves[0], "box_lower": lower, "box_upper": upper}
    table |= {"whisker_lower": curves[~is_outlier].min(axis=0), "whisker_upper": curves[~is_outlier].max(axis=0)}
    return pd.DataFrame(table), curves[is_outlier]


def band_depth(curves: np.ndarray) -> np.ndarray:
    """Return the share of points, over all pairs of the curves, at which each lies between the pair."""
    n = len(curves)
    below, above = (pd.DataFrame(curves).rank(method="min", ascending=way).to_numpy() - 1 for way in (True, False))
    return 1 - (below * (below - 1) + above * (above - 1)).mean(axis=1) / (n * (n - 1))
