"""`NaturalGradient` as an ordinary torch optimiser."""

import io
from copy import deepcopy
from functools import partial

import numpy as np
import pytest
import torch
from fmvi.trainers import NaturalGradient
from fmvi.trainers.autograd import isolated_pyro
from helpers import evaluate, near_optimum
from pyro.infer import TraceEnum_ELBO
from variants import variant

import fmvi

ELBO = fmvi.ClosedFormELBO()


def parameters(guide):
    return torch.nn.utils.parameters_to_vector(guide.parameters()).detach()


def closure(problem, guide, rows=None):
    return partial(ELBO.evaluate, problem.model(), guide, problem.rows if rows is None else rows)


@pytest.mark.parametrize("name", ["own variances", "exposure", "gamma regression", "elicited"])
def test_a_backward_pass_gives_the_step_that_the_closure_gives(name):
    problem, guide = near_optimum(*variant(name, 150)[:2])
    other, before = deepcopy(guide), parameters(guide)
    NaturalGradient(guide, lr=0.4).step(closure(problem, guide))
    ELBO.differentiable_loss(problem.model(), other, problem.rows).backward()
    NaturalGradient(other, lr=0.4).step()
    assert (parameters(guide) - before).abs().max() > 1e-3
    torch.testing.assert_close(parameters(other), parameters(guide))


def test_the_gradient_of_a_guide_in_blocks_gives_its_target_too(data):
    problem = fmvi.Mixture().prepare(data, guide="blocks")
    elbo = evaluate(problem.guide(), problem.rows)
    beta, target = elbo.q["beta"], elbo.targets["beta"]
    torch.testing.assert_close(beta.target(*elbo.gradients()["beta"]).tensors(), target.tensors())


def test_it_follows_pyros_own_noisy_gradients(data, fit):
    problem = fmvi.Mixture().prepare(data)
    guide, elbo = problem.guide(), TraceEnum_ELBO(64, max_plate_nesting=1, vectorize_particles=True)
    optimizer = NaturalGradient(guide, lr=0.3)
    assert evaluate(guide, problem.rows).value < fit.elbo - 3
    with isolated_pyro(0):
        for _ in range(40):
            optimizer.zero_grad()
            elbo.differentiable_loss(problem.model(), guide, problem.rows).backward()
            optimizer.step()
    assert evaluate(guide, problem.rows).value > fit.elbo - 1


def test_a_scheduler_sets_the_share_of_the_way_that_natural_parameters_move(data):
    problem = fmvi.Mixture().prepare(data)
    guide = problem.guide()
    optimizer = NaturalGradient(guide, lr=0.8)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for share in (0.8, 0.4, 0.2):
        elbo = optimizer.step(closure(problem, guide, problem.rows[:50]))
        scheduler.step()
        expected = (1 - share) * elbo.q["beta"].precision + share * elbo.targets["beta"].precision
        torch.testing.assert_close(guide.factors()["beta"].precision, expected)


@pytest.mark.parametrize("kind", ["mean_field", "blocks"])
def test_accelerated_steps_never_lower_the_guides_elbo_and_end_at_the_optimum(kind):
    data, model = fmvi.simulate.study2(100).data, fmvi.Mixture()
    problem = model.prepare(data, guide=kind)
    guide, values, rejected = problem.guide(), [], 0
    optimizer = NaturalGradient(guide, tolerance=1e-5)
    while not optimizer.finished:
        tried = optimizer.step(closure(problem, guide)).value
        values.append(evaluate(guide, problem.rows).value)
        rejected += tried < values[-1]
    assert rejected
    assert (np.diff(values) >= 0).all()
    assert problem.to_fit(guide).elbo == pytest.approx(model.fit(data, "svi", guide=kind).elbo, abs=1e-3)


def test_its_state_dict_holds_what_it_has_learned(data):
    problem = fmvi.Mixture().prepare(data)

    def steps(guide, count, state=None):
        optimizer = NaturalGradient(guide, tolerance=1e-9)
        optimizer.load_state_dict(state or optimizer.state_dict())
        for _ in range(count):
            optimizer.step(closure(problem, guide))
        torch.save(optimizer.state_dict(), file := io.BytesIO())
        return torch.load(io.BytesIO(file.getvalue()), weights_only=True)

    unbroken, resumed = problem.guide(), problem.guide()
    steps(unbroken, 8)
    state, forgetful = steps(resumed, 4), deepcopy(resumed)
    steps(resumed, 4, state)
    steps(forgetful, 4)
    assert parameters(resumed).equal(parameters(unbroken))
    assert not parameters(forgetful).allclose(parameters(unbroken))


def test_a_minibatch_after_accelerated_steps_is_a_plain_step(data):
    problem = fmvi.Mixture().prepare(data)
    guide = problem.guide()
    optimizer = NaturalGradient(guide, 0.5, tolerance=1e-9)
    for _ in range(3):
        optimizer.step(closure(problem, guide))
    expected = evaluate(guide, problem.rows[:50]).natural_step(0.5)
    optimizer.step(closure(problem, guide, problem.rows[:50]))
    torch.testing.assert_close(guide.factors()["beta"].tensors(), expected["beta"].tensors())


def test_a_guide_that_diverges_is_reported_as_diverged(data):
    problem = fmvi.Mixture().prepare(data)
    guide = problem.guide()
    with torch.no_grad():
        list(guide.parameters())[-1].fill_(torch.nan)
    optimizer = NaturalGradient(guide, tolerance=1e-6)
    optimizer.step(closure(problem, guide))
    assert optimizer.run.elbo == -np.inf
    with pytest.raises(fmvi.InputError, match="diverged"):
        problem.to_fit(guide)


def test_an_untrained_guide_is_not_called_converged(data):
    problem = fmvi.Mixture().prepare(data)
    with pytest.warns(fmvi.FitWarning) as caught:
        assert not problem.to_fit(problem.guide()).converged
    assert "had not converged." in str(caught[0].message)


def test_bad_arguments_are_named(data):
    guide = fmvi.Mixture().prepare(data).guide()
    for arguments, cause in [
        ((guide.parameters(),), "the guide itself"),
        ((guide, 2), "at most 1"),
        ((guide, 0), "above zero"),
    ]:
        with pytest.raises(fmvi.InputError, match=cause):
            NaturalGradient(*arguments)
