"""Natural gradients as a torch optimiser."""

from collections.abc import Callable
from typing import Any

import torch

from fmvi.guides import MeanFieldGuide
from fmvi.model.factors import Factors
from fmvi.model.rows import Rows
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.bound import Evaluation

STEP_GAIN = 2.5  # a step is this many times the batch's share of the rows seen: above 1, the start is forgotten
ROWS_A_SWEEP = 8192  # the dearer a pass, the more it pays to settle the prior's scales between passes
MAX_SWEEPS = 12


class NaturalGradient(torch.optim.Optimizer):
    """Moves a guide by natural gradients of the ELBO, which it computes in closed form.

    A minibatch gives a stochastic step, whose size falls as rows are seen. The whole sample gives a step of
    `Ascent`, which can tell when it has converged.

    Args:
        tolerance: nats of the bound that may be left to gain.
        rows_seen: how many rows the guide's present value has learned from.

    Attributes:
        last: the evaluation that the last step set out from.
    """

    def __init__(self, guide: MeanFieldGuide, tolerance: float, rows_seen: int = 0) -> None:
        super().__init__(guide.parameters(), {"lr": 1.0})
        self.guide = guide
        self.rows_seen = rows_seen
        self.ascent = Ascent(tolerance)
        self.last: Evaluation | None = None
        self.specification = guide.specification.to(next(guide.parameters()).device)
        with torch.no_grad():
            self.q: Factors = guide.factors()
        self._start: Factors | None = self.q
        self._start_saw = rows_seen

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None, *, rows: Rows) -> None:  # type: ignore[override]
        """Take one step on a minibatch, or on the whole sample."""
        if closure is not None:
            closure()
        self.last = Evaluation.at(self.specification, self.q, rows)
        if len(rows) < rows.n_total:
            self.rows_seen += len(rows)
            size = min(1.0, STEP_GAIN * len(rows) / self.rows_seen)
            self.q = self.last.natural_step(size)
        else:
            self._return_to_start_if_better(rows)
            self.ascent.sweeps = min(1 + len(rows) // ROWS_A_SWEEP, MAX_SWEEPS)
            self.q = self.ascent.advance(self.last)
            size = self.ascent.step_size
        self.param_groups[0]["lr"] = size
        self.guide.set_factors(self.q)

    def _return_to_start_if_better(self, rows: Rows) -> None:
        """Small minibatches can diverge, or wander off from a start that had already seen every row."""
        assert self.last is not None
        start, self._start = self._start, None
        if start is not None and start is not self.q and (self._start_saw >= len(rows) or not self.last.is_finite):
            at_start = Evaluation.at(self.specification, start, rows)
            if not (self.last.is_finite and self.last.elbo >= at_start.elbo):
                self.last = at_start
