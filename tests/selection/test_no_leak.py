"""A fold's held-out responses reach nothing: no start, no scale and no basis."""

import numpy as np
import pytest
import torch
from helpers import sample

import fmvi
from fmvi._utils.sharing import sharing
from fmvi.data.data import altered
from fmvi.selection.held_out import by_cross_validation, fit_without

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")


def with_a_narrow_peak(n, rng):
    """Return curves with a detail that the default basis cannot show, and each subject's size of it."""
    t, sizes = np.linspace(0, 1, 100), rng.normal(size=n)
    values = sample(n, t=t)[0].curves["x"].values + rng.normal(size=(n, 100)) / 3
    return {
        "x": fmvi.Curves(values + np.outer(sizes, abs(np.arange(100) - 77) < 1.5) / 2 * (-1.0) ** np.arange(100), t)
    }, sizes


@pytest.mark.parametrize(
    ("options", "weighted"),
    [
        ({"n_classes": 3}, False),
        ({"n_classes": 3}, True),
        ({"regress": ["x"], "variance": "by_class"}, False),
        ({"family": "gamma"}, True),
        ({"resolution": 0.01}, False),
    ],
)
def test_changing_them_changes_no_bit_of_the_folds_fit(options, weighted):
    rng = np.random.default_rng(0)
    (curves, sizes), held = with_a_narrow_peak(240, rng), np.arange(240) % 2 == 0
    y, weights = rng.gamma(20, 1 + rng.integers(3, size=240)), rng.integers(1, 3, 240) if weighted else None
    # The others are far out, and follow the detail. The whole fit then has other classes and a finer basis.
    samples = [
        fmvi.Data(own, curves=curves, weights=weights)
        for own in (y, np.where(held, np.where(sizes > 0, 900.0, 1.0) * rng.uniform(1, 2, 240), y))
    ]
    wholes = [fmvi.Mixture(**options).fit(data, restarts=3) for data in samples]
    assert wholes[0].estimate.encoder.design.width < wholes[1].estimate.encoder.design.width
    part = held * (1.0 if weights is None else weights)
    first, second = (fit_without(fit.procedure, data, part)[0] for fit, data in zip(wholes, samples, strict=True))
    assert first.history.equals(second.history)
    assert first.estimate.record.restarts == second.estimate.record.restarts
    assert torch.equal(first.estimate.posterior.covariance, second.estimate.posterior.covariance)
    np.testing.assert_array_equal(*(fit.predict_proba(altered(samples[0], y=None)) for fit in (first, second)))


def test_candidates_that_share_their_work_score_as_they_do_alone():
    data = fmvi.examples.meats()[::2]
    models = [fmvi.Mixture(), fmvi.Mixture("gamma", 1, regress=["nir"]), fmvi.Mixture(terms={"nir": fmvi.Linear(6)})]
    procedures = [model.fit(data).procedure for model in models]
    with sharing():
        together = [by_cross_validation(procedure, data, 3, 0).log_density for procedure in procedures]
    for procedure, scores in zip(procedures, together, strict=True):
        np.testing.assert_array_equal(by_cross_validation(procedure, data, 3, 0).log_density, scores)
