"""Delayed entry: a subject reaches the data only if its event has not come by the time that it joins."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import assert_hessian_equals_autograds, evaluate, near_optimum, pyro_elbo
from scipy import optimize, special, stats
from second_device import SecondDevice, on_second_device

import fmvi
from fmvi import report
from fmvi.data.data import altered
from fmvi.inference.objective.elbo import Elbo


def cohort(n, seed=0):
    """The log odds of being at risk are 0.4 + 1.2 x. Those at risk have a Weibull time of scale 12 and shape 1.5."""
    rng = np.random.default_rng(seed)
    x, idle = rng.normal(size=(2, n))
    time = np.where(rng.random(n) < special.expit(0.4 + 1.2 * x), 12 * rng.weibull(1.5, n), np.inf)
    entry = rng.uniform(-3, 18, n).clip(min=0)
    end = entry + rng.uniform(20, 50, n)
    return fmvi.Data(np.minimum(time, end), {"x": x, "idle": idle}, event=time <= end, entry=entry)[time > entry]


def log_likelihood(data, scale, shape, intercept, slope, other=0.0):
    at_risk = special.expit(intercept + slope * data.scalars["x"] + other * data.scalars["idle"])
    times = stats.weibull_min(shape, scale=scale)
    seen = np.where(data.censored, 1 - at_risk + at_risk * times.sf(data.y), at_risk * times.pdf(data.y))
    return np.log(seen / (1 - at_risk + at_risk * times.sf(data.entry)))


@pytest.fixture(scope="module")
def data():
    return cohort(4000)


@pytest.fixture(scope="module")
def fit(data):
    return fmvi.Mixture("cure_weibull", prior="normal").fit(data)


def test_the_fit_is_the_maximum_of_the_truncated_likelihood_and_has_its_standard_errors(data, fit):
    def loss(parameters):
        return -log_likelihood(data, *parameters).sum()

    best = optimize.minimize(loss, [12, 1.5, 0.4, 1.2, 0], method="Nelder-Mead", options={"xatol": 1e-4}).x
    hessian = optimize.approx_fprime(best, lambda at: optimize.approx_fprime(at, loss, 1e-4), 1e-4)
    errors = np.sqrt(np.linalg.inv(hessian).diagonal())
    summary = fit.summary()
    assert (np.abs(summary["mean"] - best) < 0.2 * errors).all()
    np.testing.assert_allclose(summary["sd"], errors, rtol=0.03)
    assert (np.abs(summary["mean"] - [12, 1.5, 0.4, 1.2, 0]) < 3 * errors).all()
    np.testing.assert_allclose(fit.log_likelihood(data), log_likelihood(data, *summary["mean"]), atol=0.03)
    assert (fit.importance()["p_value"] < 0.01).tolist() == [True, False]


def test_ignoring_the_entry_misses_the_shape(data):
    assert fmvi.Mixture("cure_weibull").fit(altered(data, entry=None)).summary().loc["shape", "mean"] > 1.9


def test_survival_and_its_picture_count_from_the_origin(data, fit):
    t = np.array([3.0, 10.0, 25.0])
    at_risk = special.expit(0.4 + 1.2 * data.scalars["x"][:50, None])
    np.testing.assert_allclose(
        fit.survival(data[:50], t), 1 - at_risk * stats.weibull_min(1.5, scale=12).cdf(t), atol=0.04
    )
    table = report.survival(report.Analysis(fit, data))
    everyone = special.expit(0.4 + 1.2 * stats.norm.ppf(np.arange(0.5, 200) / 200)).mean()
    expected = 1 - everyone * stats.weibull_min(1.5, scale=12).cdf(table["t"])
    np.testing.assert_allclose(table["kaplan_meier"], expected, atol=0.035)
    np.testing.assert_allclose(table["fitted"], expected, atol=0.025)


@pytest.mark.parametrize(
    "model",
    [
        fmvi.Mixture("cure_weibull", 3, link="probit", prior="normal"),
        fmvi.Mixture("lognormal", regress=["idle"], gate=["x"], prior="normal"),
        fmvi.Mixture("cure_weibull", resolution=0.001),
    ],
    ids=["a stick", "a regression", "rounded"],
)
def test_the_elbo_is_pyros_and_its_derivatives_are_autograds(model):
    problem, guide = near_optimum(model, cohort(300))
    found = evaluate(guide, problem.rows)
    estimate, error = pyro_elbo(problem.model(), guide, problem.rows, repeats=3)
    assert found.value == pytest.approx(estimate, abs=4 * error + 0.3)
    q = {site: factor.map(torch.Tensor.detach) for site, factor in found.q.items()}
    for site, factor in q.items():
        free = [tensor.clone().requires_grad_() for tensor in factor.coordinates()]
        total = Elbo.at(guide.specification, q | {site: factor.from_coordinates(*free)}, problem.rows).total
        expected = torch.autograd.grad(total, free, materialize_grads=True)
        torch.testing.assert_close(found.gradients()[site], expected, atol=1e-3, rtol=1e-4)


def test_one_class_has_the_hessian_of_autograd():
    data = cohort(300)
    fit = fmvi.Mixture("weibull", 1, regress=["x"], prior="normal").fit(data[~data.censored], tolerance=1e-8)
    _, _, specification, rows = fit.estimate.training.problem
    assert_hessian_equals_autograds(specification, fit.estimate.training.q, rows)


@pytest.mark.parametrize("options", [{"guide": "blocks"}, {"batch_size": 500}, {"method": "cavi"}])
def test_other_ways_to_fit_agree(data, fit, options, tmp_path):
    other = fmvi.Mixture("cure_weibull", prior="normal").fit(data, **options)
    other.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(
        fmvi.load(tmp_path / "fit").summary().iloc[:, :2], fit.summary().iloc[:, :2], atol=0.01
    )


def test_a_second_device_agrees(data, fit, monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9, 1e9))
    with SecondDevice():
        there = fmvi.Mixture("cure_weibull", prior="normal").fit(data, **on_second_device())
    pd.testing.assert_frame_equal(there.summary(), fit.summary(), atol=0.01)


def test_a_table_gives_the_same_data(data, tmp_path):
    table = pd.DataFrame({"months": data.y, "died": ~data.censored, "joined": data.entry})
    table.to_csv(tmp_path / "a.csv", index=False)
    table.to_parquet(tmp_path / "a.parquet")
    names = {"event": "died", "entry": "joined"}
    (streamed,) = fmvi.Stream.from_parquet(tmp_path / "a.parquet", "months", **names)
    for read in (fmvi.read_data(tmp_path / "a.csv", "months", **names), streamed):
        np.testing.assert_allclose(read.entry, data.entry)


def test_an_entry_alone_says_that_every_time_is_an_events():
    assert fmvi.Data([3.0, 5.0], entry=[0, 1]).censored.tolist() == [False, False]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"entry": [0, 6, 1, 1]}, "5 at row 1, before its entry at 6"),
        ({"entry": [0, None, 1, 1]}, "entry is missing at row 1"),
        ({"entry": [0, 1, 1]}, "entry has 3"),
        ({"entry": [1, 3, 0, 4], "subjects": [*"aabb"], "event": [0, 1, 0, 1]}, "start and stop"),
        ({"entry": [0, 3, 0, 4], "subjects": [*"aabb"], "event": [0, 1, 0, 1]}, "start and stop"),
    ],
)
def test_bad_entries_are_named(parts, message):
    with pytest.raises(fmvi.InputError, match=message):
        fmvi.Mixture("weibull", 1).fit(fmvi.Data([3.0, 5.0, 4.0, 9.0], **parts))
