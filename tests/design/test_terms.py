"""Bases, surfaces, smooth effects and images."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import learn_design
from scipy import integrate, interpolate, special

import fmvi
from fmvi.design.bases import BASES
from fmvi.inference.findings import Findings

T = np.linspace(2, 6, 41)


def respond(eta, rng):
    return rng.normal(6.0 * (rng.logistic(size=len(eta)) < eta))


def rough_curves(n, rng, t=T):
    waves = np.pi * np.outer(np.arange(12), (t - t[0]) / np.ptp(t))
    return (rng.normal(size=(n, 12)) / np.sqrt(1 + np.arange(12))) @ np.cos(waves)


def assert_survives_saving(fit, data, path):
    fit = fmvi.Fit(replace(fit.estimate, findings=Findings()))
    fit.save(path)
    np.testing.assert_array_equal(fmvi.load(path).predict_proba(data[:20]), fit.predict_proba(data[:20]))


TERMS = {name: fmvi.Linear(16, basis=name) for name in BASES} | {"knots": fmvi.Linear(knots=[2.5, 3, 3.5, 4, 5])}


@pytest.mark.parametrize("name", TERMS)
def test_each_basis_recovers_a_weight_function(name, tmp_path):
    rng = np.random.default_rng(0)
    x, w = rough_curves(4000, rng), np.sin(np.pi * (T - 2) / 2)
    data = fmvi.Data(respond(integrate.simpson(x * w, x=T), rng), curves={"x": fmvi.Curves(x, T)})
    fit = fmvi.Mixture(terms={"x": TERMS[name]}).fit(data, "svi", batch_size=1000)
    assert np.sqrt(np.mean((fit.weight_function("x", T)["mean"] - w) ** 2)) < 0.2
    assert_survives_saving(fit, data, tmp_path / "fit")


@pytest.mark.parametrize("name", TERMS)
def test_columns_are_the_integrals_of_the_basis_times_the_curve(name):
    x = rough_curves(30, np.random.default_rng(0))
    data, fine = fmvi.Data(curves={"x": fmvi.Curves(x, T)}), 2 + 4 * (np.arange(64_000) + 0.5) / 64_000
    design, rows = learn_design(data, {"x": TERMS[name]}, True)
    expected = interpolate.interp1d(T, x)(fine) @ design.terms[0].functions(fine[:, None]) * 4 / len(fine)
    np.testing.assert_allclose((rows / design.gain + design.centre)[:, 1:], expected, atol=1e-5)


@pytest.mark.parametrize("name", ["fourier", "wavelet", "haar"])
def test_basis_is_orthonormal(name):
    values = BASES[name].learn(16, np.linspace(0, 1, 9), None)((np.arange(8192) + 0.5) / 8192)
    np.testing.assert_allclose(values.T @ values / 8192, np.eye(16), atol=0.06)


def test_surface_recovers_a_nonlinear_truth_that_linear_misses(tmp_path):
    rng = np.random.default_rng(0)
    x = rough_curves(3000, rng)

    def truth(x, t):
        return 1.5 * (t > 4) * (t - 4) * np.cos(x)

    data = fmvi.Data(respond(np.trapezoid(truth(x, T), T) - 0.6, rng), curves={"x": fmvi.Curves(x, T)})
    fit, plain = (fmvi.Mixture(terms={"x": term}).fit(data[:2000]) for term in (fmvi.Surface(8), fmvi.Linear()))
    assert fit.log_likelihood(data[2000:]).mean() > plain.log_likelihood(data[2000:]).mean() + 0.05
    table = fit.surface("x", x=np.linspace(-3, 3, 13), t=T[4:-4])
    expected = truth(table["x"], table["t"]) - np.tile(truth(x[:2000], T).mean(axis=0)[4:-4], 13)
    assert np.corrcoef(table["mean"], expected)[0, 1] > 0.9
    assert expected.between(table["lower"], table["upper"]).mean() > 0.8
    # The constraint, and the clamp.
    assert fit.surface("x", x=x[:2000, 30], t=T[30])["mean"].mean() == pytest.approx(0, abs=1e-9)
    assert np.ptp(fit.surface("x", x=[x.max(), 1e6], t=5)["mean"]) < 1e-12
    assert_survives_saving(fit, data, tmp_path / "fit")


def test_smooth_recovers_a_scalars_effect():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 2000)
    fit = fmvi.Mixture(terms={"age": fmvi.Smooth()}).fit(fmvi.Data(respond(2 * np.sin(age / 8), rng), {"age": age}))
    table = fit.smooth("age")
    expected = 2 * np.sin(table["x"] / 8) - 2 * np.sin(age / 8).mean()
    assert np.sqrt(np.mean((table["mean"] - expected) ** 2)) < 0.25
    assert expected.between(table["lower"], table["upper"]).mean() > 0.85


@pytest.mark.parametrize("shape", [(12, 9), (6, 7, 5)])
def test_images_and_volumes_recover_their_weights(shape, tmp_path):
    rng, axes = np.random.default_rng(0), [np.linspace(0, k + 1, size) for k, size in enumerate(shape)]
    first, second, *_ = np.meshgrid(*axes, indexing="ij")
    x, w = rng.normal(size=(8000, *shape)), 3 * np.cos(np.pi * first) * second / (len(shape) - 1)
    eta = x * w
    for axis in axes:
        eta = np.trapezoid(eta, axis, axis=1)
    x[::10, 1, 2] = np.nan
    data = fmvi.Data(respond(eta, rng), curves={"scan": fmvi.Curves(x, axes)})
    fit = fmvi.Mixture(terms={"scan": fmvi.Linear(4)}).fit(data)
    assert np.sqrt(np.mean((fit.weight_function("scan", t=axes)["mean"] - w.ravel()) ** 2)) < 0.35 * w.std()
    assert np.abs(fit.predict_proba(data)[:, 1] - special.expit(eta)).mean() < 0.05
    assert_survives_saving(fit, data, tmp_path / "fit")


def test_standardising_removes_each_subjects_level_and_size():
    rng = np.random.default_rng(0)
    x = rough_curves(300, rng)
    y, model = respond(x[:, 5] - x[:, 30], rng), fmvi.Mixture(terms={"x": fmvi.Linear(standardise=True)})
    moved = x * rng.uniform(0.1, 10, (300, 1)) + rng.normal(0, 50, (300, 1))
    first, second = (model.fit(fmvi.Data(y, curves={"x": fmvi.Curves(v, T)})).weight_function("x") for v in (x, moved))
    pd.testing.assert_frame_equal(first, second, atol=1e-3)
