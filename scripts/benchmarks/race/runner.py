"""One tool on one work, in a process of its own: python -m race.runner REQUEST, which prints JSON."""

import json
import math
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from race.grid import STEPS
from race.watch import GAPS, Finished, Watch, first_arrival, peak_megabytes
from race.work import Work

REPEATED_UNDER = 30.0  # seconds. A slower tool runs once.
FINALISTS = 2


class Trial(NamedTuple):
    """When a setting came within each gap, and where it ended."""

    times: list[float]
    last_gap: float
    setting: dict[str, Any]


def once(tool: Any, work: Work, setting: dict[str, Any], seed: int, budget: float) -> Watch:
    """Run until the tool stops, or is stopped."""
    watch = Watch(work, budget)
    with suppress(Finished):
        tool.run(work, watch, seed, **setting)
    return watch


def search(tool: Any, work: Work, budget: float) -> list[dict[str, Any]]:
    """Return the few quickest settings to each gap, or else those that ended nearest. None may outrun the leader."""
    settings, results = tool.settings(work), list[Trial]()
    if len(settings) < 2:
        return settings
    for steps, count in STEPS.items():
        trials: list[Trial] = []
        for setting in (setting | {"steps": steps} for setting in settings[:count]):
            if hasattr(tool, "warm_up"):
                tool.warm_up(work, **setting)
            watch = once(tool, work, setting, 0, min([budget, *(1.2 * trial.times[-1] for trial in results + trials)]))
            with threadpool_limits(1, "blas"):
                trials.append(Trial([*map(watch.arrival, GAPS)], watch.gap_at(len(watch.times) - 1), setting))
        results += trials
        settings = [trial.setting for trial in sorted(trials, key=lambda trial: trial.last_gap)]
    # The leader to the smaller gap goes first, and gives the cold time.
    ranked = (sorted(results, key=lambda trial: (trial.times[k], trial.last_gap)) for k in reversed(range(len(GAPS))))
    return [*{str(trial.setting): trial.setting for trials in ranked for trial in trials[:FINALISTS]}.values()]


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
