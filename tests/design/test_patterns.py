"""Shapes that may come anywhere, and the choice between terms."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import fmvi
from fmvi.design.projection import columns_of
from fmvi.linalg.ridge import RIDGES, left_out_errors


def spindles(n, seed=0):
    """Class 1 has a few quick waves at a time of its own. Return the data, the classes and those times."""
    rng, t = np.random.default_rng(seed), np.arange(80)
    is_high, when = rng.random(n) < 0.5, rng.uniform(10, 70, (n, 1))
    waves = np.exp(-0.5 * ((t - when) / 4) ** 2) * np.cos(1.6 * t + rng.uniform(0, 7, (n, 1)))
    x = rng.normal(0, 0.25, (n, 80)).cumsum(axis=1) + 2 * is_high[:, None] * waves
    return fmvi.Data(rng.normal(4 * is_high), curves={"x": fmvi.Curves(x)}), is_high, when[:, 0]


@pytest.fixture(scope="module")
def fitted():
    return fmvi.Mixture(terms={"x": fmvi.Patterns()}).fit(spindles(200)[0])


def test_shares_agree_with_a_plain_loop_on_curves_of_their_own_lengths():
    rng = np.random.default_rng(0)
    values = [rng.normal(size=count) for count in [37, 5, 20, *rng.integers(10, 37, 30)]]
    data = fmvi.Data(curves={"x": fmvi.Curves.from_ragged(values, [np.arange(len(own)) for own in values])})
    kernels = fmvi.Patterns(n_kernels=16).learn("x", data, True).kernels
    shares = kernels.shares(data.curves["x"]).reshape(-1, *kernels.thresholds.shape)
    for row, place, level, k in np.ndindex(3, *kernels.thresholds.shape):
        weights = np.zeros(8 * kernels.dilations[place] + 1)
        weights[:: kernels.dilations[place]] = kernels.weights[place, k]
        own = np.pad((values[row] - kernels.level) / kernels.scale, len(weights) // 2 * (k % 2 == 0))
        passed = [own[t : t + len(weights)] @ weights for t in range(len(own) - len(weights) + 1)]
        expected = np.mean(np.array(passed) > kernels.thresholds[place, level, k]) if passed else np.nan
        np.testing.assert_allclose(shares[row, place, level, k], expected)


def test_a_spindle_is_found_and_shown_where_it_is(fitted, tmp_path):
    new, is_high, when = spindles(200, seed=1)
    fitted.save(tmp_path / "fit")
    p = (fit := fmvi.load(tmp_path / "fit")).predict_proba(new)
    assert np.mean(p.argmax(axis=1) == is_high) > 0.95
    assert fit.importance().at["x", "verdict"] == "active"
    top = fit.patterns("x", new).head(30)
    assert ((top["t_from"] < when[top["row"]]) & (when[top["row"]] < top["t_to"])).all()
    design, beta = fit.estimate.encoder.design, fit.estimate.posterior.q["beta"].mean.numpy()[0]
    parts = fit.saliency("x", new).sum(axis=1)
    np.testing.assert_allclose(parts, columns_of(design.terms, new) @ (beta * design.gain)[1:], atol=1e-3)
    np.testing.assert_allclose(fit.to_module()({"x": torch.tensor(new.curves["x"].values)}), p, atol=0.05)
    assert len(fmvi.report.plot_patterns(fit, "x", new, Figure().add_subplot()).lines) == 16
    with pytest.raises(fmvi.InputError, match="fit.patterns"):
        fit.weight_function("x")


def test_the_columns_ignore_y_and_a_stream_gives_the_same_fit(fitted):
    data = spindles(200)[0]
    term = fmvi.Patterns().learn("x", fmvi.Data(curves=data.curves), True)
    np.testing.assert_array_equal(term.loadings, fitted.estimate.encoder.design.terms[0].loadings)
    streamed = fmvi.Mixture(terms={"x": fmvi.Patterns()}).fit(fmvi.Stream(lambda: [data[:120], data[120:]], 200))
    np.testing.assert_allclose(streamed.predict_proba(data), fitted.predict_proba(data), atol=0.02)


def test_a_plain_fit_names_the_richer_term_and_choose_model_takes_it():
    data = spindles(150)[0]
    with pytest.warns(fmvi.FitWarning, match=r"terms=\{'x': fmvi.Patterns\(\)\}"):
        fmvi.Mixture().fit(data)
    choice = fmvi.choose_model(fmvi.Mixture(), data, max_classes=3, folds=2)
    assert (choice.n_classes, choice.model.terms) == (2, {"x": fmvi.Patterns()})
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 1)) + rng.normal(0, 0.3, (400, 10))
    bent = fmvi.Data(rng.normal(4 * (rng.logistic(size=400) < 2 * np.mean(x**2, 1) - 2)), curves={"x": fmvi.Curves(x)})
    with pytest.warns(fmvi.FitWarning, match="fmvi.Surface"):
        fmvi.Mixture().fit(bent)


def test_left_out_errors_agree_with_refitting():
    rng = np.random.default_rng(0)
    x, y, errors = rng.normal(size=(12, 4)), rng.normal(size=12), []
    z = np.column_stack([np.ones(12), x / (x - x.mean(axis=0)).std()])
    for row in range(12):
        own, penalty = np.delete(z, row, 0), np.diag([0, *[12 * RIDGES[16]] * 4])
        errors.append(y[row] - z[row] @ np.linalg.solve(own.T @ own + penalty, own.T @ np.delete(y, row)))
    assert left_out_errors(x, y[:, None])[16, 0] == pytest.approx(np.mean(np.square(errors)))


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_the_engines_find_the_same_mixture_of_regressions_on_meats():
    data = fmvi.examples.meats()
    model = fmvi.Mixture(regress=["nir"], variance="by_class", terms={"nir": fmvi.Linear(16)})
    assert [model.fit(data, method=method).elbo for method in ("cavi", "svi")] == pytest.approx([-398.4] * 2, abs=0.1)
