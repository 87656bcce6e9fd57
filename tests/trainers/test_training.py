"""The Lightning trainer: both ways of training, users' options, logs and progress."""

import gc
import io
import signal
import sys
import weakref
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from fmvi.trainers import train
from fmvi.trainers.batches import Batches
from helpers import sample
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from pyro.infer.autoguide import AutoNormal
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import fmvi
from fmvi.inference.objective.elbo import Elbo

ADAM = partial(torch.optim.Adam, lr=0.02)


@pytest.mark.parametrize(("family", "prior", "batch_size"), [("normal", "adaptive", None), ("zimp", "student_t", 50)])
@pytest.mark.usefixtures("short_autograd")
def test_autograd_from_a_cold_start_reaches_the_natural_gradients_optimum(family, prior, batch_size):
    data, _ = sample(150, family)
    model = fmvi.Mixture(family, prior=prior, terms={"x": fmvi.Linear(5)})
    optimum, problem = model.fit(data, "svi").elbo, model.prepare(data)
    guide = problem.guide()

    def exact_elbo():
        with torch.no_grad():
            return Elbo.at(guide.specification, guide.factors(), problem.rows).value

    assert exact_elbo() < optimum - 3
    elbo = pyro.infer.TraceEnum_ELBO(48, max_plate_nesting=1, vectorize_particles=True)
    trained = train(
        problem.model(),
        guide,
        problem.rows,
        elbo=elbo,
        batch_size=batch_size,
        optimizer=partial(torch.optim.Adam, lr=0.1),
    )
    assert trained.converged
    assert optimum - 0.1 < exact_elbo() < optimum + 1e-3
    assert trained.elbo == pytest.approx(optimum, abs=0.7)


@pytest.mark.usefixtures("short_autograd")
def test_fit_by_autograd_goes_from_a_rough_start_to_the_defaults_optimum(data, request):
    model = fmvi.Mixture(prior="normal", terms={"x": fmvi.Linear(5)})
    fit = model.fit(data)
    request.getfixturevalue("rough_start")
    other = model.fit(data, optimizer=partial(torch.optim.Adam, lr=0.1))
    assert other.history["elbo"][0] < fit.elbo - 3
    assert other.elbo == pytest.approx(fit.elbo, abs=0.1)
    np.testing.assert_allclose(other.predict_proba(data), fit.predict_proba(data), atol=0.02)


def users_model(rows):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with fmvi.subject_plate(rows):
        pyro.sample("y", dist.Normal(mean, 2.0), obs=rows.y)


def users_guide(rows):
    scale = pyro.param("scale", torch.tensor(0.5), constraint=dist.constraints.positive)
    pyro.sample("mean", dist.Normal(pyro.param("loc", torch.tensor(0.0)), scale))


@pytest.mark.parametrize("automatic", [False, True])
@pytest.mark.usefixtures("short_autograd")
def test_a_users_model_and_guide_reach_the_conjugate_posterior(data, automatic):
    rows = fmvi.Mixture().prepare(data).rows
    guide = AutoNormal(users_model) if automatic else users_guide
    elbo = pyro.infer.Trace_ELBO(64, max_plate_nesting=1, vectorize_particles=True)
    trained = train(users_model, guide, rows, batch_size=50, elbo=elbo)
    assert "loc" not in pyro.get_param_store()
    with pyro.get_param_store().scope(trained.param_store):
        loc, scale = (guide.locs.mean, guide.scales.mean) if automatic else (pyro.param("loc"), pyro.param("scale"))
    precision = 1 + len(data) / 4
    assert loc.item() == pytest.approx(data.y.sum() / 4 / precision, abs=0.02)
    assert scale.item() == pytest.approx(precision**-0.5, rel=0.1)


def test_a_diverging_optimiser_is_an_error(data):
    with pytest.raises(fmvi.InputError, match="learning rate of 1e\\+06"):
        fmvi.Mixture().fit(data, optimizer=partial(torch.optim.SGD, lr=1e6))


@pytest.mark.parametrize("options", [{"max_steps": 2}, {"max_epochs": 0}, {"optimizer": ADAM, "max_steps": 2}])
@pytest.mark.usefixtures("rough_start")
def test_a_fit_cut_short_is_not_called_converged(data, fit, options):
    with pytest.warns(fmvi.FitWarning, match="not converged"):
        short = fmvi.Mixture().fit(data, batch_size=20, **options)
    assert not short.converged
    assert len(short.history) == options.get("max_steps", 0)
    assert fit.elbo - 100 < short.elbo < fit.elbo


def test_a_users_training_cut_short_warns(data):
    with pytest.warns(fmvi.FitWarning, match="not levelled off"):
        assert not train(users_model, users_guide, fmvi.Mixture().prepare(data).rows, max_steps=3).converged


def test_tiny_batches_do_not_lose_the_best_start():
    data = fmvi.simulate.study2(seed=1).data
    assert fmvi.Mixture().fit(data, batch_size=1).elbo == pytest.approx(fmvi.Mixture().fit(data, "svi").elbo, abs=1e-3)


def test_an_epoch_holds_each_row_once():
    rows = fmvi.Rows(torch.arange(103.0)[:, None], torch.arange(103.0))
    batches = Batches(rows, 10, 0, minibatch_epochs=1)
    first, second = list(batches.rest_of_epoch(0)), list(batches.rest_of_epoch(11))
    assert {len(batch) for batch in first} == {9, 10}
    assert sorted(torch.cat([batch.y for batch in first]).tolist()) == list(range(103))
    assert all((batch.x[:, 0] == batch.y).all() and batch.n_total == 103 for batch in first)
    assert [batch.y.tolist() for batch in second] == [list(range(103))]


def test_overlapping_classes_in_sorted_rows_converge_to_the_full_batch_optimum():
    data, _ = sample(40_000, gap=1.0)
    data = data[np.argsort(data.y)]
    fit, exact = fmvi.Mixture().fit(data), fmvi.Mixture().fit(data, batch_size=len(data), tolerance=1e-5)
    assert fit.history["batch_size"].min() < len(data)
    assert fit.elbo == pytest.approx(exact.elbo, abs=0.2)


@pytest.mark.parametrize("options", [{}, {"optimizer": ADAM, "max_steps": 40}])
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_tensorboard_gets_every_series_and_a_picture(data, tmp_path, options):
    held_out, _ = sample(50, seed=1)
    fit = fmvi.Mixture().fit(data, log_dir=tmp_path, validation=held_out, batch_size=50, **options)
    events = EventAccumulator(str(tmp_path / "version_0")).Reload()
    last = {tag: events.Scalars(tag)[-1].value for tag in events.Tags()["scalars"]}
    assert events.Tags()["images"] == ["weight_functions"]
    assert last["subjects_per_second"] > 0
    assert last["step_size"] == pytest.approx(fit.history["step_size"].iloc[-1])
    assert last["class_share/0"] + last["class_share/1"] == pytest.approx(1)
    assert last["held_out_log_density"] == pytest.approx(fit.log_likelihood(held_out).mean(), abs=0.05)
    for name in ("mu[0]", "mu[1]", "sigma"):
        assert last[f"components/{name}"] == pytest.approx(fit.summary().loc[name, "mean"], abs=0.05)
    parts = [value for tag, value in last.items() if tag.startswith("elbo_parts/")]
    assert sum(parts) == pytest.approx(last["ELBO_per_subject"], rel=0.05 if options else 1e-5)


def test_users_callbacks_and_loggers_work(data, tmp_path):
    callbacks = [EarlyStopping("elbo", mode="max", min_delta=1e9, patience=1), ModelCheckpoint(tmp_path / "saved")]
    with pytest.warns(fmvi.FitWarning, match="not converged"):
        fit = fmvi.Mixture().fit(
            data, batch_size=50, minibatch_epochs=9, callbacks=callbacks, logger=CSVLogger(tmp_path)
        )
    assert fit.history["epoch"].max() == 1
    assert "ELBO_per_subject" in next(tmp_path.rglob("metrics.csv")).read_text()
    assert "guide.beta_location" in torch.load(callbacks[1].best_model_path)["state_dict"]


def test_an_unwritable_log_folder_is_an_input_error(data, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fmvi.InputError, match="Cannot write logs"):
        fmvi.Mixture().fit(data, log_dir=tmp_path / "file" / "logs")


class Interrupt(Callback):
    def on_train_batch_end(self, *_):
        raise KeyboardInterrupt


@pytest.mark.parametrize("options", [{}, {"optimizer": ADAM}])
def test_ctrl_c_returns_the_fit_so_far_and_still_works_afterwards(data, fit, options):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.warns(fmvi.FitWarning, match="interrupted"):
        short = fmvi.Mixture().fit(data, callbacks=[Interrupt()], **options)
    assert (short.converged, len(short.history)) == (False, 1)
    assert short.elbo == pytest.approx(fit.elbo, abs=5)
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_ends_a_search_over_fits(data):
    with pytest.raises(KeyboardInterrupt):
        fmvi.choose_classes(fmvi.Mixture(), data, callbacks=[Interrupt()])


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({"method": "svi"}, "Fitting"),
        ({"method": "gibbs", "warmup": 0, "draws": 9}, "Sampling"),
        ({"enable_progress_bar": False}, ""),
    ],
)
def test_a_terminal_gets_a_progress_bar(data, monkeypatch, options, shown):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("fmvi._utils.progress.DELAY", 0)
    fmvi.Mixture().fit(data, **options)
    assert terminal.getvalue().strip().split(":")[0] == shown


def test_minibatches_that_lose_ground_are_given_up_for_the_start(data):
    fit = fmvi.Mixture().fit(data, batch_size=2)
    first_on_all = fit.history.query("batch_size == 200")["elbo"].iloc[0]
    assert first_on_all == pytest.approx(fmvi.Mixture().fit(data, "svi").history["elbo"][0], abs=1e-6)


def test_batches_do_not_fall_in_step_with_a_period_in_the_rows():
    rows = fmvi.Rows(torch.ones(1000, 1), torch.arange(1000.0) % 10)
    batches = Batches(rows, 100, 0)
    assert all(len(batch.y.unique()) > 7 for batch in batches.rest_of_epoch(0))


def test_a_large_fit_that_is_dropped_frees_its_rows_at_once(data, monkeypatch, request):
    monkeypatch.setattr("fmvi.engines.COLLECT_FROM", 1)
    request.addfinalizer(gc.enable)
    gc.disable()
    fit = fmvi.Mixture().fit(data, "svi")
    rows = weakref.ref(fit.estimate.training.problem.rows.x)
    del fit
    assert rows() is None


@pytest.mark.parametrize("seed", range(3))
def test_growing_batches_hold_each_row_once_and_each_spans_the_sample(seed):
    n, growth = int((rng := np.random.default_rng(seed)).integers(50_000, 900_000)), rng.uniform(0.2, 0.5)
    batches = Batches(fmvi.Rows(torch.ones(n, 1), torch.arange(float(n))), None, seed, growth=growth)
    ys = [batch.y for batch in batches.rest_of_epoch(0)]
    assert torch.cat(ys).sort().values.equal(torch.arange(float(n)))
    assert len(ys[0]) <= 4097 < max(map(len, ys)) / 2 <= 65536 / 2
    assert [len(y) / n for y in ys] == pytest.approx([*map(batches.share, range(len(ys)))], rel=0.01)
    assert [float(y.mean()) / n for y in ys] == pytest.approx([0.5] * len(ys), abs=0.001)
    assert all(map(torch.equal, (batch.y for batch in batches.rest_of_epoch(4)), ys[4:]))
