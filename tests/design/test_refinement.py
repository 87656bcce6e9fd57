"""A default basis becomes as fine as the signal needs, and no finer."""

import numpy as np
import pytest
from scipy import special

import fmvi

T = np.linspace(0, 1, 401)
PEAKS = np.exp(-0.5 * ((T - np.arange(1, 50)[:, None] / 50) / 0.004) ** 2)


def spectra(n, seed=0, weights=None):
    """Return sharp peaks of random heights, and a contrast of two neighbours or of them all."""
    rng = np.random.default_rng(seed)
    heights = rng.normal(size=(n, 49))
    signal = heights[:, 20] - heights[:, 21] if weights is None else heights @ weights
    return rng, {"x": fmvi.Curves(heights @ PEAKS, T)}, signal / signal.std()


def classes(rng, eta):
    is_ill = rng.random(len(eta)) < special.expit(eta)
    return rng.normal(4.0 * is_ill), is_ill


def width(data, **options):
    return fmvi.Mixture(**options).prepare(data).rows.x.shape[1] - 1


def test_neighbouring_peaks_are_told_apart_and_the_fit_is_saved(tmp_path):
    rng, curves, signal = spectra(1200)
    y, is_ill = classes(rng, 3 * signal)
    data = fmvi.Data(y, curves=curves)
    fit, coarse = (fmvi.Mixture(terms={"x": term}).fit(data[:600]) for term in (fmvi.Linear(), fmvi.Linear(16)))
    ours, theirs = ((each.predict_proba(data[600:]).argmax(1) == is_ill[600:]).mean() for each in (fit, coarse))
    assert theirs < 0.6 < ((signal > 0) == is_ill)[600:].mean() - 0.04 < ours
    assert fit.importance().at["x", "verdict"] == "active"
    fit.save(tmp_path / "fit")
    weights = fmvi.load(tmp_path / "fit").weight_function("x")
    assert len(weights) > 200
    np.testing.assert_allclose(
        weights["t"][[weights["mean"].idxmax(), weights["mean"].idxmin()]], [0.42, 0.44], atol=0.007
    )


def test_a_ripple_along_the_whole_curve_is_found_for_a_mean():
    rng, curves, signal = spectra(500, weights=np.cos(2.5 * np.arange(49)))
    data = fmvi.Data(rng.normal(signal, 0.5), curves=curves)
    fit = fmvi.Mixture(n_classes=1, regress=["x"]).fit(data)
    assert fit.summary().at["sigma", "mean"] == pytest.approx(0.5, abs=0.07)


def test_details_that_act_oppositely_in_two_arms_are_found():
    rng, curves, signal = spectra(800)
    arm = rng.random(800) < 0.5
    data = fmvi.Data(classes(rng, np.where(arm, 3, -3) * signal)[0], {"arm": arm}, curves)
    assert width(data) == 17
    assert width(data, terms={"x": fmvi.Linear(by="arm")}) > 100


def test_a_stream_is_refined_as_its_subjects_are():
    rng, curves, signal = spectra(600)
    data = fmvi.Data(classes(rng, 3 * signal)[0], curves=curves)
    assert width(fmvi.Stream([data[:300], data[300:]], len(data))) == width(data) > 16


@pytest.mark.parametrize("herds", [None, "declared", "undeclared"])
def test_a_smooth_signal_in_rough_curves_keeps_the_default(herds):
    for seed in range(8):
        rng, curves, signal = spectra(400, seed, np.sin(np.arange(49) / 8))
        herd = np.arange(400) // (10 if herds else 1)
        y, _ = classes(rng, (2 * signal + rng.normal(size=400))[herd])
        assert width(fmvi.Data(y, curves={"x": curves["x"][herd]}, groups=herd if herds == "declared" else None)) == 16


def test_a_curve_that_cannot_be_refined_enough_is_named_and_never_idle():
    rng = np.random.default_rng(0)
    images = rng.normal(size=(1500, 6, 6, 6))
    y, _ = classes(rng, 3 * (images * (-1.0) ** np.indices((6, 6, 6)).sum(0)).sum((1, 2, 3)) / 6**1.5)
    with pytest.warns(fmvi.FitWarning, match="details of the curve 'scan' that its 64 basis functions .* n_basis"):
        fit = fmvi.Mixture().fit(fmvi.Data(y, curves={"scan": fmvi.Curves(images, [np.arange(6)] * 3)}))
    assert fit.importance().at["scan", "verdict"] != "idle"
