"""No fit waits for the compiler, and none needs a cache."""

import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from filelock import FileLock
from helpers import ROOT

import fmvi
from fmvi import compiling
from fmvi.kernels import cache, inputs
from fmvi.kernels.compiler import Kernel


@pytest.fixture
def started(monkeypatch, tmp_path):
    """Pretend to be a new installation, and note the processes that would be started."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.delenv("FMVI_KERNELS", raising=False)
    monkeypatch.setattr(cache, "_is_ready", None)
    monkeypatch.setattr(cache, "subprocess", Mock())
    for function in (cache.folder, cache._fill_in_background):
        function.cache_clear()
    yield cache.subprocess.Popen
    for function in (cache.folder, cache._fill_in_background):
        function.cache_clear()


def test_first_fits_run_uncompiled_and_start_one_compiler(started, monkeypatch, data):
    monkeypatch.setattr(Kernel, "dispatcher", property(lambda _: pytest.fail("It waited for the compiler.")))
    for _ in range(2):
        assert fmvi.Mixture().fit(data, restarts=1).converged
    started.assert_called_once()
    assert started.call_args.args[0] == [sys.executable, "-m", "fmvi.compiling"]


def test_a_cache_that_has_been_filled_is_taken_up_between_fits_only(started, monkeypatch):
    assert not cache.is_ready()
    (outdated := cache.folder().with_name("outdated")).mkdir()
    monkeypatch.setattr(compiling, "call_every_kernel", lambda: None)
    monkeypatch.setattr(cache, "wait_from_now_on", lambda: None)
    with monkeypatch.context() as other_process:
        other_process.setattr(cache, "look_again", lambda: None)
        compiling.fill_cache()
    assert (cache.is_ready(), cache.look_again(), outdated.exists()) == (False, True, False)


def test_no_second_compiler_starts_beside_one_that_is_running(started):
    with FileLock(cache.folder() / cache.LOCK):
        assert not cache.is_ready()
    started.assert_not_called()


def test_with_no_folder_to_write_to_fits_work_and_nothing_is_started(started, tmp_path, data):
    (tmp_path / "cache").write_text("a file is in the way")
    assert fmvi.Mixture().fit(data, restarts=1).converged
    assert cache.folder() is None
    started.assert_not_called()
    with pytest.raises(SystemExit, match="NUMBA_CACHE_DIR"):
        compiling.fill_cache()


def test_a_wrong_setting_is_named(started, monkeypatch, data):
    monkeypatch.setenv("FMVI_KERNELS", "no")
    with pytest.raises(fmvi.InputError, match="FMVI_KERNELS 'no'.*auto, wait, off"):
        fmvi.Mixture().fit(data)


EVERYDAY = """
import warnings, numpy as np, fmvi
from fmvi.compiling import fill_cache
fill_cache()
from numba.core import event
from helpers import sample
from fmvi.kernels import cache
assert cache.look_again()
warnings.simplefilter("ignore")
(data, _), (counts, _), many = sample(100), sample(100, "zimp"), fmvi.simulate.many_curves(9000, 16, 2, 30).data
with event.install_recorder("numba:compile") as recorder:
    for options in ({"n_classes": 1, "regress": ["x"]}, {"link": "probit", "parameter_priors": {"age": (0, 1)}}):
        fmvi.Mixture(**options).fit(data, "gibbs", warmup=0, draws=8).predict_proba(data)
    fmvi.Mixture("zimp").fit(counts, "gibbs", warmup=0, draws=8)
    fmvi.Mixture("zinb", regress=["age"]).fit(counts).importance()
    fmvi.Mixture(regress=["month"], random=["intercept"]).fit(fmvi.examples.depression(), restarts=1)
    fmvi.Mixture().fit(many, guide="blocks", max_epochs=2)
print([str(each.data["dispatcher"].py_func) + str(each.data["args"]) for _, each in recorder.buffer][:1])
"""


def test_a_filled_cache_has_every_kernel_that_fits_call():
    code = f"import sys; sys.path.append({str(ROOT / 'tests')!r})\n{EVERYDAY}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_passes_over_input_agree_with_their_numpy_twins(dtype):
    rng = np.random.default_rng(0)
    values = np.where(rng.random(1000) < 0.2, np.nan, rng.standard_t(2, 1000)).astype(dtype)
    values.flags.writeable = False
    columns, shift, weights = rng.normal(size=(7, 150)), rng.normal(size=7), rng.random(150)
    found = []
    for form in ("dispatcher", "function"):
        reaches, write, rescale = (
            getattr(own, form) for own in (inputs.block_reaches, inputs.write_rows, inputs.rescale)
        )
        x = np.empty((150, 7), dtype)
        sums = write(columns.copy(), shift, weights, x)
        rescale(x, x[0].copy(), x[1].copy())
        found.append([reaches(values, 16, 0.5, -4.0, 5.0), sums, x])
    assert 0 < np.count_nonzero(found[0][0]) < len(found[0][0])
    for compiled, plain in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, plain, rtol=1e-6)
