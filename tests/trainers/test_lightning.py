"""What Lightning's users expect to work, and TensorBoard's logs."""

import sys
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from fmvi.trainers import MixtureModule, SubjectLoader, train
from helpers import StopAt, quiet_trainer, sample
from lightning.pytorch import Callback
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import TensorBoardLogger
from pyro.infer.autoguide import AutoNormal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from test_processes import FORKED
from torch.utils.data import DataLoader, StackDataset, TensorDataset

import fmvi

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning:lightning"), pytest.mark.usefixtures("loopback")]
NEW = sample(50, seed=1)[0]


@pytest.fixture(scope="module")
def trained(data, tmp_path_factory):
    problem, path = fmvi.Mixture().prepare(data), tmp_path_factory.mktemp("run") / "last.ckpt"
    (trainer := quiet_trainer()).fit(module := problem.lightning_module(validation=NEW))
    trainer.save_checkpoint(path)
    return problem, module, path


def test_a_module_and_its_checkpoint_validate_and_predict(trained, data):
    problem, module, path = trained
    plain = problem.to_fit(module).mean_field()
    others = [MixtureModule.load_from_checkpoint(path), type(module).load_from_checkpoint(path, problem=problem)]
    for each in (module, *others):
        (found,) = quiet_trainer().validate(each, SubjectLoader(NEW, 16), verbose=False)
        assert found["held_out_log_density"] == pytest.approx(plain.log_likelihood(NEW).mean(), abs=1e-5)
        p = torch.cat(quiet_trainer().predict(each, SubjectLoader(problem.rows_of(NEW), 16)))
        np.testing.assert_allclose(p, plain.predict_proba(NEW), atol=1e-8)
        assert problem.to_fit(each).elbo == pytest.approx(plain.elbo, abs=0.01)
    assert quiet_trainer().validate(problem.lightning_module(validation=NEW), ckpt_path=path, verbose=False) == [
        pytest.approx(found)
    ]
    assert torch.cat(quiet_trainer().predict(module)).shape == (len(data), 2)


def test_training_goes_on_from_what_was_loaded(trained, monkeypatch):
    problem, module, _ = trained
    (again := problem.lightning_module()).load_state_dict(module.state_dict())
    monkeypatch.setattr(MixtureModule, "find_start", None)
    quiet_trainer().fit(again)
    assert again.history[0]["elbo"] == pytest.approx(problem.to_fit(module).elbo, abs=1e-6)


def test_natural_gradients_refuse_a_changed_model(trained):
    module = trained[0].lightning_module()
    module.model = trained[0].model(type("Changed", (fmvi.MixtureModel,), {}))
    with pytest.raises(fmvi.InputError, match="Pass your subclass"):
        quiet_trainer().fit(module)


def test_lightnings_own_command_line_trains_a_table(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["cli"])
    pd.DataFrame({"y": data.y, "age": data.scalars["age"]}).to_csv("a.csv", index=False)
    flags = "fit --model.data a.csv --model.y y --model.scalars [age] --model.save_to fit.fmvi --trainer.max_epochs 99"
    LightningCLI(fmvi.ConfigurableModule, args=flags.split(), seed_everything_default=False)
    expected = fmvi.Mixture(gate=["age"]).fit(data).elbo
    assert fmvi.load("fit.fmvi").elbo == pytest.approx(expected, abs=0.01)
    module = fmvi.ConfigurableModule.load_from_checkpoint(next(tmp_path.rglob("*.ckpt")))
    assert module.to_fit().elbo == pytest.approx(expected, abs=0.01)


def logs_in(folder):
    """Return a run's events, and its row of the hparams tab."""
    events = EventAccumulator(str(folder)).Reload()
    row = parse_session_start_info_plugin_data(events.PluginTagToContent("hparams")["_hparams_/session_start_info"])
    return events, {name: getattr(value, value.WhichOneof("kind")) for name, value in row.hparams.items()}


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize(
    ("options", "optimizer", "batch_size"),
    [
        ({"batch_size": 50}, "NaturalGradient", 50),
        ({"optimizer": partial(torch.optim.Adam, lr=0.004), "batch_size": 100, "max_steps": 20}, "Adam", 100),
        ({"method": "cavi"}, "cavi", 200),
        ({"method": "gibbs", "warmup": 20, "draws": 50}, "gibbs", 200),
    ],
    ids=["natural", "adam", "cavi", "gibbs"],
)
def test_every_engine_logs_its_settings_restarts_and_findings(data, options, optimizer, batch_size, tmp_path):
    fit = fmvi.Mixture().fit(data, log_dir=tmp_path, validation=NEW, **options)
    events, settings = logs_in(tmp_path / "version_0")
    tags = set(events.Tags()["scalars"])
    assert {"restarts/0", "restarts/1", "class_share/1", "scales/x[1]", "components/mu[0]"} <= tags
    assert "weight_functions" in events.Tags()["images"]
    assert (settings["family"], settings["optimizer"], settings["batch_size"]) == ("normal", optimizer, batch_size)
    assert (settings["learning_rate"] == 0.004) == (optimizer == "Adam")
    assert events.Scalars("final/held_out_log_density")[0].value == pytest.approx(fit.log_likelihood(NEW).mean())
    assert [tag for tag in tags if "elbo" in tag.lower() and "/" not in tag] == [min(tags)] == ["ELBO_per_subject"]
    assert events.Scalars("ELBO_per_subject")[-1].value == pytest.approx(fit.elbo / len(data), rel=0.1)


def test_a_trainer_that_logs_every_fiftieth_step_still_charts_each_steps_elbo(data, tmp_path):
    module = fmvi.Mixture().prepare(data).lightning_module(batch_size=50)
    quiet_trainer(logger=TensorBoardLogger(tmp_path, name="")).fit(module)
    chart = EventAccumulator(str(tmp_path / "version_0")).Reload().Scalars("ELBO_per_subject")
    np.testing.assert_allclose([each.value for each in chart], module.history_table()["elbo"] / len(data), rtol=1e-6)


class Validations(Callback):
    def __init__(self):
        self.scores = []

    def on_validation_end(self, trainer, module):
        self.scores.append(float(trainer.callback_metrics["held_out_log_density"]))


def test_validation_hooks_fire_after_each_epoch_and_only_with_held_out_subjects(data):
    watching, idle = Validations(), Validations()
    fit = fmvi.Mixture().fit(data, batch_size=50, validation=NEW, callbacks=[watching])
    assert watching.scores == list(fit.history.groupby("epoch")["held_out_log_density"].last())
    assert watching.scores[-1] == pytest.approx(fit.mean_field().log_likelihood(NEW).mean(), abs=1e-5)
    unwatched = fmvi.Mixture().fit(data, batch_size=50, callbacks=[idle])
    assert (idle.scores, unwatched.elbo) == ([], fit.elbo)


def test_a_loader_that_the_trainer_is_given_is_validated_on(data):
    module, watching = fmvi.Mixture().prepare(data).lightning_module(), Validations()
    trainer = quiet_trainer(callbacks=[watching], enable_checkpointing=False, num_sanity_val_steps=0)
    trainer.fit(module, val_dataloaders=SubjectLoader(NEW, 16))
    assert watching.scores == list(module.history_table()["held_out_log_density"])


X = torch.linspace(-1, 1, 120)[:, None]
OFFSET = torch.arange(120.0) % 3
Y = 2 * X[:, 0] + OFFSET + torch.tensor(np.random.default_rng(0).normal(0, 0.1, 120)).float()
ROWS = fmvi.Rows(X, Y, extras={"offset": OFFSET})
ADAM = partial(torch.optim.Adam, lr=0.1)


def line(rows):
    slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
    with fmvi.subject_plate(rows):
        pyro.sample("y", dist.Normal(slope * rows.x[:, 0] + rows.extras.get("offset", 0), 0.1), obs=rows.y)


def guide_of_line(rows):
    scale = pyro.param("scale", torch.tensor(0.1), dist.constraints.positive)
    pyro.sample("slope", dist.Normal(pyro.param("loc", torch.tensor(0.0)), scale))


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (ROWS, {"batch_size": 40, "validation": ROWS[::7]}),
        (ROWS, {"batch_size": 60} | FORKED),
        (DataLoader(TensorDataset(X, Y - OFFSET), 40, shuffle=True), {}),
        (DataLoader(StackDataset(x=X, y=Y, offset=OFFSET), 30, shuffle=True), FORKED),
    ],
)
@pytest.mark.usefixtures("short_autograd")
def test_any_programs_train_on_extras_loaders_and_several_processes(rows, options):
    trained = train(line, guide_of_line, rows, optimizer=ADAM, **options)
    assert trained.converged
    assert ("validation_elbo" in trained.history) == ("validation" in options)
    with pyro.get_param_store().scope(trained.param_store):
        loc, scale = (pyro.param(name).detach() for name in ("loc", "scale"))
    assert loc == pytest.approx(float(X[:, 0] @ (Y - OFFSET) / X.square().sum()), abs=0.02)
    # Each batch must stand for all the rows once, so the ELBO is the closed form's.
    fit = dist.Normal(loc * X[:, 0] + OFFSET, 0.1).log_prob(Y).sum() - (scale * X.norm() / 0.1) ** 2 / 2
    kl = torch.distributions.kl_divergence(dist.Normal(loc, scale), dist.Normal(0.0, 10.0))
    assert trained.elbo == pytest.approx(float(fit - kl), rel=0.05)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_they_get_the_elbos_chart_and_a_row_of_hparams(tmp_path):
    trained = train(line, guide_of_line, ROWS, optimizer=ADAM, batch_size=40, max_steps=11, log_dir=tmp_path)
    events, settings = logs_in(tmp_path / "version_0")
    assert settings == {"optimizer": "Adam", "learning_rate": 0.1, "batch_size": 40}
    assert events.Scalars("ELBO_per_subject")[-1].value == pytest.approx(trained.history["elbo"][9] / len(ROWS))


@pytest.mark.usefixtures("short_autograd")
def test_they_resume_from_a_checkpoint(tmp_path):
    run = partial(train, line, guide_of_line, ROWS, optimizer=ADAM, batch_size=40, validation=ROWS[::7])
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "last.ckpt", callbacks=[StopAt(22)])
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path / "last.ckpt").history, run().history)


@pytest.mark.usefixtures("short_autograd")
def test_each_subject_keeps_its_own_latent_across_minibatches():
    def noisy(rows):
        with fmvi.subject_plate(rows):
            pyro.sample("y", dist.Normal(pyro.sample("truth", dist.Normal(0.0, 10.0)), 0.1), obs=rows.y)

    train(noisy, guide := AutoNormal(noisy), ROWS, optimizer=ADAM, batch_size=40)
    assert np.corrcoef(guide.locs.truth.detach(), Y)[0, 1] > 0.98
