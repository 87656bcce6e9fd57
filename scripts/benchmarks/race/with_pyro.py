"""Stock Pyro: an autoguide and Adam. The class is summed out by hand, which is faster than enumerating it."""

from functools import partial
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide

from race.grid import DECAY, INITIAL_SD, grid
from race.watch import Watch, looks
from race.work import Estimate, Work


def settings(work: Work) -> list[dict[str, Any]]:
    return grid(len(work.y))


def run(work: Work, watch: Watch, seed: int, steps: int, guide: str, batch: int, rate: float) -> None:
    pyro.enable_validation(False)
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    x, y, n = torch.from_numpy(work.x), torch.from_numpy(work.y).float(), len(work.y)
    first, prior_sd = torch.tensor(work.start.components).float(), torch.from_numpy(work.prior_sd)
    start = {"shift": torch.zeros(len(first)), "beta": torch.tensor(work.start.beta).float()}

    def components(shift: torch.Tensor) -> torch.Tensor:
        """Each is measured from the start in a natural unit, so that one rate suits all."""
        positive = first * shift.exp()
        return torch.cat([first[:2] + first[2] * shift[:2], positive[2:]]) if work.family == "normal" else positive

    def model(x: torch.Tensor, y: torch.Tensor) -> None:
        values = components(pyro.sample("shift", dist.Normal(start["shift"], 10.0).to_event(1)))[:, None]
        beta = pyro.sample("beta", dist.Normal(0 * start["beta"], prior_sd).to_event(2))
        gate = torch.nn.functional.pad(beta @ x.T, (0, 0, 1, 0)).log_softmax(0)
        if work.family == "normal":
            density = dist.Normal(values[:2], values[2]).log_prob(y)
        else:
            density = torch.cat([torch.where(y == 0, 0.0, -1e30)[None], dist.Poisson(values).log_prob(y)])
        pyro.factor("y", (gate + density).logsumexp(0).sum() * n / batch)

    def estimate(fitted: Any) -> Estimate:
        median = {name: value.detach() for name, value in fitted.median().items()}
        return Estimate(components(median["shift"]).numpy(), median["beta"].numpy().copy())

    offsets, wanted = np.random.default_rng(seed).permutation(n // batch) * batch, set(looks(steps))
    watch.restart()
    options = {} if guide == "AutoDelta" else {"init_scale": INITIAL_SD}
    fitted = getattr(autoguide, guide)(model, init_loc_fn=autoguide.init_to_value(values=start), **options)
    adam = pyro.optim.ClippedAdam({"lr": rate, "lrd": DECAY ** (1 / steps), "clip_norm": float("inf")})
    svi = SVI(model, fitted, adam, Trace_ELBO())
    for step in range(1, steps + 1):
        rows = slice(offsets[step % len(offsets)], offsets[step % len(offsets)] + batch)
        svi.step(x[rows], y[rows])
        if step in wanted:
            watch(partial(estimate, fitted))
