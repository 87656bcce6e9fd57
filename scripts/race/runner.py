"""One tool on one work, in a process of its own: python -m race.runner REQUEST, which prints JSON."""

import json
import math
import sys
import time
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from race.watch import GAPS, Finished, Watch, first_arrival, peak_megabytes
from race.work import Work

REPEATED_UNDER = 30.0  # seconds. A slower tool runs once.
FINALISTS = 3


def once(tool: Any, work: Work, setting: dict[str, Any], seed: int, budget: float) -> Watch:
    """Run until the tool stops, or is stopped."""
    watch = Watch(work, budget)
    with suppress(Finished):
        tool.run(work, watch, seed, **setting)
    return watch


def search(tool: Any, work: Work, budget: float) -> list[dict[str, Any]]:
    """Return the few quickest settings to each gap, or else those that ended nearest. None may outrun the leaders."""
    settings, results, began = tool.settings(work), list[tuple[Any, ...]](), time.perf_counter()
    if len(settings) < 2:
        return settings
    for setting in settings:
        if time.perf_counter() - began > 2 * budget:
            print(f"  the search ran out of time at {setting}", file=sys.stderr)
            break
        if hasattr(tool, "warm_up"):
            tool.warm_up(work, **setting)
        watch = once(tool, work, setting, 0, min([budget, *(1.2 * result[1][-1] for result in results)]))
        with threadpool_limits(1, "blas"):
            results.append((setting, [watch.arrival(gap) for gap in GAPS], watch.gap_at(len(watch.times) - 1)))
    best = [r[0] for k in range(len(GAPS)) for r in sorted(results, key=lambda r: (r[1][k], r[2]))[:FINALISTS]]
    # The leader to the smaller gap goes first, and gives the cold time.
    return [setting for k, setting in enumerate(best[FINALISTS:] + best) if setting not in (best[FINALISTS:] + best)[:k]]


def measure(tool: Any, work: Work, request: dict[str, Any]) -> dict[str, Any]:
    """Return the cold run's figures, and the traces of the warm ones for each setting."""
    first = once(tool, work, request["settings"][0], 0, request["budget"])
    peak, trace = first.peak or peak_megabytes(), first.trace()
    cold = [first.began_at - request["spawned"] + first_arrival(trace, gap) for gap in GAPS]
    traces = [[trace]]
    if min(first_arrival(trace, GAPS[-1]), trace[-1][0] if trace else math.inf) < REPEATED_UNDER:
        traces = []
        for setting in request["settings"]:
            if hasattr(tool, "warm_up"):
                tool.warm_up(work, **setting)
            watches = [once(tool, work, setting, seed + 1, request["budget"]) for seed in range(request["repeats"])]
            with threadpool_limits(1, "blas"):
                traces.append([watch.trace() for watch in watches])
    return {"cold": cold, "peak": peak, "traces": traces}


def main() -> None:
    warnings.simplefilter("ignore")
    request = json.loads(sys.argv[1])
    tool, work = import_module(f"race.with_{request['tool']}"), Work.load(Path(request["work"]))
    print(json.dumps(measure(tool, work, request) if "settings" in request else search(tool, work, request["budget"])))


if __name__ == "__main__":
    main()
