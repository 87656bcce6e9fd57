"""Several processes under DDP, and a cluster's environment."""

import itertools
import os
import signal
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch
from helpers import StopAt, quiet_trainer, sample
from lightning.pytorch import Callback
from lightning.pytorch.utilities import rank_zero_only
from samples import herds

import fmvi
from fmvi._utils.process_group import ProcessGroup
from fmvi.data.data import altered

DATA = sample(900, "zimp")[0]
DATA = DATA[DATA.y.argsort()]
UNEQUAL = fmvi.Stream.join([fmvi.Stream([DATA[:200]], 200), fmvi.Stream([DATA[200:]], 700)])
MODEL = fmvi.Mixture("zimp", terms={"x": fmvi.Linear(5)})
FORKED = {"devices": 2, "strategy": "ddp_fork"}
CASES = {
    "equal": (DATA, {"batch_size": 100}),
    "unequal": (UNEQUAL, {"batch_size": 100, "validation": DATA[::9]}),
    "blocks": (UNEQUAL, {"batch_size": 300, "guide": "blocks"}),
}
SCRIPT = """
import sys
import fmvi

fit = fmvi.Mixture("zimp").fit(fmvi.examples.cows(), batch_size=50, restarts=1, devices=2, strategy="ddp")
fit.save(sys.argv[1])
"""


pytestmark = pytest.mark.usefixtures("loopback")


def assert_same_optimum(shared, alone):
    assert shared.converged
    assert shared.elbo == pytest.approx(alone.elbo, abs=1e-3)
    assert (shared.summary() - alone.summary()).div(alone.summary()["sd"], axis=0).abs().max().max() < 0.03


@pytest.mark.parametrize("name", CASES)
def test_two_processes_stop_on_ones_sigterm_and_resume_to_one_processs_optimum(tmp_path, name):
    data, options = CASES[name]
    fit = partial(MODEL.fit, data, restarts=2, **options)
    with pytest.raises(SystemExit, match="143"):
        fit(**FORKED, checkpoint=tmp_path / "run", callbacks=[StopAt(2, signal.SIGTERM)])
    assert len(fmvi.load(tmp_path / "run").history) == 2
    shared, alone = fit(**FORKED, checkpoint=tmp_path / "run", log_dir=tmp_path), fit()
    assert_same_optimum(shared, alone)
    np.testing.assert_allclose(shared.importance()["effect"], alone.importance()["effect"], rtol=0.02)
    # A batch's estimate of the ELBO is on the whole sample's scale.
    assert shared.history["elbo"][:3].mean() == pytest.approx(alone.elbo, rel=0.1)


@pytest.mark.parametrize("guide", ["mean_field", "blocks"])
def test_groups_that_span_two_processes_give_one_processs_intervals_and_tests(guide):
    data = herds(0)
    data = altered(data, sampling_weights=1 + (data.y > 2))[data.y.argsort()]
    shared, alone = (fmvi.Mixture().fit(data, guide=guide, **options) for options in (FORKED, {}))
    assert_same_optimum(shared, alone)
    assert shared.settings == alone.settings
    np.testing.assert_allclose(*(np.log(fit.importance()["p_value"]) for fit in (shared, alone)), rtol=0.02, atol=0.02)


def test_processes_that_lightning_starts_from_the_script_reach_it_too(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, tmp_path / "script.py", tmp_path / "fit"], check=True, timeout=240)
    assert_same_optimum(fmvi.load(tmp_path / "fit"), fmvi.Mixture("zimp").fit(fmvi.examples.cows()))


@pytest.mark.filterwarnings("ignore::UserWarning:lightning")
def test_a_users_own_trainer_shares_the_rows_and_the_fit_comes_back(data, fit):
    problem = fmvi.Mixture().prepare(data)
    module = problem.lightning_module(batch_size=50)
    quiet_trainer(**FORKED).fit(module)
    assert_same_optimum(problem.to_fit(module), fit)


@pytest.mark.filterwarnings("ignore:The fit had not converged")
def test_by_autograd_unequal_shards_give_the_whole_samples_gradient():
    # The shards hold different classes. Were they weighted alike, the intercepts would move off by many sds.
    model = fmvi.Mixture("zimp", prior="normal", terms=MODEL.terms)
    exact = model.fit(DATA, restarts=1)
    shared = model.fit(UNEQUAL, restarts=1, optimizer=partial(torch.optim.SGD, lr=0.05), max_steps=30, **FORKED)
    assert shared.history["elbo"].mean() == pytest.approx(exact.elbo, abs=3)
    assert 0 < (shared.summary() - exact.summary())["mean"].div(exact.summary()["sd"]).abs().max() < 0.4


def test_bad_input_in_one_shard_is_raised_in_the_caller():
    with pytest.raises(fmvi.InputError, match="y is negative"):
        MODEL.fit(fmvi.Data([*DATA.y, -1]), **FORKED)


@pytest.mark.parametrize("guide", ["mean_field", "blocks"])
def test_processes_that_round_differently_stay_together(guide, monkeypatch):
    def index_add(*arguments, exact=torch.Tensor.index_add):
        total = exact(*arguments)
        rank = int(os.environ.get("LOCAL_RANK", 0))
        return total * (
            1 + 1e-9 * torch.from_numpy(np.random.default_rng([rank, next(calls)]).normal(size=total.shape))
        )

    class Compare(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            own = [tensor.tolist() for factor in module.last.q.values() for tensor in factor.tensors().values()]
            first, second = module.problem.rows.processes.gather((own, module.optimizer.finished))
            assert first == second

    calls, alone = itertools.count(), MODEL.fit(DATA, restarts=2, guide=guide)
    monkeypatch.setattr(torch.Tensor, "index_add", index_add)
    assert_same_optimum(
        MODEL.fit(DATA, restarts=2, batch_size=300, guide=guide, callbacks=[Compare()], **FORKED), alone
    )


def test_a_shard_takes_the_quadrature_rule_of_the_whole_sample(monkeypatch):
    class TwoAlike(ProcessGroup):
        def gather(self, value):
            return [value, value]

    monkeypatch.setattr("fmvi.model.responses.outcome.MANY_ROWS", 150)
    problem = fmvi.Mixture("student_t").prepare(sample(200)[0])
    guide, half = problem.guide(), problem.rows[:100]
    density = partial(guide.specification.family.expected_log_density, guide.factors())
    assert density(half.as_shard(TwoAlike())).equal(density(half))
    assert not density(half.as_shard(ProcessGroup())).equal(density(half))


@pytest.mark.parametrize("options", [{}, {"devices": 1}, FORKED])
@pytest.mark.parametrize("per_node", [{}, {"SLURM_NTASKS_PER_NODE": "4", "SLURM_NNODES": "1"}])
def test_a_fit_inside_one_of_slurms_tasks_is_that_tasks_own(monkeypatch, tmp_path, per_node, options):
    data = fmvi.Data(sample(200)[0].y)
    task = {
        "SLURM_NTASKS": "4",
        "SLURM_PROCID": "3",
        "SLURM_LOCALID": "3",
        "SLURM_JOB_ID": "7",
        "SLURM_JOB_NAME": "job",
    }
    for name, value in (task | per_node).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(rank_zero_only, "rank", 3)  # as Lightning reads it on import
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another model's")
    assert_same_optimum(fmvi.Mixture().fit(data, log_dir="logs", **options), fmvi.Mixture().fit(data))
    assert list(tmp_path.glob("logs/*/events.out.tfevents.*"))


def test_a_job_that_does_not_match_the_devices_is_an_input_error(data, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    with pytest.raises(fmvi.InputError, match="ntasks-per-node"):
        fmvi.Mixture().fit(data, devices=2)


@pytest.mark.parametrize("has_groups", [False, True])
def test_indexed_terms_give_one_processs_fit_and_tests(has_groups):
    rng, herd = np.random.default_rng(0), np.arange(1400) % 70
    age, (of_gate, of_mean) = rng.normal(size=1400), rng.normal(size=(2, 70))[:, herd]
    y = rng.normal(6.0 * (rng.logistic(size=1400) < 0.1 * age + 0.4 * of_gate) + 0.4 * of_mean)
    data = fmvi.Data(y, {"age": age, "herd": herd}, groups=np.arange(1400) // 30 if has_groups else None)
    model = fmvi.Mixture(terms={"herd": fmvi.RandomEffect()}, regress=["herd"])
    one, two = (model.fit(data, guide="blocks", **options) for options in ({}, FORKED))
    np.testing.assert_allclose(two.summary(), one.summary(), atol=0.01)
    np.testing.assert_allclose(*(np.log(fit.importance().sort_index()["p_value"]) for fit in (one, two)), atol=0.05)


@pytest.mark.usefixtures("rough_start")
def test_a_step_exchanges_no_pickled_object(monkeypatch, tmp_path):
    class Forbidding(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            self.original = getattr(self, "original", torch.distributed.all_gather_object)
            torch.distributed.all_gather_object = None if 1 < len(module.history) < 12 else self.original

    options = {"batch_size": 100, "checkpoint": tmp_path / "run", "callbacks": [Forbidding()]}
    assert len(MODEL.fit(DATA, **options, **FORKED).history) > 12
