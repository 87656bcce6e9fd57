"""Make the three works, each with its start, its optimum and its floor."""

import statistics
import time

import numpy as np
from scipy import linalg, optimize, special

import fmvi
from fmvi.linalg.indexed import dense_part
from race.work import Estimate, Work, log_sum


def sample_of(name: str) -> tuple[fmvi.Data, str, int]:
    """Return a work's subjects, its family, and the B-splines for each curve."""
    if name == "flights":
        return fmvi.examples.flights(fill_gaps=True).train, "normal", 8
    if name == "zimp":
        return fmvi.simulate.herd(1_000_000).data, "zimp", 8
    return fmvi.simulate.study2().data, "normal", 13


def prepare(name: str) -> tuple[Work, float]:
    """Return the work, and the seconds of its floor."""
    data, family, n_basis = sample_of(name)
    model = fmvi.Mixture(family, prior="normal", terms=dict.fromkeys(data.curves, fmvi.Linear(n_basis)))
    problem, order = model.prepare(data), np.random.default_rng(0).permutation(len(data))
    x, y = dense_part(problem.rows.x).numpy().astype(np.float32)[order], np.asarray(data.y)[order]
    # The start is a rough cut of y, with no covariate in the gate.
    rough = {site: factor.typical_value().detach().numpy() for site, factor in problem.guide().factors().items()}
    components = np.append(rough["mu"], np.sqrt(rough["variance"])) if family == "normal" else rough["rate"]
    beta = np.pad(rough["beta"][:, :1], [(0, 0), (0, x.shape[1] - 1)])
    work = Work(name, family, x, y, Estimate(components, beta), 0.0)
    return work._replace(optimum=_optimum(work)), _floor(data, n_basis)


def _optimum(work: Work) -> float:
    """Find the posterior mode by SciPy's L-BFGS, which owes nothing to any tool in the race."""
    work, n, y = work._replace(x=work.x.astype(float)), len(work.y), work.y
    k, is_normal, precision = len(work.start.components), work.family == "normal", work.prior_sd.astype(float) ** -2
    whiten = linalg.inv(linalg.cholesky(0.1 * work.x.T @ work.x / n + np.diag(precision) / n, lower=True))
    unit = work.start.components[-1]

    def estimate_at(point: np.ndarray) -> Estimate:
        components = np.append(unit * point[:2], np.exp(point[2])) if is_normal else np.exp(point[:k])
        return Estimate(components, point[k:].reshape(len(work.start.beta), -1) @ whiten)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        components, beta = estimate = estimate_at(point)
        joint = work.log_joint(estimate)
        r, p = special.softmax(joint, axis=0), special.softmax(np.vstack([np.zeros(n), beta @ work.x.T]), axis=0)
        if is_normal:
            z = (y - components[:2, None]) / components[2]
            own = np.append((r * z).sum(axis=1) * unit / components[2], (r * z**2).sum() - n)
        else:
            own = (r[1:] * (y - components[:, None])).sum(axis=1)
        gradient = np.append(own, ((r - p)[1:] @ work.x - precision * beta) @ whiten.T)
        return ((precision * beta**2).sum() / 2 - log_sum(joint).sum()) / n, -gradient / n

    first = work.start.components
    own = np.append(first[:2] / unit, np.log(first[2])) if is_normal else np.log(first)
    start = np.append(own, work.start.beta @ linalg.inv(whiten))
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-13, "gtol": 1e-6})
    if np.abs(found.jac).max() > 1e-4:
        raise RuntimeError(f"The optimum of {work.name} was not found: {found.message}")
    return float(log_sum(work.log_joint(estimate_at(found.x))).mean())


def _floor(data: fmvi.Data, n_basis: int) -> float:
    """Time the least that any fit must do: project the curves, then form one X' diag(h) X, in float32."""
    rng, times = np.random.default_rng(0), []
    curves = [curve.values.astype(np.float32) for curve in data.curves.values()]
    bases = [rng.random((values.shape[1], n_basis), np.float32) for values in curves]
    scalars, h = (rng.random((len(data), width), np.float32) for width in (len(data.scalars) + 1, 1))
    for _ in range(7):
        began = time.perf_counter()
        x = np.hstack([scalars, *map(np.matmul, curves, bases)])
        np.matmul(x.T, h * x)
        times.append(time.perf_counter() - began)
    return statistics.median(times)
