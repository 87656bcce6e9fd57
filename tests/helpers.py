"""Small simulated samples, and access to the pieces that the numerical tests check."""

import multiprocessing
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import torch
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.trainers.autograd import isolated_pyro
from lightning.pytorch import Callback, Trainer
from pyro.infer import TraceEnum_ELBO
from scipy import special
from torch.autograd.functional import hessian

import fmvi
from fmvi.design.design import MAX_TERM_COLUMNS, Design, learn_terms
from fmvi.design.projection import Subjects
from fmvi.inference.covariance.information import Information
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.predictors import predictor_kl
from fmvi.model.sites import spans

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests/fixtures"
FAMILIES = ["normal", "zimp"]
PRIORS = ["normal", "student_t", "cauchy", "adaptive"]


def smooth_curves(scores, t):
    """Curves on [0, 1] that can be sampled at any points."""
    return scores @ np.stack([np.ones_like(t), np.sin(2 * np.pi * t), np.cos(2 * np.pi * t), np.sin(4 * np.pi * t)])


def sample(n=120, family="normal", n_classes=None, seed=0, t=None, gap=4.0):
    """Return subjects with a number, a category and a curve, and their true classes."""
    rng = np.random.default_rng(seed)
    n_classes = n_classes or {"normal": 2, "zimp": 3}[family]
    t = np.linspace(0, 1, 30) if t is None else t
    scores, age, site = rng.normal(size=(n, 4)), rng.normal(50, 10, n), rng.choice(["a", "b", "c"], n)
    signal = 1.2 * scores[:, 1] + 0.08 * (age - 50) + 0.5 * (site == "b")
    eta = np.outer(signal, np.linspace(0, 1, n_classes))
    classes = (special.softmax(eta, axis=1).cumsum(1) < rng.random((n, 1))).sum(1)
    y = rng.normal(gap * classes) if family == "normal" else rng.poisson(3.0 * classes**2)
    return fmvi.Data(y, {"age": age, "site": site}, {"x": fmvi.Curves(smooth_curves(scores, t), t)}), classes


def without_rendering(monkeypatch):
    """Let plots be made, but neither laid out nor rendered, which takes most of a report's time."""
    for name in ("Figure.savefig", "ConstrainedLayoutEngine.execute"):
        monkeypatch.setattr(f"fmvi.report.parts.{name}", lambda *_, **__: None)


def learn_design(data, recipes, diagonal_penalty, names=None):
    """Return the design of some subjects, and their rows."""
    terms = learn_terms(data, recipes, diagonal_penalty, "indicator", names, MAX_TERM_COLUMNS)
    design, x = Design.unscaled(terms, "indicator").scaled_to(Subjects.of(data))
    return design, x.numpy()


def small_problem(family, prior, n_classes=None, n=60):
    """Return a problem, and a guide near the optimum but not at it."""
    data, _ = sample(n, family, n_classes)
    return near_optimum(fmvi.Mixture(family, n_classes, prior=prior, terms={"x": fmvi.Linear(5)}), data)


def near_optimum(model, data):
    problem = model.prepare(data)
    guide = problem.guide()
    for _ in range(3):
        guide.set_factors(evaluate(guide, problem.rows).natural_step(0.7))
    return problem, guide


@torch.no_grad()
def evaluate(guide, rows):
    return Elbo.at(guide.specification, guide.factors(), rows)


def assert_finite(fit, data):
    tables = [fit.summary(), *(fit.weight_function(name) for name in fit.curve_names)]
    arrays = [fit.elbo, fit.predict_proba(data), fit.responsibilities(data), fit.log_likelihood(data)]
    for values in tables + arrays:
        assert np.isfinite(np.asarray(values, dtype=float)).all()


def pyro_elbo(model, guide, rows, repeats=20):
    """Return Pyro's estimate and its standard error."""
    elbo = TraceEnum_ELBO(num_particles=1000, vectorize_particles=True, max_plate_nesting=1)
    with isolated_pyro(0):
        draws = [-elbo.loss(model, guide, rows)]
        with pyro.validation_enabled(False):  # the first run has checked the shapes and the supports
            draws += [-elbo.loss(model, guide, rows) for _ in range(repeats - 1)]
    return np.mean(draws), np.std(draws, ddof=1) / repeats**0.5


def assert_hessian_equals_autograds(specification, q, rows):
    """Check linear response at an optimum q."""
    sums, positions = Elbo.at(specification, q, rows).sums, spans(q)

    def elbo(locations):
        moved = {
            site: factor.from_coordinates(locations[positions[site]].view_as(factor.mean), factor.coordinates()[1])
            for site, factor in q.items()
        }
        total = Elbo.at(specification, moved, rows).total
        # Let each predictor's covariance follow its prior's scales, under the data's curvature at the optimum.
        for predictor in specification.predictors.values():
            site, elicited = predictor.site, predictor.elicited
            curvature = sums.predictors[site].curvature + (0 if elicited is None else elicited.quadratic)
            prior = predictor.tree.column_precision(moved[predictor.scale_site].mean).diag_embed()
            following = GaussianFactor(moved[site].mean, torch.linalg.cholesky(curvature + prior))
            total = total + predictor_kl(predictor, moved) - predictor_kl(predictor, moved | {site: following})
            total = total - following.trace_with(sums.predictors[site].curvature) / 2
        return total

    expected = -hessian(elbo, torch.cat([factor.coordinates()[0].flatten() for factor in q.values()]))
    torch.testing.assert_close(Information(specification, q, rows).matrix(), expected, atol=1e-3, rtol=1e-4)


class StopAt(Callback):
    """Raises a signal, or calls a function, after a given step."""

    def __init__(self, step, stop=signal.SIGINT):
        self.step, self.stop = step, stop

    def on_train_batch_end(self, trainer, module, *_):
        if len(module.history) == self.step and trainer.global_rank == trainer.world_size - 1:
            self.stop() if callable(self.stop) else os.kill(os.getpid(), self.stop)


def assert_identical(ours, theirs):
    pd.testing.assert_frame_equal(ours.history, theirs.history, check_exact=True)
    pd.testing.assert_frame_equal(ours.summary(), theirs.summary(), check_exact=True)


def exit_status(work):
    """Run a function in a forked process, which need not import anything again."""

    def alone():
        torch.set_num_threads(1)
        work()

    process = multiprocessing.get_context("fork").Process(target=alone)
    process.start()
    process.join(120)
    process.kill()
    return process.exitcode


def quiet_trainer(**options):
    """Return a Trainer that is Lightning's own in all but its output."""
    silent = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return Trainer(**silent | {"max_epochs": 100, "enable_checkpointing": "callbacks" in options} | options)
