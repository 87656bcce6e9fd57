"""Curves as people record them: on their own times, with gaps, or not at all. And missing scalars."""

import numpy as np
import pandas as pd
import pytest
from helpers import learn_design, sample, smooth_curves
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import fmvi
from fmvi import Curves, Data

READINGS = st.lists(st.tuples(st.integers(0, 5), st.floats(-9, 9) | st.just(np.nan)), max_size=8)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(READINGS, min_size=1, max_size=5), st.randoms())
def test_ragged_and_long_agree_with_a_pivot_table(subjects, random):
    rows = [(f"s{k}", t, value) for k, readings in enumerate(subjects) for t, value in readings]
    random.shuffle(rows)
    table, ids = pd.DataFrame(rows, columns=["id", "t", "value"]), [f"s{k}" for k in range(len(subjects))]
    expected = table.astype({"value": float}).dropna().pivot_table("value", "id", "t").reindex(ids)
    ragged = Curves.from_ragged([[v for _, v in s] for s in subjects], [[t for t, _ in s] for s in subjects])
    for curves in (ragged, Curves.from_long(table, ids=ids)):
        np.testing.assert_array_equal(curves.grid, expected.columns)
        np.testing.assert_allclose(curves.values, expected.to_numpy(float), atol=1e-12)


def test_rows_of_unlisted_subjects_are_not_dropped_in_silence():
    with pytest.warns(fmvi.FitWarning, match="'b' at row 1 of the table is not among ids"):
        Curves.from_long({"id": ["a", "b"], "t": [1, 2], "value": [3, 4]}, ids=["a"])


def on_own_times(scores, counts, rng):
    grids = [rng.random(count) for count in counts]
    return Curves.from_ragged([smooth_curves(s, t) for s, t in zip(scores, grids, strict=True)], grids)


@pytest.fixture(scope="module")
def dense():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 50)
    scores = rng.normal(size=(600, 4)) + [5, 0, 0, 0]
    y = rng.normal(5.0 * (rng.logistic(size=600) < 1.5 * scores[:, 1] + scores[:, 0] - 5))
    data = Data(y, curves={"x": Curves(smooth_curves(scores, t), t)})
    return scores, data, fmvi.Mixture().fit(data)


def test_training_on_each_subjects_own_times_gives_the_dense_fit(dense, tmp_path):
    scores, data, expected = dense
    rng = np.random.default_rng(1)
    ragged = Data(data.y, curves={"x": on_own_times(scores, rng.integers(6, 15, 600), rng)})
    fit = fmvi.Mixture().fit(ragged, "svi", batch_size=200)
    assert np.abs(fit.predict_proba(ragged) - expected.predict_proba(data)).mean() < 0.015
    fit.save(tmp_path / "fit")
    np.testing.assert_array_equal(fmvi.load(tmp_path / "fit").predict_proba(ragged), fit.predict_proba(ragged))


def test_prediction_takes_a_new_grid_or_each_subjects_own(dense):
    scores, data, fit = dense
    t = np.linspace(0.013, 1.2, 17)
    for curves in (Curves(smooth_curves(scores, t), t), on_own_times(scores, [12] * 600, np.random.default_rng(1))):
        assert np.abs(fit.predict_proba(Data(curves={"x": curves})) - fit.predict_proba(data)).mean() < 0.01


def test_a_short_record_is_not_read_as_a_small_one(dense):
    _, data, fit = dense
    whole = data.curves["x"]
    short = Data(curves={"x": Curves(np.where(whole.grid < 0.6, whole.values, np.nan), whole.grid)})
    assert np.abs(fit.predict_proba(short) - fit.predict_proba(data)).mean() < 0.01


def test_no_point_is_the_mean_curve_and_one_point_moves_it(dense):
    _, data, fit = dense
    mean = Data(curves={"x": Curves(data.curves["x"].values.mean(axis=0, keepdims=True), data.curves["x"].grid)})
    none, low, high = fit.predict_proba(Data(curves={"x": Curves.from_ragged([[], [2], [8]], [[], [0.25], [0.25]])}))
    np.testing.assert_allclose(none, fit.predict_proba(mean)[0], atol=1e-9)
    assert low[1] < 0.1 < 0.9 < high[1]


def test_own_span_integrates_from_the_first_time_to_the_last():
    t = np.linspace(0, 10, 11)
    values = np.ones((3, 11))
    values[1, 7:] = values[2, :2] = values[2, 5] = np.nan
    data = Data(curves={"x": Curves(values, t)})
    design, rows = learn_design(data, {"x": fmvi.Linear(5, span="own")}, False)
    # B-splines sum to one.
    np.testing.assert_allclose((rows / design.gain + design.centre)[:, 1:].sum(axis=1), [10, 6, 8], atol=1e-6)


def test_a_missing_scalar_gets_its_mean_and_a_dummy():
    rng = np.random.default_rng(0)
    age, missing = rng.normal(50, 10, 3000), rng.random(3000) < 0.3
    y = rng.normal(6.0 * (rng.logistic(size=3000) < np.where(missing, 1.5, (age - 50) / 10)))
    data = Data(y, {"age": np.where(missing, np.nan, age), "site": rng.choice(["a", "b", None], 3000)})
    fit = fmvi.Mixture().fit(data)
    np.testing.assert_allclose(fit.summary().loc[["age[1]", "missing(age)[1]"], "mean"], [0.1, 1.5], rtol=0.15)
    assert fit.predict_proba(data)[missing, 1].mean() == pytest.approx(special.expit(1.5), abs=0.03)
    assert "missing(age)[1]" not in fmvi.Mixture(missing="mean").fit(data).summary().index


def test_a_scalar_first_missing_at_prediction_gets_its_mean(data, fit):
    new = sample(1, seed=1)[0]
    missing, mean = (Data(None, new.scalars | {"age": [age]}, new.curves) for age in (None, data.scalars["age"].mean()))
    np.testing.assert_allclose(fit.predict_proba(missing), fit.predict_proba(mean))
