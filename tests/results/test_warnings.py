"""Warnings are texts, and also data."""

import pickle

import numpy as np
import pytest
from helpers import FIXTURES

import fmvi
from fmvi._utils.advice import spelled
from fmvi.cli.messages import as_flag


@pytest.fixture(scope="module")
def capped():
    y = np.random.default_rng(0).normal(np.arange(400) % 2 * 5).clip(max=5.5)
    with pytest.warns(fmvi.FitWarning, match="heap"):
        return fmvi.Mixture().fit(fmvi.Data(y))


def test_a_remedy_can_be_applied_and_then_the_warning_is_gone(capped):
    (warning,) = capped.warnings
    assert isinstance(warning, str)
    assert (warning.code, warning.remedy) == (fmvi.Code.HEAP, fmvi.Remedy("limits", (None, 5.5)))
    y = capped.estimate.training.problem.rows.y
    assert not fmvi.Mixture(**{warning.remedy.argument: warning.remedy.value}).fit(fmvi.Data(y)).warnings


def test_saving_and_pickling_keep_the_code_and_the_remedy_which_each_front_end_spells(capped, tmp_path):
    capped.save(tmp_path / "fit")
    for (warning,) in (fmvi.load(tmp_path / "fit").warnings, pickle.loads(pickle.dumps(capped.warnings))):
        assert (warning, warning.code, warning.remedy) == (
            capped.warnings[0],
            fmvi.Code.HEAP,
            capped.warnings[0].remedy,
        )
        assert "limits=(None, 5.5)" in warning
    with spelled(as_flag):
        assert "--limits" in fmvi.load(tmp_path / "fit").warnings[0]


def test_warnings_that_were_saved_as_text_get_their_codes():
    warnings = fmvi.load(FIXTURES / "version_4_warned.fmvi").warnings
    assert len(warnings) == 2
    assert all(warning.code is not fmvi.Code.OTHER and warning.remedy is None for warning in warnings)
