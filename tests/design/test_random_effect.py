"""An intercept for each level of a scalar."""

import numpy as np
import pytest
from scipy import special, stats

import fmvi
from fmvi.data.data import altered

MODEL = fmvi.Mixture(terms={"herd": fmvi.RandomEffect()})


def farms(n_herds=60, size=15, sd=1.5):
    rng = np.random.default_rng(0)
    herd, age, effects = np.arange(n_herds).repeat(size), rng.normal(size=n_herds * size), rng.normal(0, sd, n_herds)
    y = rng.normal(5.0 * (rng.logistic(size=len(age)) < 1 + age + effects[herd]))
    return fmvi.Data(y, {"age": age, "herd": herd, "altitude": rng.normal(size=n_herds)[herd]}), effects


DATA, EFFECTS = farms()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(DATA)


def at(herd, age=0.0):
    return fmvi.Data(scalars={"age": np.full(len(herd), age), "herd": herd, "altitude": np.zeros(len(herd))})


@pytest.mark.parametrize("options", [{"method": "gibbs", "draws": 300, "warmup": 150}, {"guide": "blocks"}], ids=str)
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_engines_agree_on_the_sd_and_on_a_new_level(fit, options):
    ours, other = fit.summary(), MODEL.fit(DATA, **options)
    assert ours.at["sd(herd)[1]", "lower"] < EFFECTS.std() < ours.at["sd(herd)[1]", "upper"]
    assert ((ours["mean"] - other.summary()["mean"]) / ours["sd"]).abs().max() < 0.7
    np.testing.assert_allclose(ours["sd"], other.summary()["sd"], rtol=0.25)
    np.testing.assert_allclose(fit.predict_proba(at([999])), other.predict_proba(at([999])), atol=0.02)


def test_a_new_or_missing_level_is_averaged_over(fit, tmp_path):
    fit.save(tmp_path / "fit")
    mean, (nodes, weights) = fit.summary()["mean"], np.polynomial.hermite_e.hermegauss(40)
    eta = mean["intercept[1]"] + mean["age[1]"] + mean["sd(herd)[1]"] * nodes
    found = fmvi.load(tmp_path / "fit").predict_proba(at([999, np.nan], age=1.0))[:, 1]
    np.testing.assert_allclose(found, weights @ special.expit(eta) / weights.sum(), atol=0.01)
    assert special.expit(eta.mean()) > found[0] + 0.03
    lower, upper = fit.probability_interval(at([999, 3]))
    assert np.subtract(*(upper - lower)[:, 1]) > 0.2


def test_known_levels_follow_their_effects_under_any_spelling(fit):
    p = fit.predict_proba(at(np.arange(60)))[:, 1]
    assert np.corrcoef(special.logit(p), EFFECTS)[0, 1] > 0.8
    np.testing.assert_array_equal(fit.predict_proba(at([str(k) for k in range(60)]))[:, 1], p)


def test_what_a_level_shares_is_not_called_active(fit):
    assert fit.importance()["verdict"].to_dict() == {"herd": "active", "age": "active", "altitude": "unclear"}
    assert "sd(herd)" in fit.to_arviz(draws=40).posterior
    assert MODEL.fit(farms(sd=0.0)[0]).importance().at["herd", "verdict"] != "active"


@pytest.mark.parametrize("prior", ["normal", "student_t"])
def test_any_prior_and_groups_as_well(fit, prior):
    other = fmvi.Mixture(prior=prior, terms=MODEL.terms).fit(altered(DATA, groups=DATA.scalars["herd"]))
    np.testing.assert_allclose(other.summary()["sd"], fit.summary()["sd"], rtol=0.3)


def test_a_thousand_levels_from_a_stream(monkeypatch):
    monkeypatch.setattr("fmvi.data.scan.SAMPLE_SIZES", (512, 512))
    data, effects = farms(1000, 8, sd=1.0)
    fit = MODEL.fit(fmvi.Stream([data[:3000], data[3000:]], len(data)))
    assert len(fit.estimate.encoder.design.random_effects["herd"].levels) == 1000
    assert fit.summary().at["sd(herd)[1]", "mean"] == pytest.approx(effects.std(), abs=0.15)


@pytest.mark.parametrize(("herd", "message"), [([1, np.nan] * 5, "no level at row 1"), (["a"] * 10, "one level")])
def test_faults_are_named(herd, message):
    with pytest.raises(fmvi.InputError, match=message):
        MODEL.fit(fmvi.Data(np.arange(10.0), {"herd": herd}))


def herd_means(seed=0, sd=3.0):
    """40 herds of 10, whose own means have this sd. `altitude` belongs to the herd, and does nothing."""
    rng, herd = np.random.default_rng(seed), np.repeat(np.arange(40), 10)
    age = rng.normal(size=400)
    y = rng.normal(sd * rng.normal(size=40)[herd] + 0.5 * age)
    return fmvi.Data(y, {"age": age, "altitude": rng.normal(size=40)[herd], "herd": herd})


@pytest.mark.parametrize("method", ["cavi", "svi", "gibbs"])
def test_in_the_mean_it_gives_the_analysis_of_variance_and_a_new_level_gets_both_variances(method, tmp_path):
    data = herd_means()
    table = (data.y - 0.5 * data.scalars["age"]).reshape(40, 10)
    within = table.var(axis=1, ddof=1).mean()
    between = table.mean(axis=1).var(ddof=1) - within / 10
    model = fmvi.Mixture(n_classes=1, regress=["age", "herd"], gate=[], terms={"herd": fmvi.RandomEffect()})
    model.fit(data, method, **({"warmup": 50, "draws": 200} if method == "gibbs" else {})).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    summary = fit.summary()
    np.testing.assert_allclose(summary.loc[["sigma", "mu:sd(herd)[0]"], "mean"], np.sqrt([within, between]), rtol=0.05)
    assert summary.at["mu:sd(herd)[0]", "sd"] == pytest.approx(np.sqrt(between / 80), rel=0.2)
    assert fit.importance(part="mean").at["herd", "verdict"] == "active"
    assert fit.to_arviz().posterior["mu:sd(herd)"].dims[-1] == "component"
    y = np.linspace(-5, 5, 9)
    new = fmvi.Data(y, {"age": np.zeros(9), "herd": np.full(9, 99)})
    expected = stats.norm.logpdf(y, table.mean(), np.sqrt(within + between))
    np.testing.assert_allclose(fit.log_likelihood(new), expected, atol=0.25 if method == "gibbs" else 0.12)
