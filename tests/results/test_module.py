"""A fit as a torch module, and as the start of another."""

import numpy as np
import pytest
import torch
from helpers import sample
from second_device import DEVICE, SecondDevice

import fmvi

MODELS = {
    "plain": {},
    "probit": {"link": "probit", "n_classes": 3, "missing": "mean"},
    "smooth": {"terms": {"x": fmvi.Surface(5), "age": fmvi.Smooth(5), "site": fmvi.RandomEffect()}},
    "by": {"terms": {"x": fmvi.Linear(5, by="site", standardise=True)}},
    "own span": {"terms": {"x": fmvi.Linear(5, span="own")}},
    "one class": {"n_classes": 1, "regress": ["age"]},
}


def gappy(n_classes):
    data, rng = sample(400, n_classes=max(n_classes, 2))[0], np.random.default_rng(0)
    x, age = data.curves["x"].values + rng.normal(0, 0.1, (400, 30)), data.scalars["age"].copy()
    x[rng.random(x.shape) < 0.1], x[::7, 22:], age[::9] = np.nan, np.nan, np.nan
    image = fmvi.Curves(rng.normal(size=(400, 4, 5)))
    return fmvi.Data(
        data.y, {"age": age, "site": data.scalars["site"]}, {"x": fmvi.Curves(x, data.curves["x"].grid), "image": image}
    )


def tensors(data, module):
    inputs = {name: torch.tensor(curves.values, dtype=torch.float32) for name, curves in data.curves.items()}
    codes = [module.levels["site"].index(site) if site == site else -1 for site in data.scalars["site"]]
    return inputs | {"age": torch.tensor(data.scalars["age"], dtype=torch.float32), "site": torch.tensor(codes)}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_it_gives_the_fits_probabilities_and_their_gradients_and_is_exported(name):
    model = fmvi.Mixture(**MODELS[name])
    fit = model.fit(data := gappy(model.n_classes))
    module = fit.to_module()
    new = fmvi.Data(
        None, {"age": data.scalars["age"][:40], "site": [None, *data.scalars["site"][1:40]]}, data[:40].curves
    )
    inputs = tensors(new, module)
    p = module(inputs)
    assert p.dtype == torch.float32
    np.testing.assert_allclose(p, fit.predict_proba(new), atol=0.02)
    batch = {name: {0: torch.export.Dim("batch")} for name in inputs}
    exported = torch.export.export(module, (inputs,), dynamic_shapes=(batch,)).module()
    torch.testing.assert_close(exported({name: own[:7] for name, own in inputs.items()}), p[:7])
    if model.n_classes > 1:
        few = {name: own[1:3].double() for name, own in inputs.items()}
        (gradient,) = torch.autograd.grad(module(few | {"x": few["x"].requires_grad_()})[:, 1].sum(), few["x"])
        step = 1e-6 * torch.linspace(-1, 2, 30).double() ** 2
        change = module(few | {"x": few["x"] + step}) - module(few)
        assert float((gradient * step).sum()) == pytest.approx(float(change[:, 1].sum().detach()), rel=1e-3)


def test_it_moves_and_names_what_it_lacks(data, fit):
    module = fit.to_module()
    inputs = tensors(data, module)
    expected = module(inputs)
    torch.testing.assert_close(fit.to_module().float()(inputs), expected, atol=1e-4, rtol=0)
    with SecondDevice():
        torch.testing.assert_close(module.to(DEVICE)({k: v.to(DEVICE) for k, v in inputs.items()}).cpu(), expected)
    with pytest.raises(fmvi.InputError, match="needs the covariate 'site'"):
        module({"age": inputs["age"]})
    with pytest.raises(fmvi.InputError, match="training grid"):
        fit.to_module()(inputs | {"x": inputs["x"][:, 1:]})


@pytest.mark.parametrize(
    ("arguments", "options"),
    [({}, {"method": "cavi"}), ({"regress": ["age"]}, {"method": "svi"}), ({"family": "zimp"}, {"guide": "blocks"})],
)
def test_a_warm_start_from_fewer_subjects_reaches_the_cold_fit(arguments, options, tmp_path, monkeypatch):
    data, model = sample(900, arguments.get("family", "normal"))[0], fmvi.Mixture(**arguments)
    cold = model.fit(data, **options)
    model.fit(data[:700], **options).save(tmp_path / "earlier")
    monkeypatch.setattr("fmvi.inference.warm_start.find_start", None)
    warm = model.fit(data, **options, init=fmvi.load(tmp_path / "earlier"))
    assert warm.elbo == pytest.approx(cold.elbo, abs=0.01)
    assert warm.history["elbo"].iloc[0] > cold.elbo - 5


def test_it_takes_other_covariates_and_engines_but_not_other_classes(data, fit):
    sampled = fmvi.Mixture(gate=["site", "age"]).fit(data, "gibbs", init=fit)
    assert fmvi.Mixture().fit(data, init=sampled).elbo == pytest.approx(fit.elbo, abs=0.01)
    with pytest.raises(fmvi.InputError, match="same family, classes"):
        fmvi.Mixture(n_classes=3).fit(data, init=fit)
    with pytest.raises(fmvi.InputError, match="must be a Fit"):
        fmvi.Mixture().fit(data, init="fit.fmvi")
