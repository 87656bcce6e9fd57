"""Doubtful fits warn. Every other test shows that sound ones do not, because a warning fails it."""

import numpy as np
import pytest
from scipy import stats

import fmvi

METHODS = ["cavi", "svi", "gibbs"]


def warnings_of(model, y, method, scalars=None):
    with pytest.warns(fmvi.FitWarning) as caught:
        fit = model.fit(fmvi.Data(y, scalars), method, **{"warmup": 100, "draws": 200} if method == "gibbs" else {})
    assert fit.warnings == [str(warning.message) for warning in caught]
    return " ".join(fit.warnings)


def normal_scores(n):
    return stats.norm.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("method", METHODS)
def test_an_outliers_class_is_nearly_empty(method):
    assert "Class 1 is nearly empty" in warnings_of(fmvi.Mixture(), np.append(normal_scores(200), 30), method)


@pytest.mark.parametrize("method", METHODS)
def test_counts_with_no_zeros_leave_the_point_mass_empty(method):
    y = stats.poisson.ppf((np.arange(100) + 0.5) / 100, 12)
    assert "Class 0 is nearly empty" in warnings_of(fmvi.Mixture("zimp", 2), y, method)


@pytest.mark.parametrize("method", METHODS)
def test_one_group_fitted_as_two_warns(method):
    found = warnings_of(fmvi.Mixture(), normal_scores(300), method)
    assert "cannot be told apart" in found or "nearly empty" in found


@pytest.mark.parametrize("method", ["cavi", "svi"])
def test_surplus_classes_with_tied_means_still_converge(method):
    assert "not converged" not in warnings_of(fmvi.Mixture(n_classes=4), normal_scores(60), method)


@pytest.mark.parametrize("method", ["cavi", "svi"])
def test_two_equally_good_ways_to_merge_three_groups_disagree(method):
    y = np.concatenate([centre + normal_scores(size) for centre, size in [(-30, 20), (0, 100), (30, 20)]])
    assert "Restarts disagree" in warnings_of(fmvi.Mixture(), y, method)


@pytest.mark.parametrize("method", ["cavi", "svi"])
def test_overlapping_classes_are_kept_with_a_warning_though_an_empty_one_has_the_higher_elbo(method):
    truth = fmvi.simulate.eeg(2096, 0, seed=101)
    with pytest.warns(
        fmvi.FitWarning,
    ) as caught:
        fit = fmvi.Mixture().fit(fmvi.Data(truth.data.y[:96]), method)
    assert "evidence for this many classes is weak" in str(caught[0].message)
    assert np.mean(fit.responsibilities(truth.data).argmax(axis=1) == truth.classes) > 0.88


def test_classes_with_the_same_mean_are_told_apart_by_their_slopes():
    dose, noise = stats.zscore(np.random.default_rng(0).normal(size=(2, 100)), axis=1)
    y = np.concatenate([2 * dose + 0.5 * noise, -2 * dose + 0.5 * noise])
    fit = fmvi.Mixture(regress=["dose"], gate=[]).fit(fmvi.Data(y, {"dose": np.tile(dose, 2)}), tolerance=1e-9)
    summary = fit.summary()
    assert abs(summary.loc["mu[0]", "mean"] - summary.loc["mu[1]", "mean"]) < summary.loc["mu[0]", "sd"]
    assert not fit.warnings
