"""A class's own spread does not close in on tied values."""

import numpy as np
import pytest

import fmvi


@pytest.mark.parametrize("family", ["student_t", "lognormal", "gamma", "zero_gamma", "regression"])
def test_a_heap_keeps_some_spread_and_leaves_the_other_class_alone(family):
    rng = np.random.default_rng(0)
    y = np.concatenate([np.full(60, 5.0), rng.normal(20, 2, 300), np.zeros(40 * (family == "zero_gamma"))])
    data = fmvi.Data(y, {"age": rng.normal(size=len(y))})
    options = {"regress": ["age"]} if family == "regression" else {"family": family}
    model = fmvi.Mixture(n_classes=2 + (family == "zero_gamma"), variance="by_class", **options)
    with pytest.warns(fmvi.FitWarning, match="heap at 5"):
        fit = model.fit(data)
    assert fit.converged
    new = fit.simulate(data, 20)
    assert 1e-3 < new[np.abs(new - 5) < 2].std() < 0.3
    assert np.subtract(*np.quantile(new[new > 10], [0.75, 0.25])) == pytest.approx(1.35 * 2, rel=0.2)
