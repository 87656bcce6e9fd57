"""Terms that a model lacks, and classes that it has too many of."""

import numpy as np
import pytest
from samples import GRID, curves
from scipy import stats
from verdicts import covers, respond

import fmvi


def only_warning(model, data):
    with pytest.warns(fmvi.FitWarning):
        (warning,) = model.fit(data).warnings
    return warning


def test_a_direct_effect_is_named_and_its_remedy_removes_the_false_one():
    rng = np.random.default_rng(0)
    age, dose = rng.normal(size=(2, 800))
    data = fmvi.Data(respond(rng, dose)[0] + 0.7 * age, {"age": age, "dose": dose})
    warning = only_warning(fmvi.Mixture(), data)
    assert (warning.code, warning.remedy) == (fmvi.Code.DIRECT_EFFECT, fmvi.Remedy("regress", ["age"]))
    assert fmvi.Diagnostic.from_state(warning.state()).remedy == warning.remedy
    assert covers(fmvi.Mixture(regress=warning.remedy.value).fit(data).summary(), "age[1]", 0)


def test_zeros_that_follow_the_exposure_are_named_and_its_log_has_its_slope():
    rng = np.random.default_rng(0)
    watch = rng.lognormal(0, 0.7, 1000)
    data = fmvi.Data(rng.poisson(4 * watch) * (rng.logistic(size=1000) < np.log(watch)), exposure=watch)
    assert "{'log_exposure': fmvi.LogExposure()}" in only_warning(fmvi.Mixture("zimp", 2), data)
    fit = fmvi.Mixture("zimp", 2, terms={"log_exposure": fmvi.LogExposure()}).fit(data)
    assert covers(fit.summary(), "log_exposure[1]", 1)
    with pytest.raises(fmvi.InputError, match="needs one exposure"):
        fit.predict_proba(fmvi.Data([0]))


def test_a_far_low_y_in_the_wide_high_class_is_named():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(0, 1, 300), rng.normal(10, 3, 300))
    fit = fmvi.Mixture(variance="by_class").fit(fmvi.Data(y))
    assert fit.responsibilities(fmvi.Data([-2.5, 30.0])).argmax(axis=1).tolist() == [0, 1]
    with pytest.warns(fmvi.FitWarning, match="does not rise with y.*y = -12"):
        assert fit.responsibilities(fmvi.Data([0.0, -12.0]))[1, 1] > 0.99
    assert only_warning(fmvi.Mixture(variance="by_class"), fmvi.Data([*y, -12])).code is fmvi.Code.CLASS_AGAINST_Y


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_class_too_many_predicts_as_the_right_number_does(link, tmp_path):
    rng = np.random.default_rng(1)
    x = curves(rng, 600)
    data = fmvi.Data(respond(rng, 2 * stats.zscore(x[:, 8]), gap=6)[0], curves={"x": fmvi.Curves(x, GRID)})
    with pytest.warns(fmvi.FitWarning, match="empty"):
        fmvi.Mixture(n_classes=3, link=link).fit(data[:400]).save(tmp_path / "fit")
    three, two = fmvi.load(tmp_path / "fit"), fmvi.Mixture(link=link).fit(data[:400])
    assert three.predict_proba(data)[:, three.class_shares.argmin()].mean() < 2 * three.class_shares.min()
    assert three.log_likelihood(data[400:]).mean() > two.log_likelihood(data[400:]).mean() - 0.004


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_spare_class_of_counts_predicts_no_huge_mean(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(2, 200))
    data = fmvi.Data(rng.poisson(mean := np.exp(1.2 + 0.4 * a)), {"a": a, "b": b})
    np.testing.assert_allclose(
        fmvi.Mixture("poisson", 2, regress=["a", "b"]).fit(data).predict_mean(data), mean, rtol=0.5
    )


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("kind", ["weights", "sampling_weights"])
def test_one_heavy_row_does_not_get_a_narrow_class(kind):
    rng = np.random.default_rng(0)
    y, weights = np.append(rng.normal(4.0 * (np.arange(200) % 2)), 2.0), np.append(np.ones(200), 30)
    summary = fmvi.Mixture(variance="by_class").fit(fmvi.Data(y, **{kind: weights})).summary()
    assert summary["mean"][["sigma[0]", "sigma[1]"]].min() > 0.6


@pytest.mark.parametrize(("link", "remedy"), [("logit", "method='gibbs'"), ("cloglog", "prior='normal'")])
def test_bands_of_separated_classes_warn_with_a_remedy_that_can_be_followed(link, remedy, recwarn):
    rng = np.random.default_rng(0)
    x = curves(rng, 120)
    data = fmvi.Data(rng.normal(8.0 * (x[:, 8] > 0)), curves={"x": fmvi.Curves(x, GRID)})
    fit = fmvi.Mixture(link=link).fit(data)
    fit.importance(), fit.stretches("x")
    assert not [own for own in recwarn if own.category is fmvi.FitWarning]
    with pytest.warns(fmvi.FitWarning, match=f"bands of 'x' are too narrow.*{remedy}"):
        fit.weight_function("x")
