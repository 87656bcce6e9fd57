"""Folds and standard errors, where subjects come in groups or have sampling weights."""

import numpy as np
import pandas as pd
import pytest
from samples import herds, survey, visits

import fmvi
from fmvi.data.data import altered
from fmvi.data.units import Sampling
from fmvi.selection.held_out import make_folds

MODELS = {"age": fmvi.Mixture(gate=["age"]), "none": fmvi.Mixture(gate=[])}


@pytest.mark.parametrize("seed", range(3))
def test_folds_hold_each_group_whole_and_once(seed):
    data = herds(seed, unequal=1.0)
    folds = make_folds(data, 5, np.random.default_rng(seed))
    np.testing.assert_array_equal(folds.sum(axis=0), 1)
    assert (pd.Series(folds.argmax(axis=0)).groupby(data.groups).nunique() == 1).all()
    assert folds.sum(axis=1).min() > 0.1 * len(data)
    with pytest.raises(fmvi.InputError, match="40 groups cannot make 41 folds"):
        make_folds(data, 41, np.random.default_rng(0))


def test_the_error_of_a_mean_is_that_of_its_groups_means():
    data = herds(0)
    means = pd.Series(data.y).groupby(data.groups).mean()
    assert Sampling.of(data).error_of_mean(data.y) == pytest.approx(means.sem())


def test_repeated_rows_do_not_make_a_comparison_surer():
    once = fmvi.Data((data := visits(0)[::6]).y, data.scalars)
    repeated = altered(once[np.arange(150).repeat(6)], groups=np.arange(150).repeat(6))
    ours, expected = fmvi.compare(MODELS, repeated), fmvi.compare(MODELS, once, "cv")
    assert set(ours["method"]) == {"cv"}
    np.testing.assert_allclose(
        ours[["elpd", "se", "difference_se"]] / 6, expected[["elpd", "se", "difference_se"]], rtol=0.15
    )
    assert fmvi.choose_classes(MODELS["age"], repeated, 3).n_classes == 2


def test_importance_sampling_is_refused_and_groups_are_not_forgotten():
    data = visits(0)
    with pytest.raises(fmvi.InputError, match="does not hold for groups.*'cv'"):
        fmvi.compare(MODELS, data, "loo")
    with pytest.raises(fmvi.InputError, match="fitted with groups"):
        fmvi.compare([MODELS["age"].fit(data)], altered(data, groups=None))


def test_a_surveys_comparison_is_on_the_scale_of_its_effective_size():
    data = survey(0)
    w, table = data.sampling_weights, fmvi.compare(MODELS, data)
    in_sample = np.average(MODELS["age"].fit(data).log_likelihood(data), weights=w)
    assert table.at["age", "elpd"] / (w.sum() ** 2 / (w @ w)) == pytest.approx(in_sample, abs=0.03)


def test_the_reports_checks_take_their_errors_over_groups():
    data = visits(0)
    grouped, blind = (fmvi.report.Analysis(MODELS["age"].fit(d), d) for d in (data, altered(data, groups=None)))
    assert "whole groups" in grouped._unseen.method
    for table in (fmvi.report.Analysis.calibration, fmvi.report.Analysis.predictive_checks):
        assert table(grouped).eval("upper - lower").mean() > 1.4 * table(blind).eval("upper - lower").mean()
    assert grouped.held_out_ranks().at[0, "margin"] > 1.2 * blind.held_out_ranks().at[0, "margin"]
