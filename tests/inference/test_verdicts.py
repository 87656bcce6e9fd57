"""Verdicts on data that break a score test, and the stretches in which a curve matters."""

import numpy as np
import pandas as pd
import pytest
from samples import GRID, curves
from scipy import stats
from verdicts import confounded, few_treated, respond, stretches

import fmvi
from fmvi.inference.evidence.stretches import narrowest

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")


def test_a_strong_effect_is_found_though_the_classes_overlap():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        dose = rng.normal(size=200)
        fit = fmvi.Mixture().fit(fmvi.Data(respond(rng, 3 * dose - 2, gap=2)[0], {"dose": dose}))
        assert fit.tests().at["dose", "p_value"] < 0.01


def test_one_wild_subject_cannot_make_a_find():
    rng = np.random.default_rng(0)
    y, assay = rng.normal(size=(2, 120))
    y[0], assay[0] = 3.5, 1e4
    assert stats.linregress(assay, y).pvalue < 0.001
    fit = fmvi.Mixture("normal", 1, regress=["assay"]).fit(fmvi.Data(y, {"assay": assay}))
    assert fit.tests(part="mean").at["assay", "p_value"] > 0.2


def test_crossing_regressions_are_found_though_their_null_fit_has_no_classes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    data = fmvi.Data(rng.normal(rng.choice([-3, 3], 200) * x), {"x": x})
    assert fmvi.Mixture(regress=["x"], gate=[]).fit(data).tests(part="mean").at["x", "p_value"] < 1e-6


def test_five_groups_get_no_verdict_and_the_reason():
    rng = np.random.default_rng(0)
    age = rng.normal(size=200)
    fit = fmvi.Mixture().fit(fmvi.Data(respond(rng, 2 * age)[0], {"age": age}, groups=np.arange(200) % 5))
    with pytest.warns(fmvi.FitWarning, match="no verdict on 'age'. 5 groups are too few") as caught:
        assert fit.importance().at["age", "verdict"] == "untested"
    assert caught[0].message.args[0].code is fmvi.Code.NO_VERDICT


def test_rivals_that_use_up_the_groups_leave_no_verdict_on_the_rest():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(600, 30))
    data = fmvi.Data(
        rng.normal(x[:, :10] @ np.ones(10)),
        {"site": rng.normal(size=12)[np.arange(600) % 12]},
        {"x": fmvi.Curves(x)},
        groups=np.arange(600) % 12,
    )
    table = fmvi.Mixture("normal", 1, regress=["site", "x"]).fit(data).tests(part="mean")
    assert table.at["x", "p_value"] < 0.05
    assert "only 12 groups" in table.at["site", "withheld"]


@pytest.mark.parametrize("missing", ["indicator", "mean"])
def test_a_marker_of_a_partly_missing_cause_is_not_active(missing):
    samples = [confounded(np.random.default_rng(seed), 1500, 2.0, 0.3) for seed in range(8)]
    tables = [fmvi.Mixture(missing=missing).fit(data).tests() for data in samples]
    assert sum(table.at["marker", "p_value"] < 0.05 for table in tables) <= 1
    assert tables[0].at["marker", "n_used"] == np.isfinite(samples[0].scalars["cause"]).sum()


def test_nor_is_that_of_a_curve_that_some_subjects_lack():
    rng = np.random.default_rng(0)
    x = curves(rng, 2000)
    y, _ = respond(rng, 2 * (cause := stats.zscore(x[:, 5])))
    x[::3] = np.nan
    table = (
        fmvi.Mixture().fit(fmvi.Data(y, {"marker": cause + rng.normal(size=2000)}, {"x": fmvi.Curves(x, GRID)})).tests()
    )
    assert table.at["marker", "n_used"] == 1333
    assert table.at["marker", "p_value"] > 0.01 > table.at["marker", "p_alone"]


def test_intervals_for_a_few_treated_herds_cover():
    assert sum(few_treated(seed)["covered"] for seed in range(40)) >= 37


def test_two_treated_herds_get_a_t_of_about_one_degree():
    rng, herd = np.random.default_rng(1), np.repeat(np.arange(24), 20)
    y = rng.normal(size=24)[herd] + rng.normal(size=480)
    data = fmvi.Data(y, {"treated": (herd < 2) * 1.0}, groups=herd)
    row = fmvi.Mixture("normal", 1, regress=["treated"]).fit(data).summary().loc["mu:treated[0]"]
    means = np.bincount(herd, y) / 20
    error = np.hypot(stats.sem(means[:2]), stats.sem(means[2:]))  # which is CR2's
    assert row["upper"] - row["mean"] == pytest.approx(stats.t.ppf(0.975, 1.38) * error, rel=0.15)


def test_stretches_meet_the_truth_and_seldom_lie_outside_it():
    found = pd.DataFrame([stretches(seed) for seed in range(20)]).sum()
    assert found["in half the grid"] >= 17
    assert found["false"] <= 2


def test_a_stretch_has_its_sign_class_and_category_and_is_saved(tmp_path):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(1500, 6)), rng.choice(["drug", "placebo"], 1500)
    eta = np.column_stack([0 * x[:, 0], 2 * x[:, 5] * (arm == "drug"), -2 * x[:, 1] * (arm == "placebo")])
    y = rng.normal(6.0 * (eta + rng.gumbel(size=eta.shape)).argmax(axis=1))
    data = fmvi.Data(y, {"arm": arm}, {"x": fmvi.Curves(x, np.arange(10, 70, 10))})
    fmvi.Mixture(n_classes=3, terms={"x": fmvi.Linear(6, by="arm")}).fit(data).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    assert fit.stretches("x").drop(columns="p_value").values.tolist() == [
        ["drug", 1, "+", 60, 60],
        ["placebo", 2, "-", 20, 20],
    ]
    assert [*fit.stretches("x", by="drug").columns] == ["cls", "sign", "t_from", "t_to", "p_value"]


def test_stretches_of_the_mean_join_their_neighbours_and_an_idle_curve_has_none():
    rng = np.random.default_rng(0)
    x, idle = rng.normal(size=(2, 400, 10))
    data = fmvi.Data(rng.normal(x[:, 3:6].sum(axis=1)), curves={"x": fmvi.Curves(x), "idle": fmvi.Curves(idle)})
    fit = fmvi.Mixture("normal", 1, regress=["x", "idle"]).fit(data)
    assert fit.stretches("x", part="mean")[["t_from", "t_to"]].values.tolist() == [[3, 5]]
    assert fit.stretches("idle", part="mean").empty


def test_a_surface_has_no_stretches():
    data = fmvi.simulate.study1(100).data
    fit = fmvi.Mixture(terms={"x1": fmvi.Surface(4, 4)}).fit(data)
    with pytest.raises(fmvi.InputError, match="regions"):
        fit.stretches("x1")


def test_the_narrowest_windows_win_and_then_the_most_significant():
    spans = [(0, 9, 0.001), (2, 4, 0.002), (3, 5, 0.01), (7, 8, 0.03), (2, 2, 0.2)]
    windows = np.array([[0, 0, first, last, 1, p] for first, last, p in spans])
    assert narrowest(windows, 0.05)[:, 2:4].tolist() == [[2, 4], [7, 8]]
