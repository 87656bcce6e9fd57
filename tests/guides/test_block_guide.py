"""The guide with a block for each curve."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from fmvi.guides.gaussian_factor import GaussianFactor
from helpers import evaluate, pyro_elbo, sample
from torch.utils._python_dispatch import TorchDispatchMode

import fmvi
from fmvi.inference.covariance.information import Information
from fmvi.inference.covariance.scale_response import ScaleResponse
from fmvi.inference.objective.elbo import Elbo
from fmvi.model.sites import spans

ELICITED = {
    "parameter_priors": {"age": (0.05, 0.02)},
    "probability_priors": [fmvi.ProbabilityPrior({"age": 60}, [0.2, 0.3, 0.5], 10)],
}


def twins(n, family="normal"):
    """Subjects with a second curve that is much like the first, which a guide in blocks cannot see."""
    data, _ = sample(n, family)
    x, other = data.curves["x"], sample(n, seed=5)[0].curves["x"]
    return fmvi.Data(data.y, data.scalars, {"x": x, "twin": fmvi.Curves(x.values + 0.4 * other.values, x.grid)})


def model(family="normal", **options):
    return fmvi.Mixture(family, terms={"x": fmvi.Linear(5), "twin": fmvi.Linear(6)}, **options)


def as_full(q):
    roots = [
        torch.block_diag(*(root for part in q["beta"].parts for root in part.root[cls]))
        for cls in range(len(q["beta"].mean))
    ]
    return q | {"beta": GaussianFactor(q["beta"].mean, torch.stack(roots))}


def test_the_elbo_is_pyros_and_the_full_guides_at_the_same_covariance():
    data, mixture = twins(80, "zimp"), model("zimp", **ELICITED)
    problem, full = mixture.prepare(data, guide="blocks"), mixture.prepare(data)
    guide = problem.guide()
    guide.set_factors(evaluate(guide, problem.rows).natural_step(0.7))
    ours = evaluate(guide, problem.rows)
    assert ours.value == pytest.approx(Elbo.at(full.model().specification, as_full(ours.q), full.rows).value)
    mean, error = pyro_elbo(problem.model(), guide, problem.rows, 8)
    assert ours.value == pytest.approx(mean, abs=5 * error)


def test_products_and_blocks_of_the_information_are_the_dense_hessians():
    fit = model("zimp", **ELICITED).fit(twins(300, "zimp"), guide="blocks")
    specification, rows, q = (
        fit.estimate.training.problem.specification,
        fit.estimate.training.problem.rows,
        fit.estimate.posterior.q,
    )
    full = specification.with_predictors(replace(specification.gate, in_blocks=False))
    dense, size = Information(full, as_full(q), rows).matrix(), spans(q)["shrinkage"].start
    expected = dense[:size, :size] - dense[:size, size:] @ torch.linalg.solve(dense[size:, size:], dense[size:, :size])
    information = Information(specification, q, rows)
    scales, identity = ScaleResponse(information), torch.eye(size).double()
    torch.testing.assert_close(information.times(identity) - scales.times(identity), expected)
    for places, run in information.diagonal_blocks:
        torch.testing.assert_close(run - scales.diagonal_blocks(places), expected[places[..., None], places[:, None]])


@pytest.mark.parametrize(("family", "options"), [("normal", {}), ("zimp", {"batch_size": 250})])
def test_intervals_are_the_full_guides_where_the_blocks_own_are_far_too_narrow(family, options):
    data, mixture = twins(2000, family), model(family, prior=fmvi.NormalPrior(1))
    full, blocks = mixture.fit(data, "svi"), mixture.fit(data, guide="blocks", **options)
    assert (blocks.summary()["mean"] - full.summary()["mean"]).abs().div(full.summary()["sd"]).max() < 0.25
    np.testing.assert_allclose(blocks.summary()["sd"], full.summary()["sd"], rtol=0.15)
    np.testing.assert_allclose(blocks.predict_proba(data), full.predict_proba(data), atol=0.01)

    def width(fit):
        band = fit.weight_function("x")
        return (band["upper"] - band["lower"]).mean()

    assert width(blocks) == pytest.approx(width(full), rel=0.08)
    assert width(blocks.mean_field()) < 0.7 * width(full)


def test_every_result_works_and_survives_saving(tmp_path):
    data = twins(400, "zimp")
    whole = model("zimp").fit(data, guide="blocks")
    for fit in (whole, whole.mean_field()):
        fit.save(tmp_path / "fit")
        loaded = fmvi.load(tmp_path / "fit")
        for table in (
            fmvi.Fit.summary,
            fmvi.Fit.importance,
            lambda f: f.regions("x"),
            lambda f: f.marginal_effects(data[:20]),
        ):
            pd.testing.assert_frame_equal(table(loaded), table(fit))
        np.testing.assert_array_equal(loaded.log_likelihood(data), fit.log_likelihood(data))
        draws = fit.to_arviz(data[:5], draws=4000).posterior
        np.testing.assert_allclose(draws["rate"].std(("chain", "draw")), fit.summary()["sd"].iloc[:2], rtol=0.05)
        np.testing.assert_allclose(
            draws["age"].std(("chain", "draw")), fit.summary().loc[["age[1]", "age[2]"], "sd"], rtol=0.2
        )


def test_many_curves_get_blocks_unasked_and_no_square_matrix(monkeypatch):
    class Largest(TorchDispatchMode):
        side = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.ndim > 1 and result.shape[-1] == result.shape[-2]:
                self.side = max(self.side, result.shape[-1])
            return result

    truth = fmvi.simulate.many_curves(2000, 70, n_active=3)
    with Largest() as largest:
        fit = fmvi.Mixture().fit(truth.data)
        in_fitting, table = largest.side, fit.importance()
    assert fit.settings["guide"] == "blocks"
    assert in_fitting < 200
    assert (
        largest.side < 400 < fit.estimate.encoder.design.width / 2
    )  # the score tests take a panel of curves at a time
    assert set(table.index[table["verdict"] == "active"]) == {
        name for name, w in truth.weight_functions.items() if w.any()
    }


def test_a_model_too_large_for_memory_is_refused_with_its_size_and_a_remedy(monkeypatch):
    monkeypatch.setattr("fmvi._utils.memory.available_bytes", lambda: 10**8)
    wide = fmvi.simulate.many_curves(20, 100).data
    with pytest.raises(fmvi.InputError, match=r"1,601 columns would take 0.8 GB.*0.1 GB is free.*guide='blocks'"):
        fmvi.Mixture().fit(wide, guide="mean_field")
    long = fmvi.Data(np.arange(2e6), curves={"x": wide.curves["c001"].shared_by(np.arange(2 * 10**6) % 20)})
    with pytest.raises(fmvi.InputError, match="2,000,000 subjects and 17 columns would take 0.1 GB.*cache_dir"):
        fmvi.Mixture().fit(long)


def test_the_block_guide_is_a_guide_whose_parameters_grow_with_the_curves_and_not_their_square():
    data = twins(80)
    full, blocks = model().prepare(data), model().prepare(data, guide="blocks")
    for guide in (blocks.guide(), fmvi.guides.BlockGuide(full.model())):
        assert isinstance(guide, fmvi.guides.BlockGuide)
        assert guide.beta_spread.numel() == 4**2 + 5**2 + 6**2
    with pytest.raises(fmvi.InputError, match="a start in blocks"):
        fmvi.guides.BlockGuide(full.model(), full.guide().factors())
