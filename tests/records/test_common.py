"""A slope that all the classes share. Least squares and SciPy's optimiser give the expected values."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import optimize, special, stats

import fmvi
from fmvi.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")


def trial(n=600, seed=0):
    """Return each patient's arm, dose and class. The classes overlap, and the dose follows the arm."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, n) * 1.0
    return rng, arm, 50 + 10 * (arm + 0.3 * rng.normal(size=n)), rng.random(n) < 0.4


def test_it_is_the_slope_of_maximum_likelihood_with_its_error(tmp_path):
    rng, arm, dose, ill = trial()
    y = rng.normal(3.0 * ill + 1.5 * arm - 0.05 * dose)
    data = fmvi.Data(y, {"arm": arm, "dose": dose})
    fmvi.Mixture(common=["arm", "dose"], gate=[]).fit(data).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")

    def loss(p):
        logs = stats.norm.logpdf(y - p[0] * arm - p[1] * (dose - 55) / 10, p[2:4, None], np.exp(p[4]))
        return -special.logsumexp(logs + special.log_expit([[-p[5]], [p[5]]]), axis=0).sum()

    best = optimize.minimize(loss, [1.5, -0.5, -3, 0, 0, 0]).x
    steps = 1e-3 * np.eye(6)
    hessian = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal()[:2]) / [1, 10]
    found = fit.summary().loc[["mu:arm", "mu:dose"]]
    assert (np.abs(found["mean"] - best[:2] / [1, 10]) < 0.1 * errors).all()
    np.testing.assert_allclose(found["sd"], errors, rtol=0.06)
    treated, untreated = fit.predict_mean(fmvi.Data(scalars={"arm": [1.0, 0.0], "dose": [55.0, 55.0]}))
    # A prediction is a mean of 200 draws.
    assert treated - untreated == pytest.approx(best[0], abs=4 * errors[0] / 200**0.5)


@pytest.mark.parametrize(("family", "label"), [("normal", "mu"), ("poisson", "log_rate")])
def test_it_goes_with_courses_and_subject_effects(family, label):
    rng, arm, _, ill = trial(200)
    person, t = np.arange(200).repeat(4), np.tile(np.arange(4.0), 200)
    location = rng.normal(1 + 2 * ill + 0.5 * arm, 0.2)[person] - 0.2 * t * ill[person]
    y = rng.normal(location, 0.3) if family == "normal" else rng.poisson(np.exp(location))
    data = fmvi.Data(y, {"arm": np.where(arm[person], "drug", "control"), "t": t}, subjects=person)
    model = fmvi.Mixture(family, regress=["t"], common=["arm"], random=["intercept"], gate=[])
    row = model.fit(data, restarts=2).summary().loc[f"{label}:arm=drug"]
    assert abs(row["mean"] - 0.5) < 3 * row["sd"] < 0.2


def test_the_command_takes_it(tmp_path):
    rng, arm, _, ill = trial(300)
    pd.DataFrame({"y": rng.normal(5.0 * ill + arm), "arm": arm}).to_csv(tmp_path / "trial.csv", index=False)
    with contextlib.chdir(tmp_path):
        assert CliRunner().invoke(main, "fit trial.csv --y y --common arm --folds 0 --out run").exit_code == 0
    assert fmvi.load(tmp_path / "run" / "fit.fmvi").summary().at["mu:arm", "mean"] == pytest.approx(1, abs=0.3)


def test_what_it_cannot_take_is_refused():
    rng, arm, _, ill = trial(60)
    data = fmvi.Data(rng.normal(5.0 * ill), {"arm": arm}, {"x": fmvi.Curves(rng.normal(size=(60, 20)))})
    with pytest.raises(fmvi.InputError, match="'arm' is in both common and regress"):
        fmvi.Mixture(common=["arm"], regress=["arm"])
    with pytest.raises(fmvi.InputError, match="takes numbers and categories.*'x' in regress"):
        fmvi.Mixture(common=["x"]).fit(data)
    with pytest.raises(fmvi.InputError, match="covariate in common: 'leg'"):
        fmvi.Mixture(common=["leg"]).fit(data)
    with pytest.raises(fmvi.InputError, match="does not cover common slopes"):
        fmvi.Mixture(common=["arm"]).fit(data, "gibbs")
