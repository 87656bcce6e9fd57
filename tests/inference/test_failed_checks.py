"""A check never costs the fit."""

import numpy as np
import pandas as pd
import pytest

import fmvi
from fmvi.inference import diagnostics


def fail(*_, **__):
    raise np.linalg.LinAlgError("SVD did not converge")


@pytest.fixture
def as_for_users(monkeypatch):
    monkeypatch.setattr("fmvi._utils.failures.SURVIVED", (Exception,))


def test_collinear_spectra_need_none_of_lapacks_fragile_drivers(monkeypatch, tmp_path):
    """Whether those fail on a given matrix depends on the processor's rounding, so here they always do."""
    rng, t = np.random.default_rng(0), np.arange(400.0)
    amounts = rng.normal(size=(300, 6))
    spectra = amounts @ np.exp(-(((t - np.linspace(30, 370, 6)[:, None]) / 9) ** 2))
    data = fmvi.Data(rng.normal(amounts[:, 2], 0.3), curves={"mir": fmvi.Curves(spectra, t)})
    for name in ("svd", "lstsq"):
        monkeypatch.setattr(np.linalg, name, fail)
    fit = fmvi.Mixture(n_classes=1, regress=["mir"]).fit(data)
    fit.save(tmp_path / "fit")
    assert np.std(fit.predict_mean(data) - amounts[:, 2]) < 0.1


@pytest.mark.usefixtures("as_for_users")
@pytest.mark.parametrize("fault", [*diagnostics.DIAGNOSTICS, "richer terms"])
def test_a_diagnostic_that_fails_is_a_warning(data, fault, monkeypatch, tmp_path):
    expected = fmvi.Mixture().fit(data).summary()
    if fault in diagnostics.DIAGNOSTICS:
        monkeypatch.setitem(diagnostics.DIAGNOSTICS, fault, fail)
    else:
        monkeypatch.setattr(diagnostics, "richer_terms", fail)
    with pytest.warns(fmvi.FitWarning, match=f"The check for {fault} could not run .LinAlgError"):
        fmvi.Mixture().fit(data).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    assert [warning.code for warning in fit.warnings] == [fmvi.Code.CHECK_FAILED]
    pd.testing.assert_frame_equal(fit.summary(), expected)


@pytest.mark.usefixtures("as_for_users")
def test_a_fit_whose_tests_fail_is_saved_with_no_verdicts(data, monkeypatch, tmp_path):
    monkeypatch.setattr("fmvi.inference.findings.gather_evidence", fail)
    monkeypatch.setattr("fmvi.results.fit.importance_check", fail)
    fit = fmvi.Mixture().fit(data)
    with pytest.warns(fmvi.FitWarning, match="could not run") as caught:
        fit.save(tmp_path / "fit")
    assert len(caught) == 2
    loaded = fmvi.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict_proba(data), fit.predict_proba(data))
    with pytest.warns(fmvi.FitWarning, match="no verdict.*The score tests could not run"):
        assert set(loaded.importance()["verdict"]) == {"untested"}
    assert loaded.stretches("x").empty
