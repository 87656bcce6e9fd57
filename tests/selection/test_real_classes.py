"""Whether there are classes at all, and how well they are told apart."""

import re

import numpy as np
import pytest
from click.testing import CliRunner
from samples import ONE_GROUP
from scipy import stats

import fmvi
from fmvi.cli import main

RNG = np.random.default_rng(0)
TWO = RNG.normal(RNG.choice([5, 13], 600), 2)


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        ("normal", ONE_GROUP["a trend"](0), "slices of one trend.*regress"),
        ("normal", ONE_GROUP["a weak trend"](0), "slices of one trend"),
        ("normal", ONE_GROUP["gamma"](0), "one skewed group.*lognormal"),
        ("normal", fmvi.Data(-ONE_GROUP["log-normal"](0).y), "one skewed group"),
        ("normal", ONE_GROUP["a five-point scale"](0), "only 5 values.*resolution=1,"),
        ("normal", fmvi.Data(TWO.clip(max=14)), r"heap at 14.*limits=\(None, 14\)"),
        ("normal", fmvi.Data(np.where(np.arange(600) < 90, 9, TWO)), "heap at 9, which holds 15%"),
        ("zimp", fmvi.Data(TWO > 9), "only two values.*binomial"),
    ],
)
def test_classes_that_may_be_artefacts_get_a_warning_with_a_remedy(family, data, message):
    with pytest.warns(fmvi.FitWarning) as caught:
        fmvi.Mixture(family, 2).fit(data)
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_real_classes_get_none():
    for data in (fmvi.examples.geyser(), fmvi.Data(TWO.round()), fmvi.simulate.study2(1000).data):
        assert not fmvi.Mixture().fit(data).warnings


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("a trend", {"regress": ["x"]}),
        ("log-normal", {"family": "lognormal"}),
        ("a five-point scale", {"family": "normal", "resolution": 1, "limits": [1, 5]}),
    ],
)
def test_choose_model_sees_one_group_in_each_disguise(name, expected):
    model = fmvi.Mixture(terms=dict.fromkeys((data := ONE_GROUP[name](0)).curves, fmvi.Linear(6)))
    choice = fmvi.choose_model(model, data, 2, folds=2, restarts=1)
    assert choice.n_classes == choice.fit.n_classes == choice.table.query("chosen")["n_classes"].item() == 1
    assert expected.items() <= choice.fit.settings.items()


def test_choose_classes_warns_of_a_rival_with_one_group():
    with pytest.warns(fmvi.FitWarning) as caught:
        assert fmvi.choose_classes(fmvi.Mixture(), ONE_GROUP["log-normal"](0), 3, folds=2).n_classes > 1
    assert "one lognormal group predicts about as well" in " ".join(str(warning.message) for warning in caught)


def test_the_command_chooses_real_classes_and_opens_with_the_evidence(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("y.csv", TWO, header="y", comments="")
    said = CliRunner().invoke(main, "fit y.csv --y y --choose-model --max-classes 3", catch_exceptions=False).stdout
    assert said.startswith("The best mixture tried predicts held-out subjects")
    assert "nats better than the best single group" in said
    assert fmvi.load("run/fit.fmvi").n_classes == 2
    assert "Are there classes?" in (tmp_path / "run/report.html").read_text()


@pytest.fixture(scope="module")
def overlapping():
    rng = np.random.default_rng(0)
    ill = rng.random(6000) < 0.4
    data = fmvi.Data(rng.normal(2.2 * ill))
    return data, ill, fmvi.Mixture().fit(data)


def test_the_classification_table_is_what_the_true_classes_show(overlapping, tmp_path):
    data, ill, fit = overlapping
    fit.save(tmp_path / "fit")
    r, table = fit.responsibilities(data), fmvi.load(tmp_path / "fit").classification()
    likeliest = r.argmax(axis=1)
    np.testing.assert_allclose(
        table["mean_responsibility"], [(ill == cls)[likeliest == cls].mean() for cls in (0, 1)], atol=0.02
    )
    np.testing.assert_allclose(table, fit.classification(data))
    right, share = table.loc[1, ["mean_responsibility", "share"]]
    assert table.at[1, "odds_correct"] == pytest.approx(right * (1 - share) / (share * (1 - right)))
    assert fit.entropy == pytest.approx(1 - stats.entropy(r, base=2, axis=1).mean())


def test_class_means_are_not_pulled_together(overlapping):
    data, ill, fit = overlapping
    later = np.random.default_rng(1).normal(10.0 * ill, 3)
    np.testing.assert_allclose(fit.class_means(data, later)["mean"], [0, 10], atol=0.4)
    assert later[fit.responsibilities(data)[:, 1] > 0.5].mean() < 9
    np.testing.assert_allclose(
        fit.class_means(data, np.append(np.nan, later[1:])), fit.class_means(data[1:], later[1:])
    )
