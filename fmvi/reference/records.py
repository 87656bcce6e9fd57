"""The components of a `Joint` family: the sum of its blocks."""

import numpy as np

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import FACTORS
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components.records import blurred
from fmvi.linalg.dense import double
from fmvi.model.outcomes.base import SLOPES, Outcome
from fmvi.model.outcomes.joint import Joint
from fmvi.model.outcomes.normal import ExactNormal
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.coefficients import Coefficients
from fmvi.reference.components import Components, normal_kl
from fmvi.reference.courses import NormalCourse
from fmvi.reference.record_parts import Answers, Counts, Mixed, RecordPart, laid_out


def part_class(outcome: Outcome) -> type[RecordPart] | None:
    """Return what serves an outcome here, if anything does."""
    if isinstance(outcome, ExactNormal):
        return NormalCourse
    is_plain = not (outcome.options or outcome.random or SLOPES in outcome.sites)
    return {"categorical": Answers, "poisson": Counts, "zimp": Counts}.get(outcome.family) if is_plain else None


class RecordComponents(Components):
    """Given the classes, the blocks are independent."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        super().__init__(specification, rows)
        assert isinstance(family := specification.family, Joint)
        self._priors = family.priors
        self.parts = [kind(own, specification, rows) for own in family.blocks if (kind := part_class(own))]
        self.trees = {part.tree.site: part.tree for part in self.parts if isinstance(part, NormalCourse) and part.tree}
        self._units = {site: unit for part in self.parts for site, unit in part.units.items()}
        self._flat = {site: laid_out(prior) for site, prior in family.priors.items()}
        self._like = {site: Coefficients.at_prior(tree) for site, tree in self.trees.items()}
        self._sizes = [2 * mean.size for mean, _ in self._flat.values()] + [
            len(own.pack()) for own in self._like.values()
        ]

    def update(self, r: np.ndarray, q: np.ndarray | None, bold: bool = False) -> np.ndarray:
        state, r = ({}, blurred(double(r)).numpy()) if q is None else (self._unpack(q), r)
        for part in self.parts:
            own = r[part.point_masses :]
            state |= part.start(own) if q is None else part.update(own, state, bold)
        return self._pack(state)

    def expected_log_density(self, q: np.ndarray) -> np.ndarray:
        state = self._unpack(q)
        return np.sum([part.expected_log_density(state) for part in self.parts], axis=0)

    def kl(self, q: np.ndarray) -> float:
        state = self._unpack(q)
        of_slopes = sum(state[site].kl(tree) for site, tree in self.trees.items())
        return of_slopes + sum(normal_kl(state[site][0], state[site][1], *prior) for site, prior in self._flat.items())

    def to_factors(self, q: np.ndarray) -> Factors:
        state, factors = self._unpack(q), {}
        for site, prior in self._priors.items():
            factors[site] = FACTORS[prior.kind](*(double(moment).reshape(prior.mean.shape) for moment in state[site]))
        for site, tree in self.trees.items():
            factors |= state[site].to_factors(tree)
        return factors

    def from_factors(self, q: Factors) -> np.ndarray:
        slopes = {site: Coefficients.from_factors(q, tree) for site, tree in self.trees.items()}
        return self._pack({site: laid_out(q[site]) for site in self._priors} | slopes)

    def log_density(self, draws: Draws) -> np.ndarray:
        values = self._unconstrained(draws)
        return np.sum([part.log_density(values) for part in self.parts], axis=0)

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        values = self._unconstrained(draws)
        for part in self.parts:
            values |= part.draw(members[:, part.point_masses :], values, rng)
        for site, prior in self._priors.items():
            values[site] = (np.exp(values[site]) if prior.log_power else values[site]).reshape(draws[site].shape)
        return values

    def _unconstrained(self, draws: Draws) -> Draws:
        logs = {site: np.log(draws[site]) if prior.log_power else draws[site] for site, prior in self._priors.items()}
        return draws | {site: own.reshape(len(own), *self._flat[site][0].shape) for site, own in logs.items()}

    def _pack(self, state: Mixed) -> np.ndarray:
        pairs = [
            ((state[site][0] - mean) / self._units[site], np.log(state[site][1]))
            for site, (mean, _) in self._flat.items()
        ]
        return np.concatenate(
            [*(np.ravel(pair) for pair in pairs), *(state[site].pack(self._units[site]) for site in self.trees)]
        )

    def _unpack(self, q: np.ndarray) -> Mixed:
        state: Mixed = {}
        for site, end, size in zip([*self._flat, *self._like], np.cumsum(self._sizes), self._sizes, strict=True):
            if site in self._like:
                state[site] = self._like[site].unpack(q[end - size : end], self._units[site])
            else:
                mean, log_variance = q[end - size : end].reshape(2, *self._flat[site][0].shape)
                state[site] = self._flat[site][0] + self._units[site] * mean, np.exp(log_variance)
        return state
