"""A clock that stops while a tool's estimate is looked at."""

import math
import time
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from pathlib import Path

from race.work import Estimate, Work

GAPS = (1e-3, 1e-4)  # nats a subject
SLOW_STEP = 0.25  # seconds. After one, the estimate is scored at once, so that a slow tool can stop.


class Finished(Exception):
    """Ends a run that has arrived, or has used up its time."""


class Watch:
    """Keeps a run's estimates with their times. They are scored afterwards, so as not to disturb its caches."""

    def __init__(self, work: Work, budget: float) -> None:
        self.budget, self.times, self.peak = budget, list[float](), 0.0
        self._estimates: list[Estimate | float] = []
        self.gap_at = cache(lambda k: entry if isinstance(entry := self._estimates[k], float) else work.gap(entry))
        self.restart()

    def restart(self) -> None:
        """Set the clock to zero, once a tool has its data in its own form."""
        self.began, self.began_at = time.perf_counter(), time.time()

    def __call__(self, look: Callable[[], Estimate | float]) -> None:
        """Note an estimate, or the gap of a tool that reports its own log-likelihood."""
        now = time.perf_counter()
        last, seconds = self.times[-1] if self.times else 0.0, now - self.began
        self.times.append(seconds)
        self._estimates.append(look())
        if seconds > self.budget or (seconds - last > SLOW_STEP and self.gap_at(len(self.times) - 1) <= GAPS[-1]):
            raise Finished
        self.began += time.perf_counter() - now

    def trace(self) -> list[tuple[float, float]]:
        """Return each estimate's time and gap."""
        return [(seconds, self.gap_at(k)) for k, seconds in enumerate(self.times)]

    def arrival(self, gap: float) -> float:
        """Return about when the run came within a gap, by bisection, or infinity."""
        k = bisect_left(range(len(self.times)), True, key=lambda k: self.gap_at(k) <= gap)
        return self.times[k] if k < len(self.times) else math.inf


def first_arrival(trace: list[tuple[float, float]], gap: float) -> float:
    """Return when a run first came within a gap, or infinity."""
    return next((seconds for seconds, reached in trace if reached <= gap), math.inf)


def looks(steps: int) -> list[int]:
    """Return the steps after which to look: each about a seventh later than the last."""
    return sorted({min(math.ceil(4 * 1.15**k), steps) for k in range(80)})


def peak_megabytes(pid: int | str = "self") -> float:
    """Return the most memory that a process has held, where Linux tells."""
    status = Path(f"/proc/{pid}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), math.nan)
