"""Where a network or a term of patterns looks."""

import numpy as np
import pandas as pd
import torch

from fmvi._utils.errors import InputError, look_up
from fmvi.data.data import Data, require_data
from fmvi.design.network import BATCH, NetworkTerm
from fmvi.design.patterns import PatternsTerm
from fmvi.linalg.dense import double
from fmvi.results.parts import Part

WIDTHS = np.geomspace(0.04, 0.5, 8)  # of a stretch, as shares of the points


def saliency(part: Part, name: str, data: Data, cls: int | None) -> np.ndarray:
    """Do the work of `Fit.saliency`."""
    require_data(data)
    part.require_outputs()
    terms: dict[str, NetworkTerm | PatternsTerm] = {**part.design.networks, **part.design.patterns}
    term, classes = look_up(terms, name, "curve with a network or patterns:"), part.role.classes.tolist()
    if (cls := classes[-1] if cls is None else cls) not in classes:
        raise InputError(f"cls is {cls!r}, but the classes that have a linear predictor are {classes}.")
    span = part.design.span_of(term)
    weights = part.estimate.posterior.mean(part.role)[classes.index(cls), span] * part.design.gain[span]
    if isinstance(term, PatternsTerm):
        return term.parts_by_time(data, weights)
    with torch.enable_grad():
        batches = [batch.requires_grad_() for batch in term.curves_of(data).split(BATCH)]
        outputs = [(term.module(batch).double() @ double(weights)).sum() for batch in batches]
        return torch.cat(torch.autograd.grad(outputs, batches)).double().numpy()


def pattern_table(part: Part, name: str, data: Data, cls: int | None) -> pd.DataFrame:
    """Do the work of `Fit.patterns`. A stretch has the largest sum of the total's sign, for the root of its width."""
    (grid,) = look_up(part.design.patterns, name, "curve with patterns:").domain.axes
    parts = saliency(part, name, data, cls)
    sums, total = np.pad(parts.cumsum(axis=1), [(0, 0), (1, 0)]), parts.sum(axis=1)
    best, (first, last) = np.full(len(parts), -np.inf), np.zeros((2, len(parts)), int)
    for width in np.unique(np.ceil(WIDTHS * len(grid)).astype(int)):
        scores = np.sign(total)[:, None] * (sums[:, width:] - sums[:, :-width]) / np.sqrt(width)
        is_better, start = scores.max(axis=1) > best, scores.argmax(axis=1)
        first, last = np.where(is_better, [start, start + width - 1], [first, last])
        best = np.maximum(best, scores.max(axis=1))
    rows = np.arange(len(parts))
    effect = sums[rows, last + 1] - sums[rows, first]
    table = pd.DataFrame({"row": rows, "t_from": grid[first], "t_to": grid[last], "effect": effect, "total": total})
    return table.sort_values("total", ascending=False, kind="stable", ignore_index=True)
