"""Our LightningModule under a user's own Trainer, where Lightning's tools must do what they always do."""

import signal
from functools import partial

import pytest
import torch
from fmvi.trainers.autograd import isolated_pyro
from helpers import StopAt, assert_identical, exit_status, quiet_trainer, sample
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

import fmvi

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning:lightning"), pytest.mark.usefixtures("rough_start")]
ADAM = partial(torch.optim.Adam, lr=0.01)


@pytest.fixture(scope="module")
def overlapping():
    return sample(600, gap=2)[0]


@pytest.fixture(scope="module")
def problem(overlapping):
    return fmvi.Mixture().prepare(overlapping)


@pytest.fixture
def unbroken(problem, rough_start):
    return trained(problem)


def trained(problem, ckpt_path=None, module_options=None, **options):
    module = problem.lightning_module(batch_size=150, **module_options or {"minibatch_epochs": 2})
    quiet_trainer(**options).fit(module, ckpt_path=ckpt_path)
    return problem.to_fit(module)


def test_it_stops_by_itself_at_what_fit_gives(overlapping, unbroken):
    assert_identical(unbroken, fmvi.Mixture().fit(overlapping, batch_size=150, minibatch_epochs=2))


@pytest.mark.parametrize("step", [3, 4, 8, 12])  # within an epoch, at its end, before L-BFGS, and within that
def test_killed_by_sigterm_and_resumed_it_equals_an_unbroken_run(problem, unbroken, tmp_path, step):
    saver = ModelCheckpoint(tmp_path, "last", every_n_train_steps=1000, save_on_exception=True)
    assert exit_status(partial(trained, problem, callbacks=[saver, StopAt(step, signal.SIGTERM)])) == 143
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == step
    assert_identical(trained(problem, tmp_path / "last.ckpt"), unbroken)


def test_every_epochs_checkpoint_resumes_even_the_last(problem, unbroken, tmp_path):
    trained(problem, callbacks=[ModelCheckpoint(tmp_path, "{epoch:02}", save_top_k=-1)])
    first, _, third, *_, last = sorted(tmp_path.iterdir())
    for path in (first, third, last):
        assert_identical(trained(problem, path), unbroken)


@pytest.mark.filterwarnings("ignore:The fit had not converged")
def test_training_by_autograd_resumes_too(problem, tmp_path):
    run = partial(trained, problem, module_options={"optimizer": ADAM})
    with isolated_pyro(0):
        run(max_steps=6, callbacks=[ModelCheckpoint(tmp_path, "six", every_n_train_steps=6)])
        assert_identical(run(tmp_path / "six.ckpt", max_steps=10), run(max_steps=10))


def test_early_stopping_and_the_best_checkpoint_follow_held_out_subjects(problem, tmp_path):
    watched = {"monitor": "held_out_log_density", "mode": "max"}
    saver, stopper = ModelCheckpoint(tmp_path, **watched), EarlyStopping(**watched, patience=2, min_delta=1)
    held_out = sample(100, gap=2, seed=1)[0]
    with pytest.warns(fmvi.FitWarning, match="not converged"):
        fit = trained(problem, None, {"validation": held_out, "minibatch_epochs": 9}, callbacks=[saver, stopper])
    scores = fit.history.groupby("epoch")["held_out_log_density"].last()
    assert len(scores) == 3
    assert saver.best_model_score == pytest.approx(scores.max())
    assert torch.load(saver.best_model_path)["epoch"] == scores.argmax()


def test_a_checkpoint_of_another_fit_is_refused(problem, data, tmp_path):
    trained(problem, callbacks=[ModelCheckpoint(tmp_path, "other")])
    with pytest.raises(fmvi.InputError, match="other.ckpt is not a checkpoint of this fit"):
        trained(fmvi.Mixture().prepare(data), tmp_path / "other.ckpt")


def test_to_fit_refuses_what_it_cannot_read(problem, data):
    with pytest.raises(fmvi.InputError, match="has not been trained"):
        problem.to_fit(problem.lightning_module())
    for stranger, message in ((fmvi.Mixture().prepare(data).guide(), "this problem's own"), (None, "not NoneType")):
        with pytest.raises(fmvi.InputError, match=message):
            problem.to_fit(stranger)


def test_fits_own_checkpointing_saves_the_trained_parameters(overlapping, tmp_path):
    fit = fmvi.Mixture().fit(overlapping, batch_size=150, enable_checkpointing=True, default_root_dir=tmp_path)
    saved = torch.load(next(tmp_path.rglob("*.ckpt")))["state_dict"]
    torch.testing.assert_close(saved["guide.beta_location"], fit.estimate.posterior.q["beta"].mean, rtol=0, atol=0)


def test_barebones_changes_no_result(overlapping, problem, unbroken):
    assert_identical(fmvi.Mixture().fit(overlapping, batch_size=150, minibatch_epochs=2, barebones=True), unbroken)
    assert_identical(trained(problem, barebones=True), unbroken)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_loading_an_earlier_checkpoints_parameters_gives_the_fit_of_those(problem, unbroken, tmp_path):
    module = problem.lightning_module(batch_size=150)
    quiet_trainer(callbacks=[ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)]).fit(module)
    module.load_state_dict(torch.load(tmp_path / "epoch=1.ckpt")["state_dict"])
    fit = problem.to_fit(module)
    assert not fit.converged
    assert fit.elbo == pytest.approx(module.history[4]["elbo"], abs=1e-9)
    assert fit.elbo < unbroken.elbo - 0.01
