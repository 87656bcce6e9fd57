"""`fit(model=Subclass)`: an edited Pyro program takes the plain model's restarts, steps and corrected intervals."""

import math
import time
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from fmvi.trainers import MixtureModule
from helpers import StopAt, assert_identical, pyro_elbo, quiet_trainer, sample
from pyro import poutine
from scipy import integrate, stats
from second_device import SecondDevice, on_second_device

import fmvi

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning")
FULL = sample(300, gap=3)[0]
AGE = (FULL.scalars["age"] - FULL.scalars["age"].mean()) / FULL.scalars["age"].std()  # so its column is itself
DATA = fmvi.Data(FULL.y, {"age": AGE}, FULL.curves)
TERMS = {"x": fmvi.Linear(5)}
NORMAL = fmvi.Mixture(prior="normal", terms=TERMS)


def edited(add):
    """Return the subclass that calls `add` with the global sites."""

    class Edited(fmvi.MixtureModel):
        def sample_parameters(self, rows):
            draws = super().sample_parameters(rows)
            add(draws)
            return draws

    return Edited


def gap_of(draws):
    return draws["mu"][..., 1] - draws["mu"][..., 0]


def belief_in_gap(distribution):
    return edited(lambda draws: pyro.factor("belief", distribution.log_prob(gap_of(draws))))


class FirmAge(fmvi.MixtureModel):
    """It does not broadcast, and it adds its factor outside `sample_parameters`."""

    def observe(self, draws, rows):
        pyro.factor("belief", dist.Normal(1.5, 0.1).log_prob(draws["beta"][0, 1]))
        return super().observe(draws, rows)


def assert_same_summary(ours, expected, share=0.02):
    ours, expected = ours.summary().loc[expected.summary().index], expected.summary()
    np.testing.assert_allclose((ours["mean"] - expected["mean"]) / expected["sd"], 0, atol=share)
    np.testing.assert_allclose(ours["sd"], expected["sd"], rtol=share)


def with_firm_age_as_a_prior():
    """Return the model that `FirmAge` is, and what its ELBO lacks: N(0, 2.5²) times the factor is another normal."""
    precision = 2.5**-2 + 0.1**-2
    beliefs = {"age": (1.5 * 0.1**-2 / precision, precision**-0.5)}
    return fmvi.Mixture(prior="normal", terms=TERMS, parameter_priors=beliefs), stats.norm(
        0, math.hypot(2.5, 0.1)
    ).logpdf(1.5)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "cavi"}, {"guide": "blocks"}, {"batch_size": 60}, {"devices": 2, "strategy": "ddp_fork"}],
    ids=str,
)
@pytest.mark.usefixtures("loopback")
def test_a_normal_factor_gives_the_fit_of_the_prior_that_it_amounts_to(options):
    model, constant = with_firm_age_as_a_prior()
    fit, expected = NORMAL.fit(DATA, model=FirmAge, **options), model.fit(DATA, guide=options.get("guide"))
    assert fit.converged
    assert fit.settings["model"] == "FirmAge"
    assert fit.elbo == pytest.approx(expected.elbo + constant, abs=2e-3)
    assert_same_summary(fit, expected)
    assert abs(NORMAL.fit(DATA).summary().at["age[1]", "mean"] - fit.summary().at["age[1]", "mean"]) > 0.3


def test_so_it_does_under_the_sandwich_and_in_the_pareto_k():
    model, grouped = (
        with_firm_age_as_a_prior()[0],
        fmvi.Data(DATA.y, DATA.scalars, DATA.curves, groups=np.arange(300) // 3),
    )
    assert_same_summary(NORMAL.fit(grouped, model=FirmAge), model.fit(grouped))
    ours, expected = (fit.diagnostics["pareto_k"] for fit in (NORMAL.fit(DATA, model=FirmAge), model.fit(DATA)))
    assert ours == pytest.approx(expected, abs=0.02)


def test_a_changed_prior_of_our_own_site_is_followed():
    class Replacing(poutine.messenger.Messenger):
        def _pyro_sample(self, site):
            if site["name"] == "mu":
                site["fn"] = dist.Normal(torch.full((2,), 1.5).double(), 0.5).to_event(1)

    class Narrow(fmvi.MixtureModel):
        def sample_parameters(self, rows):
            with Replacing():
                return super().sample_parameters(rows)

    fit = NORMAL.fit(DATA, model=Narrow)
    expected = fmvi.Mixture(prior="normal", terms=TERMS, parameter_priors={"mu": (1.5, 0.5)}).fit(DATA)
    assert fit.elbo == pytest.approx(expected.elbo, abs=2e-3)
    assert_same_summary(fit, expected)


def several_factors(draws):
    pyro.factor("gap", dist.StudentT(3.0, 3.2, 0.1).log_prob(gap_of(draws)))
    pyro.sample("measured", dist.Normal(draws["variance"].sqrt(), 0.1), obs=torch.tensor(1.1))


def test_the_elbo_is_pyros_and_the_intervals_are_those_of_the_plain_posterior_reweighted():
    fit, problem = NORMAL.fit(DATA, model=edited(several_factors)), NORMAL.prepare(DATA)
    guide = problem.guide()
    guide.set_factors(fit.estimate.posterior.q)
    expected, error = pyro_elbo(problem.model(edited(several_factors)), guide, problem.rows, repeats=5)
    assert fit.elbo == pytest.approx(expected, abs=4 * error + 0.01)

    draws = NORMAL.fit(DATA).estimate.posterior.exact_draws(40_000, np.random.default_rng(0))
    values = np.column_stack([draws["mu"], np.sqrt(draws["variance"])])
    weights = stats.t(3, 3.2, 0.1).pdf(gap_of(draws)) * stats.norm(values[:, 2], 0.1).pdf(1.1)
    mean, sd = np.average(values, 0, weights), np.sqrt(np.cov(values.T, aweights=weights).diagonal())
    assert np.abs((values.mean(0) - mean) / sd).max() > 0.4
    np.testing.assert_allclose((fit.summary()["mean"][:3] - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(fit.summary()["sd"][:3], sd, rtol=0.06)


def with_earlier_gap(draws):
    earlier = pyro.sample("earlier", dist.Normal(3.5, 0.2))
    pyro.factor("tie", dist.Normal(earlier, 0.1).log_prob(gap_of(draws)))


def test_a_normal_latent_is_integrated_out_exactly_and_is_in_the_saved_summary(tmp_path):
    NORMAL.fit(DATA, model=edited(with_earlier_gap)).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    expected = NORMAL.fit(DATA, model=belief_in_gap(dist.Normal(3.5, math.hypot(0.2, 0.1))))
    assert fit.elbo == pytest.approx(expected.elbo, abs=1e-3)
    assert_same_summary(fit, expected)
    gap = gap_of(expected.estimate.posterior.exact_draws(20_000, np.random.default_rng(1)))
    # Given the gap, the latent's precision is 25 + 100.
    mean, sd = (25 * 3.5 + 100 * gap.mean()) / 125, math.sqrt(1 / 125 + 0.8**2 * gap.var())
    np.testing.assert_allclose(fit.summary().loc["earlier", ["mean", "sd"]], [mean, sd], atol=0.07 * sd)


def test_a_latent_scale_has_the_posterior_that_quadrature_gives():
    """It is tied to nothing of ours, so the ELBO gains its own evidence."""
    seen = np.array([0.3, -1.2, 0.8, 2.1, -0.4, 0.9])

    def scale(draws):
        tau = pyro.sample("tau", dist.HalfNormal(2.0))
        with pyro.plate("trials", len(seen)):
            pyro.sample("seen", dist.Normal(0.0, tau), obs=torch.tensor(seen))

    def moment(power):
        return integrate.quad(
            lambda t: t**power * stats.halfnorm(0, 2).pdf(t) * stats.norm(0, t).pdf(seen).prod(), 0, 20
        )[0]

    fit, mean = NORMAL.fit(DATA, model=edited(scale)), moment(1) / moment(0)
    assert fit.elbo - NORMAL.fit(DATA).elbo == pytest.approx(math.log(moment(0)), abs=0.05)
    sd = math.sqrt(moment(2) / moment(0) - mean**2)
    np.testing.assert_allclose(fit.summary().loc["tau", ["mean", "sd"]], [mean, sd], atol=0.1 * sd)


def test_a_branch_on_a_value_gives_what_where_gives():
    def by_if(draws):
        pyro.factor("floor", -20 * (3.4 - gap_of(draws)) ** 2 if gap_of(draws) < 3.4 else torch.zeros(()).double())

    def by_where(draws):
        pyro.factor("floor", -20 * (3.4 - gap_of(draws)).clamp(min=0) ** 2)

    assert_same_summary(*(NORMAL.fit(DATA, model=edited(add), restarts=1) for add in (by_if, by_where)), 0.05)


def test_a_kink_converges_at_a_looser_tolerance_and_narrows_the_interval():
    fit = NORMAL.fit(DATA, model=belief_in_gap(dist.Laplace(3.0, 0.05)), tolerance=0.01)
    gaps = (
        gap_of(each.estimate.posterior.exact_draws(20_000, np.random.default_rng(0)))
        for each in (fit, NORMAL.fit(DATA))
    )
    ours, plain = gaps
    assert fit.converged
    assert ours.std() == pytest.approx(math.sqrt(np.cov(plain, aweights=stats.laplace(3, 0.05).pdf(plain))), rel=0.3)
    assert ours.std() < 0.7 * plain.std()


def test_a_belief_in_an_idle_covariate_is_no_evidence_for_it_and_bands_follow_an_edit():
    idle = fmvi.Data(DATA.y, {"idle": np.random.default_rng(1).normal(size=300)}, DATA.curves)
    model = fmvi.Mixture(terms=TERMS)
    pushed = model.fit(
        idle, model=edited(lambda draws: pyro.factor("f", dist.Normal(0.5, 0.05).log_prob(draws["beta"][0, 1])))
    )
    assert pushed.summary().at["idle[1]", "lower"] > 0.3
    assert pushed.importance().at["idle", "p_value"] == pytest.approx(
        model.fit(idle).importance().at["idle", "p_value"], abs=0.1
    )
    flat = model.fit(idle, model=edited(lambda draws: pyro.factor("f", -1e4 * draws["beta"][0, 2:].square().sum())))
    ours, plain = (fit.weight_function("x")[["lower", "upper"]].abs().max(axis=None) for fit in (flat, model.fit(idle)))
    assert ours < plain / 10


def test_a_module_takes_it_and_resumes_only_under_the_same_edit(tmp_path):
    problem, kind = NORMAL.prepare(DATA), belief_in_gap(dist.Normal(3.5, 0.1))
    unbroken = NORMAL.fit(DATA, model=kind, batch_size=100)
    module, trainer = problem.lightning_module(batch_size=100, model=kind), quiet_trainer()
    trainer.fit(module)
    assert_identical(problem.to_fit(module), unbroken)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    loaded = MixtureModule.load_from_checkpoint(tmp_path / "last.ckpt", problem=problem, model=kind)
    assert_same_summary(problem.to_fit(loaded), unbroken, 1e-6)

    fit = partial(NORMAL.fit, DATA, batch_size=100, checkpoint=tmp_path / "run")
    with pytest.raises(KeyboardInterrupt):
        fit(model=kind, callbacks=[StopAt(2)])
    for other in (None, belief_in_gap(dist.Normal(3.6, 0.1))):
        with pytest.raises(fmvi.InputError, match="not a checkpoint of this fit"):
            fit(model=other)
    assert_identical(fit(model=kind), unbroken)


@pytest.mark.filterwarnings("ignore:The fit had not converged")
def test_autograd_and_a_second_device_follow_it_too(monkeypatch):
    kind = edited(with_earlier_gap)
    expected = NORMAL.fit(DATA, model=kind, restarts=1)
    by_autograd = NORMAL.fit(DATA, model=kind, restarts=1, optimizer=partial(torch.optim.SGD, lr=1e-3), max_steps=10)
    assert by_autograd.history["elbo"].mean() == pytest.approx(expected.elbo, abs=1)
    assert abs(NORMAL.fit(DATA).elbo - expected.elbo) > 1.2
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9, 1e9))
    with SecondDevice():
        there = NORMAL.fit(DATA, model=kind, restarts=1, **on_second_device())
    assert_same_summary(there, expected)


def test_one_factor_costs_at_most_twenty_plain_fits():
    def seconds(**options):
        began = time.process_time()
        fmvi.Mixture().fit(FULL, **options)
        return time.process_time() - began

    kind = belief_in_gap(dist.Normal(3.5, 0.5))
    assert min(seconds(model=kind) for _ in range(3)) < 20 * min(seconds() for _ in range(3))


def for_each_subject(draws):
    with pyro.plate("people", len(DATA)):
        pyro.sample("frailty", dist.Normal(0.0, 1.0))


class InOurPlate(fmvi.MixtureModel):
    def observe(self, draws, rows):
        with fmvi.subject_plate(rows):
            pyro.sample("y", dist.Normal(draws["mu"][0], 1.0), obs=rows.y)
            pyro.factor("extra", rows.y)


class Shifted(fmvi.MixtureModel):
    def observe(self, draws, rows):
        return super().observe(draws | {"mu": draws["mu"] + 1}, rows)


class Fixed(fmvi.MixtureModel):
    def sample_parameters(self, rows):
        return poutine.condition(super().sample_parameters, {"variance": torch.tensor(1.0).double()})(rows)


class ReadsScales(fmvi.MixtureModel):
    def sample_parameters(self, rows):
        with poutine.trace() as traced:
            draws = super().sample_parameters(rows)
        pyro.factor("small", -traced.trace.nodes["shrinkage"]["value"].sum())
        return draws


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": edited(for_each_subject)}, "300 latent values"),
        ({"model": InOurPlate}, "'extra' for each subject"),
        ({"model": edited(lambda _: pyro.sample("coin", dist.Bernoulli(0.5)))}, "discrete site 'coin'"),
        ({"model": edited(lambda _: pyro.param("free", torch.zeros(())))}, "parameter 'free'"),
        ({"model": Shifted}, "gives 'y' another distribution"),
        ({"model": Fixed}, "fixes the site 'variance'"),
        ({"model": ReadsScales}, "scales that the prior learns"),
        ({"model": gap_of}, "must be a subclass"),
        ({"model": FirmAge, "method": "gibbs"}, "NUTS"),
    ],
)
def test_what_cannot_be_followed_is_refused_and_leaves_pyro_as_it_was(options, message):
    state = torch.get_rng_state()
    with pytest.raises(fmvi.InputError, match=message):
        fmvi.Mixture().fit(DATA, **options)
    assert "free" not in pyro.get_param_store()
    assert torch.get_rng_state().equal(state)
