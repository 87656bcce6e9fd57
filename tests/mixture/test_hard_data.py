"""Awkward samples give a finite fit."""

import warnings
from functools import cache

import numpy as np
import pytest
from helpers import PRIORS, assert_finite, sample

import fmvi
from fmvi import Curves, Data


@cache
def hard_samples():
    rng = np.random.default_rng(0)
    z = rng.normal(size=60)
    y = rng.normal(8 * (z > 0))
    wide = {f"x{j}": Curves(rng.normal(size=(60, 20))) for j in range(4)}  # 66 columns
    return {
        "separable": ("normal", Data(y, {"z": z + np.sign(z)})),
        "collinear": ("normal", Data(y, {"a": z, "b": z, "c": -2 * z}, {"x": Curves(np.outer(z, np.ones(9)))})),
        "tied": ("normal", Data(z > 0, {"z": rng.normal(size=60)})),
        "all tied but one": ("normal", Data(np.arange(60) == 0, {"z": z})),
        "more functions than points": ("normal", Data(y, curves={"x": Curves(np.c_[z, -z, z**2])})),
        "more columns than subjects": ("normal", Data(y, {"z": z}, wide)),
        "an outlier in y": ("normal", Data(np.append(y[1:], 1e9), {"z": z})),
        "an outlier in a scalar": ("normal", Data(y, {"z": np.append(z[1:], 1e9)})),
        "two subjects": ("normal", Data([0, 1], {"z": [0, 1]})),
        "no zeros": ("zimp", Data(1 + rng.poisson(5 + 20 * (z > 0)), {"z": z})),
        "one count above zero": ("zimp", Data(3 * (np.arange(60) == 0), {"z": z})),
        "a huge count": ("zimp", Data(np.append(rng.poisson(3 * (z[1:] > 0)), 10**6), {"z": z})),
        "counts with more columns than subjects": ("zimp", Data(rng.poisson(5 * (z > 0)), {"z": z}, wide)),
    }


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("name", hard_samples())
@pytest.mark.parametrize("method", ["svi", "cavi"])
def test_fit_is_finite_and_converges(method, name, prior):
    family, data = hard_samples()[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fmvi.FitWarning)
        fit = fmvi.Mixture(family, prior=prior).fit(data, method)
    assert fit.converged
    assert_finite(fit, data)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("name", hard_samples())
def test_gibbs_fit_is_finite(name):
    family, data = hard_samples()[name]
    assert_finite(fmvi.Mixture(family).fit(data, "gibbs", chains=4, warmup=25, draws=25), data)


def test_constant_covariates_warn_and_change_nothing(data, fit):
    flat = {"flat": Curves(np.tile(np.linspace(0.1, 7, 11), (len(data), 1)))}
    padded = Data(data.y, data.scalars | {"one": np.full(len(data), 0.1), "g": ["a"] * len(data)}, data.curves | flat)
    with pytest.warns(fmvi.FitWarning, match="same for every subject") as caught:
        other = fmvi.Mixture().fit(padded, method="svi")
    assert [str(warning.message).split()[0] for warning in caught] == ["'one'", "'g'", "'flat'"]
    assert_finite(other, padded)
    np.testing.assert_allclose(other.predict_proba(padded), fit.predict_proba(data), atol=0.01)


def test_collinear_columns_fit_in_float32():
    data, _ = sample(120_000)
    twins = Data(data.y, data.scalars | {"twin": data.scalars["age"]}, data.curves)
    fit = fmvi.Mixture(prior=fmvi.NormalPrior(100)).fit(twins, method="svi")
    assert fit.summary().loc[["age[1]", "twin[1]"], "mean"].sum() == pytest.approx(0.08, abs=0.003)
