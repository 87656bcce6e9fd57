"""A family is one distribution, and censoring is written once for all of them. SciPy gives the expected values."""

from unittest.mock import patch

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from helpers import without_rendering
from pyro import poutine
from scipy import stats

import fmvi
from fmvi.extend import ABOVE_ZERO, GeneralFamily, Parameter, register
from fmvi.model.families import FAMILIES
from fmvi.report.page import Report

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")


class Gumbel(GeneralFamily):
    name, ordered_site, spread_site = "gumbel", "mode", "scale"
    parameters = {"mode": Parameter("mode"), "scale": Parameter("scale")}

    def component(self, u, s):
        return dist.Gumbel(u, s.exp())


class Cauchy(Gumbel):
    name = "cauchy"

    def component(self, u, s):
        return dist.Cauchy(u, s.exp())


class LogLaplace(Gumbel):
    """Torch has no formula for its mean."""

    name, support, log_spread_prior = "log_laplace", ABOVE_ZERO, (-1.0, 1.0)

    def component(self, u, s):
        return dist.TransformedDistribution(dist.Laplace(u, s.exp()), [dist.transforms.ExpTransform()])


class NoCdf(Gumbel):
    name = "no_cdf"

    def component(self, u, s):
        return dist.StudentT(5.0, u, s.exp())


@pytest.fixture(autouse=True)
def _registered():
    with patch.dict(FAMILIES):
        for family in (Gumbel, Cauchy, LogLaplace, NoCdf, Beta, SkewNormal, LearnedT):
            register(family)
        yield


def estimates(fit, *rows):
    return fit.summary()["mean"][[*rows]].tolist()


@pytest.mark.parametrize("layout", ["plain", "regression", "named"])
def test_a_component_alone_is_fitted_and_predicts_its_mean(layout):
    y = np.random.default_rng(0).gumbel(3, 2, 1500)
    data = fmvi.Data(y, {"x": np.arange(1500.0) % 2})
    family = {"y": "gumbel"} if layout == "named" else "gumbel"
    fit = fmvi.Mixture(family, 1, regress=["x"] * (layout == "regression")).fit(data)
    mode, scale = stats.gumbel_r.fit(y)
    assert estimates(fit, "mode[0]", "scale") == pytest.approx([mode, scale], rel=0.01)
    assert fit.predict_mean(data).mean() == pytest.approx(stats.gumbel_r.mean(mode, scale), rel=0.01)
    assert torch.distributions.Distribution._validate_args


def test_a_mean_with_no_formula_is_sampled_and_with_no_value_is_the_location():
    rng = np.random.default_rng(0)
    data = fmvi.Data(np.exp(rng.laplace(1, 0.3, 2000)))
    assert fmvi.Mixture("log_laplace", 1).fit(data).predict_mean(data[:1]) == pytest.approx(np.e / 0.91, rel=0.02)
    data = fmvi.Data(5 + rng.standard_cauchy(500))
    assert fmvi.Mixture("cauchy", 1).fit(data).predict_mean(data[:1]) == pytest.approx(5, abs=0.2)


def test_a_density_with_a_kink_gets_the_interval_of_its_fisher_information():
    data = fmvi.Data(np.exp(np.random.default_rng(0).laplace(0, 0.3, 2000)))
    summary = fmvi.Mixture("log_laplace", 1).fit(data).summary()
    assert summary.at["mode[0]", "sd"] == pytest.approx(0.3 / 2000**0.5, rel=0.2)


def test_a_log_density_that_disagrees_with_its_distribution_is_refused():
    class Right(Gumbel):
        def log_component(self, y, u, s):
            z = (y - u) / s.exp()
            return -z - (-z).exp() - s

    class Wrong(Right):
        def log_component(self, y, u, s):
            return super().log_component(y, u, s) + s

    assert register(Right) is Right
    with pytest.raises(fmvi.InputError, match="Wrong differs from the log_prob of its component, by up to 0.5"):
        register(Wrong)
    assert FAMILIES["gumbel"] is Right


TRUTHS = {
    "normal": (stats.norm(8, 2), {}),
    "student_t": (stats.t(4, 8, 2), {"fdf": 4}),
    "lognormal": (stats.lognorm(0.7, scale=7), {"floc": 0}),
    "gamma": (stats.gamma(3, scale=3), {"floc": 0}),
    "weibull": (stats.weibull_min(1.5, scale=9), {"floc": 0}),
    "gumbel": (stats.gumbel_r(7, 2), {}),
}


@pytest.mark.parametrize("family", TRUTHS)
def test_every_continuous_family_takes_censored_times(family, tmp_path):
    (truth, fixed), rng = TRUTHS[family], np.random.default_rng(0)
    time, end = truth.rvs(800, rng), rng.uniform(3, 15, 800)
    data = fmvi.Data(np.minimum(time, end), event=time <= end)
    best = truth.dist(*truth.dist.fit(stats.CensoredData.right_censored(data.y, data.censored), **fixed))
    fmvi.Mixture(family, 1).fit(data).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    np.testing.assert_allclose(fit.survival(data[:1], [4, 8, 12])[0], best.sf([4, 8, 12]), atol=0.005)
    expected = np.where(data.censored, best.logsf(data.y), best.logpdf(data.y))
    assert fit.log_likelihood(data).sum() == pytest.approx(expected.sum(), abs=0.5)
    assert fit.predict_mean(data[:1]) == pytest.approx(best.mean(), rel=0.02)


def test_two_classes_of_censored_times_are_found_chosen_and_reported(monkeypatch):
    rng = np.random.default_rng(0)
    age = rng.normal(size=400)
    is_late = rng.logistic(size=400) < 1.5 * age
    time, end = rng.lognormal(1 + 2 * is_late, 0.4), rng.uniform(5, 50, 400)
    data = fmvi.Data(np.minimum(time, end), {"age": age}, event=time <= end)
    fit = fmvi.Mixture("lognormal").fit(data)
    assert estimates(fit, "mean[0]", "mean[1]", "age[1]") == pytest.approx([2.94, 21.8, 1.5], rel=0.15)
    without_rendering(monkeypatch)
    found = " ".join(Report.of(fmvi.report.Analysis(fit, data, folds=2)).findings)
    assert "classes describe the data better" in found
    assert f"{data.censored.sum()} censored times" in found


def test_only_the_time_is_censored_and_a_family_needs_no_cdf_for_it():
    rng = np.random.default_rng(0)
    counts, time = rng.poisson(3, 300), rng.lognormal(size=300)
    data = fmvi.Data({"n": counts, "t": time.clip(max=2)}, censored=time > 2)
    fit = fmvi.Mixture({"n": "negbin", "t": "lognormal"}, 1).fit(data)
    assert estimates(fit, "n:rate[0]", "t:sigma") == pytest.approx([counts.mean(), 1], rel=0.08)
    theirs = stats.t.fit(stats.CensoredData.right_censored(time.clip(max=2), time > 2), fdf=5)[1:]
    assert estimates(fmvi.Mixture({"t": "no_cdf"}, 1).fit(data), "mode[0]", "scale") == pytest.approx(theirs, rel=0.01)


@pytest.mark.parametrize("family", ["weibull", "cure_weibull"])
def test_rounded_times_may_be_zero(family):
    rng = np.random.default_rng(0)
    time = np.where(rng.random(3000) < 0.4 * (family != "weibull"), np.inf, 6 * rng.weibull(1.5, 3000))
    end = rng.uniform(0, 40, 3000)
    data = fmvi.Data(np.minimum(time, end).round(), event=time <= end)
    assert {*data.censored[data.y == 0]} == {True, False}
    fit = fmvi.Mixture(family, 1 + (family != "weibull"), resolution=1).fit(data)
    assert fit.converged
    assert estimates(fit, f"scale[{fit.n_classes - 1}]", "shape") == pytest.approx([6, 1.5], rel=0.05)


def test_a_censored_time_that_is_truncated_from_above_ends_by_then():
    rng = np.random.default_rng(0)
    time = 9 * rng.weibull(1.5, 6000)
    time = time[time < 12]
    end = rng.uniform(2, 20, len(time))
    data = fmvi.Data(np.minimum(time, end), event=time <= end)
    fit = fmvi.Mixture("weibull", 1, truncated=(None, 12)).fit(data)
    assert estimates(fit, "scale[0]", "shape") == pytest.approx([9, 1.5], rel=0.06)


class Beta(GeneralFamily):
    """It names no support, and torch has no cdf for it."""

    name, ordered_site, spread_site = "beta", "logit_mean", "size"
    parameters = {"logit_mean": Parameter("logit_mean"), "size": Parameter("size")}

    def component(self, u, s):
        return dist.Beta(u.sigmoid() * s.exp(), (-u).sigmoid() * s.exp())


class SkewNormalDistribution(dist.TorchDistribution):
    arg_constraints, support = {}, dist.constraints.real

    def __init__(self, location, scale, skew):
        self.location, self.scale, self.skew = torch.broadcast_tensors(location, scale, skew)
        super().__init__(self.location.shape)

    def log_prob(self, y):
        normal = dist.Normal(self.location, self.scale)
        return np.log(2) + normal.log_prob(y) + torch.special.log_ndtr(self.skew * (y - self.location) / self.scale)

    def sample(self, sample_shape=()):
        first, second = torch.randn((2, *sample_shape, *self.batch_shape), dtype=torch.float64)
        return self.location + self.scale * (self.skew * first.abs() + second) / (1 + self.skew**2).sqrt()


class SkewNormal(Gumbel):
    name, log_spread_prior = "skew_normal", (-1.0, 2.0)
    parameters = Gumbel.parameters | {"skew": Parameter("skew", prior=(0, 5))}

    def component(self, u, s, skew):
        return SkewNormalDistribution(u, s.exp(), skew)


class LearnedT(Gumbel):
    name = "learned_t"
    parameters = Gumbel.parameters | {"df": Parameter("df", is_positive=True, prior=(2, 1))}

    def component(self, u, s, log_df):
        return dist.StudentT(log_df.exp(), u, s.exp())


def test_a_beta_finds_its_bounds_its_classes_and_its_means():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    mean = np.where(rng.logistic(size=1000) < 1.5 * x, 0.8, 0.2)
    data = fmvi.Data(rng.beta(20 * mean, 20 * (1 - mean)), {"x": x})
    fit = fmvi.Mixture("beta").fit(data)
    expected = [-np.log(4), np.log(4), 20]
    assert estimates(fit, "logit_mean[0]", "logit_mean[1]", "size") == pytest.approx(expected, rel=0.1)
    assert fit.predict_mean(data).mean() == pytest.approx(data.y.mean(), abs=0.005)
    with pytest.raises(fmvi.InputError, match=r"y is out of range \(1.0\) at row 1.*between 0 and 1"):
        fit.log_likelihood(fmvi.Data([0.5, 1.0], {"x": [0.0, 0.0]}))


@pytest.mark.parametrize(
    ("family", "truth", "further"),
    [
        ("skew_normal", stats.skewnorm(4, 3, 2), "skew"),
        ("skew_normal", stats.skewnorm(-2, 3, 2), "skew"),
        ("learned_t", stats.t(4, 3, 2), "df"),
    ],
)
def test_a_further_parameter_is_learned(family, truth, further, tmp_path):
    data = fmvi.Data(truth.rvs(1500, np.random.default_rng(0)))
    fmvi.Mixture(family, 1).fit(data).save(tmp_path / "fit")
    fit, best = fmvi.load(tmp_path / "fit"), truth.dist(*truth.dist.fit(data.y))
    assert fit.converged
    found = fit.summary().loc[[further, "mode[0]", "scale"]]
    assert (np.abs(found["mean"] - [*best.args]) < 0.5 * found["sd"]).all()
    assert fit.log_likelihood(data).sum() == pytest.approx(best.logpdf(data.y).sum(), abs=0.5)
    assert fit.predict_mean(data[:1]) == pytest.approx(best.mean(), rel=0.01)


def test_a_component_that_lacks_a_parameter_is_refused():
    with pytest.raises(fmvi.InputError, match="must take u, s, skew"):
        register(type("Short", (SkewNormal,), {"component": Gumbel.component}))


# A family's sites in their own units, and the same distribution in SciPy.
AT_A_DRAW = {
    "beta": ({"logit_mean": [0.0], "size": 5.0}, stats.beta(2.5, 2.5)),
    "skew_normal": ({"mode": [0.2], "scale": 0.3, "skew": 3.0}, stats.skewnorm(3, 0.2, 0.3)),
    "gumbel": ({"mode": [0.4], "scale": 0.2}, stats.gumbel_r(0.4, 0.2)),
    "poisson": ({"rate": [20.0]}, stats.poisson(20)),
    "negbin": ({"rate": [20.0], "size": 5.0}, stats.nbinom(5, 0.2)),
    "binomial": ({"odds": [1.0]}, stats.binom(40, 0.5)),
    "zimp": ({"rate": [20.0]}, stats.poisson(20)),
}


@pytest.mark.parametrize("family", AT_A_DRAW)
@pytest.mark.parametrize("recording", ["resolution", "limits", "truncated"])
def test_every_family_is_rounded_limited_and_truncated_as_scipy_says(family, recording):
    draws, exact = AT_A_DRAW[family]
    is_count, first = hasattr(exact.dist, "pmf"), int(family == "zimp")
    y, step = (np.array([10.0, 15, 20, 25]), 5) if is_count else (np.array([0.0, 0.25, 0.5, 1.0]), 0.25)
    if recording != "resolution":
        y = y if is_count else np.array([0.1, 0.25, 0.5, 0.9])
    lower, upper = None if first else y[0], y[-1]
    below, expected = 0 if first else exact.cdf(lower - is_count), (exact.pmf if is_count else exact.pdf)(y)
    if recording == "resolution":
        expected = (exact.cdf(y + step / 2) - exact.cdf(y - step / 2)) / (1 if is_count else step)
    elif recording == "limits":
        expected[[0, -1]] = expected[0] if first else exact.cdf(lower), exact.sf(upper - is_count)
    else:
        expected /= exact.cdf(upper) - below
    model = fmvi.Mixture(family, 1 + first, **{recording: step if recording == "resolution" else (lower, upper)})
    problem = model.prepare(fmvi.Data(y, exposure=np.full(4, 40) if family == "binomial" else None))
    given = {site: torch.tensor(value).double() for site, value in draws.items()} | {"class": torch.tensor(first)}
    found = poutine.trace(poutine.condition(problem.model(), given)).get_trace(problem.rows).nodes["y"]["fn"]
    np.testing.assert_allclose(found.log_prob(problem.rows.y).exp(), expected, rtol=1e-4)
    if recording == "resolution":
        torch.manual_seed(0)
        shares = (found.sample((5000,)).numpy().reshape(-1, 1) == y).mean(axis=0)
        np.testing.assert_allclose(shares, expected * (1 if is_count else step), atol=0.015)


def test_counts_that_are_top_coded_and_rounded_give_back_their_rate():
    y = np.random.default_rng(0).poisson(12, 2000)
    data = fmvi.Data((np.floor(y / 5 + 0.5) * 5).clip(max=15))
    fit = fmvi.Mixture("poisson", 1, limits=(None, 15), resolution=5).fit(data)
    assert estimates(fit, "rate[0]") == pytest.approx([y.mean()], rel=0.01)
