"""Which covariates matter, where, and by how much on the scale of probabilities."""

import numpy as np
import pandas as pd
import pytest
from helpers import sample
from variants import simulate

import fmvi
from fmvi.data.data import altered


def test_active_curves_rank_first_and_idle_ones_are_called_idle(tmp_path):
    truth = fmvi.simulate.eeg(5000, seed=1)
    fit = fmvi.Mixture(terms=dict.fromkeys(truth.data.curves, fmvi.Linear(8, standardise=True))).fit(truth.data)
    curves = fit.importance().query("kind == 'curve'")
    assert set(curves.index[:3]) == {name for name, w in truth.weight_functions.items() if w.any()}
    assert list(curves["verdict"].iloc[:3]) == ["active"] * 3
    assert "active" not in list(curves["verdict"].iloc[3:])
    assert (curves["verdict"] == "idle").sum() >= 5
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(fmvi.load(tmp_path / "fit").importance(), fit.importance())


def test_a_scalars_effect_is_its_coefficient_times_its_sd(data, fit):
    row, coefficient = fit.importance().loc["age"], fit.summary().loc["age[1]"]
    expected = coefficient[["mean", "lower", "upper"]] * data.scalars["age"].std()
    np.testing.assert_allclose(row[["effect", "lower", "upper"]].astype(float), expected, atol=0.03)


def test_simultaneous_bands_hold_whole_functions():
    data, _ = sample(200, t=np.linspace(0, 1, 101))
    fit = fmvi.Mixture().fit(data)
    draws = fit.to_arviz(draws=4000, seed=1).posterior["w_x"].to_numpy().reshape(4000, -1)
    shares = []
    for simultaneous in (False, True):
        band = fit.weight_function("x", data.curves["x"].grid, 0.9, simultaneous=simultaneous)
        shares.append(((band["lower"].to_numpy() < draws) & (draws < band["upper"].to_numpy())).all(axis=1).mean())
    assert shares[0] < 0.7
    assert shares[1] == pytest.approx(0.9, abs=0.025)


def test_regions_say_where_and_in_which_direction():
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 41)
    x, w = rng.normal(size=(3000, 41)), 2 * (np.exp(-((t - 2) ** 2)) - np.exp(-((t - 7) ** 2)))
    y = rng.normal(6.0 * (rng.logistic(size=3000) < np.trapezoid(x * w, t)))
    regions = fmvi.Mixture().fit(fmvi.Data(y, curves={"x": fmvi.Curves(x, t)})).regions("x")
    assert list(regions["sign"]) == ["+", "-"]
    np.testing.assert_allclose(regions[["t_from", "t_to"]], [[0.6, 3.4], [5.6, 8.4]], atol=0.6)


@pytest.mark.parametrize(("link", "term"), [("logit", fmvi.Linear(5)), ("probit", fmvi.Surface(4, 4))])
def test_marginal_effects_are_differences_of_predictions(link, term):
    data, _ = sample(300, "zimp")
    fit = fmvi.Mixture("zimp", link=link, terms={"x": term, "age": fmvi.Smooth(5)}).fit(data)
    effects, x = fit.marginal_effects(data), data.curves["x"]

    def mean_p(values=x.values, **scalars):
        changed = altered(data, scalars=data.scalars | scalars, curves={"x": fmvi.Curves(values, x.grid)})
        return fit.predict_proba(changed).mean(axis=0)

    expected = {
        "age": (mean_p(age=data.scalars["age"] + 1e-3) - mean_p(age=data.scalars["age"] - 1e-3)) / 2e-3,
        "site=b": mean_p(site=["b"] * 300) - mean_p(site=["a"] * 300),
        "x": (mean_p(x.values + 1e-3) - mean_p(x.values - 1e-3)) / 2e-3,
    }
    for name, changes in expected.items():
        rows = effects.loc[[f"{name}[{cls}]" for cls in range(3)]]
        np.testing.assert_allclose(rows["mean"], changes, atol=0.1 * rows["sd"].max())
        assert ((rows["lower"] < changes) & (changes < rows["upper"])).all()
    bump = np.sin(2 * np.pi * x.grid)
    m = fit.marginal_effect_function("x", data, x.grid)["mean"].to_numpy().reshape(3, -1)
    change = (mean_p(x.values + 1e-3 * bump) - mean_p(x.values - 1e-3 * bump)) / 2e-3
    np.testing.assert_allclose(np.trapezoid(m * bump, x.grid), change, atol=0.005)


def test_maps_are_drawn_for_each_class_of_a_surface():
    fit = fmvi.Mixture("zimp", terms={"x": fmvi.Surface(4, 4)}).fit(simulate(150, "zimp")[0])
    titles = [ax.get_title() for ax in fmvi.report.weight_function_figure(fit).axes]
    assert [title for title in titles if title] == ["x, class 1 against class 0", "x, class 2 against class 0"]


@pytest.mark.filterwarnings("ignore:The evidence for this many classes is weak")
def test_a_sample_too_small_to_show_an_effect_calls_no_curve_idle():
    assert "idle" not in set(fmvi.Mixture().fit(fmvi.simulate.eeg(96, seed=0).data).importance()["verdict"])
