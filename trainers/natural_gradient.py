"""Natural gradients as a torch optimiser."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from fmvi.guides import MeanFieldGuide
from fmvi.model.factors import Factors, moved_to
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.batches import Batches
from fmvi.trainers.bound import Evaluation

# A step is this many times the batch's share of the rows seen. More forgets the start sooner, and adds noise, which
# a larger sample can afford. So the gain grows with log n, between these sizes.
STEP_GAINS = {250_000: 2.5, 1_000_000: 5.0}
ROWS_A_SWEEP = 8192  # the dearer a pass, the more it pays to settle the prior's scales between passes
MAX_SWEEPS = 12


class NaturalGradient(torch.optim.Optimizer):
    """Moves a guide's factors by natural gradients of the ELBO, which it computes in closed form.

    A minibatch gives a stochastic step, whose size falls as rows are seen, and which reads nothing back from the
    device. The whole sample gives a step of `Ascent`, which can tell when it has converged.

    Args:
        tolerance: nats of the bound that may be left to gain.
        rows_seen: how many rows the guide's present value has learned from.
        dtype: of all matrix products. The default is the rows' own, unless the columns are too collinear for it.

    Attributes:
        q: the present factors. `guide.set_factors` writes them to the guide.
        last: the evaluation that the last step set out from.
    """

    def __init__(
        self,
        guide: MeanFieldGuide,
        batches: Batches,
        tolerance: float,
        rows_seen: int = 0,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(guide.parameters(), {"lr": 1.0})
        self.batches, self.dtype = batches, dtype
        self.specification = guide.specification.to(next(guide.parameters()).device)
        self.rows_seen: float = rows_seen
        self.ascent = Ascent(tolerance, min(1 + batches.n_rows // ROWS_A_SWEEP, MAX_SWEEPS))
        self.last: Evaluation | None = None
        with torch.no_grad():
            self.q: Factors = guide.factors()
        self._minibatch_dtype = dtype or self.q["beta"].product_dtype(batches.rows.x)
        self._start: Factors | None = self.q
        self._start_saw = rows_seen
        self._gain = float(np.interp(np.log(batches.n_rows), np.log([*STEP_GAINS]), [*STEP_GAINS.values()]))

    @property
    def best(self) -> Factors:
        """The best factors known. `q` may be a proposal that is yet to be checked."""
        return self.q if self.ascent.best is None else self.ascent.best.q

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None, *, rows: Any) -> None:  # type: ignore[override]
        """Take one step on a minibatch, or on the whole sample."""
        if closure is not None:
            closure()
        if (share := self.batches.share_of(rows)) < 1:
            self.last = Evaluation.at(
                self.specification, self.q, rows, self._minibatch_dtype, self.specification.coarse
            )
            self.rows_seen += share * self.batches.n_rows
            size = min(1.0, self._gain * share * self.batches.n_rows / self.rows_seen)
            self.q = self.last.natural_step(size)
        else:
            # Half precision would drown the small gains that the line search compares.
            with torch.autocast(self.specification.device.type, enabled=False):
                self.last = self._better_than_start(self._on_all(self.q))
                self.q = self.ascent.advance(self.last)
            size = self.ascent.step_size
        self.param_groups[0]["lr"] = size

    def progress(self) -> dict[str, Any]:
        """Return all that `resume` needs. Later steps do not change it."""
        own = {"q": self.q, "start": self._start, "start_saw": self._start_saw, "rows_seen": self.rows_seen}
        return own | {"ascent": self.ascent.progress()}

    @torch.no_grad()
    def resume(self, progress: dict[str, Any]) -> None:
        """Go on from where `progress` was called."""
        device = self.specification.device
        self.q, self.rows_seen = moved_to(progress["q"], device), progress["rows_seen"]
        self._start, self._start_saw = progress["start"] and moved_to(progress["start"], device), progress["start_saw"]
        self.ascent.resume(progress["ascent"], lambda q: self._on_all(moved_to(q, device)), device)

    def _on_all(self, q: Factors) -> Evaluation:
        return Evaluation.at(self.specification, q, self.batches.rows, self.dtype)

    def _better_than_start(self, latest: Evaluation) -> Evaluation:
        """Small minibatches can diverge, or wander off from a start that had already seen every row."""
        start, self._start = self._start, None
        has_moved = start is not None and self.rows_seen > self._start_saw
        if start is not None and has_moved and (self._start_saw >= self.batches.n_rows or not latest.is_finite):
            at_start = self._on_all(start)
            if not (latest.is_finite and latest.elbo >= at_start.elbo):
                return at_start
        return latest
