"""Anyone's posterior becomes a fit, and a changed model is honoured or refused."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from fmvi.trainers.autograd import isolated_pyro
from helpers import pyro_elbo, sample
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, TraceEnum_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from pyro.nn import PyroParam

import fmvi

DATA = sample(300)[0]
MODEL = fmvi.Mixture(prior="normal", terms={"x": fmvi.Linear(4)})


@pytest.fixture(autouse=True)
def _isolated():
    with isolated_pyro(0):
        yield


@pytest.fixture(scope="module")
def ours():
    return MODEL.fit(DATA)


@pytest.fixture
def problem():
    return MODEL.prepare(DATA)


def start_of(problem):
    return init_to_value(values={site: f.typical_value().detach() for site, f in problem.guide().factors().items()})


def draws_of(fit, n=400):
    return fit.estimate.posterior.exact_draws(n, np.random.default_rng(0))


def assert_like(fit, ours, tmp_path):
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit")
    assert np.abs(loaded.predict_proba(DATA) - ours.predict_proba(DATA)).mean() < 0.02
    np.testing.assert_allclose(loaded.class_shares, ours.class_shares, atol=0.02)
    assert loaded.importance().at["x", "verdict"] == "active"
    assert "Your" in str(loaded)


def test_an_autoguide_becomes_a_fit_whose_convergence_is_unknown(problem, ours, tmp_path):
    guide = AutoNormal(poutine.block(model := problem.model(), hide=["class"]), init_loc_fn=start_of(problem))
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.99}), TraceEnum_ELBO(max_plate_nesting=1))
    for _ in range(300):
        svi.step(problem.rows)
    with pytest.warns(fmvi.FitWarning, match="converged=True"):
        fit = problem.to_fit(guide)
    assert not fit.converged
    assert "convergence unknown" in repr(fit)
    assert_like(fit, ours, tmp_path)
    fmvi.report.write_report(fmvi.report.Analysis(fit, DATA), tmp_path / "report.html")


def test_a_short_nuts_run_becomes_a_fit_that_has_not_mixed(problem, ours, tmp_path):
    kernel = NUTS(problem.model(), max_plate_nesting=1, init_strategy=start_of(problem), max_tree_depth=4)
    mcmc = MCMC(kernel, num_samples=40, warmup_steps=40, disable_progbar=True)
    with pytest.raises(fmvi.InputError, match="no draws"):
        problem.to_fit(mcmc)
    mcmc.run(problem.rows)
    with pytest.warns(fmvi.FitWarning, match="chains have not converged"):
        fit = problem.to_fit(mcmc)
    assert not fit.converged
    assert_like(fit, ours, tmp_path)


def test_a_point_estimate_says_so(problem):
    guide = AutoDelta(poutine.block(problem.model(), hide=["class"]), init_loc_fn=start_of(problem))
    with pytest.warns(fmvi.FitWarning, match="no width"):
        problem.to_fit(guide, converged=True)


@pytest.mark.parametrize(
    ("family", "arguments"), [("normal", {"variance": "by_class", "regress": ["age"]}), ("zimp", {})]
)
def test_draws_whose_classes_are_shuffled_give_the_same_fit(family, arguments):
    data, model = sample(400, family, 3)[0], fmvi.Mixture(family, 3, gate=["age", "site"], **arguments)
    problem, fit = model.prepare(data), model.fit(data)
    draws, first = draws_of(fit), int(family == "zimp")
    shuffled = {site: own.copy() for site, own in draws.items()}
    for k, order in enumerate(np.random.default_rng(0).permuted(np.tile(np.arange(3 - first), (400, 1)), axis=1)):
        for site in draws.keys() & {"mu", "sigma", "rate", "slope"}:
            shuffled[site][k] = draws[site][k, order]
        eta = np.insert(draws["beta"][k], 0, 0, axis=0)[np.r_[:first, order + first]]
        shuffled["beta"][k] = eta[1:] - eta[0]
    plain, sorted_back = (problem.to_fit(each, converged=True) for each in (draws, shuffled))
    np.testing.assert_allclose(sorted_back.summary(), plain.summary(), atol=1e-10)


def test_a_link_that_cannot_be_renumbered_says_so():
    model = fmvi.Mixture(link="probit", gate=["age"])
    draws = draws_of(model.fit(DATA))
    with pytest.warns(fmvi.FitWarning, match="not in the order"):
        model.prepare(DATA).to_fit(draws | {"mu": draws["mu"][:, ::-1].copy(), "beta": -draws["beta"]}, converged=True)


def test_added_sites_are_in_the_summary_the_export_and_the_saved_file(problem, ours, tmp_path):
    draws = {site: own.reshape(4, 250, *own.shape[1:]) for site, own in draws_of(ours, 1000).items()}
    extra = np.random.default_rng(0).normal([1, 2], size=(4, 250, 2))
    problem.to_fit(draws | {"extra": torch.tensor(extra), "one": extra[..., 0]}).save(tmp_path / "fit")
    fit = fmvi.load(tmp_path / "fit")
    assert fit.converged
    np.testing.assert_allclose(fit.summary().loc[["extra[0]", "extra[1]", "one"], "mean"], [1, 2, 1], atol=0.1)
    assert fit.to_arviz(DATA[:5]).posterior["extra"].shape == (4, 250, 2)
    assert np.isfinite(fit.simulate(DATA[:5])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {site: own for site, own in d.items() if site != "beta"}, "no draws of 'beta'"),
        (lambda d: d | {"beta": d["beta"][..., 1:]}, "'beta' have the shape"),
        (lambda d: d | {"variance": -d["variance"]}, "not above zero"),
        (lambda d: d | {"mu": d["mu"] * np.nan}, "not finite"),
        (lambda d: d | {"extra": np.ones(7)}, "'extra' does not have 400"),
        (lambda d: {site: own[:3] for site, own in d.items()}, "at least 8"),
        (lambda d: [d], "not list"),
    ],
)
def test_wrong_draws_are_named(problem, ours, change, message):
    with pytest.raises(fmvi.InputError, match=message):
        problem.to_fit(change(draws_of(ours)))


class Tied(fmvi.MixtureModel):
    def sample_parameters(self, rows):
        draws = super().sample_parameters(rows)
        centre = pyro.sample("centre", dist.Normal(rows.y.new_zeros(()), 1.0))
        pyro.factor("tie", -2 * (draws["mu"][..., 1] - centre) ** 2)
        return draws


class TiedGuide(fmvi.guides.MeanFieldGuide):
    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.centre = PyroParam(torch.tensor(3.0).double())

    def forward(self, rows):
        pyro.sample("centre", dist.Normal(self.centre, 0.1))
        super().forward(rows)


def test_a_factor_enters_the_closed_form_exactly(problem):
    def charged(rows):
        pyro.factor("charge", torch.tensor(-7.0))
        return problem.model()(rows)

    guide, elbo, batch = problem.guide(), fmvi.ClosedFormELBO(), problem.rows[:100]
    assert elbo.loss(charged, guide, batch) == pytest.approx(elbo.loss(problem.model(), guide, batch) + 7)
    with pytest.raises(fmvi.InputError, match="differentiable_loss"):
        elbo.evaluate(charged, guide, batch)


def test_an_added_site_gives_pyros_elbo_and_reaches_the_fit(problem):
    model, guide, elbo = problem.model(Tied), problem.guide(TiedGuide), fmvi.ClosedFormELBO()
    expected, error = pyro_elbo(model, guide, problem.rows, repeats=3)
    losses = [elbo.loss(model, guide, problem.rows) for _ in range(100)]
    assert -np.mean(losses) == pytest.approx(expected, abs=4 * (error + np.std(losses) / 10))
    elbo.differentiable_loss(model, guide, problem.rows).backward()
    assert guide.centre.grad != 0
    assert problem.to_fit(guide, converged=True).summary().at["centre", "mean"] == pytest.approx(3, abs=0.02)
    with pytest.raises(fmvi.InputError, match="samples 'centre', but the guide"):
        elbo.loss(model, problem.guide(), problem.rows)


def test_a_conditioned_model_gets_pyros_own_elbo(problem):
    guide, elbo = problem.guide(), fmvi.ClosedFormELBO()
    near, far = (poutine.condition(problem.model(), {"variance": torch.tensor(v).double()}) for v in (1.0, 100.0))
    assert elbo.loss(far, guide, problem.rows) > elbo.loss(near, guide, problem.rows) + 100


@pytest.mark.parametrize("site", ["mu", "beta"])
def test_a_model_that_would_predict_otherwise_is_refused(problem, ours, site):
    class Doubled(fmvi.MixtureModel):
        def observe(self, draws, rows):
            return super().observe(draws | {site: 2 * draws[site]}, rows)

    with pytest.raises(fmvi.InputError, match="predict wrongly"):
        problem.to_fit(draws_of(ours), model=problem.model(Doubled))


def test_the_plate_yields_the_subjects_own_positions(problem):
    index = torch.tensor([250, 7, 31])
    for rows, expected in [
        (problem.rows[index], index),
        (problem.rows[10:40:5][1:3], [15, 20]),
        (problem.rows[::2][index[1:]], [14, 62]),
    ]:
        with fmvi.subject_plate(rows) as found:
            assert found.tolist() == list(expected)
