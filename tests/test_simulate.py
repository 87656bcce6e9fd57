"""The simulated studies follow the truth that they report."""

import numpy as np
import pytest
from helpers import FAMILIES
from scipy import special

import fmvi


@pytest.mark.parametrize("family", FAMILIES)
def test_probabilities_follow_from_the_reported_parameters(family):
    truth = fmvi.simulate.study2(20_000, family, integrals=True, scalars=True)
    data, gates = truth.data, range(1, truth.probabilities.shape[1])
    eta = sum(np.trapezoid(c.values[:, None] * truth.weight_functions[name], c.grid) for name, c in data.curves.items())
    eta += sum(np.outer(z, [truth.parameters[f"{name}[{cls}]"] for cls in gates]) for name, z in data.scalars.items())
    np.testing.assert_allclose(truth.probabilities, special.softmax(np.pad(eta, [(0, 0), (1, 0)]), axis=1))
    np.testing.assert_allclose(np.bincount(truth.classes) / len(data), truth.probabilities.mean(axis=0), atol=0.01)
    means = [data.y[truth.classes == cls].mean() for cls in (0, *gates)]
    np.testing.assert_allclose(means, [0, 9] if family == "normal" else [0, 2, 8.5], atol=0.15)


def test_sums_are_nearly_separable_and_integrals_are_not():
    sums, integrals = (fmvi.simulate.study2(integrals=flag).probabilities.max(axis=1) for flag in (False, True))
    assert np.mean(sums > 0.99) > 0.9
    assert np.mean(integrals > 0.99) < 0.05


@pytest.mark.parametrize("family", FAMILIES)
def test_study_1_is_recovered(family):
    truth = fmvi.simulate.study1(500, family)
    fit = fmvi.Mixture(family).fit(truth.data)
    assert [len(curves.grid) for curves in truth.data.curves.values()] == [45, 30]
    assert np.mean((fit.predict_proba(truth.data) - truth.probabilities) ** 2) < 0.01


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("seed", [53, 54])
def test_a_wild_extrapolation_is_not_taken_for_a_higher_elbo(seed):
    data, model = fmvi.simulate.study2(family="zimp", seed=seed).data, fmvi.Mixture("zimp")
    assert model.fit(data, "svi").elbo == pytest.approx(model.fit(data, "cavi").elbo, abs=4)
