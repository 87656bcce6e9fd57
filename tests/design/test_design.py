"""Integrals, gaps and scaling."""

import numpy as np
import pandas as pd
import pytest
from helpers import learn_design, sample, smooth_curves
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate

import fmvi
from fmvi.design import projection
from fmvi.design.bases import CubicBSplines
from fmvi.design.covariance import from_filled
from fmvi.design.gaps import GapFiller


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.integers(2, 40), st.integers(4, 25), st.integers(0, 1000))
def test_projection_integrates_the_interpolated_curve_on_any_grid(n_points, n_basis, seed):
    rng = np.random.default_rng(seed)
    grid, values = np.sort(np.append([0, 1], rng.random(n_points - 2))), rng.normal(size=n_points)
    basis, fine = CubicBSplines(n_basis), np.union1d(np.linspace(0, 1, 20001), grid)
    expected = integrate.trapezoid(basis(fine) * np.interp(fine, grid, values)[:, None], fine, axis=0)
    np.testing.assert_allclose(values @ basis.projection(grid), expected, atol=1e-6)


@pytest.mark.parametrize("n_basis", [4, 16, 200])
def test_the_two_smoothest_directions_are_the_straight_lines(n_basis):
    basis, u = CubicBSplines(n_basis), np.linspace(0, 1, 50)
    functions = basis(u) @ np.linalg.eigh(basis.penalty()).eigenvectors
    bends = np.abs(np.diff(functions, n=2, axis=0)).max(axis=0)
    assert (bends[:2] < 1e-8).all()
    assert bends[2] > 1e-5


@pytest.mark.parametrize("count", [1, 3, 8])
def test_filler_is_the_gaussian_conditional_mean(count):
    rng = np.random.default_rng(0)
    axes, variances = np.linalg.qr(rng.normal(size=(10, 3)))[0], np.array([5.0, 2.0, 1.0])
    covariance, mean = axes * variances @ axes.T + 0.1 * np.eye(10), rng.normal(size=10)
    values = rng.normal(size=10)
    missing = np.isin(np.arange(10), rng.choice(10, count, replace=False))
    solved = np.linalg.solve(covariance[~missing][:, ~missing], (values - mean)[~missing])
    filler = GapFiller(mean, axes * np.sqrt(variances / (variances + 0.1)))
    filled = filler.fill(np.where(missing, np.nan, values)[None])[0]
    np.testing.assert_allclose(filled[missing], mean[missing] + covariance[missing][:, ~missing] @ solved)
    np.testing.assert_array_equal(filled[~missing], values[~missing])


@pytest.mark.parametrize("n_points", [30, 200])
def test_gaps_are_predicted_better_than_by_interpolation(n_points):
    rng = np.random.default_rng(0)
    t = np.linspace(0, 1, n_points)
    whole = 10 + smooth_curves(rng.normal(size=(300, 4)), t)
    gappy = np.where(rng.random(whole.shape) < 0.1, np.nan, whole)
    gappy[::3, -n_points // 4 :] = np.nan
    interpolated = pd.DataFrame(gappy.T).interpolate(limit_direction="both").to_numpy().T
    filled = from_filled(gappy, [t]).fill(gappy)
    assert np.std(filled - whole) < 0.5 * np.std(interpolated - whole)


def test_a_curve_with_no_point_is_the_mean_curve(data):
    values = data.curves["x"].values.copy()
    values[0] = np.nan
    _, rows = learn_design(fmvi.Data(curves={"x": fmvi.Curves(values)}), {}, diagonal_penalty=True)
    np.testing.assert_allclose(rows[0, 1:], 0, atol=1e-10)


def test_each_term_is_centred_and_has_one_scale():
    data, _ = sample(9000)
    design, rows = learn_design(data, {}, diagonal_penalty=False)
    np.testing.assert_array_equal(rows[:, 0], 1)
    np.testing.assert_allclose(rows[:, 1:].mean(axis=0), 0, atol=1e-12)
    for _, span in design.spans():
        assert rows[:, span].var(axis=0).mean() == pytest.approx(1)
        assert len(set(design.gain[span])) == 1
    np.testing.assert_allclose(design.rows(data), rows, atol=1e-10)


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1.0), (0.0, 1e-60), (0.0, 1e60)])
def test_float32_rows_keep_their_digits_in_any_units(monkeypatch, offset, unit):
    monkeypatch.setattr(projection, "FLOAT32_FROM", 0)
    z = np.random.default_rng(0).normal(size=500)
    _, rows = learn_design(fmvi.Data(scalars={"z": offset + unit * z}), {}, diagonal_penalty=False)
    np.testing.assert_allclose(rows[:, 1], (z - z.mean()) / z.std(), atol=1e-5)


def test_the_first_category_that_occurs_is_the_reference():
    dose = pd.Categorical(["high", "low", "mid", "low"], categories=["none", "low", "mid", "high"])
    design, _ = learn_design(fmvi.Data(scalars={"dose": dose, "sex": ["m", "f", "f", "m"]}), {}, False)
    assert design.scalar_contrasts()[0] == ["intercept", "dose=mid", "dose=high", "sex=m"]
