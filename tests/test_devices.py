"""Several processes, other devices, and other precisions."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from ddp_run import CASES, MODEL
from helpers import sample
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import fmvi
from fmvi.model.factors import moved_to
from fmvi.trainers.batches import Batches
from fmvi.trainers.natural_gradient import NaturalGradient

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.filterwarnings("ignore:The fit had not converged")
@pytest.mark.parametrize(("strategy", "names"), [("ddp", list(CASES)), ("ddp_fork", ["unequal"])])
def test_two_processes_reach_one_process_s_optimum(tmp_path, strategy, names):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "OMP_NUM_THREADS": "1"}
    loopback = {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]}
    command = [sys.executable, Path(__file__).with_name("ddp_run.py"), tmp_path, strategy, *names]
    result = subprocess.run(command, env=os.environ | address | loopback, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr
    assert "y is negative" in result.stdout
    for name in names:
        (data, options), shared = CASES[name], fmvi.load(tmp_path / name)
        alone, exact = MODEL.fit(data, **options), name != "autograd"
        assert shared.converged == exact
        assert shared.elbo == pytest.approx(alone.elbo, abs=1e-3 if exact else 1.5)
        gaps = (shared.summary() - alone.summary()).div(alone.summary()["sd"], axis=0)
        assert gaps.abs().max().max() < (0.03 if exact else 0.7)
        np.testing.assert_allclose(shared.importance()["effect"], alone.importance()["effect"], rtol=0.1)


class OnlyOn(TorchDispatchMode):
    """Fails on any tensor, but a lone number, that is made elsewhere. On `meta`, reading one back fails too."""

    def __init__(self, device):
        super().__init__()
        self.device, self.n_operations = device, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.n_operations += 1
        for tensor in tree_leaves(result):
            assert not isinstance(tensor, torch.Tensor) or tensor.device.type == self.device or not tensor.ndim, (
                function
            )
        return result


def optimiser_on(device, n, guide="mean_field", family="normal", **options):
    data = sample(n, "zimp" if family in ("zimp", "zinb") else "normal")[0]
    problem = fmvi.Mixture(family, terms={"x": fmvi.Linear(4)}, **options).prepare(data, guide=guide)
    optimizer = NaturalGradient(problem.guide(), Batches(problem.rows, 50, np.random.default_rng(0)), 1e-3)
    optimizer.specification, optimizer.q = optimizer.specification.to(device), moved_to(optimizer.q, device)
    return optimizer, problem.rows[:50].to(device)


STEPS = [
    {"n": 200},
    {"n": 2000, "parameter_priors": {"intercept": (0, 1)}},
    {"n": 200, "family": "zimp", "guide": "blocks"},
    {"n": 2000, "family": "zimp", "link": "probit", "prior": "cauchy"},
    {"n": 200, "family": "zinb", "link": "cloglog"},
]


@pytest.mark.parametrize("options", STEPS)
def test_a_minibatch_step_stays_on_its_device(options):
    optimizer, batch = optimiser_on("meta", **options)
    optimizer.step(rows=batch)  # the first step copies the quadrature's nodes over
    with OnlyOn("meta") as guard:
        optimizer.step(rows=batch)
        assert optimizer.last.total.is_meta
    assert guard.n_operations > 100


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_reach_the_same_optimum(precision, monkeypatch):
    monkeypatch.setattr("fmvi.design.projection.FLOAT32_FROM", 0)
    data = sample(9000)[0]
    fit, usual = fmvi.Mixture().fit(data, precision=precision), fmvi.Mixture().fit(data, "svi")
    assert fit.elbo == pytest.approx(usual.elbo, abs=0.02)
    assert fit.history["elbo"][0] != usual.history["elbo"][0]


@needs_cuda
@pytest.mark.parametrize("options", STEPS)
def test_a_step_on_cuda_never_waits_for_the_device(options):
    optimizer, batch = optimiser_on("cuda", **options)
    optimizer.step(rows=batch)
    torch.cuda.set_sync_debug_mode("error")
    try:
        optimizer.step(rows=batch)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert optimizer.last.is_finite


@needs_cuda
@pytest.mark.parametrize("guide", ["mean_field", "blocks"])
def test_a_fit_on_cuda_is_the_cpus_and_loads_there(guide, tmp_path):
    data = sample(20_000)[0]
    fmvi.Mixture().fit(data, guide=guide, accelerator="cuda").save(tmp_path / "fit")
    assert fmvi.load(tmp_path / "fit").elbo == pytest.approx(fmvi.Mixture().fit(data, guide=guide).elbo, abs=0.1)
