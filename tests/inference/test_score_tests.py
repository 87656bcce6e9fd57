"""Which covariates matter, and how wide their bands are."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from samples import GRID, curves, many_curves
from scipy import special, stats

import fmvi
from fmvi.inference.evidence.covariates import _chance_of_effect
from fmvi.inference.evidence.flips import N_FLIPS, Flips, Statistic, p_values
from fmvi.inference.evidence.score_tests import holm
from fmvi.inference.findings import Findings
from fmvi.model.priors.tree import TreeBuilder
from fmvi.posteriors.scale_mixture import ScaleMixture, Scales


def respond(rng, eta, gap=4.0):
    return rng.normal(gap * (rng.logistic(size=len(eta)) < eta))


def flipped_statistic(scores, flips):
    pooled = flips.pooling(0, np.ones(len(scores))) @ scores
    sums = np.vstack([scores.sum(axis=0), flips.signs @ pooled])
    return Statistic(np.square(sums).sum(axis=1, keepdims=True), np.ones(1), (pooled.T @ pooled)[None])


@pytest.mark.parametrize("seed", range(6))
def test_p_values_are_those_of_all_the_signs_by_brute_force(seed):
    rng = np.random.default_rng(seed)
    n, signs = 11, np.array([*itertools.product([-1, 1], repeat=11)])
    scores, flips = rng.standard_t(2, (n, rng.integers(1, 5))) + seed / 5, Flips(fmvi.Rows(torch.ones(n, 1)))
    exact = np.mean(np.square(signs @ scores).sum(axis=1) >= np.square(scores.sum(axis=0)).sum() - 1e-9)
    statistic = flipped_statistic(scores, flips)
    assert p_values({"x": statistic}, flips)["x"].adjusted == pytest.approx(exact, abs=3 * (exact / N_FLIPS) ** 0.5)
    assert statistic.bound >= exact


def test_shared_flips_charge_nothing_for_a_twin_and_sidaks_price_for_a_stranger():
    rng, flips = np.random.default_rng(0), Flips(fmvi.Rows(torch.ones(3000, 1)))  # which are pooled
    scores, stranger = rng.normal(size=(2, 3000, 1))
    first = flipped_statistic(scores - scores.mean() + 2 / 3000**0.5, flips)
    twins = p_values({"a": first, "b": first}, flips)["a"]
    strangers = p_values({"a": first, "b": flipped_statistic(stranger - stranger.mean(), flips)}, flips)["a"]
    assert twins.adjusted == twins.unadjusted == pytest.approx(2 * stats.norm.sf(2), abs=0.012)
    assert strangers.adjusted == pytest.approx(1 - (1 - twins.unadjusted) ** 2, abs=0.012)


def test_a_row_of_weight_three_has_three_signs():
    flips = Flips(fmvi.Rows(torch.ones(2, 1), weights=torch.tensor([3.0, 1.0], dtype=torch.float64)))
    sums = flips.signs @ (flips.pooling(0, np.array([3.0, 1.0])) @ np.array([1.0, 0.0]))
    np.testing.assert_allclose(
        np.unique(sums, return_counts=True)[1] / N_FLIPS, [1 / 8, 3 / 8, 3 / 8, 1 / 8], atol=0.03
    )


def test_holm_on_a_worked_example():
    np.testing.assert_allclose(holm(np.array([0.01, 0.04, 0.03, 0.005])), [0.03, 0.06, 0.06, 0.02])


def test_a_scalars_test_is_raos_where_the_classes_are_plain_to_see():
    rng = np.random.default_rng(1)
    age, noise = rng.normal(size=(2, 3000))
    dose = age + noise
    y = respond(rng, age + 0.12 * dose, gap=20)
    null, ill = fmvi.Mixture().fit(fmvi.Data(y, {"age": age})), y > 10
    p, x = null.predict_proba(fmvi.Data(scalars={"age": age}))[:, 1], np.column_stack([np.ones(3000), age, dose])
    score = (ill - p) @ x
    rao = score @ np.linalg.solve((x.T * p * (1 - p)) @ x, score)
    found = fmvi.Mixture().fit(fmvi.Data(y, {"age": age, "dose": dose})).importance().at["dose", "p_value"]
    assert 2 < rao < 12
    assert stats.chi2.isf(found, 1) == pytest.approx(rao, rel=0.1)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_one_curve_of_fourteen_is_found_in_96_subjects():
    found = [fmvi.Mixture().fit(many_curves(seed), restarts=1).tests() for seed in range(12)]
    assert sum(table.at["x6", "p_value"] < 0.05 for table in found) >= 9
    assert sum(table["p_value"].drop("x6").min() < 0.05 for table in found) <= 2
    assert all("all the others" not in table["beside"].values for table in found)


def test_p_values_are_uniform_with_no_effect_though_the_model_is_wrong():
    def p_value(seed):
        rng = np.random.default_rng(seed)
        y = rng.gamma(3, size=200) + 7 * (rng.random(200) < 0.4)
        data = fmvi.Data(y, curves={"x": fmvi.Curves(curves(rng, 200), GRID)})
        return fmvi.Mixture().fit(data, restarts=1).tests().at["x", "p_value"]

    assert stats.kstest([*map(p_value, range(60))], "uniform").pvalue > 0.01


def test_twin_curves_matter_together_and_neither_is_called_active_or_idle():
    rng = np.random.default_rng(0)
    x = curves(rng, 1500)
    given = {"first": x, "twin": x + 0.02 * curves(rng, 1500), "other": curves(rng, 1500)}
    data = fmvi.Data(respond(rng, stats.zscore(x[:, 5])), curves={k: fmvi.Curves(v, GRID) for k, v in given.items()})
    fit = fmvi.Mixture().fit(data)
    table = fit.importance()
    assert list(table["verdict"][["first", "twin"]]) == ["unclear"] * 2
    assert table["p_alone"][["first", "twin"]].max() < 1e-6 < table.at["other", "p_alone"]
    text = " ".join(fmvi.report.findings.findings(fmvi.report.Analysis(fit, data), {"gate": table}))
    assert "can matter together" in text
    assert "No covariate" not in text


def test_an_effect_in_a_faint_mode_is_found():
    rng = np.random.default_rng(0)
    sizes, scores = 0.3 ** np.arange(7), rng.normal(size=(600, 7))
    x = scores * sizes @ np.cos(np.pi * np.outer(np.arange(7), GRID))
    fit = fmvi.Mixture().fit(fmvi.Data(respond(rng, scores[:, 6]), curves={"x": fmvi.Curves(x, GRID)}))
    assert fit.importance().at["x", "p_value"] < 1e-4


@pytest.mark.parametrize(("n", "verdict"), [(150, "unclear"), (4000, "idle")])
def test_idle_needs_enough_subjects_to_rule_out_an_effect(n, verdict):
    rng = np.random.default_rng(1)
    data = fmvi.Data(respond(rng, np.zeros(n)), {"z": rng.normal(size=n)}, {"x": fmvi.Curves(curves(rng, n), GRID)})
    assert set(fmvi.Mixture().fit(data).importance()["verdict"]) == {verdict}


def test_sampled_scales_give_the_posterior_that_quadrature_gives():
    tree = TreeBuilder(3)
    tree.cover(slice(0, 3), node=tree.add_node(2.0, rate=2.0, parent=tree.add_node(0.5, parent=tree.add_node(0.5))))
    scales = Scales.above(tree.finish(), torch.ones(1, 3, dtype=torch.float64), slice(0, 3))
    information, score = np.array([30.0, 3.0, 0.1]), np.array([12.0, -2.0, 0.1])
    draws = ScaleMixture(score, np.diag(information), np.diag(information), 1.0, scales).draws[:, 0]

    rng = np.random.default_rng(0)  # the same by weighting many draws from the prior
    prior = rng.gamma(2.0, size=400_000) / (2 * stats.halfcauchy.rvs(size=400_000, random_state=rng) ** 2)
    precision = information + prior[:, None]
    weights = special.softmax((score**2 / precision + np.log(prior[:, None] / precision)).sum(axis=1) / 2)
    exact = score / precision + rng.normal(size=precision.shape) / np.sqrt(precision)
    expected = np.quantile(exact, [0.025, 0.5, 0.975], axis=0, weights=weights, method="inverted_cdf")
    errors = (np.quantile(draws, [0.025, 0.5, 0.975], axis=0) - expected) / np.ptp(expected, axis=0)
    assert np.abs(errors).max() < 0.05


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_bands_are_about_as_wide_as_gibbss_and_are_made_only_when_asked_for():
    data = fmvi.simulate.study2(1000, integrals=True, scalars=True, seed=1).data
    fit, gibbs = fmvi.Mixture().fit(data), fmvi.Mixture().fit(data, "gibbs", draws=400, warmup=150)
    assert not fit.estimate.training._known
    local = fmvi.Fit(replace(fit.estimate, findings=Findings()))
    ours, held, exact = (each.weight_function("x1").eval("upper - lower").mean() for each in (fit, local, gibbs))
    assert held / exact < 0.88 < ours / exact < 1.1
    np.testing.assert_array_equal(fit.weight_function("x1")["mean"], local.weight_function("x1")["mean"])


@pytest.mark.parametrize(
    ("n_active", "seed", "how"),
    [(0, 21, "favours even shares"), (0, 39, "evidence for this many classes is weak"), (3, 49, "favours even shares")],
)
def test_a_small_sample_keeps_its_classes_and_says_how(n_active, seed, how):
    with pytest.warns(fmvi.FitWarning) as caught:
        fit = fmvi.Mixture().fit(fmvi.simulate.eeg(96, n_active, seed=seed).data)
    assert any(how in str(warning.message) for warning in caught)
    np.testing.assert_allclose(fit.summary()["mean"][:2], [0.9, 11.5], atol=2)


@pytest.mark.filterwarnings("ignore:y holds")
def test_a_few_far_subjects_keep_their_own_class():
    y = np.append(np.random.default_rng(0).normal(size=93), [30, 31, 29])
    with pytest.warns(fmvi.FitWarning, match="nearly empty: it holds about 3.0"):
        assert "intercept_scale" not in fmvi.Mixture().fit(fmvi.Data(y)).settings


@pytest.mark.parametrize("seed", range(10))
def test_holm_is_the_closure_of_bonferronis_test(seed):
    p = np.random.default_rng(seed).random(6) ** 3
    subsets = [own for size in range(1, 7) for own in itertools.combinations(range(6), size)]
    closed = [max(min(len(own) * p[[*own]].min(), 1) for own in subsets if k in own) for k in range(6)]
    np.testing.assert_allclose(holm(p), closed)


def test_a_fits_p_values_are_adjusted_for_the_covariates_that_vary():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 400))
    y = rng.normal(5.0 * (rng.logistic(size=400) < 0.4 * x[0] + 0.25 * x[1]))
    with pytest.warns(fmvi.FitWarning, match="the same for every"):
        fit = fmvi.Mixture().fit(fmvi.Data(y, dict(zip("abcd", x, strict=True)) | {"same": np.ones(400)}))
    table = fit.tests().drop("same")
    raw = table["p_unadjusted"].to_numpy()
    assert raw.min() < 0.01
    by_sidak = np.maximum.accumulate(1 - (1 - raw) ** np.arange(4, 0, -1))  # as the covariates are independent
    np.testing.assert_allclose(table["p_value"], by_sidak, rtol=0.15, atol=0.003)


@pytest.mark.parametrize(("estimate", "sd"), [(0.8, 0.15), (1.1, 0.1), (0.9, 0.05)])
def test_a_scalars_chance_of_an_effect_is_that_of_its_normal_likelihood(estimate, sd):
    information = np.array([[sd**-2]])
    likelihood = ScaleMixture(information[0] * estimate, information, information, 1.0, None)
    assert _chance_of_effect(likelihood, np.eye(1), np.eye(1)) == pytest.approx(
        stats.norm.sf(1, estimate, sd), abs=0.01
    )


@pytest.mark.parametrize(("part", "name"), [("gate", "age"), ("mean", "mu:age")])
def test_an_elicited_mean_is_no_evidence(part, name):
    rng = np.random.default_rng(0)
    data = fmvi.Data(rng.normal(6.0 * (np.arange(600) % 2)), {"age": rng.normal(size=600)})
    fits = (fmvi.Mixture(regress=["age"], parameter_priors=priors).fit(data) for priors in ({}, {name: (0.2, 0.05)}))
    plain, elicited = (fit.importance(part=part).at["age", "p_value"] for fit in fits)
    assert elicited == pytest.approx(plain, abs=0.05)
