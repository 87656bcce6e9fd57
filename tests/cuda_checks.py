"""The tests that need CUDA. They need no pytest, so that `scripts/gpu` can run them on a bare machine.

`python tests/cuda_checks.py ACCELERATOR FOLDER` runs them all, and adds a line to FOLDER/checks.txt as each ends. For
"cpu" the device is imitated, which tests these tests.
"""

import math
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from fmvi.trainers.natural_gradient import NaturalGradient
from helpers import sample
from people import record_model
from second_device import SecondDevice, on_second_device

import fmvi
from fmvi.data.data import altered


class Device:
    """The first CUDA device, or its imitation on the CPU."""

    def __init__(self, is_real):
        self.is_real = is_real

    @contextmanager
    def in_use(self):
        """Yield the options that make a fit train there, and see that something did run there."""
        if self.is_real:
            torch.cuda.reset_peak_memory_stats()
            before = torch.cuda.memory_allocated()
            yield {"accelerator": "cuda", "devices": 1}
            assert torch.cuda.max_memory_allocated() > before
        else:
            with SecondDevice() as played, patch.object(torch.cuda, "mem_get_info", lambda _: (1e9, 1e9)):
                yield on_second_device()
            assert played.n_operations


def step_on(device, n, guide="mean_field", family="normal", **options):
    """Return what takes a minibatch step, as the Lightning module does."""
    data = sample(n, "zimp" if family in ("zimp", "zinb") else "normal")[0]
    problem = fmvi.Mixture(family, terms={"x": fmvi.Linear(4)}, **options).prepare(data, guide=guide)
    model, guide, batch = problem.model(), problem.guide().to(device), problem.rows[:50].to(device)
    elbo = fmvi.ClosedFormELBO(torch.float32, first_order=model.specification.coarse)
    return partial(NaturalGradient(guide, lr=0.5).step, partial(elbo.evaluate, model, guide, batch))


STEPS = [
    {"n": 200},
    {"n": 2000, "parameter_priors": {"intercept": (0, 1)}},
    {"n": 200, "family": "zimp", "guide": "blocks"},
    {"n": 2000, "family": "zimp", "link": "probit", "prior": "cauchy"},
    {"n": 200, "family": "zinb", "link": "cloglog"},
]


def a_step_never_waits(options, device, folder):
    with device.in_use(), ExitStack() as restore:
        step = step_on("cuda", **options)
        step()  # the first step copies the quadrature's nodes over
        if device.is_real:
            restore.callback(torch.cuda.set_sync_debug_mode, "default")
            torch.cuda.set_sync_debug_mode("error")
        elbo = step()
        restore.close()
        assert math.isfinite(elbo.value)


def problem(name, n):
    """Return a model, its data and the options of its fit."""
    data = sample(n)[0]
    if name in ("level", "counts", "cure", "mixed"):
        return *record_model(name, n // 20)[:2], {}
    return {
        "plain": (fmvi.Mixture(), data, {}),
        "blocks": (fmvi.Mixture(), data, {"guide": "blocks"}),
        "zimp": (fmvi.Mixture("zimp"), sample(n, "zimp")[0], {}),
        "regression": (fmvi.Mixture("student_t", regress=["age"]), data, {}),
        "groups": (fmvi.Mixture(), altered(data, groups=np.arange(n) // 4), {}),
        "float64": (fmvi.Mixture(), data, {"precision": "64-true"}),
    }[name]


def a_fit_is_the_cpus(name, device, folder):
    model, data, options = problem(name, 20_000 if device.is_real else 600)
    with device.in_use() as there:
        model.fit(data, restarts=1, **options, **there).save(folder / "fit")
    assert_same(fmvi.load(folder / "fit"), model.fit(data, "svi", restarts=1, **options), data)


def a_checkpoint_resumes(device, folder):
    model, data, _ = problem("plain", 20_000 if device.is_real else 600)
    fit = partial(model.fit, data, restarts=1, batch_size=len(data) // 8)
    with device.in_use() as there:
        assert not fit(checkpoint=folder / "checkpoint", max_steps=4, **there).converged
    with device.in_use() as there:
        fit(checkpoint=folder / "checkpoint", **there).save(folder / "fit")
    assert_same(fmvi.load(folder / "fit"), fit(), data)


def the_exported_module_predicts(device, folder):
    data = fmvi.simulate.many_curves(500, 2, 1).data
    fit = fmvi.Mixture().fit(data)
    module, curves = fit.to_module(), {name: torch.tensor(curve.values) for name, curve in data.curves.items()}
    with device.in_use():
        found = module.to("cuda")({name: values.to("cuda") for name, values in curves.items()}).cpu()
    np.testing.assert_allclose(found.detach(), fit.predict_proba(data), atol=0.01)


def assert_same(ours, theirs, data):
    """Two fits stop within their tolerance of one optimum, which is a fraction of a posterior sd."""
    assert ours.converged
    np.testing.assert_allclose(ours.elbo, theirs.elbo, rtol=0, atol=0.1)
    found, expected = ours.summary(), theirs.summary()
    np.testing.assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.3)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.05)
    np.testing.assert_allclose(ours.predict_proba(data), theirs.predict_proba(data), atol=0.02)


FITS = ("plain", "blocks", "zimp", "regression", "groups", "float64", "level", "counts", "cure", "mixed")
CHECKS = {
    **{f"a step never waits: {options}": partial(a_step_never_waits, options) for options in STEPS},
    **{f"a fit is the CPU's: {name}": partial(a_fit_is_the_cpus, name) for name in FITS},
    "a checkpoint resumes": a_checkpoint_resumes,
    "the exported module predicts": the_exported_module_predicts,
}


def run_all(device, log):
    """Run every check, also after one has failed, and return how many did."""
    n_failed = 0
    log.write_text("")
    for name, check in CHECKS.items():
        started = time.perf_counter()
        try:
            with tempfile.TemporaryDirectory() as folder:
                check(device, Path(folder))
            line = f"passed in {time.perf_counter() - started:.1f} s: {name}"
        except Exception:
            n_failed += 1
            line = f"FAILED: {name}\n{traceback.format_exc()}"
        print(line, flush=True)
        with log.open("a", encoding="utf-8") as file:
            print(line, file=file)
    return n_failed


if __name__ == "__main__":
    warnings.simplefilter("ignore", fmvi.FitWarning)
    accelerator, out = sys.argv[1:]
    sys.exit(run_all(Device(is_real=accelerator == "cuda"), Path(out) / "checks.txt") > 0)
