"""A fold's held-out responses reach nothing: no start, no scale and no basis."""

import numpy as np
import pytest
import torch
from helpers import sample

import fmvi
from fmvi._utils.sharing import sharing
from fmvi.data.data import altered
from fmvi.inference.optimisation import ascent
from fmvi.selection.folds import fit_folds
from fmvi.selection.held_out import by_cross_validation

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
    first, second = (
        next(fit_folds(fit.procedure, data, part[None], ""))[0] for fit, data in zip(wholes, samples, strict=True)
    )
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


@pytest.mark.parametrize(
    ("options", "parts"),
    [
        ({"n_classes": 3}, {}),
        ({"regress": ["age"], "variance": "by_class"}, {"weights": np.arange(200) % 4}),
        ({"family": "student_t", "link": "probit"}, {"sampling_weights": np.arange(200) % 3}),
    ],
)
def test_folds_side_by_side_predict_as_they_do_one_by_one(options, parts, monkeypatch):
    data = altered(sample(200, n_classes=options.get("n_classes", 2))[0], **parts)
    procedure, widths, init = fmvi.Mixture(**options).fit(data).procedure, [], ascent.init
    monkeypatch.setattr(ascent, "init", lambda elbo, settings: widths.append(elbo.shape) or init(elbo, settings))
    together = by_cross_validation(procedure, data, 4, 0)
    assert (4,) in widths
    monkeypatch.setattr("fmvi.selection.folds._may_share", lambda *_: False)
    alone = by_cross_validation(procedure, data, 4, 0)
    assert together.converged
    np.testing.assert_allclose(together.log_density, alone.log_density, atol=0.1)
    assert together.log_density.sum() == pytest.approx(alone.log_density.sum(), abs=0.3)


def test_a_fold_beside_others_takes_nothing_from_its_held_out_responses():
    data = sample(200, n_classes=3)[0]
    folds = (np.arange(200) % 4 == np.arange(4)[:, None]) * 1.0
    procedure = fmvi.Mixture(n_classes=3, terms={"x": fmvi.Linear(5)}).fit(data).procedure
    wild = altered(data, y=np.where(folds[2] > 0, 3 * data.y[::-1], data.y))
    first, second = ([fit for fit, _ in fit_folds(procedure, own, folds, "")] for own in (data, wild))
    assert first[2].elbo == pytest.approx(second[2].elbo, abs=0.01)
    assert first[1].elbo > second[1].elbo + 100
    np.testing.assert_allclose(first[2].predict_proba(data), second[2].predict_proba(data), atol=0.01)
