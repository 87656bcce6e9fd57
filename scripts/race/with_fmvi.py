"""fmvi's default steps, under Lightning as `fit` takes them. Nothing is tuned."""

from dataclasses import replace
from typing import Any

import torch

import fmvi
from fmvi.design.projection import FLOAT32_FROM
from fmvi.engines import Run
from fmvi.model.factors import Factors, GammaFactor, InverseGammaFactor, NormalFactor, double
from fmvi.model.quadrature import is_coarse, rule_for_bound
from fmvi.options import Options
from fmvi.team import ALONE
from fmvi.trainers.natural import NaturalModule
from fmvi.trainers.run import run as run_lightning
from fmvi.trainers.starts import FLAT_PRECISION, Start
from race.watch import Watch
from race.work import Estimate, Work


def settings(work: Work) -> list[dict[str, Any]]:
    return [{}]


def run(work: Work, watch: Watch, seed: int) -> None:
    prepared = _prepared(work)
    first = _start(work, prepared)

    class Watched(NaturalModule):
        def _find_start(self) -> Start:
            return Start(first, 0, [])

        def on_train_batch_end(self, *_: Any) -> None:
            watch(lambda: _estimate(self.optimizer.q))

    watch.restart()
    run_lightning(Watched(lambda _: prepared, Options(seed)), None, {})


_runs: dict[str, Run] = {}


def _prepared(work: Work) -> Run:
    """Return the model with the race's own rows. A few of them are enough to set up its design."""
    if work.name not in _runs:
        model, few = fmvi.Mixture(work.family, prior="normal"), slice(0, 1000)
        plain = model._build("svi", Options(), fmvi.Data(work.y), ALONE)
        scalars = {f"x{k}": column for k, column in enumerate(work.x[few, 1:].T)}
        wide = model._build("svi", Options(), fmvi.Data(work.y[few], scalars), ALONE)
        n, width = work.x.shape
        rule, coarse = rule_for_bound(wide.specification.n_gates, n, width), is_coarse(n, width)
        specification = replace(wide.specification, family=plain.specification.family, rule=rule, coarse=coarse)
        x = torch.from_numpy(work.x).to(torch.float32 if n * width >= FLOAT32_FROM else torch.float64)
        _runs[work.name] = replace(wide, specification=specification, rows=plain.rows._replace(x=x))
    return _runs[work.name]


def _start(work: Work, prepared: Run) -> Factors:
    """Return narrow factors about the common start."""
    q, values, beta = prepared.specification.prior_factors(), double(work.start.components), double(work.start.beta)
    n = double(float(len(work.y)))
    q["beta"] = q["beta"].independent(beta, torch.full_like(beta, FLAT_PRECISION))
    if work.family == "zimp":
        return q | {"rate": GammaFactor(n.expand(2), n / values)}
    variance = values[2] ** 2
    return q | {"mu": NormalFactor(values[:2], variance.expand(2) / n), "variance": InverseGammaFactor(n, n * variance)}


def _estimate(q: Factors) -> Estimate:
    components = q["rate"].mean if "rate" in q else torch.cat([q["mu"].mean, q["variance"].mean.rsqrt()[None]])
    return Estimate(components.detach().numpy().copy(), q["beta"].mean.detach().numpy().copy())
