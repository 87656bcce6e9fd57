"""The report opens with the evidence for classes."""

import numpy as np
import pytest
from scipy import stats

import fmvi
from fmvi.report import Analysis
from fmvi.report.class_evidence import class_evidence


def test_real_classes_gain_what_their_true_density_does():
    y = np.random.default_rng(0).normal(6.0 * (np.arange(300) % 2))
    data = fmvi.Data(y)
    analysis = Analysis(fmvi.Mixture().fit(data), data)
    (finding,), section = class_evidence(analysis)
    truth = np.log((stats.norm.pdf(y) + stats.norm.pdf(y, 6)) / 2) - stats.norm.logpdf(y, 3, 10**0.5)
    assert analysis.rivals().gain == pytest.approx(truth.sum(), abs=6)
    assert finding.startswith("The 2 classes predict held-out subjects")
    assert "better than the best single group, which is one normal group." in finding
    assert section.listings[0].table["n_classes"].tolist()[:2] == [1, 2]


def test_slices_of_a_trend_lose_to_a_regression_on_part_of_a_large_sample(monkeypatch):
    monkeypatch.setattr("fmvi.selection.model_choice.MOST_ROWS", 200)
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    data = fmvi.Data(rng.normal(2 * x), {"x": x})
    with pytest.warns(fmvi.FitWarning, match="slices"):
        fit = fmvi.Mixture().fit(data)
    (finding,), section = class_evidence(Analysis(fit, data))
    assert "worse than the best single group, which is one normal group with a regression" in finding
    assert "no evidence that classes exist" in finding
    assert "A random 200 of the subjects" in section.text


def test_a_class_that_the_fit_lacks_is_mentioned():
    data = fmvi.Data(np.random.default_rng(0).normal(np.tile([0, 6, 20], 50)))
    findings, _ = class_evidence(Analysis(fmvi.Mixture().fit(data), data))
    assert findings[1] == "A mixture of 3 classes predicts better than this fit does."


def test_extra_zeros_count_as_a_class():
    rng = np.random.default_rng(0)
    data = fmvi.Data(rng.poisson(6 * (rng.random(200) < 0.6)), {"age": rng.normal(size=200)})
    findings, _ = class_evidence(Analysis(fmvi.Mixture("zimp", 2, regress=["age"]).fit(data), data, folds=2))
    assert findings[0].startswith("The 2 classes predict")
    assert "better than the best single group, which is one negbin group" in findings[0]


def test_it_says_why_it_could_not_check(tmp_path):
    data = fmvi.Data(np.random.default_rng(0).normal(6.0 * (np.arange(100) % 2)))
    fmvi.Mixture().fit(data).save(tmp_path / "fit")
    findings, section = class_evidence(Analysis(fmvi.load(tmp_path / "fit"), data))
    assert not findings
    assert section.text.startswith("This was not checked. A loaded fit")
