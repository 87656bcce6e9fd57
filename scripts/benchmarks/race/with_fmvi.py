"""fmvi's default steps, under Lightning as `fit` takes them.

No option is chosen for a race, but the default step sizes and growth of the batches were tuned on the two large ones.
"""

from dataclasses import replace
from typing import Any

import torch
from fmvi.guides.factorisation import point_estimate, prior_factors
from fmvi.guides.factors import Factors, GammaFactor, InverseGammaFactor, NormalFactor
from fmvi.trainers.mixture_module import MixtureModule
from fmvi.trainers.trainer import run_trainer

import fmvi
from fmvi._utils.workers import own_threads
from fmvi.design.projection import FLOAT32_FROM
from fmvi.inference.optimisation.restarts import Start
from fmvi.inference.options import Options
from fmvi.linalg.dense import double
from fmvi.linalg.quadrature import is_coarse, rule_for_elbo
from fmvi.model.assembly import Assembled, assemble
from race.watch import Watch
from race.work import Estimate, Work


def settings(work: Work) -> list[dict[str, Any]]:
    return [{}]


def run(work: Work, watch: Watch, seed: int) -> None:
    problem = prepared(work)
    first = start_of(work, problem)

    class Watched(MixtureModule):
        def find_start(self) -> Start:
            return Start(first, 0, [])

        def on_train_batch_end(self, *_: Any, **__: Any) -> None:
            super().on_train_batch_end()
            watch(lambda: estimate_of(self.factors()))

    watch.restart()
    with own_threads():
        module = Watched(problem, Options(seed))
        run_trainer(module, {})


_problems: dict[str, Assembled] = {}


def prepared(work: Work) -> Assembled:
    """Return the model with the race's own rows. A few of them are enough to set up its design."""
    if work.name not in _problems:
        model, few = fmvi.Mixture(work.family, prior="normal"), slice(0, 1000)
        plain = assemble(model, fmvi.Data(work.y))
        scalars = {f"x{k}": column for k, column in enumerate(work.x[few, 1:].T)}
        wide = assemble(model, fmvi.Data(work.y[few], scalars))
        n, width = work.x.shape
        rule, coarse = rule_for_elbo(wide.specification.n_gates, n, width), is_coarse(n, width)
        specification = replace(wide.specification, family=plain.specification.family, rule=rule, coarse=coarse)
        x = torch.from_numpy(work.x).to(torch.float32 if n * width >= FLOAT32_FROM else torch.float64)
        _problems[work.name] = wide._replace(specification=specification, rows=plain.rows.replace(x=x))
    return _problems[work.name]


def start_of(work: Work, problem: Assembled) -> Factors:
    """Return narrow factors about the common start."""
    q, values, beta = prior_factors(problem.specification), double(work.start.components), double(work.start.beta)
    n = double(float(len(work.y)))
    q["beta"] = point_estimate(q["beta"], beta)
    if work.family == "zimp":
        return q | {"rate": GammaFactor(n.expand(2), n / values)}
    variance = values[2] ** 2
    return q | {"mu": NormalFactor(values[:2], variance.expand(2) / n), "variance": InverseGammaFactor(n, n * variance)}


def estimate_of(q: Factors) -> Estimate:
    components = q["rate"].mean if "rate" in q else torch.cat([q["mu"].mean, q["variance"].mean.rsqrt()[None]])
    return Estimate(components.detach().numpy().copy(), q["beta"].mean.detach().numpy().copy())
