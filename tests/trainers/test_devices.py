"""Other devices and other precisions. No GPU is needed, but for `test_on_cuda`."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from cuda_checks import CHECKS, STEPS, Device, step_on
from fmvi.trainers.natural_gradient import NaturalGradient
from fmvi.trainers.programs import train
from helpers import quiet_trainer, sample
from lightning.pytorch.accelerators import CUDAAccelerator
from pyro.infer import Trace_ELBO
from second_device import DEVICE, SecondDevice, is_there, on_second_device
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from variants import variant

import fmvi
from fmvi.inference.covariance import louis
from fmvi.inference.objective import sums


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


@pytest.mark.parametrize("options", STEPS)
def test_a_minibatch_step_stays_on_its_device(options):
    step = step_on("meta", **options)
    step()  # the first step copies the quadrature's nodes over
    with OnlyOn("meta") as guard:
        assert step().total.is_meta
    assert guard.n_operations > 100


FITS = {
    "full": ({}, {"batch_size": 50, "validation": sample(30, seed=1)[0]}),
    "blocks": ({"link": "probit", "parameter_priors": {"intercept": (0, 1)}}, {"batch_size": 50, "guide": "blocks"}),
    "regression": ({"family": "student_t", "regress": ["age"]}, {"batch_size": 50}),
    "autograd": ({}, {"optimizer": partial(torch.optim.SGD, lr=0.01), "max_steps": 3}),
    "joint": (
        {"prior": "normal"},
        {"guide": "joint_gaussian", "optimizer": partial(torch.optim.SGD, lr=0.01), "max_steps": 3},
    ),
}


@pytest.mark.filterwarnings("ignore:The fit had not converged")
@pytest.mark.parametrize(("name", "rows_fit"), [*((name, True) for name in FITS), ("full", False), ("blocks", False)])
def test_a_fit_on_a_second_device_is_the_cpus(data, name, rows_fit, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9 * rows_fit, 1e9))
    arguments, options = FITS[name]
    fit = partial(fmvi.Mixture(terms={"x": fmvi.Linear(4)}, **arguments).fit, data, restarts=1, **options)
    resumable = {} if "optimizer" in options else {"checkpoint": tmp_path / "checkpoint"}
    with SecondDevice() as played:
        if resumable:
            fit(**on_second_device(), **resumable, max_steps=6)
        there = fit(**on_second_device(), **resumable)
        there.save(tmp_path / "fit")
    assert played.n_operations > 500
    pd.testing.assert_frame_equal(fmvi.load(tmp_path / "fit").summary(), fit().summary(), rtol=1e-5)


def test_the_start_the_anchor_and_the_intervals_of_a_large_fit_are_on_the_device(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9, 1e9))
    devices = {}

    def watched(module, name):
        original = getattr(module, name)

        def call(specification, q, *others):
            devices.setdefault(name, set()).add(q["beta"].mean.device)
            return original(specification, q, *others)

        monkeypatch.setattr(module, name, call)

    fit = partial(fmvi.Mixture(terms={"x": fmvi.Linear(4)}).fit, sample(17_000, gap=2)[0], "svi", restarts=1)
    here = fit()
    watched(sums, "chunk_sums")
    watched(louis, "chunk_information")
    with SecondDevice():
        there = fit(**on_second_device())
    assert devices == {"chunk_sums": {DEVICE}, "chunk_information": {DEVICE}}
    pd.testing.assert_frame_equal(there.summary(), here.summary(), rtol=1e-5)


def test_the_played_device_refuses_what_a_real_one_does():
    with SecondDevice():
        there = torch.ones(2).to(DEVICE) * torch.tensor(2.0)
        assert (there.device, there.cpu().numpy().sum()) == (DEVICE, 4)
        for wrong in (lambda: there + torch.ones(2), there.numpy, lambda: torch.ones(3)[there.long()]):
            with pytest.raises(RuntimeError, match="device"):
                wrong()


@pytest.mark.filterwarnings("ignore:The ELBO had not levelled off")
def test_a_guide_with_pyro_params_is_moved_to_the_device_and_back():
    def model(rows):
        mean = pyro.sample("mean", dist.Normal(rows.y.new_zeros(1), 10.0).to_event(1))
        with fmvi.subject_plate(rows):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=rows.y)

    def guide(rows):
        pyro.sample("mean", dist.Delta(pyro.param("location", torch.zeros(1).double()), event_dim=1))

    rows, optimizer = fmvi.Rows(torch.ones(20, 1), torch.full((20,), 3.0).double()), partial(torch.optim.SGD, lr=1)
    with SecondDevice():
        trained = train(model, guide, rows, optimizer=optimizer, elbo=Trace_ELBO(), max_steps=5, **on_second_device())
        assert trained.param_store["params"]["location"].detach().numpy() == pytest.approx(3 * 20 / 20.01)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("elicited", {"method": "cavi"}),
        ("labels", {"method": "gibbs", "draws": 10, "warmup": 0}),
        ("exposure", {"method": "cavi"}),
        ("weighted zinb", {"guide": "blocks"}),
        ("regression", {"batch_size": 50}),
    ],
)
def test_torchs_default_device_changes_nothing(name, options, tmp_path):
    model, data, _ = variant(name, 100)

    def results():
        model.fit(data, restarts=1, **options).save(tmp_path / "fit")
        fit = fmvi.load(tmp_path / "fit")
        tables = fit.summary(), fit.importance()["effect"], fit.marginal_effects(data[:5]), fit.weight_function("x")
        histogram = fmvi.report.Analysis(fit, data)._densities(np.arange(3.0))
        return [*tables, fit.log_likelihood(data), fit.simulate(data), *fit.probability_interval(data[:5]), histogram]

    with SecondDevice(is_default=True):
        found = results()
    for ours, expected in zip(found, results(), strict=True):
        np.testing.assert_array_equal(ours, expected)


def test_apples_device_is_refused_before_the_data_are_read(monkeypatch):
    monkeypatch.setattr("lightning.fabric.accelerators.MPSAccelerator.is_available", staticmethod(lambda: True))
    unread = fmvi.Stream(lambda: pytest.fail("The data were read."), 100)
    with pytest.raises(fmvi.InputError, match="MPS device has no float64.*accelerator='cpu'"):
        fmvi.Mixture().fit(unread, accelerator="auto")


def test_an_unused_gpu_is_not_remarked_on(data, monkeypatch):
    monkeypatch.setattr(CUDAAccelerator, "is_available", staticmethod(lambda: True))
    with pytest.warns(UserWarning, match="GPU available but not used"):
        quiet_trainer()
    with warnings.catch_warnings(action="error"):
        assert fmvi.Mixture().fit(data, "svi").converged


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
def test_other_precisions_reach_the_same_optimum(precision, monkeypatch):
    monkeypatch.setattr("fmvi.design.projection.FLOAT32_FROM", 0)
    data = sample(9000)[0]
    fit, usual = fmvi.Mixture().fit(data, precision=precision), fmvi.Mixture().fit(data, "svi")
    assert fit.elbo == pytest.approx(usual.elbo, abs=0.02)
    assert fit.history["elbo"][0] != usual.history["elbo"][0]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("name", CHECKS)
def test_on_cuda(name, tmp_path):
    CHECKS[name](Device(is_real=True), tmp_path)


def test_a_finished_job_on_a_second_device_runs_again(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9, 1e9))
    for name, data in {"small": sample(200)[0], "large": sample(17_000, gap=2)[0]}.items():
        fit = partial(fmvi.Mixture(terms={"x": fmvi.Linear(4)}).fit, data, restarts=1, checkpoint=tmp_path / name)
        with SecondDevice():
            first, again = (fit(**on_second_device()) for _ in range(2))
        assert again.converged
        assert again.elbo == pytest.approx(first.elbo, abs=0.01)


@pytest.mark.filterwarnings("ignore:The ELBO had not levelled off")
def test_a_network_that_is_already_on_the_device_trains_and_stays_there():
    def model(rows):
        with fmvi.subject_plate(rows):
            pyro.sample("y", dist.Normal(model.network(rows.x)[:, 0], 1.0), obs=rows.y)

    with SecondDevice():
        guide = pyro.nn.PyroModule()
        guide.network = model.network = torch.nn.Linear(2, 1).to(DEVICE)
        guide.forward = lambda rows: None
        rows, optimizer = fmvi.Rows(torch.ones(20, 2), torch.ones(20)), partial(torch.optim.SGD, lr=0.1)
        train(model, guide, rows, optimizer=optimizer, max_steps=3, **on_second_device())
        assert model.network.weight.device == DEVICE


def test_a_whole_sample_step_waits_for_the_device_only_a_few_times(monkeypatch):
    class Counting(SecondDevice):
        waits = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            reads = ("item", "__float__", "__bool__", "__int__", "tolist", "cpu", "equal", "allclose")
            self.waits += getattr(function, "__name__", "") in reads and is_there(args[0])
            return super().__torch_function__(function, types, args, kwargs)

    problem = fmvi.Mixture(n_classes=3).prepare(sample(300, n_classes=3, gap=2)[0])
    with Counting() as played:
        model, guide, rows = problem.model(), problem.guide().to(DEVICE), problem.rows.to(DEVICE)
        step = partial(
            NaturalGradient(guide, tolerance=1e-9).step, partial(fmvi.ClosedFormELBO().evaluate, model, guide, rows)
        )
        for _ in range(20):
            played.waits = 0
            step()
    assert 0 < played.waits <= 6


def test_the_passes_for_groups_and_tests_are_on_the_device(data, monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9, 1e9))
    grouped, devices = fmvi.Data(data.y, data.scalars, groups=np.arange(200) // 2), set()
    here, original = fmvi.Mixture().fit(grouped, "svi").importance(), louis.chunk_information
    monkeypatch.setattr(louis, "chunk_information", lambda *a: devices.add(a[2].x.device) or original(*a))
    with SecondDevice():
        there = fmvi.Mixture().fit(grouped, **on_second_device()).importance()
    assert devices == {DEVICE}
    pd.testing.assert_frame_equal(there, here, rtol=1e-4)


def test_a_copy_to_the_host_is_never_left_unfinished():
    class Watching(SecondDevice):
        def _move(self, tensor, *args, **kwargs):
            moved = super()._move(tensor, *args, **kwargs)
            if is_there(tensor) and not is_there(moved):
                copies.append(kwargs.get("non_blocking"))
            return moved

    copies = []
    with Watching():
        rows, index = fmvi.Rows(torch.ones(5, 2)), torch.tensor([1, 2]).to(DEVICE)
        rows[index], rows.to(DEVICE).to("cpu", non_blocking=True)
    assert len(copies) == 2
    assert not any(copies)


def test_a_users_coarse_products_do_not_reach_the_elbo(data, monkeypatch, request):
    problem, seen, original = fmvi.Mixture().prepare(data), [], sums.chunk_sums
    guide = problem.guide()
    request.addfinalizer(
        partial(setattr, matmul := torch.backends.cuda.matmul, "fp32_precision", matmul.fp32_precision)
    )
    matmul.fp32_precision = "tf32"
    monkeypatch.setattr(
        sums, "chunk_sums", lambda *a: seen.append(torch.backends.cuda.matmul.fp32_precision) or original(*a)
    )
    fmvi.ClosedFormELBO().loss(problem.model(), guide, problem.rows)
    assert (seen, torch.backends.cuda.matmul.fp32_precision) == (["ieee"], "tf32")
