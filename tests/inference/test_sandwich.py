"""Intervals for subjects in groups, or with sampling weights."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import sample
from samples import herds, survey, visits
from scipy import stats

import fmvi
from fmvi.data.data import altered
from fmvi.design import groups as design_groups
from fmvi.inference.covariance.expansion import Expansion
from fmvi.inference.covariance.information import Information
from fmvi.inference.covariance.sandwich import floored, sandwich_covariance, score_variance

FLAT = fmvi.Mixture(prior=fmvi.NormalPrior(100))


def widths(table):
    return (table["upper"] - table["lower"]).to_numpy()


def whole_panel(training):
    _, encoder, specification, rows = training.problem
    expansion = Expansion(encoder.designs, specification, training.q, rows)
    return next(expansion.panels(expansion.precision, {}))


def independent(data):
    return altered(data, groups=None, sampling_weights=None)


@pytest.mark.parametrize("has_weights", [False, True])
def test_the_sandwich_equals_one_made_from_autograds_scores(has_weights):
    data = altered(herds(0, n_herds=1500, size=10, shared_noise=0.5, means=(0.0, 3.0)), curves={})
    weights = np.where(data.scalars["altitude"] > 0, 1.0, 3.0 + (data.y > 1.5)) if has_weights else np.ones(len(data))
    summary = FLAT.fit(altered(data, sampling_weights=weights) if has_weights else data).summary()
    x, y = torch.tensor(np.column_stack([np.ones(len(data)), *data.scalars.values()])), torch.tensor(data.y)

    def by_group(theta):
        gate = torch.nn.functional.logsigmoid(torch.stack([-x @ theta[3:], x @ theta[3:]]))
        density = (gate + torch.distributions.Normal(theta[:2, None], theta[2]).log_prob(y)).logsumexp(0)
        return y.new_zeros(1500).index_add(0, torch.tensor(data.groups), torch.tensor(weights) * density)

    theta = torch.tensor(summary["mean"].to_numpy())
    hessian = torch.autograd.functional.hessian(lambda at: by_group(at).sum(), theta)
    influence = torch.func.jacfwd(by_group)(theta) @ hessian.inverse()
    np.testing.assert_allclose(summary["sd"], influence.square().sum(0).sqrt(), rtol=0.02)
    assert (influence.sum(0).abs() < 0.1 * influence.square().sum(0).sqrt()).all()  # it is the weighted optimum


def test_with_few_groups_it_is_the_jackknife_with_a_t_quantile():
    data = altered(herds(3, n_herds=20, size=200, means=(0.0, 8.0)), curves={})
    refits = [FLAT.fit(independent(data[data.groups != herd]), restarts=1).summary()["mean"] for herd in range(20)]
    jackknife = np.sqrt(19 * pd.DataFrame(refits).var(ddof=0))[["intercept[1]", "altitude[1]"]]
    found = widths(FLAT.fit(data).summary().loc[jackknife.index])
    assert found[0] == pytest.approx(2 * stats.t.ppf(0.975, 19) * jackknife.iloc[0], rel=0.06)
    # The altitude rests on few far herds, so its t has fewer degrees of freedom.
    assert 1 < found[1] / (2 * stats.t.ppf(0.975, 19) * jackknife.iloc[1]) < stats.t.ppf(0.975, 3.2) / 2.09


@pytest.mark.filterwarnings("ignore:The evidence for this many classes is weak", "ignore:Restarts disagree")
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_rows_repeated_within_their_group_give_the_fit_of_one_each(seed):
    data, index = fmvi.simulate.study2(integrals=True, scalars=True, seed=seed).data, np.arange(150).repeat(5)
    once, repeated = (fmvi.Mixture().fit(each) for each in (data, altered(data[index], groups=index)))
    assert np.abs(repeated.predict_proba(data) - once.predict_proba(data)).mean() < 0.02
    np.testing.assert_allclose(repeated.class_shares, once.class_shares, atol=0.02)
    assert np.median(widths(repeated.summary()) / widths(once.summary())) == pytest.approx(1.05, abs=0.2)


@pytest.mark.parametrize(
    ("draw", "row", "truth"), [(visits, "age[1]", 1.0), (survey, "intercept[1]", -1.0), (herds, "altitude[1]", 0.0)]
)
@pytest.mark.filterwarnings("ignore:Many subjects have the same curve")
def test_intervals_cover_where_those_of_independent_subjects_do_not(draw, row, truth):
    def covers(data):
        with warnings.catch_warnings():
            if data.groups is None:  # then the checks take dependent subjects as independent too
                warnings.filterwarnings("ignore", "y also follows")
            lower, upper = fmvi.Mixture(gate=["age", "altitude"]).fit(data, restarts=1).summary().loc[row, "lower":]
        return lower < truth < upper

    samples = [draw(seed) for seed in range(30)]
    assert sum(map(covers, samples)) >= 26
    assert sum(covers(independent(data)) for data in samples) <= 24


def test_arbitrary_groups_widen_little_and_narrow_nothing():
    data, _ = sample(1000)
    grouped, plain = (fmvi.Mixture().fit(each) for each in (altered(data, groups=np.arange(1000) // 5), data))
    ratios = widths(grouped.summary()) / widths(plain.summary())
    assert ratios.min() > 1 - 1e-6
    assert ratios.mean() < 1.1
    assert 0.97 < widths(grouped.weight_function("x")).mean() / widths(plain.weight_function("x")).mean() < 1.1


@pytest.fixture(scope="module")
def farm():
    data = herds(1, n_herds=60, risk=1.5)
    with pytest.warns(fmvi.FitWarning, match="the same curve 'barn'.*groups"):
        return data, fmvi.Mixture().fit(data), fmvi.Mixture().fit(independent(data))


def test_everything_that_states_uncertainty_follows_the_groups(farm, tmp_path):
    data, grouped, blind = farm
    spreads = {
        "summary": lambda fit: widths(fit.summary().loc[["altitude[1]"]]),
        "effect": lambda fit: widths(fit.importance().loc[["barn"]]),
        "marginal": lambda fit: widths(fit.marginal_effects(data).loc[["altitude[1]", "barn[1]"]]),
        "probability": lambda fit: -np.subtract(*fit.probability_interval(data[::50])),
        "arviz": lambda fit: fit.to_arviz(data[:5]).posterior["altitude"].std().item(),
    }
    grouped.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    for name, spread in spreads.items():
        assert np.mean(spread(grouped)) > 1.3 * np.mean(spread(blind)), name
        np.testing.assert_array_equal(spread(loaded), spread(grouped))
    assert list(grouped.importance().query("verdict == 'active'").index) == ["age"]
    assert grouped.regions("barn").empty
    assert "active" in set(blind.importance()["verdict"].drop("age"))
    assert "1,500 subjects in 60 groups" in repr(loaded)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "svi"},
        {"guide": "blocks"},
        {"method": "gibbs", "draws": 250, "warmup": 100},
        {"guide": "joint_gaussian"},
        {"optimizer": partial(torch.optim.Adam, lr=0.01)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The (chains have|fit had) not converged")
def test_every_engine_and_guide_follows_them(farm, options, short_autograd):
    data, cavi, _ = farm
    fit, rows = fmvi.Mixture().fit(data, **options), ["intercept[1]", "altitude[1]", "age[1]"]
    np.testing.assert_allclose(fit.summary()["sd"][rows], cavi.summary()["sd"][rows], rtol=0.2)
    draws = fit.to_arviz(data[:2], draws=400).posterior
    assert draws["altitude"].std() == pytest.approx(fit.summary().at["altitude[1]", "sd"], rel=0.2)
    assert np.abs(stats.zscore(draws["sigma"].to_numpy().ravel())).max() < 4.5
    assert list(fit.importance().query("verdict == 'active'").index) == ["age"]


def repeated_curves():
    index = np.arange(300).repeat(3)
    return altered(fmvi.simulate.many_curves(300, 6, n_active=2).data[index], groups=index)


@pytest.mark.parametrize("draw", [partial(survey, 0), partial(herds, 1, risk=1.5), repeated_curves])
def test_crossing_into_blocks_changes_neither_the_estimates_nor_the_intervals(draw):
    data = draw()
    full, blocks = (fmvi.Mixture().fit(data, guide=guide) for guide in ("mean_field", "blocks"))
    ratios = blocks.summary()["sd"] / full.summary()["sd"]
    assert ratios.pop("intercept[1]") == pytest.approx(1, abs=3 * 0.06)  # it spans the blocks, so 128 draws give it
    np.testing.assert_allclose(ratios, 1, atol=0.05)
    assert np.abs(blocks.predict_proba(data) - full.predict_proba(data)).mean() < 0.01
    ours, theirs = (np.diff(fit.probability_interval(data), axis=0).mean() for fit in (blocks, full))
    assert ours == pytest.approx(theirs, rel=0.05)


def test_the_order_the_labels_the_batches_and_the_blocks_do_not_matter(farm, monkeypatch):
    data, fit, _ = farm
    data = altered(data, groups=[f"herd {number}" for number in data.groups])[
        np.random.default_rng(0).permutation(1500)
    ]
    monkeypatch.setattr(design_groups, "BLOCK_VALUES", 1)
    monkeypatch.setattr(design_groups, "FEWEST_UNITS", 7)
    other = fmvi.Mixture().fit(fmvi.Stream([data[:400], data[400:]], 1500))
    np.testing.assert_allclose(other.summary(), fit.summary(), atol=2e-3)
    np.testing.assert_allclose(*(np.log(each.importance()["p_value"]) for each in (other, fit)), rtol=0.02, atol=0.02)


def test_only_the_ratios_of_sampling_weights_matter_even_across_batches():
    data = survey(0)
    data = data[data.y.argsort()]
    fit, scaled = fmvi.Mixture().fit(data), altered(data, sampling_weights=data.sampling_weights * 1e-7)
    for other in (scaled, fmvi.Stream([scaled[:200], scaled[200:]], len(data))):
        np.testing.assert_allclose(fmvi.Mixture().fit(other).summary(), fit.summary(), atol=1e-3)
    assert f"{len(data)} subjects" in repr(fit)
    with pytest.raises(fmvi.InputError, match="no exact sampler.*'cavi'"):
        fmvi.Mixture().fit(data, "gibbs")


def test_frequencies_beside_sampling_weights_equal_repeated_rows():
    data = survey(1)
    counts = np.random.default_rng(0).integers(0, 3, len(data))
    weighted, repeated = (
        fmvi.Mixture().fit(each, tolerance=1e-9)
        for each in (altered(data, weights=counts), data[np.arange(len(data)).repeat(counts)])
    )
    np.testing.assert_allclose(weighted.summary(), repeated.summary(), atol=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [
        {"n_classes": 1, "regress": ["altitude"]},
        {"link": "probit", "prior": "cauchy", "parameter_priors": {"age": (0.5, 0.2), "intercept": (0, 1)}},
        {"family": "student_t", "regress": ["age"], "terms": {"barn": fmvi.Surface(4, 4), "age": fmvi.Smooth(5)}},
    ],
    ids=str,
)
def test_other_models_get_wider_intervals_for_what_a_herd_shares(arguments):
    data, model = herds(0, risk=1.5), fmvi.Mixture(**arguments)
    with pytest.warns(fmvi.FitWarning, match="same curve"):
        fits = [model.fit(each, restarts=1) for each in (data, independent(data))]
    grouped, blind = (fit.summary().filter(like="altitude", axis=0)["sd"].iloc[0] for fit in fits)
    assert grouped > 1.5 * blind
    assert model.n_classes == 1 or fits[0].importance().at["age", "verdict"] == "active"


def test_few_groups_warn_and_one_is_refused():
    data = herds(0, n_herds=12)
    with pytest.warns(fmvi.FitWarning, match="only 12 groups.*Collect more"):
        fmvi.Mixture().fit(data)
    with pytest.warns(fmvi.FitWarning, match="One group holds 60%.*without that group"):
        fmvi.Mixture().fit(fmvi.Data(data.y, groups=np.arange(300).clip(min=179)))
    for one in (altered(data, groups=["a"] * len(data)), altered(data, weights=data.groups == 3)):
        with pytest.raises(fmvi.InputError, match="one group"):
            fmvi.Mixture().fit(one)


@pytest.mark.parametrize("effect", [1.0, 3.0])
def test_a_firm_priors_own_information_is_in_the_bread_and_in_the_meat(effect):
    data = altered(herds(0, n_herds=60, size=10, means=(0.0, 8.0)), curves={})
    model = fmvi.Mixture(prior=fmvi.NormalPrior(0.1), parameter_priors={"mu[0]": (0, 0.05)})
    problem = model.fit(independent(data)).estimate.training.problem
    q = model.fit(independent(data)).estimate.training.q
    expansion = Expansion(problem.encoder.designs, problem.specification, q, problem.rows)
    hessian = Information(problem.specification, q, problem.rows).matrix().numpy()
    # The locations are two means, a log precision, the intercept and two slopes.
    of_family = [0.05**-2, np.ptp(data.y) ** -2, 1e-6 * data.y.var() * float(q["variance"].mean)]
    prior, of_slopes = np.diag([*of_family, 0.01, 100, 100]), np.diag([0, 0, 0, 0, 100, 100])
    scores = np.random.default_rng(0).normal(size=(60, 6))
    t_squared = (stats.t.ppf(0.975, 599) / stats.norm.ppf(0.975)) ** 2
    bread = np.linalg.inv(hessian + (effect - 1) * of_slopes)
    expected = bread @ (t_squared * scores.T @ scores + prior + (effect**2 - 1) * of_slopes) @ bread
    effects = torch.tensor([1, 1, 1, 1, effect, effect]).double()
    panel, precision = next(expansion.panels(expansion.precision, {})), expansion.precision
    variance = torch.from_numpy(scores.T @ scores)
    found = sandwich_covariance(panel, panel.covariance(precision * effects), precision * effects**2, variance)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)


def test_a_groups_score_is_corrected_as_the_jackknife_of_a_mean_is():
    y, groups = np.random.default_rng(0).normal(size=(2, 400))[0], np.arange(400) % 20
    training = fmvi.Mixture(n_classes=1).fit(fmvi.Data(y, groups=groups)).estimate.training
    panel = whole_panel(training)
    covariance = panel.covariance(panel.expansion.precision)
    found = (covariance @ score_variance(panel, covariance).corrected @ covariance)[0, 0]
    assert float(found) == pytest.approx(19 * np.var([y[groups != k].mean() for k in range(20)]), rel=0.005)


def test_the_floor_holds_for_every_function_of_a_curve(fit):
    panel = whole_panel(fit.estimate.training)
    least, own = panel.covariance(panel.expansion.precision), [*panel.places.values()][-1]
    raised = floored(panel, least / 4, least)
    assert len(own) == 16
    assert torch.linalg.eigvals(raised[own][:, own] @ least[own][:, own].inverse()).real.min() > 0.999
