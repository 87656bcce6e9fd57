"""Comparing fits, and choosing the number of classes."""

import numpy as np
import pytest
from helpers import sample
from scipy import stats

import fmvi
from fmvi import Data, Mixture


def test_loo_equals_the_exact_leave_one_out_of_a_poisson():
    y = np.random.default_rng(0).poisson(4, 40)
    table = fmvi.compare([Mixture("poisson", 1).fit(Data(y))], Data(y), "loo")
    rate = 0.5 / y.max() + 39
    exact = stats.nbinom.logpmf(y, 0.5 + y.sum() - y, rate / (1 + rate))
    np.testing.assert_allclose(table.loc[0, ["elpd", "se"]].astype(float), [exact.sum(), stats.sem(exact) * 40], 0, 0.1)
    assert fmvi.compare([Mixture("poisson", 1)], Data(y), "cv", folds=40).loc[0, "elpd"] == pytest.approx(
        exact.sum(), 1e-3
    )


@pytest.mark.parametrize("method", ["loo", "cv", "test"])
def test_every_method_prefers_the_true_model(data, fit, method):
    fits = {"none": Mixture(gate=[]).fit(data), "all": fit, "one class": Mixture(n_classes=1).fit(data)}
    table = fmvi.compare(fits, sample(200, seed=1)[0] if method == "test" else data, method, folds=3)
    assert list(table.index) == ["all", "none", "one class"]
    assert (table["difference"].iloc[1:] < -2 * table["difference_se"].iloc[1:]).all()


def test_weighted_rows_compare_as_repeated_ones():
    data = fmvi.examples.cows()
    days, counts = np.unique(data.y, return_counts=True)
    for method in ("loo", "cv"):
        repeated, weighted = (fmvi.compare([Mixture("zimp")], d, method) for d in (data, Data(days, weights=counts)))
        np.testing.assert_allclose(weighted[["elpd", "se"]], repeated[["elpd", "se"]], atol=1.0)


def test_an_unreliable_loo_warns_and_auto_cross_validates():
    data = Data(np.append(np.random.default_rng(0).normal(size=20), 15))
    fits = [Mixture(n_classes=1).fit(data)]
    with pytest.warns(fmvi.FitWarning, match="Pareto k is above 0.7 for one subject"):
        fmvi.compare(fits, data, "loo")
    assert fmvi.compare(fits, data).loc[0, "method"] == "cv"


@pytest.mark.parametrize("n_classes", [1, 2, 3])
def test_the_number_of_classes_is_found(n_classes):
    data = sample(200, n_classes=n_classes, gap=5)[0]
    choice = fmvi.choose_classes(Mixture(gate=["age"]), data, n_classes + 1)
    assert choice.n_classes == choice.fit.n_classes == n_classes
    assert list(choice.table.index[choice.table["chosen"]]) == [n_classes]


def test_one_class_of_zimp_is_a_plain_poisson():
    choice = fmvi.choose_classes(Mixture("zimp"), Data(np.random.default_rng(0).poisson(2, 200)), 2)
    assert (choice.n_classes, choice.fit.settings["family"]) == (1, "poisson")
