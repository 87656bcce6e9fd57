"""StepMix's EM, with its Newton step for the gate, taken one iteration at a time. It has no Poisson family."""

from typing import Any

import numpy as np
from stepmix.stepmix import StepMix

from race.watch import Watch
from race.work import Estimate, Work

MOST_ITERATIONS = 1000


def settings(work: Work) -> list[dict[str, Any]]:
    return [{}] if work.family == "normal" else []


def run(work: Work, watch: Watch, seed: int) -> None:
    x, y, r = work.x[:, 1:].astype(float), work.y[:, None], work.start_responsibilities()
    model = StepMix(
        2, measurement="covariate", structural="gaussian_tied", max_iter=1, progress_bar=0, random_state=seed
    )
    model.fit(x[:100], y[:100])  # only to make its parts
    model._mm.parameters["beta"] = np.vstack([0 * work.start.beta, work.start.beta])

    def estimate() -> Estimate:
        beta, own = model._mm.parameters["beta"], model._sm.get_parameters()
        return Estimate(np.append(own["means"], np.sqrt(own["covariances"])), beta[1:] - beta[:1])

    watch.restart()
    for _ in range(MOST_ITERATIONS):
        model._m_step(x, r, y)
        watch(estimate)
        r = np.exp(model._e_step(x, y)[1])
