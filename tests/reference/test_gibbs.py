"""The Gibbs sampler is exact, and mixes."""

import numpy as np
import pyro.ops.stats
import pytest
import torch
from fmvi.guides.factors import GammaFactor, InverseGammaFactor, LogNormalFactor, NormalFactor
from fmvi.trainers.autograd import isolated_pyro
from helpers import FAMILIES, PRIORS, sample
from pyro.infer import MCMC, NUTS, Predictive
from scipy import signal, special, stats
from threadpoolctl import threadpool_limits

import fmvi
from fmvi._utils.imports import import_arviz
from fmvi.inference.diagnostics.chains import chain_diagnostics, effective_sample_size
from fmvi.kernels.compiler import waiting_kernel
from fmvi.kernels.polya_gamma import polya_gamma
from fmvi.kernels.sampler import Plan
from fmvi.linalg.dense import double
from fmvi.model.assembly import assemble
from fmvi.model.program import MixtureModel
from fmvi.reference.sampler import Sampler

N_CHAINS = 2000
SMALLEST_P = 0.01 / 500  # Bonferroni's, for all the statistics of all the cases here


PLAIN = Plan(augmented=1.0, draws_classes=True)


def whole_sweep(sampler, state, rng):
    return {site: value[:, 0] for site, value in sampler.run(state, 0, 1, rng).draws.items()}


def sweep_of(plan, change=lambda sampler: None):
    def sweep(sampler, state, rng):
        sampler.plan = plan
        change(sampler)
        return whole_sweep(sampler, state, rng)

    return sweep


@waiting_kernel
def polya_gammas(z, count, rng):
    return [polya_gamma(z, rng) for _ in range(count)]


def geweke_p_values(family, prior, kernel, exposure=None, **options):
    """Start chains at draws of (θ, y) from the Pyro model, alternate the kernel with new y, and test for any drift."""
    data, _ = sample(8, family)
    data = fmvi.Data(np.arange(8), {"age": data.scalars["age"]}, data.curves, exposure=exposure)
    model = fmvi.Mixture(family, 3, prior=prior, terms={"x": fmvi.Linear(4)}, **options)
    _, _, specification, rows = assemble(model, data)
    if model.regress:
        ones = torch.ones_like(specification.family.priors["sigma"].mean)
        priors = {"mu": NormalFactor(double([1, 1, 1]), double([4, 4, 4]))}
        specification.family.priors = priors | {"sigma": LogNormalFactor(0.5 * ones, 0.5 * ones)}
    elif family == "normal":
        priors = {"mu": NormalFactor(double([1, 1, 1]), double([4, 4, 4]))}
        ones = torch.ones_like(specification.family.priors["variance"].shape)
        specification.family.priors = priors | {"variance": InverseGammaFactor(3 * ones, 2 * ones)}
    else:
        specification.family.priors = {"rate": GammaFactor(double([2, 2]), double([0.5, 0.5]))}

    with isolated_pyro(0):
        predictive = Predictive(MixtureModel(specification, ordered=True), num_samples=2 * N_CHAINS, parallel=True)
        joint = {site: value.squeeze(1).numpy() for site, value in predictive(rows.without_y()).items()}
    joint.setdefault("shrinkage", np.ones((2 * N_CHAINS, 2, 0)))
    if model.regress:
        joint.setdefault("slope_shrinkage", np.ones((2 * N_CHAINS, 3, 0)))
    del joint["class"]
    state, expected = ({site: value[half::2] for site, value in joint.items()} for half in (0, 1))

    def log_gate(draws):
        return specification.link.log_probabilities(double(draws["beta"] @ x.T).movedim(1, 0)).movedim(0, 1).numpy()

    rng, x, y = np.random.default_rng(0), rows.x.numpy(), state.pop("y")
    for _ in range(10):
        sampler = Sampler(specification, rows.replace(y=double(y)))
        state = kernel(sampler, state, rng)
        observed = state | {"y": y}
        eta = log_gate(state)
        y = specification.family.simulate(state, (eta + rng.gumbel(size=eta.shape)).argmax(axis=1), rows, rng)

    def statistics(draws):
        log_density = (
            specification.family.log_density(
                {site: double(draws[site]) for site in state}, rows.replace(y=double(draws["y"]))
            )
            .movedim(0, 1)
            .numpy()
        )
        columns = [draws[site].reshape(N_CHAINS, draws[site][0].size) for site in state]
        return np.column_stack([*columns, special.logsumexp(log_gate(draws) + log_density, axis=1).sum(axis=1)])

    return stats.ks_2samp(statistics(observed), statistics(expected), method="asymp").pvalue


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("family", FAMILIES)
def test_geweke_joint_distribution(family, prior):
    p_values = geweke_p_values(family, prior, whole_sweep)
    assert p_values.min() > SMALLEST_P


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("normal", {"link": "probit", "variance": "by_class"}),
        ("zimp", {"link": "probit", "exposure": np.linspace(0.5, 2, 8)}),
        ("normal", {"parameter_priors": {"age[2]": (0.2, 0.05)}}),
        ("normal", {"regress": ["age", "x"], "variance": "by_class"}),
        ("normal", {"regress": ["age"], "parameter_priors": {"mu:age": (0.2, 0.05)}}),
    ],
)
def test_geweke_joint_distribution_with_options(family, options):
    assert geweke_p_values(family, "adaptive", whole_sweep, **options).min() > SMALLEST_P


@pytest.mark.parametrize(
    "plan", [Plan(shifts=4, whitened=1.0), Plan(shifts=4), Plan(stretches=4), Plan(mirrors=True), Plan(roams=1), PLAIN]
)
def test_each_move_is_exact_alone(plan):
    assert geweke_p_values("normal", "adaptive", sweep_of(plan)).min() > SMALLEST_P


def test_the_probit_is_exact_by_its_auxiliary_variables_alone():
    assert geweke_p_values("zimp", "normal", sweep_of(PLAIN), link="probit").min() > SMALLEST_P


@pytest.mark.parametrize("plan", [PLAIN, Plan(shifts=4, whitened=1.0)])
def test_geweke_test_catches_a_wrong_prior(plan):
    def narrow(sampler):
        sampler.gate.prior.precision[...] *= 1.8

    assert geweke_p_values("normal", "normal", sweep_of(plan, narrow)).min() < 1e-6


def test_threads_change_no_draw(data):
    fits = []
    for n_threads in (1, 2):
        with threadpool_limits(n_threads), pytest.warns(fmvi.FitWarning, match="R-hat"):
            fits.append(fmvi.Mixture().fit(data, "gibbs", warmup=0, draws=8).estimate.posterior.draws)
    np.testing.assert_allclose(fits[0]["beta"], fits[1]["beta"], rtol=1e-4, atol=1e-6)


def test_diagnostics_agree_with_arviz():
    draws = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_t(3, size=(4, 1000)))
    r_hat, size = chain_diagnostics({"beta": draws[..., None]})
    assert r_hat == pytest.approx(float(import_arviz().rhat(draws)), abs=1e-3)
    assert size == pytest.approx(float(import_arviz().ess(draws)), rel=0.03)


@pytest.mark.parametrize("z", [0.1, 5, 200, 1e6])
def test_polya_gamma_draws_have_the_right_mean_far_out_too(z):
    draws = np.array(polya_gammas(-float(z), 100_000, np.random.default_rng(0)))
    assert draws.mean() == pytest.approx(np.tanh(z / 2) / (2 * z), rel=0.01)


@pytest.mark.parametrize(("family", "prior"), [("normal", "student_t"), ("zimp", "normal")])
@pytest.mark.study
def test_gibbs_agrees_with_nuts(family, prior):
    data, _ = sample(120, family, gap=3)
    data = fmvi.Data(data.y, {"z": data.curves["x"].values[:, 7]})
    model = fmvi.Mixture(family, prior=prior)
    ours, problem = model.fit(data, "gibbs").estimate.posterior.draws, model.prepare(data)
    with isolated_pyro(0):
        kernel = NUTS(problem.model(ordered=True), max_plate_nesting=1, full_mass=True, max_tree_depth=5)
        mcmc = MCMC(kernel, num_samples=600, warmup_steps=250, disable_progbar=True)
        mcmc.run(problem.rows)
    for site, theirs in mcmc.get_samples().items():
        mine = torch.from_numpy(ours[site]).flatten(0, 1)
        mine, theirs = (mine.log(), theirs.log()) if site == "shrinkage" else (mine, theirs)
        assert ((mine.mean(0) - theirs.mean(0)).abs() < 0.25 * mine.std(0)).all()
        torch.testing.assert_close(theirs.std(0), mine.std(0), rtol=0.2, atol=0)


def test_summed_out_moves_mix_where_plain_polya_gamma_crawls():
    data, model = fmvi.simulate.study2().data, fmvi.Mixture()
    posterior, (_, _, specification, rows) = (
        model.fit(data, "cavi").mean_field().estimate.posterior,
        assemble(model, data),
    )
    sizes = []
    for moves in (False, True):
        rng = np.random.default_rng(0)
        start, _ = posterior.draw_with_density(4, rng)
        chains = Sampler(specification, rows, moves).run(start, 100, 800, rng)
        sizes.append(chain_diagnostics(chains.draws)[1])
    assert sizes[1] > 5 * sizes[0]


@pytest.mark.parametrize("chains", [1, 3])
def test_short_chains_warn_and_are_not_called_converged(data, chains):
    with pytest.warns(fmvi.FitWarning, match="R-hat is .* effective sample size"):
        fit = fmvi.Mixture().fit(data, "gibbs", chains=chains, warmup=5, draws=15)
    assert not fit.converged
    assert fit.diagnostics["ess"] < 100
    assert len(fit.history) == chains * 20


def test_by_default_chains_go_on_until_they_converge(monkeypatch):
    monkeypatch.setattr("fmvi.reference.gibbs.BLOCK_DRAWS", 100)
    model, data = fmvi.Mixture("zimp"), fmvi.examples.cows()
    fit = model.fit(data, "gibbs", warmup=50)
    n_draws = fit.to_arviz().posterior.sizes["draw"]
    assert fit.converged
    assert 100 < n_draws < 800
    unbroken = model.fit(data, "gibbs", warmup=50, draws=n_draws)
    assert fit.summary().equals(unbroken.summary())
    np.testing.assert_allclose(fit.class_shares, unbroken.class_shares)


def test_chains_in_different_places_have_a_large_r_hat():
    draws = np.random.default_rng(0).normal(size=(4, 500, 3))
    assert chain_diagnostics({"beta": draws})[0] < 1.01
    draws[0, :, 2] += 2
    assert chain_diagnostics({"beta": draws})[0] > 1.2


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_even_the_first_draws_of_overlapping_classes_are_in_order():
    y = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    draws = fmvi.Mixture().fit(fmvi.Data(y), "gibbs", chains=40, warmup=0, draws=8).estimate.posterior.draws
    assert (np.diff(draws["mu"]) > 0).all()


@pytest.mark.parametrize("grouped", [False, True])
def test_a_sampled_regression_agrees_with_least_squares_and_is_saved(tmp_path, grouped):
    data, _ = sample(200)
    age, y = data.scalars["age"], np.random.default_rng(2).normal(0.1 * data.scalars["age"])
    data = fmvi.Data(y, {"age": age}, data.curves, groups=np.arange(200) // 2 if grouped else None)
    fit = fmvi.Mixture(n_classes=1, regress=["age", "x"], gate=[]).fit(data, "gibbs", warmup=50, draws=400)
    line, row = stats.linregress(age, y), fit.summary().loc["mu:age[0]"]
    assert row["mean"] == pytest.approx(line.slope, abs=line.stderr / 3)
    assert row["sd"] == pytest.approx(line.stderr, rel=0.2)
    assert fit.importance(part="mean")["verdict"].eq("active").to_dict() == {"age": True, "x": False}
    fit.save(tmp_path / "fit")
    assert fmvi.load(tmp_path / "fit").weight_function("x", part="mean").equals(fit.weight_function("x", part="mean"))
    assert fit.to_arviz(data).posterior["mu:w_x"].shape == (4, 400, 1, 30)


@pytest.mark.parametrize("z", [0.0, 1.0, 3.2, 12.0, 60.0])
def test_polya_gamma_draws_have_the_distribution_of_their_series(z):
    rng, k = np.random.default_rng(0), np.arange(1, 2001)
    series = rng.exponential(size=(4000, 2000)) @ (1 / (2 * np.pi**2 * (k - 0.5) ** 2 + z**2 / 2))
    assert stats.ks_2samp(polya_gammas(z, 20_000, rng), series + 1 / (2 * np.pi**2 * 2000)).pvalue > 0.01


def test_the_effective_sample_size_is_pyros_and_takes_long_chains():
    noise = np.random.default_rng(0).normal(size=(2, 200_000, 2))
    draws = torch.from_numpy(signal.lfilter([1], [1, -0.8], noise, axis=1))
    torch.testing.assert_close(
        effective_sample_size(draws[:, :300]), pyro.ops.stats.effective_sample_size(draws[:, :300])
    )
    np.testing.assert_allclose(effective_sample_size(draws), 400_000 * 0.2 / 1.8, rtol=0.05)


def test_one_class_takes_the_probit_link():
    data = fmvi.Data(np.random.default_rng(0).normal(size=50))
    assert fmvi.Mixture("normal", 1, "probit").fit(data).elbo == pytest.approx(fmvi.Mixture("normal", 1).fit(data).elbo)
