"""A run that is stopped goes on to the result of one that was not."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import sample
from lightning.pytorch import Callback

import fmvi

KILLED = """
import os, signal, sys
import fmvi
from helpers import sample
from test_checkpoints import StopAt

kill = StopAt(11, lambda: os.kill(os.getpid(), signal.SIGKILL))
fmvi.Mixture().fit(sample(600, gap=2)[0], batch_size=80, checkpoint=sys.argv[1], checkpoint_every=0, callbacks=[kill])
"""


class StopAt(Callback):
    def __init__(self, step, stop=lambda: signal.raise_signal(signal.SIGINT)):
        self.step, self.stop = step, stop

    def on_train_batch_end(self, trainer, module, *_):
        if len(module.history) == self.step:
            self.stop()


def assert_identical(ours, theirs):
    pd.testing.assert_frame_equal(ours.history, theirs.history, check_exact=True)
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary(), check_exact=True)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_process_resumes(tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "run"], cwd=Path(__file__).parent, env=os.environ)
    assert (killed.returncode, len(fmvi.load(tmp_path / "run").history)) == (-signal.SIGKILL, 11)
    data = sample(600, gap=2)[0]
    resumed = fmvi.Mixture().fit(data, batch_size=80, checkpoint=tmp_path / "run")
    pd.testing.assert_frame_equal(resumed.summary(), fmvi.Mixture().fit(data, batch_size=80).summary(), rtol=1e-6)


@pytest.mark.parametrize("guide", ["mean_field", "blocks"])
def test_ctrl_c_saves_and_the_same_call_goes_on(tmp_path, guide):
    data, model, path = sample(600, gap=2)[0], fmvi.Mixture(), tmp_path / "run"
    options = {"batch_size": 150, "minibatch_epochs": 2, "guide": guide}
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    for step in (3, 6, 8, 12):
        with pytest.raises(KeyboardInterrupt):
            model.fit(data, checkpoint=path, callbacks=[StopAt(step)], **options)
        so_far = fmvi.load(path)
        assert (so_far.converged, len(so_far.history), so_far.predict_proba(data).shape) == (False, step, (600, 2))
    signal.signal(signal.SIGINT, previous)
    unbroken = model.fit(data, **options)
    for _ in range(2):
        assert_identical(model.fit(data, checkpoint=path, **options), unbroken)


def test_another_fits_file_is_refused_and_left_whole(data, fit, tmp_path):
    fmvi.Mixture().fit(data, batch_size=50, checkpoint=tmp_path / "run")
    fit.save(tmp_path / "plain")
    other_y = fmvi.Data(data.y + 1, data.scalars, data.curves)
    for name, model, subjects in [
        ("plain", fmvi.Mixture(), data),
        ("run", fmvi.Mixture(prior="normal"), data),
        ("run", fmvi.Mixture(), other_y),
        ("run", fmvi.Mixture(), fmvi.Data(data.y[::-1], data.scalars, data.curves)),
    ]:
        before = (tmp_path / name).read_bytes()
        with pytest.raises(fmvi.InputError, match="not a checkpoint of this fit"):
            model.fit(subjects, batch_size=50, checkpoint=tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
