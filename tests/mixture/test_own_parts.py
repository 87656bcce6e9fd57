"""A user's own family, link, basis, prior and term."""

from contextlib import ExitStack
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import fmvi
from fmvi import extend


class Logistic(extend.GeneralFamily):
    name, ordered_site, spread_site = "logistic", "mode", "scale"
    parameters = {"mode": extend.Parameter("mode"), "scale": extend.Parameter("scale")}

    def log_component(self, y, u, s):
        return -s - 2 * torch.logaddexp((y - u) / s.exp() / 2, (u - y) / s.exp() / 2)

    def component(self, u, s):
        return dist.Logistic(u, s.exp())


class Sequential(extend.StickBreaking):
    name = "sequential"

    def log_tails(self, eta):
        return torch.nn.functional.logsigmoid(eta), torch.nn.functional.logsigmoid(-eta)

    def quantile(self, p):
        return p.logit()


class Cosines(extend.Basis):
    name = "cosine"

    def __call__(self, u):
        return np.cos(np.pi * np.outer(u, np.arange(self.size)))


class Ridge(extend.Prior):
    name = "ridge"

    def cover_terms(self, design, tree):
        tree.cover(slice(1, None), node=tree.add_node(shape=1.0, rate=1.0))


@dataclass
class Square(extend.Term):
    name: str
    kind, width = "square", 1

    def reader(self, data):
        return lambda rows, out: np.copyto(out, data.scalars[self.name][rows, None] ** 2)


class Squared(extend.Recipe):
    def learn(self, name, data, diagonal_penalty):
        return Square(name)


@pytest.fixture(autouse=True)
def _tables_restored():
    with ExitStack() as restore:
        for table in extend._TABLES.values():
            restore.enter_context(patch.dict(table))
        yield


def test_all_of_them_fit_together_and_a_saved_fit_names_the_one_that_is_not_registered(data, tmp_path):
    for part in (Logistic, Sequential, Cosines, Ridge, Square):
        extend.register(part)
    model = fmvi.Mixture("logistic", 2, "sequential", "ridge", {"x": fmvi.Linear(6, basis="cosine"), "age": Squared()})
    (fit := model.fit(data)).save(tmp_path / "fit")
    np.testing.assert_allclose(fit.summary()["mean"].iloc[:2], [0, 4], atol=0.3)
    np.testing.assert_array_equal(fmvi.load(tmp_path / "fit").log_likelihood(data), fit.log_likelihood(data))
    for base, name in {
        extend.GeneralFamily: "logistic",
        extend.Link: "sequential",
        extend.Basis: "cosine",
        extend.Term: "square",
    }.items():
        with patch.dict(extend._TABLES[base]):
            del extend._TABLES[base][name]
            with pytest.raises(fmvi.InputError, match=f"^The saved fit needs the .*'{name}', which is not registered"):
                fmvi.load(tmp_path / "fit")


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (int, "subclass of"),
        (type("Mine", (Cosines,), {"name": "bspline"}), "name of its own"),
        (type("Mine", (extend.Basis,), {"name": "mine"}), "lacks __call__"),
    ],
)
def test_what_cannot_serve_is_not_registered(part, message):
    with pytest.raises(fmvi.InputError, match=message):
        extend.register(part)
