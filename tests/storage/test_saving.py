"""The saved file."""

import contextlib
import io
import json
import os
import pickle
import re
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import FAMILIES, FIXTURES, sample
from hypothesis import given, settings
from hypothesis import strategies as st

import fmvi
from fmvi.cli import fit as fit_command
from fmvi.cli import main
from fmvi.cli.runs import SavedRun
from fmvi.mixture import fit_mixture
from fmvi.results import soundness
from fmvi.storage import archive


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.fmvi")
    return tmp_path / "fit.fmvi"


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("options", [{"method": "svi"}, {"method": "gibbs", "warmup": 20, "draws": 20}])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_loaded_fit_answers_as_the_saved_one_did(family, options, tmp_path):
    fit, new = fmvi.Mixture(family).fit(sample(family=family)[0], **options), sample(20, family, seed=1)[0]
    new.curves["x"].values[::2, 5:12] = np.nan
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    for method in ("predict_proba", "responsibilities", "log_likelihood"):
        expected = getattr(fit, method)(new)
        np.testing.assert_array_equal(getattr(loaded, method)(new), expected)
        np.testing.assert_allclose(getattr(loaded, method)(new[4]), expected[4:5], rtol=1e-9)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.weight_function("x"), fit.weight_function("x"))
    pd.testing.assert_frame_equal(loaded.history, fit.history)
    for name in ("elbo", "converged", "settings", "warnings", "diagnostics"):
        assert getattr(loaded, name) == getattr(fit, name)


def test_a_truncated_file_is_refused(path):
    whole = path.read_bytes()
    for length in np.linspace(0, len(whole) - 1, 25).astype(int):
        path.write_bytes(whole[:length])
        with pytest.raises(fmvi.InputError, match="truncated"):
            fmvi.load(path)


def test_a_flipped_byte_is_refused_or_harmless(path, fit, data):
    whole, refused = path.read_bytes(), 0
    for position in np.random.default_rng(0).integers(len(whole), size=200):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0xFF]) + whole[position + 1 :])
        try:
            np.testing.assert_array_equal(fmvi.load(path).predict_proba(data[:3]), fit.predict_proba(data[:3]))
        except fmvi.InputError:
            refused += 1
    assert refused > 100


def test_other_files_are_refused(tmp_path):
    (tmp_path / "pickle").write_bytes(pickle.dumps({}))
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    with zipfile.ZipFile(tmp_path / "future", "w") as future:
        future.writestr("fit.json", json.dumps({"version": 99, "fit": {}}))
    causes = {"pickle": "not a saved fit", "arrays.npz": "not a saved fit", "future": "Upgrade", "absent": "No such"}
    for name, cause in causes.items():
        with pytest.raises(fmvi.InputError, match=cause):
            fmvi.load(tmp_path / name)


def test_a_failed_save_leaves_the_old_file_whole(path, fit, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(fmvi.InputError, match="No space left"):
        fit.save(path)
    assert path.read_bytes() == b"earlier"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["version_1_variational", "version_1_sampled"])
def test_fits_saved_by_earlier_releases_open_whole(name):
    """Never rewrite these files: a new format version gets new ones."""
    fit, then = fmvi.load(FIXTURES / f"{name}.fmvi"), json.loads((FIXTURES / f"{name}.json").read_text())
    data = fmvi.Data(then["y"], then["scalars"], {"x": fmvi.Curves(then["values"], then["grid"])})
    np.testing.assert_allclose(fit.predict_proba(data), then["predict_proba"], atol=1e-3)
    np.testing.assert_allclose(fit.log_likelihood(data), then["log_likelihood"], atol=1e-3)
    np.testing.assert_allclose(fit.summary().loc[list(then["summary"])], list(then["summary"].values()))
    np.testing.assert_allclose(fit.weight_function("x", t=[0.2, 0.9]), then["weight_function"])
    assert len(fit.history) == then["steps"]
    for attribute, value in then["attributes"].items():
        assert getattr(fit, attribute) == value


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("version_2_*.fmvi")), ids=lambda path: path.stem)
def test_fits_saved_in_version_2_open_whole(path):
    fit, then = fmvi.load(path), json.loads(path.with_suffix(".json").read_text())
    curves = {name: fmvi.Curves(*curve) for name, curve in then["curves"].items()}
    data = fmvi.Data(then["y"], then["scalars"], curves, exposure=then["exposure"])
    np.testing.assert_allclose(fit.predict_proba(data), then["predict_proba"], atol=1e-3)
    np.testing.assert_allclose(fit.log_likelihood(data), then["log_likelihood"], atol=1e-3)
    np.testing.assert_allclose(fit.summary().loc[list(then["summary"])], list(then["summary"].values()), rtol=1e-6)
    np.testing.assert_allclose(fit.importance()["effect"][list(then["effects"])], list(then["effects"].values()), 0.1)
    for attribute, value in then["attributes"].items():
        assert getattr(fit, attribute) == value


def test_a_version_1_fit_saves_again_and_ranks_its_covariates_on_given_data(data, tmp_path):
    fmvi.load(FIXTURES / "version_1_variational.fmvi").save(tmp_path / "again")
    fit = fmvi.load(tmp_path / "again")
    with pytest.raises(fmvi.InputError, match=r"importance\(data\)"):
        fit.importance()
    assert set(fit.importance(data).index) == {"age", "site", "x"}


def test_a_file_that_would_unpack_too_far_is_refused(path, monkeypatch):
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile(path.with_name("claims"), "w") as changed:
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (1 << 40,)})
        for name in whole.namelist():
            changed.writestr(name, header.getvalue() if name == "arrays/0.npy" else whole.read(name))
    with pytest.raises(fmvi.InputError, match="shorter than its shape"):
        fmvi.load(path.with_name("claims"))
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(fmvi.InputError, match="unpacks to over"):
        fmvi.load(path)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.lists(st.text(min_size=1) | st.sampled_from(["$array", "mu", "../x"]), min_size=4, max_size=4, unique=True))
def test_any_names_survive_saving(tmp_path_factory, names):
    (scalar, curve, *levels), plain, path = names, sample(40)[0], tmp_path_factory.getbasetemp() / "named"
    data = fmvi.Data(plain.y, {scalar: levels * 20}, {curve: plain.curves["x"]})
    fit = fmvi.Mixture(prior="normal", terms={curve: fmvi.Linear(4)}).fit(data)
    fit.save(path)
    pd.testing.assert_frame_equal(fmvi.load(path).summary(), fit.summary())
    np.testing.assert_array_equal(fmvi.load(path).predict_proba(data), fit.predict_proba(data))


def test_a_run_saved_in_version_2_still_predicts_and_its_settings_still_open():
    run = FIXTURES / "version_2_run"
    result = CliRunner().invoke(main, ["predict", str(run), str(run / "subjects.csv")], catch_exceptions=False)
    now, then = (pd.read_csv(source, dtype={"id": str}) for source in (io.StringIO(result.stdout), run / "classes.csv"))
    pd.testing.assert_frame_equal(now, then, atol=1e-3)
    saved = SavedRun.open(run, {}, fit_command)
    np.testing.assert_allclose(
        fit_mixture(*saved.fit.procedure, saved.data).summary(), saved.fit.summary(), rtol=0.05, atol=0.05
    )


@pytest.mark.filterwarnings("ignore:The evidence for this many classes is weak", "ignore:Restarts disagree")
def test_a_checkpoint_saved_in_version_2_resumes(tmp_path):
    shutil.copy(FIXTURES / "version_2.checkpoint", tmp_path / "checkpoint")
    data = fmvi.read_data(FIXTURES / "version_2_run/subjects.csv", "y", "age")
    fit, before = (
        fmvi.Mixture().fit(data, batch_size=10, checkpoint=tmp_path / "checkpoint"),
        fmvi.load(FIXTURES / "version_2.checkpoint"),
    )
    pd.testing.assert_frame_equal(fit.history[: len(before.history)], before.history)
    assert fit.elbo == pytest.approx(fmvi.Mixture().fit(data).elbo, abs=0.01)


def rewritten(source, target, name, change):
    with zipfile.ZipFile(source) as whole, zipfile.ZipFile(target, "w") as changed:
        for member in whole.namelist():
            changed.writestr(member, change(whole.read(member)) if member == name else whole.read(member))
    return target


def as_bytes(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def answers(fit):
    subject = soundness.made_up_subject(fit.estimate.encoder)
    tables = [
        fit.summary(),
        *(fit.weight_function(name) for name, term in fit.estimate.encoder.design.curves.items() if term.symbol == "w"),
    ]
    if fit.estimate.findings.covariates("gate").spreads is not None:
        tables.append(fit.importance()[["effect", "p_value"]])
    return np.concatenate(
        [fit.log_likelihood(subject), *(table.select_dtypes(float).to_numpy().ravel() for table in tables)]
    )


CHANGES = {
    "shorter": lambda array: array.ravel()[:-1] if array.ndim < 2 else array[..., :-1],
    "another axis": lambda array: np.stack([array, array]),
    "NaN": lambda array: np.where(np.arange(array.size).reshape(array.shape) == 0, np.nan, array),
}


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(
    "name", [None, "version_2_variational", "version_2_sampled", "version_2_blocks", "version_4", "version_5"]
)
def test_a_wrong_array_is_refused_or_in_an_earlier_release_s_file_still_makes_a_fit(name, change, path, tmp_path):
    source = path if name is None else FIXTURES / f"{name}.fmvi"
    loaded = []
    for member, array in np.load(source).items():
        if isinstance(array, np.ndarray) and array.size:
            member, wrong = f"{member}.npy", as_bytes(CHANGES[change](array))
            with contextlib.suppress(fmvi.InputError):
                loaded.append((member, fmvi.load(rewritten(source, tmp_path / "wrong", member, lambda _, w=wrong: w))))
    assert name is not None or not loaded
    for member, fit in loaded:
        # Fewer draws, or a gap filler of lower rank, still make a whole fit.
        assert np.isfinite(answers(fit)).all(), member


@settings(derandomize=True, max_examples=150, deadline=None)
@given(place=st.floats(0, 1), value=st.sampled_from(["null", "[]", "{}", '"text"', "-1", "NaN", "[[1]]", "true"]))
def test_a_wrong_document_gives_only_input_errors(place, value, tmp_path_factory):
    def change(raw):
        leaves = [*re.finditer(r"(?<=: )[^\[{\n]+?(?=,?\n)", text := raw.decode())]
        leaf = leaves[int(place * (len(leaves) - 1))]
        return text[: leaf.start()] + value + text[leaf.end() :]

    wrong = rewritten(FIXTURES / "version_4.fmvi", tmp_path_factory.getbasetemp() / "wrong", "fit.json", change)
    with contextlib.suppress(fmvi.InputError):
        assert fmvi.load(wrong).n_classes == 2
