"""Curves in the components' means, functions by category, and predictions of y."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from samples import GRID, curves
from scipy import special, stats

import fmvi
from fmvi.cli import main
from fmvi.data.data import altered


def picks_and_moves(n=500, seed=0):
    """One curve picks the class. Another moves y, in opposite directions in the two classes."""
    rng = np.random.default_rng(seed)
    picks, moves = curves(rng, n), curves(rng, n)
    ill = rng.logistic(size=n) < 2 * stats.zscore(picks @ np.sin(2 * np.pi * GRID))
    y = rng.normal(5.0 * ill + np.where(ill, -4, 4) * np.trapezoid(moves * np.cos(np.pi * GRID), GRID))
    return fmvi.Data(y, curves={"picks": fmvi.Curves(picks, GRID), "moves": fmvi.Curves(moves, GRID)})


DATA = picks_and_moves()
MODEL = fmvi.Mixture(regress=["picks", "moves"], terms=dict.fromkeys(DATA.curves, fmvi.Linear(6)))


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(DATA, restarts=2)


def test_each_curve_is_active_only_where_it_acts(fit, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    assert loaded.summary().at["sigma", "mean"] == pytest.approx(1, abs=0.1)
    for part, name in {"gate": "picks", "mean": "moves"}.items():
        table = loaded.importance(part=part)
        assert list(table.index[table["verdict"] == "active"]) == list(table.index[table["p_alone"] < 0.01]) == [name]
        pd.testing.assert_frame_equal(table, fit.importance(part=part))
    pd.testing.assert_frame_equal(loaded.importance(DATA, part="mean"), table)
    band = loaded.weight_function("moves", GRID, part="mean")
    truth = np.outer([4, -4], np.cos(np.pi * GRID)).ravel()
    assert ((band["lower"] < truth) & (truth < band["upper"])).mean() > 0.8
    assert list(loaded.regions("moves", part="mean")["sign"]) == ["+", "-", "-", "+"]
    draws = loaded.to_arviz(draws=400).posterior["mu:w_moves"].mean(("chain", "draw"))
    np.testing.assert_allclose(draws.to_numpy().ravel(), band["mean"], atol=0.3)


def test_one_class_with_a_flat_prior_is_least_squares():
    model = fmvi.Mixture(n_classes=1, prior=fmvi.NormalPrior(100), regress=["moves"], terms={"moves": fmvi.Linear(5)})
    fit = model.fit(DATA)
    x = fit.estimate.encoder.regression.rows(DATA).numpy()
    fitted = x @ np.linalg.lstsq(x, DATA.y)[0]
    sd = np.sqrt(np.sum((DATA.y - fitted) ** 2) / (len(DATA) - 6))
    np.testing.assert_allclose(fit.predict_mean(DATA), fitted, atol=0.02 * sd)
    errors = fit.predict_quantiles(DATA, [0.1, 0.5]) - fitted[:, None] - sd * special.ndtri([0.1, 0.5])
    assert np.abs(errors).mean() < 0.03 * sd
    with pytest.raises(fmvi.InputError, match="acts only in this fit's mean. Pass part='mean'"):
        fit.weight_function("moves")


@pytest.mark.parametrize("family", ["zimp", "binomial", "lognormal"])
def test_the_predictive_mean_is_that_of_simulated_responses(family):
    from variants import simulate

    data = simulate(300, family, regress=["dose"], extras=["exposure"] * (family == "zimp"))[0]
    fit = fmvi.Mixture(family, regress=["dose"], gate=["age"]).fit(data, restarts=1)
    drawn = fit.simulate(data[:10], 20_000)
    assert (np.abs(fit.predict_mean(data[:10]) - drawn.mean(axis=0)) < 0.04 * drawn.std(axis=0)).all()


@pytest.mark.parametrize("options", [{"guide": "blocks"}, {"batch_size": 100}], ids=str)
def test_streams_and_blocks_give_the_same_function(fit, options):
    other = MODEL.fit(fmvi.Stream([DATA[:200], DATA[200:]], 500), restarts=2, **options)
    ours, theirs = (each.weight_function("moves", part="mean") for each in (fit, other))
    assert (ours - theirs).abs().max().max() < 0.2 * ours.eval("upper - lower").max()


def test_groups_keep_a_herds_curve_from_seeming_to_move_the_mean():
    def p_values(seed):
        rng, herd = np.random.default_rng(seed), np.arange(40).repeat(15)
        barn = fmvi.Curves(curves(rng, 40), GRID).shared_by(herd)
        data = fmvi.Data(rng.normal(rng.normal(size=40)[herd]), curves={"barn": barn}, groups=herd)
        model = fmvi.Mixture(n_classes=1, regress=["barn"], terms={"barn": fmvi.Linear(6)})
        return [model.fit(each).tests(part="mean").at["barn", "p_value"] for each in (data, altered(data, groups=None))]

    with pytest.warns(fmvi.FitWarning, match="same curve"):
        grouped, blind = (np.array([*map(p_values, range(12))]) < 0.05).sum(axis=0)
    assert grouped <= 2 < 9 <= blind


def in_each_arm(n=1000):
    rng = np.random.default_rng(0)
    x, drug = curves(rng, n), rng.random(n) < 0.5
    eta = np.where(drug, 2, -2) * stats.zscore(x @ np.sin(2 * np.pi * GRID))
    scalars = {"arm": np.where(drug, "drug", "placebo")}
    return fmvi.Data(rng.normal(4.0 * (rng.logistic(size=n) < eta)), scalars, {"eeg": fmvi.Curves(x + 50, GRID)}), eta


@pytest.mark.parametrize("term", [fmvi.Linear(6, by="arm"), fmvi.Surface(5, 4, by="arm")])
def test_a_curve_may_act_differently_in_each_arm(term, tmp_path):
    data, eta = in_each_arm()
    fmvi.Mixture(terms={"eeg": term}).fit(data, restarts=1).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    assert np.abs(fit.predict_proba(data)[:, 1] - special.expit(eta)).mean() < 0.05
    assert fit.importance().at["eeg", "verdict"] == "active"

    def mean_p(arm):
        return fit.predict_proba(altered(data, scalars={"arm": [arm] * len(data)}))[:, 1].mean()

    effect = fit.marginal_effects(data).at["arm=placebo[1]", "mean"]
    assert effect == pytest.approx(mean_p("placebo") - mean_p("drug"), abs=0.003)
    if isinstance(term, fmvi.Linear):
        table = fit.weight_function("eeg", [0.25, 0.75])
        assert list(zip(table["by"], np.sign(table["mean"]), strict=True)) == [
            ("drug", 1),
            ("drug", -1),
            ("placebo", -1),
            ("placebo", 1),
        ]
        np.testing.assert_array_equal(fit.weight_function("eeg", [0.25, 0.75], by="placebo"), table.iloc[2:, 1:])
        with pytest.raises(fmvi.InputError, match="category of 'arm'"):
            fit.regions("eeg", by="neither")


def test_a_smooth_effect_by_a_numeric_code_equals_separate_fits():
    rng = np.random.default_rng(0)
    age, arm = rng.uniform(-2, 2, 2000), rng.integers(2, size=2000)
    data = fmvi.Data(rng.normal(np.where(arm, age**2, -age), 0.3), {"age": age, "arm": arm})
    fit = fmvi.Mixture(n_classes=1, regress=["age", "arm"], terms={"age": fmvi.Smooth(6, by="arm")}).fit(data)
    assert np.abs(fit.predict_mean(data) - np.where(arm, age**2, -age)).max() < 0.15
    assert np.ptp(fit.smooth("age", [-1, 1], part="mean", by=0)["mean"]) == pytest.approx(2, abs=0.1)


def test_the_command_fits_reports_and_predicts_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(DATA.curves["moves"].values[:300], columns=[f"m_{k}" for k in range(40)])
    table.assign(y=DATA.y[:300], arm=np.resize(["a", "b"], 300)).to_csv("a.csv", index=False)

    def run(line):
        result = CliRunner().invoke(main, line, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    said = run(
        "fit a.csv --y y --scalar arm --curve m=m_* --gate '' --regress m --term m=linear,n_basis=5,by=arm --folds 0"
    )
    assert "The response within a class is predicted by m." in said
    assert "in the category a" in said
    assert "Weight functions in the mean" in (tmp_path / "run/report.html").read_text()
    assert run("summary run --table weights --part mean").startswith("covariate,by,t,cls")
    predicted = pd.read_csv(io.StringIO(run("predict run a.csv --response")))
    assert predicted["y_lower"].lt(DATA.y[:300]).mean() == pytest.approx(0.975, abs=0.02)
