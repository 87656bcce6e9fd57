"""Terms that keep a level for each row give what their dummies would."""

import math

import numpy as np
import pytest
import torch
from helpers import evaluate, pyro_elbo
from scipy import special, stats

import fmvi
from fmvi.inference.covariance.expansion import Expansion
from fmvi.inference.covariance.sandwich import unit_scores
from fmvi.linalg.indexed import IndexedMatrix
from fmvi.linalg.products import row_products, weighted_sums
from fmvi.model.assembly import assemble
from fmvi.model.layout import Layout

RANDOM = {"herd": fmvi.RandomEffect()}


def herds(seed=0, n=1500, n_herds=100, in_gate=1.0, in_mean=0.0, slope=1.0, **others):
    """Cows in herds. `feed` is the same throughout a herd, and does nothing."""
    rng = np.random.default_rng(seed)
    herd, age = rng.permutation(n) % n_herds, rng.normal(size=n)
    of_gate, of_mean, feed = rng.normal(size=(3, n_herds))[:, herd]
    classes = rng.random(n) < special.expit(slope * age + in_gate * of_gate)
    y = rng.normal(6.0 * classes + 0.3 * age + in_mean * of_mean)
    return fmvi.Data(y, {"herd": [f"h{k}" for k in herd], "age": age, "feed": feed}, **others)


def dense_fit(monkeypatch, model, data):
    with monkeypatch.context() as patch:
        patch.setattr("fmvi.mixture._layout", lambda options: Layout(options.guide, math.inf))
        return model.fit(data, guide="blocks")


@pytest.mark.parametrize("seed", range(4))
def test_products_are_those_of_the_dummies_with_weights_and_missing_categories(seed):
    rng, n = np.random.default_rng(seed), 1200
    farm = np.where(rng.random(n) < 0.1, None, rng.integers(90, size=n).astype(str))
    scalars = {"age": rng.normal(size=n), "herd": rng.integers(70, size=n), "farm": farm}
    data = fmvi.Data(rng.normal(size=n), scalars, weights=rng.integers(1, 4, n))
    model = fmvi.Mixture(terms=RANDOM, regress=["herd", "farm"])
    indexed, dense = (assemble(model, data, Layout("blocks", values)).rows for values in (0, math.inf))
    for ours, theirs in ((indexed.x, dense.x), (indexed.z, dense.z)):
        assert isinstance(ours, IndexedMatrix)
        vectors, weights = (torch.from_numpy(rng.normal(size=(2, 3, size))) for size in (theirs.shape[1], n))
        for a, b in ((ours, theirs), (ours.square(), theirs.square())):
            torch.testing.assert_close(row_products(a, vectors), vectors @ b.T)
            torch.testing.assert_close(weighted_sums(a, weights), weights @ b)


@pytest.mark.parametrize(
    "arguments",
    [
        {"terms": RANDOM},
        {"terms": RANDOM, "regress": ["age", "feed", "herd"]},
        {"terms": RANDOM, "regress": ["age", "feed", "herd"], "n_classes": 1},
        {"gate": ["herd", "age"]},
    ],
    ids=["gate", "both", "one class", "categories"],
)
def test_a_fit_gives_the_results_of_dense_dummies(arguments, monkeypatch, tmp_path):
    data, model = herds(in_mean=0.7 * ("regress" in arguments)), fmvi.Mixture(**arguments)
    if model.n_classes == 1:
        data = fmvi.Data(herds(in_mean=0.7).y - 6 * (herds(in_mean=0.7).y > 3), data.scalars)
    model.fit(data, guide="blocks").save(tmp_path / "fit")
    ours, theirs = fmvi.load(tmp_path / "fit"), dense_fit(monkeypatch, model, data)
    assert any(design.n_indexed for design in ours.estimate.encoder.designs.values())
    a, b = ours.summary().sort_index(), theirs.summary().sort_index()
    assert ((a["mean"] - b["mean"]) / b["sd"]).abs().max() < 0.3
    np.testing.assert_allclose(a["sd"], b["sd"], rtol=0.25)  # what spans blocks comes from 128 draws in each
    new = fmvi.Data(data.y, data.scalars | {"herd": ["new"] * len(data)}) if model.terms else data
    for subjects in (data[:200], new[:200]):
        assert np.abs(ours.predict_proba(subjects) - theirs.predict_proba(subjects)).mean() < 0.005
        assert np.abs(ours.log_likelihood(subjects) - theirs.log_likelihood(subjects)).mean() < 0.02
    for part in ["gate"] * (model.n_classes > 1) + ["mean"] * bool(model.regress):
        a, b = (fit.importance(part=part).sort_index() for fit in (ours, theirs))
        assert a["verdict"].eq("active").tolist() == b["verdict"].eq("active").tolist()
        np.testing.assert_allclose(a["effect"], b["effect"], atol=0.03)
        if model.terms:
            np.testing.assert_allclose(
                a.loc["feed", ["p_value", "p_alone"]].astype(float),
                b.loc["feed", ["p_value", "p_alone"]].astype(float),
                atol=0.05,
            )


def test_the_elbo_of_indexed_rows_is_pyros():
    model = fmvi.Mixture(terms=RANDOM, regress=["age", "herd"])
    problem = fmvi.Problem(assemble(model, herds(n=300, n_herds=70), Layout("blocks")))
    guide = problem.guide()
    for _ in range(3):
        guide.set_factors(evaluate(guide, problem.rows).natural_step(0.5))
    estimate, error = pyro_elbo(problem.model(), guide, problem.rows, repeats=4)
    assert error < 0.5
    assert evaluate(guide, problem.rows).value == pytest.approx(estimate, abs=4 * error + 0.05)


def test_prepare_gives_plain_tensors():
    assert isinstance(fmvi.Mixture(terms=RANDOM).prepare(herds(), guide="blocks").rows.x, torch.Tensor)


def test_thousands_of_levels_fit_from_a_stream_and_give_their_sd():
    data = herds(n=40_000, n_herds=2000, in_gate=0.8, in_mean=0.5)
    stream = fmvi.Stream(lambda: (data[start : start + 10_000] for start in range(0, len(data), 10_000)), len(data))
    fit = fmvi.Mixture(terms=RANDOM, regress=["age", "herd"]).fit(stream)
    assert fit.settings["guide"] == "blocks"
    np.testing.assert_allclose(
        fit.summary().loc[["sd(herd)[1]", "mu:sd(herd)[0]", "mu:sd(herd)[1]"], "mean"], [0.8, 0.5, 0.5], atol=0.05
    )


@pytest.mark.parametrize("unit", ["subjects", "frequencies", "groups"])
def test_the_sparse_test_of_levels_is_the_dense_one(unit):
    data, row = herds(n=700, n_herds=70, in_gate=0.4 * (unit != "frequencies")), np.arange(700)
    parts = {"subjects": {}, "frequencies": {"weights": 1 + (row % 7 == 0)}, "groups": {"groups": row // 7}}[unit]
    data, model = fmvi.Data(data.y, data.scalars, **parts), fmvi.Mixture(terms=RANDOM)
    ours, dense = (model.fit(data, guide=own).tests().at["herd", "p_unadjusted"] for own in ("blocks", "mean_field"))
    assert 0.001 < dense < 0.9
    assert stats.norm.isf(ours) == pytest.approx(stats.norm.isf(dense), abs=0.3)  # the dense one projects


def test_groups_widen_the_intervals_as_they_do_under_a_full_covariance():
    data, region = herds(), np.arange(1500) // 50
    shock = np.random.default_rng(1).normal(size=30)[region]
    data = fmvi.Data(data.y + 0.7 * shock, data.scalars, groups=region)
    model = fmvi.Mixture(terms=RANDOM)
    ours, theirs = model.fit(data, guide="blocks"), model.fit(data, guide="mean_field")
    rows = ["mu[0]", "mu[1]", "age[1]", "feed[1]"]
    np.testing.assert_allclose(ours.summary().loc[rows, "sd"], theirs.summary().loc[rows, "sd"], rtol=0.1)


def test_a_new_levels_effect_has_its_exact_variance_in_the_joint_draws():
    posterior = fmvi.Mixture(terms=RANDOM).fit(herds(), guide="blocks").estimate.posterior
    np.testing.assert_allclose(posterior.offsets[:, -101:].square().mean(0), posterior.roots[-1].flatten() ** 2)


def test_levels_that_do_not_differ_get_even_p_values():
    fits = (fmvi.Mixture(terms=RANDOM).fit(herds(seed, 700, 70, in_gate=0), guide="blocks") for seed in range(12))
    p_values = [fit.tests().at["herd", "p_unadjusted"] for fit in fits]
    assert stats.kstest(p_values, "uniform").pvalue > 0.01


def test_all_that_a_fit_offers_works_with_indexed_terms(tmp_path):
    data = herds(n=700, n_herds=70, in_mean=0.5)
    farm = np.random.default_rng(0).integers(66, size=700).astype(str)
    data = fmvi.Data(data.y, data.scalars | {"farm": np.where(np.arange(700) % 20, farm, None)})
    fit = fmvi.Mixture(terms=RANDOM, regress=["herd"]).fit(data, guide="blocks", batch_size=200, validation=data[:50])
    fmvi.report.write_report(fmvi.report.Analysis(fit, data, data[:100], folds=0), tmp_path / "report.html")
    assert {"farm=1", "missing(farm)", "mu:sd(herd)"} <= set(fit.to_arviz(draws=20).posterior)
    tables = [fit.marginal_effects(data[:20]), fit.mean_field().summary(), fit.importance(data)["effect"]]
    for values in [
        *tables,
        fit.predict_quantiles(data[:5]),
        fit.predict_mean(data[:5]),
        *fit.probability_interval(data[:5]),
    ]:
        assert np.isfinite(np.asarray(values, dtype=float)).all()


def test_levels_that_follow_a_panel_give_the_schur_complement_of_their_dummies():
    model, data = fmvi.Mixture(terms=RANDOM, regress=["feed", "herd"], gate=["feed", "herd"]), herds(in_mean=0.7)
    q = model.fit(data, guide="blocks").estimate.training.q
    panels = []
    for values in (0, math.inf):
        _, encoder, specification, rows = assemble(model, data, Layout("blocks", values))
        expansion = Expansion(encoder.designs, specification, q, rows)
        panels.append(next(expansion.panels(expansion.precision, dict.fromkeys(expansion.covariates, 1.0))))
    (indexed, dense), precision = panels, expansion.precision.clone()
    precision[indexed.levels.positions] = indexed.levels.precision
    whole, own = dense.covariance(precision), indexed.covariance(precision[indexed.positions])
    torch.testing.assert_close(own, whole[indexed.positions][:, indexed.positions], rtol=1e-3, atol=1e-7)
    # So each subject's influence on the panel's locations is the same too.
    ours, theirs = (torch.cat([scores for _, scores in unit_scores(panel, expansion.units)]) for panel in panels)
    torch.testing.assert_close(ours @ own, theirs @ whole[:, indexed.positions], rtol=1e-2, atol=1e-5)
