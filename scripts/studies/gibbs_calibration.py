"""Simulation-based calibration of the Gibbs sampler (Talts and others, 2018).

Each set draws its parameters and its y from the Pyro model, and is sampled by one chain from an unrelated draw of the
prior. If the sampler is exact and has mixed, the rank of each true value among the chain's draws is uniform.
"""

import argparse
from typing import Any

import numpy as np
import torch
from fmvi.guides.factors import Factors, GammaFactor, InverseGammaFactor, NormalFactor
from fmvi.trainers.autograd import isolated_pyro
from pyro.infer import Predictive
from scipy import stats

import fmvi
from fmvi.linalg.dense import double
from fmvi.model.assembly import assemble
from fmvi.model.program import MixtureModel
from fmvi.reference.adapter import read_model
from fmvi.reference.sampler import Sampler

N_SUBJECTS, N_RANKS, THINNING, WARMUP = 30, 10, 40, 300
# The default priors of the components depend on y, which calibration does not allow.
PRIORS: dict[str, Factors] = {
    "normal": {
        "mu": NormalFactor(double([0, 0]), double([9, 9])),
        "variance": InverseGammaFactor(double(3), double(2)),
    },
    "zimp": {"rate": GammaFactor(double([2, 2]), double([0.4, 0.4]))},
}


def ranks(family: str, link: str, n_sets: int) -> np.ndarray:
    """Return the rank of each true value, (sets, parameters)."""
    rng, subjects = np.random.default_rng(0), fmvi.simulate.study2(N_SUBJECTS).data
    name = next(iter(subjects.curves))
    data = fmvi.Data(np.arange(N_SUBJECTS), {"age": rng.normal(size=N_SUBJECTS)}, {name: subjects.curves[name]})
    _, _, specification, rows = assemble(fmvi.Mixture(family, link=link, terms={name: fmvi.Linear(4)}), data)
    specification.family.priors = PRIORS[family]
    with isolated_pyro(0):
        joint = Predictive(MixtureModel(specification, ordered=True), num_samples=2 * n_sets, parallel=True)
        drawn = {site: value.squeeze(1).numpy() for site, value in joint(rows.without_y()).items() if site != "class"}
    y = torch.from_numpy(drawn.pop("y")[:n_sets]).double()
    # Each chain has one set's responses.
    models = [read_model(specification, rows.replace(y=own)) for own in y]
    parts = ["y"] if family == "normal" else ["events", "constant"]
    stacked: Any = {part: np.stack([getattr(model.responses[0], part) for model in models]) for part in parts}
    model = models[0]._replace(responses=[models[0].responses[0]._replace(**stacked)])
    sampler = Sampler(model, {site: value[n_sets:] for site, value in drawn.items()}, rng)
    below = {site: np.zeros(value[:n_sets].shape, dtype=int) for site, value in drawn.items()}
    for kept in range(N_RANKS - 1):
        for site, values in sampler.run(THINNING if kept else WARMUP).draws.items():
            below[site] += values[:, -1] < drawn[site][:n_sets]
    return np.column_stack([value.reshape(n_sets, -1) for value in below.values()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=500)
    n_sets = parser.parse_args().sets
    for family in PRIORS:
        for link in ("logit", "probit"):
            counts = np.array([np.bincount(column, minlength=N_RANKS) for column in ranks(family, link, n_sets).T])
            p = stats.chisquare(counts, axis=1).pvalue
            print(
                f"{family}, {link}: {len(p)} parameters, {(p < 0.05).sum()} with p below 0.05, least p {p.min():.2g} "
                f"({min(len(p) * p.min(), 1):.2g} after Bonferroni)",
                flush=True,
            )


if __name__ == "__main__":
    main()
