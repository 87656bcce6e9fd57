"""The figures that papers print: scores, odds ratios, interactions, and later outcomes."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from verdicts import covers, later, respond

import fmvi


@pytest.fixture(scope="module")
def trial():
    rng = np.random.default_rng(0)
    age, arm = rng.normal(50, 10, 4000), rng.choice(["drug", "placebo"], 4000)
    y, is_high = respond(rng, (age - 50) / 10 * np.where(arm == "drug", 1.0, -0.5) + (arm == "drug"), gap=12)
    return fmvi.Data(y, {"age": age, "arm": arm}), is_high


def test_an_interaction_and_a_reference_give_a_logistic_regressions_coefficients(trial, tmp_path):
    (data, is_high), terms = trial, {"arm": fmvi.Categories("placebo"), "age:arm": fmvi.Interaction()}
    fmvi.Mixture(terms=terms).fit(data).save(tmp_path / "fit")
    fit, age, on_drug = fmvi.load(tmp_path / "fit"), data.scalars["age"], data.scalars["arm"] == "drug"
    x = np.column_stack([age - age.mean(), on_drug, (age - age.mean()) * on_drug])
    peer, rows = LogisticRegression(C=1e9, tol=1e-9).fit(x, is_high), ["age[1]", "arm=drug[1]", "age:arm=drug[1]"]
    np.testing.assert_allclose(fit.summary()["mean"][rows], peer.coef_[0], rtol=0.02)
    np.testing.assert_allclose(fit.odds_ratios()["odds_ratio"], np.exp(peer.coef_[0]), rtol=0.02)
    p = peer.predict_proba(x)[:, 1]
    slope = np.mean(p * (1 - p) * (peer.coef_[0, 0] + peer.coef_[0, 2] * on_drug))
    assert fit.marginal_effects(data).at["age[1]", "mean"] == pytest.approx(slope, rel=0.05)
    assert fit.importance().at["age:arm", "verdict"] == "active"


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"age:height": fmvi.Interaction()}, "two scalars"),
        ({"arm": fmvi.Categories("dummy")}, "drug, placebo"),
        ({"age": fmvi.LogExposure()}, "Rename"),
    ],
)
def test_a_term_that_cannot_be_made_is_named(trial, terms, message):
    with pytest.raises(fmvi.InputError, match=message):
        fmvi.Mixture(terms=terms).fit(trial[0][:50])


def test_an_interaction_with_time_gives_each_arm_its_course():
    rng, person = np.random.default_rng(0), np.repeat(np.arange(100), 4)
    week, on_drug = np.tile(np.arange(4.0), 100), person % 2
    scalars = {"week": week, "arm": np.where(on_drug, "drug", "placebo")}
    data = fmvi.Data(rng.normal(size=100)[person] + rng.normal(-week * on_drug), scalars, subjects=person)
    model = fmvi.Mixture(
        "normal", 1, terms={"week:arm": fmvi.Interaction()}, regress=["week", "arm", "week:arm"], random=["intercept"]
    )
    assert covers(model.fit(data).summary(), "mu:week:arm=placebo[0]", 1)


def test_odds_ratios_are_given_for_every_pair():
    rng = np.random.default_rng(0)
    dose = rng.normal(size=900)
    data = fmvi.Data(
        rng.normal(6.0 * (np.outer(dose, [0, 1, -1]) + rng.gumbel(size=(900, 3))).argmax(axis=1)), {"dose": dose}
    )
    fit = fmvi.Mixture(n_classes=3).fit(data)
    table = fit.odds_ratios().set_index(["cls", "against"])
    for cls, against in [(1, 0), (2, 0), (2, 1)]:
        expected = np.exp(fit.summary(reference=against).loc[f"dose[{cls}]", ["mean", "lower", "upper"]])
        np.testing.assert_allclose(table.loc[(cls, against)].iloc[1:].astype(float), expected)
    with pytest.raises(fmvi.InputError, match="no odds ratios"):
        fmvi.Mixture(n_classes=3, link="probit").fit(data).odds_ratios()


def test_scores_are_scikit_learns():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=600).round(1), rng.integers(1, 4, 600)
    data = fmvi.Data(rng.poisson(5 * (rng.logistic(size=600) < 2 * x)), {"x": x}, weights=weights)
    fit, new, options = fmvi.Mixture("zimp", 2).fit(data[:300]), data[300:], {"sample_weight": weights[300:]}
    scores, mean = fit.scores(new).set_index(["target", "measure"])["value"], fit.predict_mean(new)
    p = 1 - np.exp(fit.log_likelihood(fmvi.Data(0 * new.y, new.scalars)))
    slope = LogisticRegression(C=1e9, tol=1e-9).fit(special.logit(p)[:, None], new.y > 0, **options).coef_[0, 0]
    expected = {
        ("y", "rmse"): metrics.root_mean_squared_error(new.y, mean, **options),
        ("y", "mae"): metrics.mean_absolute_error(new.y, mean, **options),
        ("y", "r2"): metrics.r2_score(new.y, mean, **options),
        ("y > 0", "auc"): metrics.roc_auc_score(new.y > 0, p, **options),
        ("y > 0", "brier"): metrics.brier_score_loss(new.y > 0, p, **options),
        ("y > 0", "calibration_slope"): slope,
    }
    np.testing.assert_allclose(scores[[*expected]], [*expected.values()], rtol=1e-4)
    by_folds = fmvi.report.Analysis(fmvi.Mixture("zimp", 2).fit(data), data).scores().set_index(["target", "measure"])
    assert by_folds.at[("y > 0", "auc"), "value"] == pytest.approx(scores["y > 0", "auc"], abs=0.04)


def test_each_outcome_and_known_classes_are_scored():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    y, is_high = respond(rng, 3 * x)
    answer = np.where(rng.random(300) < 0.2 + 0.6 * is_high, "yes", "no")
    data = fmvi.Data({"fever": y, "lame": answer}, {"x": x}, labels=np.where(x > -1, is_high * 1, -1))
    fit = fmvi.Mixture({"fever": "normal", "lame": "categorical"}).fit(data)
    scores = fit.scores(data).set_index(["target", "measure"])["value"]
    assert scores["lame = yes", "auc"] == pytest.approx(metrics.roc_auc_score(answer == "yes", x), abs=1e-3)
    assert scores["class 1", "auc"] == pytest.approx(metrics.roc_auc_score(is_high[x > -1], x[x > -1]), abs=1e-3)
    assert scores["fever", "r2"] == pytest.approx(metrics.r2_score(y, fit.predict_mean(data)["fever"]))


def test_later_outcomes_of_plain_classes_are_a_t_test_and_shares(trial):
    (data, is_high), rng = trial, np.random.default_rng(1)
    fit, cost = fmvi.Mixture().fit(data), rng.normal(0.08 * is_high)
    peer, row = (
        stats.ttest_ind(cost[is_high], cost[~is_high], equal_var=False),
        fit.class_differences(data, cost).loc[1, 0],
    )
    assert (row["mean"] / row["sd"], row["p_value"]) == pytest.approx((peer.statistic, peer.pvalue), rel=0.02)
    grade = rng.choice(["a", "b", "c"], len(data))
    shares = pd.crosstab(grade, is_high, normalize="columns").to_numpy().ravel()
    np.testing.assert_allclose(fit.class_means(data, grade)["mean"], shares, atol=1e-6)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_later_outcomes_are_covered_where_the_classes_overlap():
    shares = pd.DataFrame([later(seed) for seed in range(25)]).mean()
    assert shares.filter(like="covered").min() >= 0.88
