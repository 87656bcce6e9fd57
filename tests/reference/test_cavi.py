"""CAVI against SVI's separate arithmetic, and against brute force."""

import itertools

import numpy as np
import pytest
from fmvi.guides.factorisation import prior_factors
from helpers import FAMILIES, PRIORS, sample
from scipy import integrate, special, stats

import fmvi
from fmvi.inference.objective.elbo import Elbo
from fmvi.reference import ascent
from fmvi.reference.adapter import read_factors, read_model, with_factors


@pytest.mark.parametrize(
    ("family", "prior", "n_classes"),
    [*itertools.product(FAMILIES, PRIORS, [None]), ("normal", "adaptive", 4), ("normal", "normal", 1)],
)
def test_optimum_equals_full_batch_svis(family, prior, n_classes):
    data, _ = sample(200, family, n_classes)
    model = fmvi.Mixture(family, n_classes, prior=prior)
    ours, theirs = model.fit(data, "cavi"), model.fit(data, "svi", batch_size=len(data))
    assert ours.elbo == pytest.approx(theirs.elbo, rel=1e-6)
    np.testing.assert_allclose(ours.predict_proba(data), theirs.predict_proba(data), atol=0.002)
    np.testing.assert_allclose(ours.summary()["sd"], theirs.summary()["sd"], rtol=0.01)


@pytest.mark.parametrize(
    ("family", "options", "extras"),
    [
        *(("normal", {"prior": prior}, {}) for prior in PRIORS),
        ("normal", {"n_classes": 4, "variance": "by_class"}, {}),
        ("normal", {"n_classes": 3, "link": "probit"}, {"weights": np.linspace(0.5, 3, 200)}),
        ("normal", {"parameter_priors": {"age[1]": (0.2, 0.05)}}, {"labels": np.tile([0, 1, -1, -1, -1], 40)}),
        ("normal", {"probability_priors": [fmvi.ProbabilityPrior({"age": 60}, [0.3, 0.7], 20)], "gate": ["age"]}, {}),
        ("zimp", {}, {"exposure": np.linspace(0.5, 2, 200), "weights": np.linspace(0.5, 3, 200)}),
        ("poisson", {"link": "probit"}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_from_far_away_it_climbs_the_cores_elbo_to_a_point_where_the_core_stays(family, options, extras):
    data, _ = sample(200, family.replace("poisson", "zimp"), options.get("n_classes"))
    data = fmvi.Data(data.y, data.scalars, data.curves, **extras)
    problem = fmvi.Mixture(family, **options).prepare(data)
    specification, rows = problem.model().specification, problem.rows
    q = prior_factors(specification)
    start = read_factors(q)
    location = specification.family.ordered_site
    start[location] = read_factors(problem.guide().factors())[location]
    point, trace, converged = ascent.ascend(read_model(specification, rows), start, 1e-7)
    assert converged
    assert (np.diff(trace) > 0).all()
    assert trace[-1] > trace[0] + 20
    for reached, pairs in ((trace[0], start), (trace[-1], point.q)):
        elbo = Elbo.at(specification, with_factors(q, pairs), rows)
        assert elbo.value == pytest.approx(reached, rel=1e-9)
    assert Elbo.at(specification, elbo.natural_step(0.5), rows).value == pytest.approx(elbo.value, abs=1e-5)


def log_evidence(family, y, z):
    """Sum over every labelling of the subjects, and integrate each parameter on a grid or in closed form."""
    intercept, slope = np.linspace(-60, 60, 601)[:, None], np.linspace(-15, 15, 301)
    log_prior = stats.norm.logpdf(intercept, 0, 10) + stats.norm.logpdf(slope, 0, 2.5) + np.log(0.2 * 0.1)
    eta = intercept[..., None] + slope[:, None] * (z - z.mean()) / z.std()
    total = 0.0
    for labels in map(np.array, itertools.product([0, 1], repeat=len(y))):
        gate = np.exp(log_prior + special.log_expit(eta * (2 * labels - 1)).sum(axis=-1)).sum()
        total += gate * (normal_marginal if family == "normal" else zip_marginal)(y, labels)
    return np.log(total)


def normal_marginal(y, labels):
    log_variance = np.linspace(-14, 10, 500)
    covariance = np.ptp(y) ** 2 * (labels[:, None] == labels) + np.exp(log_variance)[:, None, None] * np.eye(len(y))
    squares = (np.linalg.inv(covariance) @ (y - y.mean())) @ (y - y.mean())
    log_likelihood = -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + squares)
    log_prior = stats.invgamma.logpdf(np.exp(log_variance), 0.25, scale=1e-6 * y.var()) + log_variance
    return integrate.trapezoid(np.exp(log_likelihood + log_prior), log_variance)


def zip_marginal(y, labels):
    if y[labels == 0].any():
        return 0.0
    prior = stats.gamma(0.5, scale=2 * y.max())
    return integrate.quad(lambda rate: prior.pdf(rate) * stats.poisson.pmf(y[labels == 1], rate).prod(), 0, 60)[0]


@pytest.mark.parametrize(("family", "y"), [("normal", [0.1, 5.2, -0.6, 0.4, 4.3, 5.0]), ("zimp", [0, 3, 0, 0, 5, 2])])
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_elbo_is_just_below_the_evidence(family, y):
    y, z = np.array(y, dtype=float), np.array([0.0, 1, 2, -1, 0.5, 3])
    elbo = fmvi.Mixture(family, 2, prior="normal").fit(fmvi.Data(y, {"z": z}), "cavi").elbo
    # The normal's evidence has two mirror-image modes, and a mean field covers one.
    evidence = log_evidence(family, y, z) - (np.log(2) if family == "normal" else 0)
    assert evidence - 1 < elbo < evidence


def test_a_start_in_the_wrong_order_ends_at_the_ordered_optimum():
    data, classes = sample(200, n_classes=3)
    model = fmvi.Mixture(n_classes=3)
    expected = model.fit(data, "cavi")
    swapped = model.fit(fmvi.Data(data.y, data.scalars, data.curves, labels=np.array([2, 0, 1])[classes]))
    fit = model.fit(data, "cavi", init=swapped)
    assert fit.elbo == pytest.approx(expected.elbo, abs=1e-3)
    np.testing.assert_allclose(fit.predict_proba(data), expected.predict_proba(data), atol=0.002)


def test_running_out_of_cycles_is_not_convergence(data, monkeypatch):
    earlier = fmvi.Mixture().fit(sample(seed=1)[0])
    monkeypatch.setattr(ascent, "MAX_CYCLES", 2)
    with pytest.warns(fmvi.FitWarning, match="not converged"):
        assert not fmvi.Mixture().fit(data, "cavi", init=earlier).converged


def test_a_line_search_that_finds_no_way_up_is_not_convergence(data, monkeypatch):
    def downhill(model, point, step):
        mean, root = point.q["beta"]
        return point.q | {"beta": (mean + 1, root)}

    monkeypatch.setattr(ascent, "updated", downhill)
    with pytest.warns(fmvi.FitWarning, match="not converged"):
        assert not fmvi.Mixture().fit(data, "cavi").converged


@pytest.mark.parametrize("options", [{"regress": ["age"]}, {"link": "cloglog"}, {"family": "student_t"}], ids=str)
def test_a_model_that_the_paper_lacks_takes_the_cores_steps(data, options):
    ours, theirs = (fmvi.Mixture(**options).fit(data, method) for method in ("cavi", "svi"))
    assert ours.settings["method"] == "cavi"
    assert ours.elbo == pytest.approx(theirs.elbo, abs=1e-3)
