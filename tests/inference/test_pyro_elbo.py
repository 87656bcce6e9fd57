"""`ClosedFormELBO` stands wherever Pyro's `TraceEnum_ELBO` does."""

import numpy as np
import pyro
import pytest
import torch
from fmvi.trainers.autograd import isolated_pyro
from pyro.infer import ELBO, SVI, TraceEnum_ELBO
from variants import variant

import fmvi


@pytest.mark.parametrize(
    ("name", "kind"), [("elicited", "mean_field"), ("zimp regression", "blocks"), ("weights", "mean_field")]
)
def test_its_loss_and_gradient_are_the_means_of_trace_enum_elbos(name, kind):
    model, data, _ = variant(name, 60)
    problem = model.prepare(data, guide=kind)
    guide, batch = problem.guide(), problem.rows[:30]

    def loss_and_gradient(elbo):
        guide.zero_grad()
        loss = elbo.loss_and_grads(problem.model(), guide, batch)
        return np.append(loss, torch.cat([p.grad.flatten() for p in guide.parameters() if p.requires_grad]))

    with isolated_pyro(0):
        sampled = TraceEnum_ELBO(300, max_plate_nesting=1, vectorize_particles=True)
        draws, exact = (
            np.array([loss_and_gradient(sampled) for _ in range(12)]),
            loss_and_gradient(fmvi.ClosedFormELBO()),
        )
    error = draws.std(axis=0, ddof=1) / len(draws) ** 0.5
    assert (np.abs(exact - draws.mean(axis=0)) <= 6 * error + 1e-6).all()
    assert np.linalg.norm(error[1:]) < 0.05 * np.linalg.norm(exact[1:])


def test_pyros_svi_reaches_the_optimum_with_it(data):
    model, elbo = fmvi.Mixture(prior="normal", terms={"x": fmvi.Linear(4)}), fmvi.ClosedFormELBO()
    problem, optimum = model.prepare(data), model.fit(data).elbo
    svi = SVI(problem.model(), problem.guide(), pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99}), elbo)
    assert isinstance(elbo, ELBO)
    assert -svi.evaluate_loss(problem.rows) < optimum - 3
    with isolated_pyro(0):
        for _ in range(200):
            svi.step(problem.rows)
    assert -svi.evaluate_loss(problem.rows) == pytest.approx(optimum, abs=0.02)


def test_programs_that_it_cannot_see_into_are_refused(data):
    problem = fmvi.Mixture().prepare(data)
    model, guide = problem.model(), problem.guide()
    for pair in [(problem.model(ordered=True), guide), (model, problem.guide(collapsed=True))]:
        with pytest.raises(fmvi.InputError, match="Pyro's (NUTS|TraceEnum_ELBO)"):
            fmvi.ClosedFormELBO().loss(*pair, problem.rows)
    with pytest.raises(fmvi.InputError, match="no y"):
        fmvi.ClosedFormELBO().loss(model, guide, problem.rows.without_y())
