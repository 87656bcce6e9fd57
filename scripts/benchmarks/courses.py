"""Race courses against NumPyro and categorical outcomes against StepMix, and fit a million subjects from a stream.

In a race, each side starts from its own guesses, again and again, until it is within 0.001 nat a subject, or 4 nats, of
the best log likelihood that either found. The peers' compilation and their choice of a learning rate are not counted,
and nor is fmvi's making of its rows. Its whole default fit, with all its restarts and intervals, is timed too.
The races need `scripts/install benchmark`.
"""

import argparse
import resource
import statistics
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

import fmvi
from fmvi.inference.optimisation.initialisation import factors_for_classes, initial_classes
from fmvi.inference.optimisation.restarts import ON_SUBSAMPLE, SUBSAMPLE_ROWS
from fmvi.inference.optimisation.run import Run
from fmvi.inference.optimisation.subsample import subsample_of
from fmvi.model.assembly import assemble
from fmvi.posteriors.sampled import log_terms

GAP, NATS = 0.001, 4.0  # a subject, and in all. A prior costs a few nats in the sample.
N_STARTS = 8
BATCH_SUBJECTS = 20_000
COURSES = fmvi.Mixture("normal", 3, regress=["t", "t2"], random=["intercept"])

Trace = list[tuple[float, float]]  # seconds, and the mean log likelihood by then


def courses(n: int, visits: int, seed: int = 0) -> fmvi.Data:
    """Return people who stay ill, recover steadily or recover fast."""
    rng, person = np.random.default_rng(seed), np.arange(n).repeat(visits)
    age, t = rng.normal(size=n), rng.random(n * visits)
    classes = (np.outer(age, [0, 0.5, 1]) + rng.gumbel(size=(n, 3))).argmax(axis=1)[person]
    y = rng.normal(np.choose(classes, [12 * (t - 2) * t, -8 * t, 0 * t]) + rng.normal(0, 2, n)[person], 1.5)
    return fmvi.Data(y, {"t": t, "t2": t**2, "age": age[person]}, subjects=person + seed * n)


def answers(n: int, items: int = 12) -> np.ndarray:
    """Return four classes' answers to items of three levels."""
    rng = np.random.default_rng(0)
    p = rng.dirichlet(np.full(3, 1.5), (4, items))[rng.choice(4, n, p=[0.4, 0.3, 0.2, 0.1])]
    return (p.cumsum(axis=2) < rng.random((n, items, 1))).sum(axis=2)


@torch.no_grad()
def ours(model: fmvi.Mixture, data: fmvi.Data) -> tuple[list[Trace], float]:
    """Return a trace for each start, which as in a fit begins on a subsample. Then the seconds of a whole fit."""
    (_, _, specification, rows), traces, rng = assemble(model, data), [], np.random.default_rng(0)
    began, sample = time.perf_counter(), subsample_of(rows, SUBSAMPLE_ROWS[0])
    starts = initial_classes(specification, sample, N_STARTS, rng)
    share = (time.perf_counter() - began) / len(starts)
    for start in starts:
        began = time.perf_counter()
        origin = factors_for_classes(specification, sample, start)
        spent, trace = share + time.perf_counter() - began, Trace()
        for own in [sample, rows] if len(sample) < len(rows) else [rows]:
            began, run = time.perf_counter(), Run.at(specification, own, origin, ON_SUBSAMPLE.tolerance)
            while not run.finished:
                run.step()
                spent, origin = spent + time.perf_counter() - began, run.best.q
                values = {site: factor.typical_value()[None].numpy() for site, factor in origin.items()}
                terms = torch.cat([*log_terms(specification.family, specification.link, values, rows)], dim=2)
                trace.append((spent, float(terms.logsumexp(0).mean())))
                began = time.perf_counter()
        traces.append(trace)
    return traces, statistics.median(timeit.repeat(partial(model.fit, data), number=1, repeat=3))


def seconds_to(traces: list[Trace], goal: float) -> float:
    """Return all the starts' time until each arrived or ended, over the number that arrived."""
    arrivals = [next((when for when, value in trace if value >= goal), None) for trace in traces]
    spent = sum(trace[-1][0] if when is None else when for trace, when in zip(traces, arrivals, strict=True))
    return spent / count if (count := sum(when is not None for when in arrivals)) else np.inf


def verdict(name: str, n: int, own: tuple[list[Trace], float], peers: list[list[Trace]]) -> None:
    goal = max(value for traces in (own[0], *peers) for trace in traces for _, value in trace) - max(GAP, NATS / n)
    mine, theirs = seconds_to(own[0], goal), min(seconds_to(traces, goal) for traces in peers)
    print(
        f"{name}, {n:,} subjects: fmvi {mine:.3g} s, the peer {theirs:.3g} s. The whole fit {own[1]:.3g} s", flush=True
    )


def race_courses(n: int, visits: int = 6) -> None:
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist
    from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value

    data = courses(n, visits)
    y, t, age = (np.asarray(own).reshape(n, visits) for own in (data.y, data.scalars["t"], data.scalars["age"]))
    plain, gate = np.stack([t**0, t, t**2], axis=-1), np.column_stack([np.ones(n), age[:, 0]])
    whiten = np.linalg.inv(np.linalg.cholesky(np.einsum("ntj,ntk->jk", plain, plain) / y.size)).T * y.std()

    def log_likelihood(slopes: Any, log_sds: Any, beta: Any, columns: Any) -> Any:
        residuals, (noise, level) = y - jnp.einsum("ntj,kj->knt", columns, slopes), jnp.exp(2 * log_sds)
        squares = (residuals**2).sum(-1) - level / (noise + visits * level) * residuals.sum(-1) ** 2
        density = -(visits * jnp.log(2 * jnp.pi * noise) + jnp.log1p(visits * level / noise) + squares / noise) / 2
        return jax.nn.logsumexp(density + jax.nn.log_softmax(jnp.pad(beta @ gate.T, ((1, 0), (0, 0))), axis=0), axis=0)

    shapes, white = {"slopes": (3, 3), "log_sds": (2,), "beta": (2, 2)}, plain @ whiten

    def model() -> None:
        sites = (
            numpyro.sample(name, dist.Normal(jnp.zeros(shape), 10.0).to_event(len(shape)))
            for name, shape in shapes.items()
        )
        numpyro.factor("y", log_likelihood(next(sites), next(sites), next(sites), white).sum())

    def peer(rate: float) -> Iterator[Trace]:
        advance = None
        for rng in map(np.random.default_rng, range(N_STARTS)):
            start = {"slopes": np.linalg.lstsq(white.reshape(-1, 3), y.ravel())[0] + rng.normal(0, 0.2, (3, 3))}
            start |= {"log_sds": np.full(2, np.log(y.std() / 2)), "beta": np.zeros((2, 2))}
            guide = autoguide.AutoDelta(model, init_loc_fn=init_to_value(values=jax.tree.map(jnp.asarray, start)))
            state = (svi := SVI(model, guide, numpyro.optim.Adam(rate), Trace_ELBO())).init(jax.random.PRNGKey(0))
            advance = advance or jax.jit(partial(jax.lax.fori_loop, 0, 10, lambda _, own, svi=svi: svi.update(own)[0]))
            jax.block_until_ready(advance(advance(state)))
            spent, trace = 0.0, Trace()
            for _ in range(40):
                began, state = time.perf_counter(), jax.block_until_ready(advance(state))
                spent, values = spent + time.perf_counter() - began, guide.median(svi.get_params(state))
                trace.append(
                    (spent, float(log_likelihood(values["slopes"], values["log_sds"], values["beta"], white).mean()))
                )
            yield trace

    verdict("Courses against NumPyro", n, ours(COURSES, data), [[*peer(rate)] for rate in (0.03, 0.1, 0.3)])


def race_answers(n: int) -> None:
    from stepmix.stepmix import StepMix

    y = answers(n)

    def peer(seed: int) -> Trace:
        # EM is the same from the same seed, so its time to each depth is that of a fit which stops there.
        trace = Trace()
        for steps in (3, 6, 10, 15, 20, 30, 45, 70, 110, 160):
            model = StepMix(4, measurement="categorical", max_iter=steps, random_state=seed, progress_bar=0)
            began, _ = time.perf_counter(), model.fit(y)
            trace.append((time.perf_counter() - began, model.score(y)))
        return trace

    verdict(
        "Answers against StepMix",
        n,
        ours(fmvi.Mixture("categorical", 4), fmvi.Data(pd.DataFrame(y))),
        [[*map(peer, range(N_STARTS))]],
    )


def streamed(n: int, visits: int) -> float:
    """Return the seconds of a fit from a stream, which generates its data at each reading."""
    size = min(n, BATCH_SUBJECTS * 10 // visits)
    began = time.perf_counter()
    fit = COURSES.fit(
        fmvi.Stream(lambda: (courses(size, visits, seed) for seed in range(n // size)), n * visits), "svi"
    )
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(
        f"{n:,} subjects of {visits} visits: {seconds:.1f} s, {peak:.2f} GB at most so far, converged {fit.converged}",
        flush=True,
    )
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["races", "million", "visits"])
    work = parser.parse_args().work
    warnings.simplefilter("ignore")
    for size in (500, 20_000) if work == "races" else ():
        race_courses(size)
        race_answers(size)
    if work == "million":
        streamed(1_000_000, 10)
    if work == "visits":
        few, many = (statistics.median(streamed(40_000, visits) for _ in range(3)) for visits in (10, 100))
        print(f"Ten times the visits take {many / few:.1f} times as long")
