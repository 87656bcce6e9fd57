"""What must not change a fit, and what a fit must not change."""

import logging
import os
import random
import signal
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pyro
import pytest
import torch
from helpers import FAMILIES, PRIORS, sample

import fmvi
from fmvi.inference.optimisation.relabelling import put_in_order

SHORT_AUTOGRAD = {"optimizer": partial(torch.optim.Adam, lr=0.01), "max_steps": 20}


@pytest.mark.parametrize(("family", "n_classes"), [("normal", 2), ("normal", 4), ("zimp", 3)])
def test_ten_seeds_give_the_same_classes_in_the_same_order(family, n_classes):
    data, _ = sample(300, family, n_classes)
    model = fmvi.Mixture(family, n_classes, terms={"x": fmvi.Linear(5)})
    first, *others = (model.fit(data, "svi", seed, batch_size=50).responsibilities(data) for seed in range(10))
    assert (np.diff(data.y @ first / first.sum(0)) > 0).all()
    for other in others:
        np.testing.assert_allclose(other, first, atol=0.005)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("options", [{}, SHORT_AUTOGRAD])
def test_one_seed_gives_the_same_bits_whatever_ran_between(data, tmp_path, options):
    def saved_bytes(seed):
        fmvi.Mixture().fit(data, "svi", seed, batch_size=40, **options).save(tmp_path / "fit")
        return (tmp_path / "fit").read_bytes()

    first = fmvi.Mixture().fit(data, "svi", 3, batch_size=40, **options)
    expected, before = saved_bytes(3), first.predict_proba(data)
    fmvi.Mixture("zimp", prior="cauchy").fit(sample(80, "zimp")[0], "svi", **options)
    torch.rand(1)
    assert saved_bytes(3) == expected
    np.testing.assert_array_equal(first.predict_proba(data), before)
    assert not first.history.equals(fmvi.Mixture().fit(data, "svi", 4, batch_size=40, **options).history)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("unit", [1e-6, -1e7])
@pytest.mark.parametrize("method", ["svi", "cavi"])
def test_units_change_no_probability(data, method, prior, unit):
    curves = data.curves["x"]
    other = fmvi.Data(
        y=abs(unit) * (data.y + 1000),
        scalars=data.scalars | {"age": unit * (data.scalars["age"] - 273)},
        curves={"x": fmvi.Curves(unit * (curves.values + 32), 1e3 + curves.grid * abs(unit))},
    )
    model = fmvi.Mixture(prior=prior)
    first, second = model.fit(data, method), model.fit(other, method)
    np.testing.assert_allclose(second.predict_proba(other), first.predict_proba(data), atol=1e-4)
    np.testing.assert_allclose(second.responsibilities(other), first.responsibilities(data), atol=1e-4)
    assert second.elbo == pytest.approx(first.elbo - len(data) * np.log(abs(unit)), abs=1e-3)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("family", FAMILIES)
def test_twice_the_density_changes_no_probability(family, prior):
    coarse, fine = (sample(200, family, t=np.linspace(0, 1, points))[0] for points in (25, 49))
    model = fmvi.Mixture(family, prior=prior)
    probabilities = [model.fit(data, "svi").predict_proba(data) for data in (coarse, fine)]
    np.testing.assert_allclose(*probabilities, atol=0.01)


def test_relabelling_permutes_the_gate():
    data, _ = sample(100, n_classes=3)
    problem = fmvi.Mixture(n_classes=3).prepare(data)
    guide, shuffle = problem.guide(), torch.tensor([2, 0, 1])
    q = guide.factors()
    q["mu"] = q["mu"].select(shuffle)
    ordered = put_in_order(guide.specification, q)
    before, after = (
        guide.specification.link.log_probabilities(f["beta"].mean @ problem.rows.x.T) for f in (q, ordered)
    )
    assert (ordered["mu"].mean.diff() > 0).all()
    torch.testing.assert_close(after, before[shuffle.argsort()])


def global_state():
    loggers = logging.root.manager.loggerDict.items()
    return {
        "torch": torch.get_rng_state().tolist(),
        "numpy": repr(np.random.get_state()),  # noqa: NPY002
        "random": random.getstate(),
        "settings": (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()),
        "pyro": (sorted(pyro.get_param_store().keys()), pyro.settings.get()),
        "logging": {name: logger.level for name, logger in loggers if getattr(logger, "level", 0)},
        "handlers": (list(logging.root.handlers), signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)),
        "warnings": list(warnings.filters),
        "environment": dict(os.environ),
        "files": os.listdir(),
    }


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("options", [{}, SHORT_AUTOGRAD])
def test_a_fit_leaves_global_state_and_prints_nothing(data, fit, tmp_path, monkeypatch, capfd, options):
    monkeypatch.chdir(tmp_path)
    with pyro.get_param_store().scope():
        pyro.param("theirs", torch.ones(1))
        before = global_state()
        fmvi.Mixture().fit(data, "svi", batch_size=50, **options).predict_proba(data)
        assert global_state() == before
    assert capfd.readouterr() == ("", "")


def test_default_dtype_and_grad_mode_do_not_matter(data, fit):
    torch.set_default_dtype(torch.float64)
    try:
        with torch.no_grad():
            assert fmvi.Mixture().fit(data, "svi").elbo == fit.elbo
    finally:
        torch.set_default_dtype(torch.float32)


def test_prediction_and_cavi_import_no_slow_library_but_torch(fit, tmp_path):
    fit.save(tmp_path / "fit")
    work = "fmvi.load(sys.argv[1]).summary(); fmvi.Mixture('zimp').fit(fmvi.examples.cows())"
    program = f"import sys, fmvi; {work}; print({{'arviz', 'lightning', 'pyro'}} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path / "fit"], text=True).strip() == "set()"
