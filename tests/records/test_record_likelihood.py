"""A record's likelihood and its ELBO, against SciPy, brute force, Pyro, autograd and the other engines."""

from unittest.mock import patch

import numpy as np
import pyro
import pytest
import torch
from fmvi.guides.factorisation import side_by_side
from helpers import evaluate, near_optimum, pyro_elbo
from people import CONJUGATE, RECORDS, people, record_model
from pyro.infer import Predictive
from scipy import special, stats
from torch.overrides import TorchFunctionMode

import fmvi
from fmvi.data.data import altered
from fmvi.design.rows import Rows
from fmvi.inference.covariance.information import Information
from fmvi.inference.diagnostics.pareto import log_weights
from fmvi.inference.objective.components import updates_for
from fmvi.inference.objective.elbo import Elbo
from fmvi.model.exponential_family import moved_to
from fmvi.model.sites import components, n_locations


def at_a_draw(model, data):
    """Return each subject's visits by column, one draw of the sites, and each subject's log density in each class."""
    problem = model.prepare(data)
    q, family = problem.guide().factors(), problem.model().specification.family
    rng = torch.Generator().manual_seed(0)
    draws = {
        site: f.typical_value().detach() * (1 + 0.2 * torch.rand(f.mean.shape, generator=rng))
        for site, f in components(q).items()
    }
    logs = family.log_density({site: own[None] for site, own in draws.items()}, problem.rows)[:, 0]
    visits, by_subject = problem.rows.visits, {}
    if visits is not None:
        by_subject = {
            name: [*map(np.asarray, part.split(visits.counts.tolist()))] for name, part in visits.columns.items()
        }
    return by_subject, {k: v.numpy() for k, v in draws.items()}, logs


def test_normal_effects_integrate_out_to_scipys_multivariate_normal():
    data = people({"y": "normal"}, 20, 6)[0]
    data = fmvi.Data(data.y, data.scalars | {"square": data.scalars["week"] ** 2}, subjects=data.subjects)
    model = fmvi.Mixture(regress=["week"], random=["intercept", "week", "square"], variance="by_class")
    visits, draws, logs = at_a_draw(model, data)
    root = np.zeros((3, 3))
    root[np.tril_indices(3)] = draws["effects_root"][0]
    for i, (y, z, w) in enumerate(
        zip(map(np.ravel, visits["outcomes"]), visits["regressors 0"], visits["effects 0"], strict=True)
    ):
        seen = ~np.isnan(y)
        for k in (0, 1):
            covariance = w[seen] @ root @ root.T @ w[seen].T + draws["sigma"][k] ** 2 * np.eye(seen.sum())
            assert logs[k, i] == pytest.approx(
                stats.multivariate_normal.logpdf(y[seen], draws["mu"][k] + z[seen] @ draws["slope"][k], covariance)
            )


@pytest.mark.parametrize(
    ("family", "random"), [("poisson", ["intercept"]), ("binomial", ["intercept", "week"]), ("ordinal", ["week"])]
)
def test_quadrature_over_effects_is_a_fine_grids(family, random):
    data = people({"y": family}, 8, 40, level=1.0, slope=0.3)[0]
    visits, draws, logs = at_a_draw(fmvi.Mixture(family, regress=["week"], random=random), data)
    root, line = np.zeros((len(random),) * 2), np.linspace(-9, 9, 2001 if len(random) == 1 else 91)
    root[np.tril_indices(len(random))] = draws["effects_root"][0]
    u = np.array(np.meshgrid(*[line] * len(random))).reshape(len(random), -1)
    log_prior = stats.norm.logpdf(u).sum(0) + len(random) * np.log(line[1] - line[0])
    for i, (y, z, w) in enumerate(
        zip(map(np.ravel, visits["outcomes"]), visits["regressors 0"], visits["effects 0"], strict=True)
    ):
        y, shift = y[~np.isnan(y), None], ((z @ draws["slope"][1])[:, None] + w @ root @ u)[~np.isnan(y)]
        if family == "poisson":
            each = stats.poisson.logpmf(y, draws["rate"][1] * np.exp(shift))
        elif family == "binomial":
            each = stats.bernoulli.logpmf(y, special.expit(np.log(draws["odds"][1]) + shift))
        else:
            cuts, location = np.r_[-np.inf, 0, draws["gaps"][0].cumsum(), np.inf], draws["location"][1] + shift
            each = np.log(
                special.expit(cuts[y.astype(int) + 1] - location)
                - special.expit(cuts[y.astype(int)] - location)
                + 1e-300
            )
        assert logs[1, i] == pytest.approx(special.logsumexp(each.sum(0) + log_prior), abs=2e-3)


def test_cures_and_categories_are_scipys_and_add_up():
    data = people({"time": "cure_weibull", "gait": "categorical"}, 40, 1)[0]
    _, draws, logs = at_a_draw(fmvi.Mixture({"time": "cure_weibull", "gait": "categorical"}, gate=[]), data)
    time, weibull = data.outcomes["time"], stats.weibull_min(draws["shape_0"], scale=draws["scale_0"][0])
    of_time = [np.where(data.censored, 0, -np.inf), np.where(data.censored, weibull.logsf(time), weibull.logpdf(time))]
    first, second = special.expit(draws["first_log_odds"]), special.expit(draws["log_odds"][:, 0])
    p = np.column_stack([1 - first, first * (1 - second), first * second, np.ones(2)])  # the last is for a gap
    np.testing.assert_allclose(logs, of_time + np.log(p[:, data.outcomes["gait"].codes]))


@pytest.mark.parametrize(
    ("family", "ends"),
    [("poisson", (1, None)), ("negbin", (2, 9)), ("normal", (0.5, 7)), ("gamma", (None, 6)), ("lognormal", (1, None))],
)
def test_a_truncated_density_is_scipys_over_its_mass_and_its_draws_keep_to_the_range(family, ends):
    y = np.array([2.0, 3, 3, 4, 6, 2, 5, 2])
    model = fmvi.Mixture(family, 1, truncated=ends)
    _, draws, logs = at_a_draw(model, fmvi.Data(y))
    (m,), s = next(iter(draws.values())), [*draws.values()][-1]
    exact = {
        "poisson": stats.poisson(m),
        "negbin": stats.nbinom(s, s / (s + m)),
        "normal": stats.norm(m, s),
        "gamma": stats.gamma(s, scale=m / s),
        "lognormal": stats.lognorm(s, scale=m * np.exp(-(s**2) / 2)),
    }[family]
    low, high = ends[0] or -np.inf, ends[1] or np.inf
    mass = exact.cdf(high) - exact.cdf(low - hasattr(exact.dist, "pmf"))
    np.testing.assert_allclose(
        logs[0], (exact.logpmf if hasattr(exact.dist, "pmf") else exact.logpdf)(y) - np.log(mass)
    )
    new = model.fit(fmvi.Data(y.repeat(3))).simulate(fmvi.Data(y), 200)
    assert low <= new.min() < new.max() <= high


@pytest.mark.parametrize("name", RECORDS)
def test_the_elbo_is_pyros_and_its_derivatives_are_autograds(name):
    model, data, _ = record_model(name, 40)
    problem, guide = near_optimum(model, data)
    specification, rows = guide.specification, problem.rows
    estimate, error = pyro_elbo(problem.model(), guide, rows, repeats=2)
    found = evaluate(guide, rows)
    # Under quadrature, the ELBO is lower by what each class's q(effects) loses.
    assert -4 * error - 0.05 < estimate - found.value < 4 * error + (4 if name in ("counts", "ordinal") else 0.05)

    q = {site: factor.map(torch.Tensor.detach) for site, factor in found.q.items()}
    for site, factor in components(q).items():
        free = [tensor.clone().requires_grad_() for tensor in factor.coordinates()]
        expected = torch.autograd.grad(
            Elbo.at(specification, q | {site: factor.from_coordinates(*free)}, rows).total, free
        )
        torch.testing.assert_close(found.gradients()[site], expected, atol=1e-3, rtol=1e-4)

    def moved(change):
        parts = zip(components(q).items(), change.split([f.mean.numel() for f in components(q).values()]), strict=True)
        return q | {
            site: f.from_coordinates(f.mean + own.view_as(f.mean), f.coordinates()[1]) for (site, f), own in parts
        }

    size = n_locations(components(q))
    information = Information(specification, q, rows).matrix()[:size, :size]
    steps = (
        1e-2
        * torch.randn(3, size, generator=torch.Generator().manual_seed(0)).double()
        / information.diagonal().abs().sqrt()
    )
    with torch.no_grad():
        sides = Elbo.at(specification, side_by_side([moved(step) for step in (*steps, *-steps)]), rows).total
    torch.testing.assert_close(
        2 * found.total - sides[:3] - sides[3:], ((steps @ information) * steps).sum(1), rtol=0.02, atol=0
    )


def test_pyro_draws_whole_records():
    model, data, _ = record_model("mixed", 200)
    problem, guide = near_optimum(model, data)
    seen = pyro.poutine.trace(problem.model()).get_trace(problem.rows).nodes["y"]["value"]
    assert seen.shape == (200, 4, 3)
    for parallel in (True, False):
        new = Predictive(problem.model(), guide=guide, num_samples=5, parallel=parallel)(problem.rows.without_y())["y"]
        gap = (new.reshape(5, *seen.shape).mean(0) - seen).nanmean((0, 1))
        assert (gap.abs() < 0.15 * seen.nanmean((0, 1))).all()


@pytest.mark.filterwarnings("ignore:The chains have not converged")
@pytest.mark.parametrize("name", CONJUGATE)
def test_the_three_engines_agree(name):
    # With slopes of their own, 120 people leave the exact posterior long tails, where a class almost empties.
    model, data, _ = record_model(name, 240 if name == "own slopes" else 120, visits=6)
    ours, theirs = model.fit(data, "cavi", restarts=2), model.fit(data, "svi", restarts=2)
    assert ours.elbo == pytest.approx(theirs.elbo, abs=0.01)
    # A slope's small sd mixes slowly, so it needs more draws.
    lengths = {"warmup": 150, "draws": 600} if name == "own slopes" else {"warmup": 30, "draws": 85}
    exact = model.fit(data, "gibbs", restarts=2, chains=6, **lengths).summary()
    found, exact = (table[~exact.index.str.startswith("corr")] for table in (ours.summary(), exact))
    assert ((found - exact)["mean"].abs() < 0.7 * exact["sd"]).all()
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.4)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_gibbs_is_exact_where_a_small_sample_is_far_from_normal():
    data = people({"y": "normal", "days": "poisson", "gait": "categorical"}, 12, 3, level=1)[0]
    model = fmvi.Mixture(
        {"y": fmvi.Response(regress=["week"], random=["intercept"]), "days": "poisson", "gait": "categorical"},
        1,
        gate=[],
    )
    fit = model.fit(data, "cavi")
    # Importance sampling, from the variational posterior made wider.
    problem, posterior = fit.estimate.training.problem, fit.estimate.posterior
    wide = type(posterior)(posterior.family, posterior.link, posterior.q, 2 * posterior.covariance)
    weights = special.softmax(log_weights(problem.specification, wide, problem.rows, 40_000))
    draws, exact = (
        wide.draw_with_density(40_000, np.random.default_rng(0))[0],
        model.fit(data, "gibbs", chains=20, warmup=50, draws=400),
    )
    for site, sampled in components(exact.estimate.posterior.draws).items():
        values, sampled = (np.abs(own).reshape(-1, draws[site][0].size) for own in (draws[site], sampled))
        assert (np.abs(weights @ values - sampled.mean(0)) < 0.1 * sampled.std(0)).all()


@pytest.mark.parametrize("name", sorted(RECORDS.keys() - CONJUGATE))
def test_gibbs_names_nuts_for_the_rest(name):
    model, data, _ = record_model(name, 20)
    with pytest.raises(fmvi.InputError, match="does not cover .* NUTS .* to_fit"):
        model.fit(data, "gibbs")


def test_one_long_record_costs_only_its_own_visits():
    rng = np.random.default_rng(0)
    person = np.arange(300).repeat([5000] + [4] * 299)
    t, level = rng.random(len(person)), rng.normal(1, 0.3, 300)
    data = fmvi.Data(rng.poisson(np.exp(level[person] + 0.3 * t)), {"t": t}, subjects=person)
    model = fmvi.Mixture("poisson", 1, regress=["t"], random=["intercept"])
    assert sum(part.nbytes for part in model.prepare(data).rows.tensors().values()) < 40 * len(data)
    with LargestTensor() as largest:
        fit = model.fit(data)
    assert largest.size < 300 * 5000 / 10
    found = fit.summary().loc[["log_rate:t[0]", "sd(intercept)"]]
    assert (np.abs(found["mean"] - 0.3) < 3 * found["sd"]).all()


class LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize("name", [*RECORDS, "recorded"])
def test_a_device_gives_the_same_pass_and_is_never_read(name):
    """Observations are masked there, where the CPU selects them."""
    if name == "recorded":
        data = people({"dose": "gamma", "days": "poisson"}, 30)[0]
        y = {"dose": data.outcomes["dose"].round().clip(max=8), "days": data.outcomes["days"].clip(1, 9)}
        families = {
            "dose": fmvi.Response("gamma", resolution=1, limits=(None, 8), regress=["week"]),
            "days": fmvi.Response("poisson", limits=(None, 9), truncated=(1, None)),
        }
        model, data = fmvi.Mixture(families, gate=[]), altered(data, y=y)
    else:
        model, data, _ = record_model(name, 30)
    problem, guide = near_optimum(model, data)
    updates, q, rows = updates_for(guide.specification), guide.factors(), Rows.replace(problem.rows)
    with torch.no_grad():
        log_density, statistics = updates.evaluate(q, rows)
        expected = log_density, statistics(log_density.softmax(0))
        # A tensor on the meta device has no values, so any reading of one raises.
        on_meta = updates_for(guide.specification.to(torch.device("meta")))
        shapes, statistics = on_meta.evaluate(moved_to(q, "meta"), rows.to("meta"))
        assert statistics(shapes)[0].shape == expected[1][0].shape
        with patch("torch.jit.is_tracing", return_value=True):  # which masks as a device does
            log_density, statistics = updates.evaluate(q, rows.replace(memo={}))
        torch.testing.assert_close((log_density, statistics(log_density.softmax(0))), expected)
