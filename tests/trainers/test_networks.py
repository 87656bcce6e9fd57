"""A network as a term."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import StopAt, quiet_trainer
from matplotlib.figure import Figure
from second_device import SecondDevice, on_second_device
from test_processes import FORKED
from torch import nn
from variants import variant

import fmvi

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning:lightning"), pytest.mark.usefixtures("loopback")]


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr("fmvi.trainers.networks.PATIENCE", 4)


def bursts(seed, n=500, size=4.0):
    rng = np.random.default_rng(seed)
    is_ill, lag = rng.random(n) < 0.5, np.arange(40) - rng.uniform(8, 32, (n, 1))
    motion = rng.normal(size=(n, 40)) + is_ill[:, None] * size * np.exp(-(lag**2) / 30) * np.sin(lag)
    return fmvi.Data(rng.normal(4 * is_ill), {"age": rng.normal(size=n)}, {"motion": fmvi.Curves(motion)}), is_ill, lag


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Unflatten(1, (1, 40)), nn.Conv1d(1, 4, 11), nn.MaxPool1d(30), nn.Flatten())


def model(module=None, **arguments):
    return fmvi.Mixture(terms={"motion": fmvi.Network(module or network(), lr=0.02)}, **arguments)


DATA, (NEW, IS_ILL, LAG) = bursts(0)[0], bursts(1)


def accuracy(fit):
    return np.mean(fit.predict_proba(NEW).argmax(axis=1) == IS_ILL)


def test_it_finds_a_burst_looks_at_it_and_is_whole(tmp_path):
    given = network()
    fit = model(given).fit(DATA)
    assert fit.converged
    assert accuracy(fit) > 0.93 > 0.8 > accuracy(fmvi.Mixture(terms={"motion": fmvi.Linear()}).fit(DATA))
    torch.testing.assert_close(given.state_dict(), network().state_dict())
    sizes = np.abs(fit.saliency("motion", NEW))[IS_ILL]
    assert sizes[np.abs(LAG[IS_ILL]) < 5].mean() > 3 * sizes[np.abs(LAG[IS_ILL]) > 10].mean()
    assert fmvi.report.plot_saliency(fit, "motion", NEW, Figure().add_subplot()).has_data()
    assert fit.importance().loc["motion", "verdict"] == "untested"
    assert fit.importance()["p_value"].isna().to_dict() == {"motion": True, "age": False}

    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit", modules={"motion": network()})
    np.testing.assert_array_equal(loaded.log_likelihood(NEW), fit.log_likelihood(NEW))
    for modules, message in (({}, "modules={'motion'"), ({"motion": nn.Linear(2, 2)}, "does not fit")):
        with pytest.raises(fmvi.InputError, match=message):
            fmvi.load(tmp_path / "fit", modules=modules)
    inputs = {"motion": torch.tensor(NEW.curves["motion"].values), "age": torch.tensor(NEW.scalars["age"])}
    exported = torch.export.export(loaded.to_module(), (inputs,)).module()
    np.testing.assert_allclose(exported(inputs).detach(), fit.predict_proba(NEW), atol=0.02)
    fmvi.report.write_report(fmvi.report.Analysis(fit, DATA, NEW), tmp_path / "report.html")
    assert "Where the networks look" in (tmp_path / "report.html").read_text()


def test_it_moves_a_mean():
    data = fmvi.Data(DATA.y, curves=DATA.curves)
    fit = model(n_classes=1, regress=["motion"]).fit(data, validation=bursts(2)[0])
    assert np.corrcoef(fit.predict_mean(NEW), NEW.y)[0, 1] > 0.7


def test_a_frozen_network_is_used_as_it_is_and_can_be_tested():
    fit = model(network().requires_grad_(False)).fit(DATA)
    torch.testing.assert_close(fit.networks["motion"].state_dict(), network().state_dict())
    assert fit.importance().at["motion", "verdict"] == "active"


def test_a_network_of_noise_claims_nothing_on_new_subjects():
    fit = model().fit(bursts(0, size=0)[0])
    assert np.abs(fit.predict_proba(bursts(1, size=0)[0]) - 0.5).mean() < 0.1


@pytest.mark.parametrize("options", [{}, FORKED], ids=["one process", "two"])
def test_it_trains_from_a_stream(options, tmp_path):
    stream = fmvi.Stream([DATA[:200], DATA[200:]], 500)
    assert accuracy(model().fit(stream, cache_dir=tmp_path, **options)) > 0.93


def test_a_checkpoint_of_either_stage_goes_on_to_the_same_fit(tmp_path):
    path, unbroken = tmp_path / "run", model().fit(DATA, "svi")
    with pytest.raises(KeyboardInterrupt):
        model().fit(DATA, checkpoint=path, callbacks=[StopAt(37)])
    assert accuracy(fmvi.load(path, modules={"motion": network()})) > 0.8
    for _ in range(2):
        pd.testing.assert_frame_equal(model().fit(DATA, checkpoint=path).summary(), unbroken.summary())


def test_it_trains_under_your_own_trainer_and_a_limit_is_reported():
    problem = model().prepare(DATA)
    quiet_trainer(max_epochs=4).fit(module := problem.lightning_module())
    with pytest.warns(fmvi.FitWarning, match="still improving"):
        fit = problem.to_fit(module)
    assert not fit.converged
    assert accuracy(fit) > 0.8


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_it_trains_on_a_second_device(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (1e9, 1e9))
    monkeypatch.setattr(torch.optim, "Adam", lambda groups: torch.optim.SGD(groups))  # Adam asks the real CUDA
    with SecondDevice() as played:
        there = model().fit(DATA, max_steps=20, **on_second_device())
    assert played.n_operations > 500
    pd.testing.assert_frame_equal(there.summary(), model().fit(DATA, max_steps=20).summary(), rtol=1e-4)


@pytest.mark.parametrize(
    ("module", "message"),
    [(nn.Linear(7, 2), "but it raised"), (nn.Flatten(0), "Change its last layer"), (len, "torch.nn.Module")],
)
def test_a_module_that_cannot_serve_is_named(module, message):
    with pytest.raises(fmvi.InputError, match=message):
        model(module).fit(DATA)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("name", ["zimp regression", "weighted zinb", "probit stick", "censored", "elicited"])
def test_a_network_a_warm_start_and_a_module_work_with_other_options(name, tmp_path):
    plain, data, _ = variant(name, 120)
    module = nn.Sequential(nn.Linear(24, 2), nn.Tanh())
    with_network = plain.with_terms({"x": fmvi.Network(module)})
    fit = with_network.fit(data, init=with_network.fit(data, max_epochs=3), max_epochs=3)
    fit.save(tmp_path / "fit")
    inputs = {key: torch.tensor(values) for key, values in (data.scalars | {"x": data.curves["x"].values}).items()}
    p = fmvi.load(tmp_path / "fit", modules={"x": module}).to_module()(inputs).detach()
    np.testing.assert_allclose(p, fit.predict_proba(data), atol=0.03)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
def test_frozen_layers_keep_their_statistics(data):
    torch.manual_seed(0)
    frozen = torch.nn.Sequential(torch.nn.Linear(30, 6), torch.nn.BatchNorm1d(6)).requires_grad_(False)
    network = torch.nn.Sequential(frozen, torch.nn.BatchNorm1d(6), torch.nn.Linear(6, 2))
    trained = fmvi.Mixture(terms={"x": fmvi.Network(network)}).fit(data, max_epochs=8).networks["x"]
    torch.testing.assert_close(trained[0].state_dict(), frozen.state_dict())
    assert trained[1].num_batches_tracked > 0


def test_a_network_that_two_curves_share_learns_one_set_of_weights_from_both(tmp_path):
    """Only the second curve has a burst, so the first alone would leave the weights as they were."""
    noise = bursts(3, size=0)[0].curves
    data, new = (
        fmvi.Data(own.y, curves={"idle": noise["motion"], "motion": own.curves["motion"]}) for own in (DATA, NEW)
    )
    shared = network()
    mixture = fmvi.Mixture(terms={name: fmvi.Network(shared, lr=0.02) for name in data.curves})
    fit = mixture.fit(data)
    assert len(set(fit.networks.values())) == 1
    assert np.mean(fit.predict_proba(new).argmax(axis=1) == IS_ILL) > 0.9
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit", modules=dict.fromkeys(data.curves, shared))
    with pytest.warns(fmvi.FitWarning):
        again = mixture.fit(data, init=loaded, max_epochs=3)
    assert len(set(again.networks.values())) == 1
    assert np.mean(again.predict_proba(new).argmax(axis=1) == IS_ILL) > 0.9


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@pytest.mark.parametrize("changes", [True, False])
def test_a_network_moves_the_means_of_visits(changes, tmp_path):
    """A burst raises the score by 4. The curve is new at each visit, or else the subject's own and the gate's too."""
    person = np.arange(250).repeat(2)
    data, has_burst, _ = bursts(0)
    rows = np.arange(500) if changes else person
    rng = np.random.default_rng(0)
    y = rng.normal(4 * has_burst[rows] + rng.normal(0, 0.5, 250)[person], 0.5)
    visits = fmvi.Data(y, curves={"motion": data.curves["motion"][rows]}, subjects=person)
    fit = model(n_classes=1, regress=["motion"], random=["intercept"]).fit(visits)
    fit.save(tmp_path / "fit")
    loaded = fmvi.load(tmp_path / "fit", modules={"motion": network()})
    assert np.mean((loaded.predict_mean(fmvi.Data(curves=NEW.curves)) > 2) == IS_ILL) > 0.9
