"""What the modules that train a mixture share: each process sets up its own shard, and they conclude together."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from fmvi.engines import Run
from fmvi.errors import InputError
from fmvi.model.factors import Factors, moved_to
from fmvi.model.ordering import is_ordered, put_in_order
from fmvi.model.rows import Rows
from fmvi.options import Options
from fmvi.results.fit import Fit
from fmvi.results.outcome import Outcome
from fmvi.team import Team
from fmvi.trainers.ascent import Ascent
from fmvi.trainers.bound import Evaluation
from fmvi.trainers.distributed import team_of
from fmvi.trainers.module import ElboModule
from fmvi.trainers.starts import Start, find_start

FIT_FILE, FAULT_FILE = "fit.fmvi", "fault.txt"


class MixtureModule(ElboModule):
    """Trains the mixture of the `Run` that `build` makes for a team.

    Attributes:
        result: under DDP, the fit.
        outbox: a folder where processes that Lightning has spawned leave the fit, or bad input's message.
    """

    shares_work = True
    run: Run
    start: Start

    def __init__(self, build: Callable[[Team], Run], options: Options) -> None:
        super().__init__()
        self.build, self.options = build, options
        self.result: Fit | None = None
        self.outbox: Path | None = None
        self._caller = os.getpid()

    def setup(self, stage: str) -> None:
        try:
            self.run = self.build(team_of(self.trainer))
            self.prepare()
        except InputError as error:
            if self.outbox is not None and os.getpid() != self._caller:
                fault = self.outbox / f"{self.global_rank}"
                fault.write_text(str(error), encoding="utf-8")
                fault.replace(self.outbox / FAULT_FILE)
            raise

    def on_fit_end(self) -> None:
        if self.trainer.world_size > 1 or os.getpid() != self._caller:
            self.result = self.run.conclude(self.outcome())
            if self.outbox is not None and os.getpid() != self._caller and self.trainer.is_global_zero:
                self.result.save(self.outbox / FIT_FILE)

    def prepare(self) -> None:
        """Make the guide and the batches."""
        raise NotImplementedError

    def outcome(self, interrupted: bool = False) -> Outcome:
        """Check what training reached on the whole sample."""
        raise NotImplementedError

    def factors(self) -> Factors:
        """Return the best factors known."""
        raise NotImplementedError

    def evaluation(self, batch: Rows) -> Evaluation:
        """Return the paper's bound on the batch just used."""
        raise NotImplementedError

    def snapshot(self) -> Fit:
        """Return a plain mean-field fit of the best factors known."""
        return self.run.snapshot(moved_to(self.factors(), "cpu"))

    def _find_start(self) -> Start:
        rng = np.random.default_rng(self.options.seed)
        return find_start(self.run.specification, self.run.rows, self.options.restarts, rng)

    @torch.no_grad()
    def _checked(self, ascent: Ascent, q: Factors) -> Outcome:
        """Return the best whole-sample evaluation, with its classes in order."""
        specification, rows, best = self.run.specification.to(q["beta"].mean.device), self.run.rows, ascent.best
        if not ascent.finished:
            latest = Evaluation.at(specification, q, rows)
            ascent.advance(latest)
            best = ascent.best or latest
        assert best is not None
        converged = ascent.converged
        if not is_ordered(specification, best.q):
            unordered, best = best, Evaluation.at(specification, put_in_order(specification, best.q), rows)
            converged = converged and best.elbo > unordered.elbo - ascent.tolerance
        sizes = best.statistics.class_sizes.cpu().numpy()
        return Outcome(moved_to(best.q, "cpu"), best.elbo, converged, self.history_table(), sizes, self.start.rivals)
