"""Which covariates matter: how much each one moves the linear predictors between subjects."""

import numpy as np
import pandas as pd
from scipy import special

from fmvi.design.spreads import Spreads, covariate_columns
from fmvi.inference.evidence.score_tests import holm
from fmvi.posteriors.marginals import check_level
from fmvi.results.parts import Part

N_DRAWS = 4000  # which give the end of a 95% interval to 0.04 sd
FEWEST_DRAWS, DRAWN_VALUES = 128, 1 << 22  # the effect of thousands of levels hardly varies from draw to draw
NEXT_TO_NONE = 0.2  # of a negligible effect: an idle covariate's interval must reach down to it
HEADINGS = ["kind", "effect", "lower", "upper", "tail", "verdict", "p_value", "p_alone"]


def importance_table(part: Part, spreads: Spreads, level: float) -> pd.DataFrame:
    """Do the work of `Fit.importance`."""
    check_level(level)
    part.require_outputs()
    comparisons, alpha = part.role.comparisons, 1 - level
    evidence, curves, rows, is_idle = part.evidence, part.design.curves, {}, []
    for name, span in covariate_columns(part.design).items():
        if (draws := part.function_draws(name)) is None:
            draws = part.draws(int(np.clip(DRAWN_VALUES // (span.stop - span.start + 1), FEWEST_DRAWS, N_DRAWS)), span)
        variances, axes = (spreads[name], None) if spreads[name].ndim == 1 else np.linalg.eigh(spreads[name])
        # In these coordinates, a draw's length is the sd between subjects of the covariate's contribution.
        whitened = comparisons @ (draws if axes is None else draws @ axes) * np.sqrt(variances.clip(min=0))
        whitened = whitened.reshape(len(draws), -1)
        lower, effect, upper = np.quantile(np.linalg.norm(whitened, axis=1), [alpha / 2, 0.5, 1 - alpha / 2])
        rows[name] = [
            "curve" if name in part.design.domains else "scalar",
            effect,
            lower,
            upper,
            _tail_beyond_zero(whitened),
        ]
        negligible = evidence[name].negligible if name in evidence else part.role.negligible
        if name in evidence and (chance := evidence[name].chance_of_effect) is not None:
            is_ruled_out = chance < alpha
        else:
            sizes = part.estimate.record.class_sizes
            is_ruled_out = part.role.has_reference and _least_visible(variances, sizes, level) < negligible
        has_details = name in curves and curves[name].integral.fineness is not None
        is_idle.append(is_ruled_out and not has_details and upper < negligible and lower < NEXT_TO_NONE * negligible)

    table = pd.DataFrame([*rows.values()], index=[*rows], columns=HEADINGS[:5])
    for heading in ("p_value", "p_alone"):
        # A fit that was saved with no score tests has only its tails to go by.
        tested = [getattr(found.verdict, heading) for found in evidence.values()]
        table[heading] = tested if evidence else holm(table["tail"].to_numpy(dtype=float))
    is_active = (table["p_value"] < alpha).to_numpy()
    table["verdict"] = np.where(is_active, "active", np.where(is_idle, "idle", "unclear"))
    table.loc[[name for name, found in evidence.items() if found.verdict.withheld], "verdict"] = "untested"
    table.loc[part.design.untested, ["tail", "p_value", "p_alone", "verdict"]] = np.nan, np.nan, np.nan, "untested"
    return table.iloc[np.lexsort([-table["effect"].to_numpy(dtype=float), ~is_active])][HEADINGS]


def _least_visible(variances: np.ndarray, class_sizes: np.ndarray, level: float) -> float:
    """Return about the least effect that a chi-squared test could find between the two smallest classes.

    Below it, a narrow interval comes from the prior, which a mean field follows too confidently.
    """
    if not variances.any():
        return 0.0
    dimensions, z = variances.sum() ** 2 / np.square(variances).sum(), special.ndtri((1 + level) / 2)
    return float(np.sqrt((z**2 + z * np.sqrt(2 * dimensions)) * np.sum(1 / np.sort(class_sizes)[:2].clip(min=1e-9))))


def _tail_beyond_zero(draws: np.ndarray) -> float:
    """Return the share of draws, (S, k), that lie further from their centre than zero does.

    Only those on zero's side count, since nearly separable data give a long tail the other way.
    """
    mean = draws.mean(axis=0)
    if not mean.any():
        return 1.0
    along = draws @ mean / (mean @ mean)
    centre, facing = mean * np.median(along), along <= np.median(along)
    return float(np.mean(np.linalg.norm(draws[facing] - centre, axis=1) >= np.linalg.norm(centre)))
