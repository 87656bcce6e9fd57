"""What a `Fit` reports, against Monte Carlo from its own guide."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import FAMILIES, sample
from scipy import special, stats

import fmvi
from fmvi.report import weight_function_figure


@pytest.mark.parametrize("family", FAMILIES)
def test_predictions_and_summaries_average_over_the_posterior(family):
    data, _ = sample(40, family)
    fit = fmvi.Mixture(family).fit(data, "svi").mean_field()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = {
            site: factor.distribution().sample((40_000,)).numpy() for site, factor in fit.estimate.posterior.q.items()
        }
    gate = special.softmax(
        np.pad(draws["beta"] @ fit.estimate.encoder.design.rows(data).numpy().T, [(0, 0), (1, 0), (0, 0)]), axis=1
    )
    if family == "normal":
        density = stats.norm.pdf(data.y, draws["mu"][..., None], draws["variance"][:, None, None] ** 0.5)
        values = {"mu[1]": draws["mu"][:, 1], "sigma": draws["variance"] ** 0.5}
    else:
        density = stats.poisson.pmf(data.y, np.pad(draws["rate"], [(0, 0), (1, 0)])[..., None])
        values = {"rate[1]": draws["rate"][:, 0]}
    values["age[1]"] = draws["beta"][:, 0, 1] / data.scalars["age"].std()
    joint = (gate * density).mean(0).T

    np.testing.assert_allclose(fit.predict_proba(data), gate.mean(0).T, atol=0.005)
    np.testing.assert_allclose(fit.responsibilities(data), joint / joint.sum(1, keepdims=True), atol=0.005)
    np.testing.assert_allclose(fit.log_likelihood(data), np.log(joint.sum(1)), atol=0.02)
    for name, value in values.items():
        expected = [value.mean(), value.std(), *np.quantile(value, [0.1, 0.9])]
        np.testing.assert_allclose(fit.summary(level=0.8).loc[name], expected, atol=0.03 * value.std())


def test_reported_coefficients_rebuild_the_log_odds():
    data, _ = sample(20_000, t=np.linspace(0, 1, 201))
    fit, new = fmvi.Mixture(terms={"x": fmvi.Linear(6)}).fit(data, "svi"), data[:20]
    means, curves, site = fit.summary()["mean"], new.curves["x"], np.asarray(new.scalars["site"])
    log_odds = means["intercept[1]"] + means["age[1]"] * new.scalars["age"]
    log_odds += means["site=b[1]"] * (site == "b") + means["site=c[1]"] * (site == "c")
    log_odds += np.trapezoid(curves.values * fit.weight_function("x", curves.grid)["mean"].to_numpy(), curves.grid)
    np.testing.assert_allclose(fit.predict_proba(new)[:, 1], special.expit(log_odds), atol=1e-3)


def test_tables_have_the_documented_shape():
    fit = fmvi.Mixture("zimp").fit(sample(family="zimp")[0], "svi")
    scalars = [f"{name}[{cls}]" for cls in (1, 2) for name in ("intercept", "age", "site=b", "site=c")]
    assert list(fit.summary().index) == ["rate[1]", "rate[2]", *scalars]
    assert list(fit.summary().columns) == ["mean", "sd", "lower", "upper"]
    table = fit.weight_function("x", t=[0.0, 0.25])
    assert list(table.columns) == ["t", "cls", "mean", "lower", "upper"]
    assert table[["t", "cls"]].values.tolist() == [[0, 1], [0.25, 1], [0, 2], [0.25, 2]]
    assert len(weight_function_figure(fit).axes[0].collections) == 2


def test_a_scalar_named_like_a_parameter_gets_its_own_row(data):
    named = fmvi.Data(data.y, {"mu": data.scalars["age"], "intercept": data.curves["x"].values[:, 7]})
    index = fmvi.Mixture().fit(named, "svi").summary().index
    assert list(index[3:]) == ["intercept[1]", "scalar:mu[1]", "scalar:intercept[1]"]


def test_columns_are_matched_by_name_and_categories_by_label(data, fit):
    site = pd.Categorical(np.asarray(data.scalars["site"]), categories=["unused", "c", "b", "a"])
    shuffled = fmvi.Data(None, {"extra": data.y, "site": site, "age": data.scalars["age"]}, data.curves)
    np.testing.assert_array_equal(fit.predict_proba(shuffled), fit.predict_proba(data))


def test_no_subjects_give_empty_results(data, fit):
    assert fit.predict_proba(data[[]]).shape == (0, 2)
    assert fit.log_likelihood(data[[]]).shape == (0,)
