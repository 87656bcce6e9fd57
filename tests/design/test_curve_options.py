"""Preprocessing, holes, aligned times, strangers and periods."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import integrate, interpolate, signal, stats

import fmvi
from fmvi.design.projection import columns_of
from fmvi.design.timing import holes_in


def spectra(rng, n, grid):
    u = (grid - grid[0]) / np.ptp(grid)
    return 9 + rng.normal(size=(n, 5)) / np.arange(1, 6) @ np.cos(np.arange(5)[:, None] * 4 * u)


def study(rng, x, grid):
    signal_ = stats.zscore(x[:, 2] - x[:, -3])
    return fmvi.Data(rng.normal(5 * (rng.logistic(size=len(x)) < 2 * signal_)), curves={"x": fmvi.Curves(x, grid)})


def prepared(x, grid, **options):
    data = fmvi.Data(curves={"x": fmvi.Curves(x, grid)})
    return (domain := fmvi.Linear(**options).learn("x", data, True).domain).whole(domain.find(data))


@pytest.mark.parametrize("seed", range(4))
def test_steps_agree_with_scipy_and_least_squares(seed):
    rng = np.random.default_rng(seed)
    grid, window = 900 + rng.uniform(0.5, 3) * np.arange(rng.integers(30, 80)), 2 * int(rng.integers(2, 8)) + 1
    x = spectra(rng, 20, grid) + rng.normal(0, 0.05, (20, len(grid)))
    for order, name in enumerate(["smooth", "d1", "d2"]):
        expected = signal.savgol_filter(np.log(x), window, 2, order, grid[1] - grid[0])
        np.testing.assert_allclose(prepared(x, grid, preprocess=f"log {name}:{window}"), expected, atol=1e-9)
    np.testing.assert_allclose(prepared(x, grid, preprocess="baseline:1"), signal.detrend(x), atol=1e-9)
    np.testing.assert_allclose(prepared(x, grid, preprocess="absorbance"), -np.log10(x))
    root = np.sqrt(np.r_[0.5, np.ones(len(grid) - 2), 0.5])
    slope, offset = np.polyfit(x.mean(axis=0), x.T, 1, w=root)[..., None]
    np.testing.assert_allclose(prepared(x, grid, preprocess="msc"), (x - offset) / slope, rtol=1e-6)
    np.testing.assert_allclose(prepared(3 * x - 2, grid, preprocess="snv"), prepared(x, grid, standardise=True))


def test_the_steps_are_saved_and_undo_scatter_at_prediction(tmp_path):
    rng, grid = np.random.default_rng(0), np.arange(40.0)
    data = study(rng, x := spectra(rng, 200, grid) + np.sin(grid / 3) * 3, grid)
    (fit := fmvi.Mixture(terms={"x": fmvi.Linear(preprocess=["msc", "d1:7"])}).fit(data)).save(tmp_path / "fit")
    scattered, loaded = x[:9] * rng.uniform(0.5, 2, (9, 1)) + rng.normal(size=(9, 1)), fmvi.load(tmp_path / "fit")
    expected = fit.predict_proba(data[:9])
    np.testing.assert_allclose(loaded.predict_proba(fmvi.Data(curves={"x": fmvi.Curves(scattered)})), expected)
    np.testing.assert_allclose(loaded.to_module()({"x": torch.tensor(scattered)}), expected, atol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"preprocess": "snv log"}, "must come first"),
        ({"preprocess": "d3"}, "Unknown step"),
        ({"preprocess": "d1:2"}, "at least 3"),
        ({"preprocess": "snv:2"}, "takes no number"),
        ({"preprocess": "log"}, "zero or less somewhere in row 1"),
        ({"preprocess": "baseline:5"}, "lower degree"),
        ({"time": "end"}, "Unknown time"),
    ],
)
def test_a_wrong_option_is_named(options, words):
    with pytest.raises(fmvi.InputError, match=words):
        prepared(np.array([[1.0, 2, 3, 4], [1, 0, 2, 3]]), None, **options)


@pytest.mark.parametrize("form", ["cut", "blank", "ragged"])
def test_nothing_is_integrated_tested_or_drawn_in_a_hole(form):
    rng, grid = np.random.default_rng(1), np.linspace(0, 100, 101)
    x, is_kept = spectra(rng, 300, grid), (grid <= 30) | (grid >= 60)
    data = study(rng, x[:, is_kept], grid[is_kept])
    other = {
        "cut": data.curves["x"],
        "blank": fmvi.Curves(np.where(is_kept, x, np.nan), grid),
        "ragged": fmvi.Curves.from_ragged(x[:, is_kept], [grid[is_kept]] * 300),
    }
    with pytest.warns(fmvi.FitWarning, match="from 30 to 60") as caught:
        fit = fmvi.Mixture().fit(fmvi.Data(data.y, curves={"x": other[form]}))
    assert [own.code for own in fit.warnings] == [fmvi.Code.HOLE] == [fmvi.Code.HOLE] * len(caught)
    term, fine = fit.estimate.encoder.curves["x"], [np.linspace(0, 30, 3001), np.linspace(60, 100, 4001)]
    line = interpolate.interp1d(grid, x[0])
    expected = sum(integrate.simpson(term.functions(t[:, None]).T * line(t), x=t) for t in fine)
    np.testing.assert_allclose(columns_of([term], data[:1])[0], expected, atol=1e-4)
    assert not fit.weight_function("x")["t"].between(30, 60, "neither").any()
    assert len(both := pd.concat([fit.stretches("x"), fit.regions("x")]))
    assert ((both["t_to"] <= 30) | (both["t_from"] >= 60)).all()
    t, w = fmvi.report.plot_weight_function(fit, "x", Figure().add_subplot()).lines[1].get_data()
    assert np.isnan(w[(t > 30) & (t < 60)]).tolist() == [True]
    wild = fmvi.Data(curves={"x": fmvi.Curves(np.where(is_kept, x, 1e3)[:5], grid)})
    np.testing.assert_allclose(fit.predict_proba(wild), fit.predict_proba(data[:5]))
    with pytest.raises(fmvi.InputError, match="not measured around t = 45"):
        fit.weight_function("x", t=[45])
    assert not fmvi.Mixture(terms={"x": fmvi.Linear(fill_holes=True)}).fit(data).warnings


def test_schedules_and_random_times_have_no_holes():
    rng = np.random.default_rng(0)
    grids = [[0, 1, 2, 3, 4, 8, 12, 26, 52, 104], np.geomspace(1, 1e4, 40), [*range(8), 90]]
    grids += [rng.random(rng.integers(8, 200)) for _ in range(200)]
    assert sum(len(holes_in(fmvi.Curves(np.ones((2, len(own))), own))) for own in grids) <= 2
    visits = np.array([0, 4, 12]) + rng.uniform(-0.3, 0.3, (500, 3))
    assert not len(holes_in(fmvi.Curves.from_ragged(visits, visits)))


def test_curves_of_different_lengths_warn_and_are_aligned_as_by_hand():
    rng, even = np.random.default_rng(2), np.linspace(0, 1, 30)
    (slope, level), lengths = rng.normal(size=(2, 300)), rng.integers(5, 60, 300)
    values = [level[i] + slope[i] * np.linspace(0, 1, count) for i, count in enumerate(lengths)]
    y = rng.normal(5 * (rng.logistic(size=300) < 3 * slope))
    data = fmvi.Data(y, curves={"x": fmvi.Curves.from_ragged(values, [*map(np.arange, lengths)])})
    with pytest.warns(fmvi.FitWarning, match="time='rescaled'"):
        assert fmvi.Mixture(terms={"x": fmvi.Linear()}).fit(data).warnings[0].code is fmvi.Code.MUCH_FILLED
    by_hand = fmvi.Data(y, curves={"x": fmvi.Curves(level[:, None] + slope[:, None] * even, even)})
    rescaled = fmvi.Mixture(terms={"x": fmvi.Linear(time="rescaled")}).fit(data)
    np.testing.assert_allclose(
        rescaled.predict_proba(data), fmvi.Mixture().fit(by_hand).predict_proba(by_hand), atol=0.02
    )
    shifted = fmvi.Data(curves={"x": fmvi.Curves.from_ragged(values, [np.arange(1 - count, 1) for count in lengths])})
    ours, theirs = (
        fmvi.Linear(time="from_end", span="own").learn("x", data, True),
        fmvi.Linear(span="own").learn("x", shifted, True),
    )
    np.testing.assert_allclose(columns_of([ours], data), columns_of([theirs], shifted))


@pytest.mark.parametrize("seed", range(3))
def test_strangers_are_named_and_others_are_not(seed, tmp_path):
    rng, grid = np.random.default_rng(seed), np.arange(60.0)
    x = spectra(rng, 500, grid) + rng.normal(0, 0.03, (500, 60))
    x[-1] += np.exp(-0.5 * ((grid - rng.uniform(10, 50)) / 1.5) ** 2)  # a new peak
    x[-3] += 25  # more of what is usual
    data = study(rng, x, grid)
    fmvi.Mixture().fit(data[:200]).save(tmp_path / "fit")
    (fit := fmvi.load(tmp_path / "fit")).predict_proba(data[200:-3])
    with pytest.warns(fmvi.FitWarning, match="'x' is unlike the training curves for 2 of the subjects: rows 7 and 9"):
        fit.predict_proba(data[-10:])
    table = fit.distances(data[-3:])
    assert table["is_stranger"].tolist() == [True, False, True]
    assert table.at[0, "within"] > 1 > table.at[2, "within"]


def test_a_periodic_smooth_joins_its_ends(tmp_path):
    rng = np.random.default_rng(0)
    hour = rng.uniform(-30, 60, 2000)
    data = fmvi.Data(rng.normal(5 * (rng.logistic(size=2000) < 2 * np.cos(np.pi * hour / 12))), {"hour": hour})
    fmvi.Mixture(terms={"hour": fmvi.Smooth(period=24)}).fit(data).save(tmp_path / "fit")
    table = (fit := fmvi.load(tmp_path / "fit")).smooth("hour")
    assert table["x"].iloc[[0, -1]].tolist() == [0, 24]
    np.testing.assert_allclose(table["mean"], 2 * np.cos(np.pi * table["x"] / 12), atol=0.35)
    p = fit.predict_proba(fmvi.Data(scalars={"hour": [1.0, 241.0]}))
    np.testing.assert_allclose(p[0], p[1])
    np.testing.assert_allclose(fit.to_module()({"hour": torch.tensor([1.0, 241.0])}), p, atol=0.01)
    shapes = fit.estimate.encoder.design.terms[0].shapes
    np.testing.assert_allclose(shapes.slopes(hour), (shapes(hour + 1e-6) - shapes(hour)) / 1e-6, atol=1e-5)
