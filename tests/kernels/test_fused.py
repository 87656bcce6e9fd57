"""The compiled pass, its NumPy twin and torch's pass give the same sums, on random models."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import sample

import fmvi
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.objective.fused import kind_of, translated
from fmvi.inference.optimisation.initialisation import factors_for_classes
from fmvi.kernels import cache
from fmvi.kernels.ascent import sweep
from fmvi.model.assembly import assemble
from fmvi.model.families import FAMILIES
from fmvi.model.families.gamma import GammaFamily
from fmvi.model.layout import Layout
from fmvi.reference.cavi import CoordinateAscent, begin_fastest

NAMES = [name for name, family in FAMILIES.items() if not family.is_event]


@pytest.fixture(autouse=True)
def _compiled(monkeypatch):
    monkeypatch.setattr(cache, "_is_ready", True)


def random_problem(seed):
    """Return a model with random options on its sample, and factors that are no optimum."""
    rng, name = np.random.default_rng(seed), NAMES[seed % len(NAMES)]
    family, n = FAMILIES[name], int(rng.choice([40, 300, 600]))
    n_classes = int(rng.integers(1 + family.point_masses, 6))
    (base, _), classes = sample(n, seed=seed), np.arange(n) % n_classes
    mean, is_zero = 2.0 ** (1 + classes), classes < family.point_masses
    if family.support.has_trials:
        y, exposure = rng.binomial(20, mean / (mean + 8)), np.full(n, 20)
    elif family.support.is_count:
        y, exposure = rng.poisson(mean) * ~is_zero, rng.uniform(0.5, 2, n) if rng.random() < 0.5 else None
    else:
        y, exposure = rng.gamma(5, mean / 5) * ~is_zero + 1e6 * (not family.support.is_positive), None
    weights = rng.uniform(0.2, 3, n) if rng.random() < 0.5 else None
    labels = np.where(rng.random(n) < 0.1, classes, -1) if rng.random() < 0.3 else None
    model = fmvi.Mixture(
        name,
        n_classes,
        link=str(rng.choice(["logit", "logit", "probit", "cloglog"])),
        prior=str(rng.choice(["adaptive", "normal", "student_t"])),
        terms={"x": fmvi.Linear(5)},
        variance="by_class" if family.spread_site and rng.random() < 0.5 else "shared",
        regress=["age", "x"][: rng.integers(3)],
    )
    data = fmvi.Data(y, base.scalars, base.curves, weights=weights, labels=labels, exposure=exposure)
    _, _, specification, rows = assemble(model, data)
    q, generator = factors_for_classes(specification, rows, classes), torch.Generator().manual_seed(seed)
    # From gates that are nearly flat to ones whose odds overflow, with spreads to match.
    steepness, width = 10 ** rng.uniform([-1, -1], [2.5, 2.5])
    mean = steepness * torch.randn(q["beta"].mean.shape, generator=generator, dtype=torch.float64)
    return specification, rows, q | {"beta": replace(q["beta"], mean=mean, root=q["beta"].root / width)}


def assert_same(ours, theirs, tolerance):
    assert [*ours] == [*theirs]
    for name, value in theirs.items():
        size = float(value.abs().max()) if value.numel() else 0.0
        torch.testing.assert_close(ours[name], value, rtol=0, atol=tolerance * max(size, 1), msg=lambda m: name + m)  # noqa: B023


@pytest.mark.parametrize("seed", range(4 * len(NAMES)))
def test_the_compiled_sums_are_torchs(seed, monkeypatch):
    specification, rows, q = random_problem(seed)
    modes = [False, True] if specification.link.name == "logit" else [False]
    ours = [Elbo.at(specification, q, rows, first_order=first_order) for first_order in modes]
    monkeypatch.setattr(cache, "_is_ready", False)
    for own, first_order in zip(ours, modes, strict=True):
        theirs = Elbo.at(specification, q, rows, first_order=first_order)
        assert (own.is_fused, theirs.is_fused) == (True, False)
        assert_same(own.sums, theirs.sums, 1e-8)


def with_digits_to_compare(specification, rows, q):
    """Flatten the gate until a Newton step has six digits that no processor's rounding can reach.

    The columns are collinear, so a step's error is the rounding of the largest curvature, which under the cloglog link
    grows as exp(η). At 10¹¹ it is 10⁻⁵.
    """
    while (Elbo.at(specification, q, rows).sums["beta curvature"] > 1e7).any():
        q = q | {"beta": replace(q["beta"], mean=q["beta"].mean / 2, root=q["beta"].root * 2)}
    return q


@pytest.mark.parametrize("seed", range(2 * len(NAMES)))
def test_a_sweep_is_the_same_compiled_and_not_and_its_elbo_is_torchs(seed, monkeypatch):
    specification, rows, q = random_problem(seed)
    flatter, found = with_digits_to_compare(specification, rows, q), []
    for is_ready in (True, False):
        monkeypatch.setattr(cache, "_is_ready", is_ready)
        run = CoordinateAscent.begin(specification, rows, q, 0.0)
        point = CoordinateAscent.begin(specification, rows, flatter, 0.0).point
        found.append([run.elbo, *(sweep(run.mean_field.field, point, *how) for how in ((1.0, True), (0.3, False)))])
    for compiled, plain in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, plain, rtol=1e-6, atol=1e-6)
    # A normal regression's is exact here, and by quadrature there.
    assert run.elbo == pytest.approx(Elbo.at(specification, q, rows).value, rel=1e-7)


def test_rows_in_float32_are_shared_between_threads_and_lose_only_its_digits(monkeypatch):
    _, _, specification, rows = assemble(fmvi.Mixture(n_classes=3), (both := sample(30_000, n_classes=3))[0])
    q = factors_for_classes(specification, rows, both[1])
    ours = Elbo.at(specification, q, rows.replace(x=rows.x.float()))
    monkeypatch.setattr(cache, "_is_ready", False)
    assert ours.is_fused
    assert_same(ours.sums, Elbo.at(specification, q, rows).sums, 1e-4)


@pytest.mark.parametrize("size", [4, 7, 16])
def test_products_in_blocks_are_torchs(size, monkeypatch):
    data = fmvi.simulate.many_curves(700, 5, 2, 20).data
    model = fmvi.Mixture(n_classes=3, terms=dict.fromkeys(data.curves, fmvi.Linear(size)))
    _, _, specification, rows = assemble(model, data, Layout("blocks"))
    q, found = factors_for_classes(specification, rows, np.arange(700) % 3), []
    for is_ready in (True, False):
        monkeypatch.setattr(cache, "_is_ready", is_ready)
        elbo = Elbo.at(specification, q, rows)
        found.append(elbo.sums | {"product": elbo.couplings["gate"].times(q["beta"].mean)})
    assert_same(*found, 1e-10)


@pytest.mark.parametrize("n_classes", [2, 3, 5])
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_predictions_are_the_same_compiled_and_not(n_classes, monkeypatch):
    data, _ = sample(300, n_classes=n_classes)
    fit = fmvi.Mixture(n_classes=n_classes).fit(data)
    far = fmvi.Data(None, data.scalars | {"age": np.geomspace(50, 1e6, 300)}, data.curves)
    monkeypatch.setattr("fmvi.posteriors.gate_average.COMPILED_ROWS", 0)
    ours = fit.predict_proba(far)
    monkeypatch.setattr(cache, "_is_ready", False)
    np.testing.assert_allclose(ours, fit.predict_proba(far), rtol=1e-8, atol=1e-250)


@pytest.mark.parametrize("options", [{"n_classes": 3}, {"regress": ["age", "x"]}, {"family": "student_t"}])
def test_a_whole_fit_without_the_kernels_reaches_the_same_optimum(options, monkeypatch):
    data, _ = sample(150, n_classes=options.get("n_classes"))
    compiled = fmvi.Mixture(**options).fit(data)
    monkeypatch.setattr(cache, "_is_ready", False)
    monkeypatch.setenv("FMVI_KERNELS", "off")
    plain = fmvi.Mixture(**options).fit(data)
    assert not cache.is_ready()
    assert plain.elbo == pytest.approx(compiled.elbo, abs=1e-3)


class Traceable(GammaFamily):
    def log_component(self, y, u, s):
        return -((torch.sigmoid(u) * y - torch.exp(s)) ** 2) / 2 - torch.nn.functional.logsigmoid(y / (1 + u.square()))


class WithOtherOperations(GammaFamily):
    def log_component(self, y, u, s):
        return torch.where(y > u, super().log_component(y, u, s), u.tanh())


class ByADistribution(GammaFamily):
    def log_component(self, y, u, s):
        return torch.distributions.Gumbel(loc=u, scale=torch.exp(input=s)).log_prob(y)


class WithItsOwnRule(GammaFamily):
    def expect(self, a, v, b, w, rows, n_nodes=None):
        return super().expect(a, v, b, w, rows, 2)


@pytest.mark.parametrize("kind", [Traceable, WithOtherOperations, ByADistribution, WithItsOwnRule])
def test_a_users_family_is_traced_if_it_can_be_and_otherwise_left_to_torch(kind, monkeypatch):
    specification, rows, q = random_problem(NAMES.index("gamma"))
    specification = replace(specification, family=kind(specification.family.priors))
    ours, run = Elbo.at(specification, q, rows), begin_fastest(specification, rows, q, 0.1)
    assert ours.is_fused == isinstance(run, CoordinateAscent) == (kind is Traceable)
    monkeypatch.setattr(cache, "_is_ready", False)
    assert_same(ours.sums, Elbo.at(specification, q, rows).sums, 1e-9)


def test_a_gradient_that_is_asked_for_is_left_to_torch():
    specification, rows, q = random_problem(0)
    assert translated(specification, rows, kind_of(specification)) is not None
    mean = q["beta"].mean.clone().requires_grad_()
    Elbo.at(specification, q | {"beta": replace(q["beta"], mean=mean)}, rows).sums["parts"].sum().backward()
    torch.testing.assert_close(mean.grad, Elbo.at(specification, q, rows).sums["beta gradient"])


def test_a_large_minibatch_takes_its_curvature_from_some_rows_and_all_else_from_all(monkeypatch):
    _, _, specification, rows = assemble(fmvi.Mixture(n_classes=3), (both := sample(30_000, n_classes=3))[0])
    q, batch = factors_for_classes(specification, rows, both[1]), rows[:13_001]
    ours = Elbo.at(specification, q, batch, first_order=True).sums
    monkeypatch.setattr(cache, "_is_ready", False)
    theirs = Elbo.at(specification, q, batch, first_order=True).sums
    error = (ours.pop("beta curvature") - (whole := theirs.pop("beta curvature"))).norm() / whole.norm()
    assert 1e-4 < error < 0.06  # 4,000 rows give each entry to about 2%
    assert ours.pop("parts") == pytest.approx(theirs.pop("parts"), abs=1.0)
    assert_same(ours, theirs, 1e-8)
