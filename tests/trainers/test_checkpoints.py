"""A run that is stopped goes on to the result of one that was not."""

import signal
from functools import partial

import numpy as np
import pytest
import torch
from helpers import StopAt, assert_identical, exit_status, sample
from lightning.pytorch.callbacks import ModelCheckpoint

import fmvi
from fmvi.inference.optimisation import run

pytestmark = pytest.mark.usefixtures("rough_start")


@pytest.mark.parametrize(("ending", "every", "status"), [("SIGKILL", 0, -9), ("SIGTERM", 1000, 143)])
@pytest.mark.parametrize("step", [5, 11])
def test_a_killed_process_resumes(tmp_path, ending, every, status, step):
    fit = partial(fmvi.Mixture().fit, sample(600, gap=2)[0], batch_size=80, tolerance=1e-9)
    kill = StopAt(step, getattr(signal, ending))
    assert exit_status(partial(fit, checkpoint=tmp_path / "run", checkpoint_every=every, callbacks=[kill])) == status
    assert len(fmvi.load(tmp_path / "run").history) == step
    assert_identical(fit(checkpoint=tmp_path / "run"), fit())


def test_sigterm_with_no_checkpoint_is_a_failure_too_and_the_users_handler_still_runs(data):
    seen = []
    previous = signal.signal(signal.SIGTERM, lambda number, _: seen.append(number))
    try:
        with pytest.raises(SystemExit) as ended:
            fmvi.Mixture().fit(data, callbacks=[StopAt(1, signal.SIGTERM)])
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert (ended.value.code, seen) == (143, [signal.SIGTERM])


def test_each_call_has_its_own_max_epochs_and_a_model_checkpoint_keeps_its_own_file(data, tmp_path):
    for steps in (4, 5, 6):
        theirs = ModelCheckpoint(tmp_path / f"{steps}")
        options = {"batch_size": 50, "restarts": 1, "max_epochs": 1, "checkpoint": tmp_path / "run"}
        with pytest.warns(fmvi.FitWarning, match="not converged"):
            fit = fmvi.Mixture().fit(data, callbacks=[theirs], **options)
        assert len(fit.history) == len(torch.load(theirs.best_model_path)["fmvi"]["history"]["step"]) == steps


@pytest.mark.parametrize("guide", ["mean_field", "blocks"])
def test_ctrl_c_saves_and_the_same_call_goes_on(tmp_path, guide):
    data, model, path = sample(600, gap=2)[0], fmvi.Mixture(), tmp_path / "run"
    options = {"batch_size": 150, "minibatch_epochs": 2, "guide": guide, "tolerance": 1e-9}
    for step in (3, 6, 8, 12):
        with pytest.raises(KeyboardInterrupt):
            model.fit(data, checkpoint=path, callbacks=[StopAt(step)], **options)
        so_far = fmvi.load(path)
        assert (so_far.converged, len(so_far.history), so_far.predict_proba(data).shape) == (False, step, (600, 2))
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


def counts(exposure=2.0, label=1, weight=1.0, dose=1.0, age=60, probabilities=(0.3, 0.7)):
    """Return a model and its data. Each argument but the last two changes one subject only."""
    data, ones = sample(60, "zimp", 2)[0], np.ones(59)
    parts = {"exposure": [*ones, exposure], "labels": [*-ones, label], "weights": [*ones, weight]}
    scalars = {"age": data.scalars["age"], "dose": [*np.linspace(0, 1, 59), dose]}
    priors = [fmvi.ProbabilityPrior({"age": age}, probabilities)]
    model = fmvi.Mixture("poisson", gate=["age"], regress=["dose"], probability_priors=priors)
    return model, fmvi.Data(data.y, scalars, **parts)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_a_change_to_any_input_is_noticed(tmp_path):
    def fit(**changes):
        model, data = counts(**changes)
        return model.fit(data, restarts=1, max_steps=1, checkpoint=tmp_path / "run")

    assert [len(fit().history) for _ in range(2)] == [1, 2]
    for name, value in {
        "exposure": 2.001,
        "label": 0,
        "weight": 2,
        "dose": 3,
        "age": 61,
        "probabilities": (0.4, 0.6),
    }.items():
        with pytest.raises(fmvi.InputError, match="not a checkpoint of this fit"):
            fit(**{name: value})


def test_a_fit_that_takes_newton_steps_resumes_exactly(tmp_path, monkeypatch):
    corrections, correct = [], run.newton_correction
    monkeypatch.setattr(run, "newton_correction", lambda elbo: corrections.append(1) or correct(elbo))
    rng = np.random.default_rng(0)
    x = rng.normal(size=17_000)
    data, model = fmvi.Data(rng.normal(1.0 * (rng.logistic(x) > 0)), {"x": x}), fmvi.Mixture()
    unbroken = model.fit(data, "svi")
    assert corrections
    for left in (1, 2, 3):
        with pytest.raises(KeyboardInterrupt):
            model.fit(data, checkpoint=tmp_path / str(left), callbacks=[StopAt(len(unbroken.history) - left)])
        assert_identical(model.fit(data, checkpoint=tmp_path / str(left)), unbroken)


def test_a_stop_among_growing_minibatches_goes_on_with_the_rest_of_them(tmp_path):
    data, model, path = sample(40_000)[0], fmvi.Mixture(), tmp_path / "checkpoint"
    unbroken = model.fit(data, "svi")
    assert unbroken.history.query("epoch == 0")["batch_size"].nunique() > 1
    with pytest.raises(KeyboardInterrupt):
        model.fit(data, checkpoint=path, callbacks=[StopAt(5)])
    assert_identical(model.fit(data, checkpoint=path), unbroken)
