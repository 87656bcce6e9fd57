"""The components of a `Joint` family: the sum of its blocks."""

import numpy as np

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import FACTORS
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components.records import blurred
from fmvi.kernels import coefficients
from fmvi.kernels.fused import Form, Gaussians, Sample, Sums, row_sums
from fmvi.linalg.dense import double
from fmvi.model.outcomes.base import SLOPES, Outcome
from fmvi.model.outcomes.joint import Joint
from fmvi.model.outcomes.normal import ExactNormal
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.components import Components
from fmvi.reference.courses import NormalCourse
from fmvi.reference.record_parts import Answers, Counts, Mixed, RecordPart, laid_out


def part_class(outcome: Outcome) -> type[RecordPart] | None:
    """Return what serves an outcome here, if anything does."""
    if isinstance(outcome, ExactNormal):
        return NormalCourse
    is_plain = not (outcome.options or outcome.random or SLOPES in outcome.sites)
    return {"categorical": Answers, "poisson": Counts, "zimp": Counts}.get(outcome.family) if is_plain else None


class RecordComponents(Components):
    """Given the classes, the blocks are independent. It serves both CAVI and Gibbs."""

    first_sweeps = 0

    def __init__(self, specification: Specification, rows: Rows) -> None:
        super().__init__(specification, rows)
        family = specification.family
        assert isinstance(family, Joint)
        self._priors = family.priors
        self.parts = [kind(own, specification, rows) for own in family.blocks if (kind := part_class(own))]
        self.slopes = {
            part.tree.site: part.tree.sites for part in self.parts if isinstance(part, NormalCourse) and part.tree
        }
        self._units = {site: float(unit) for part in self.parts for site, unit in part.units.items()}
        self._flat = {site: laid_out(prior) for site, prior in family.priors.items()}
        self._sizes = [2 * mean.size for mean, _ in self._flat.values()]
        self._sizes += [coefficients.packed_size(own.prior) for own in self.slopes.values()]

    @property
    def components(self) -> "RecordComponents":
        """What `kernels.ascent` calls, from Python."""
        return self

    def first_guess(self, r: np.ndarray, rows: Rows) -> np.ndarray:
        """Return packed factors that fit weighted responsibilities roughly."""
        r = blurred(double(r)).numpy()
        return self.pack({site: own for part in self.parts for site, own in part.start(r[part.point_masses :]).items()})

    def improved(self, q: Mixed, sums: Sums, step: float, is_bold: bool) -> Mixed:
        """Return q after each factor in turn has moved to its best, or if bold perhaps past it."""
        for part in self.parts:
            q = q | part.update(sums.r[part.point_masses :], q, bool(is_bold))
        return q

    def row_sums(self, q: Mixed, sample: Sample, form: Form, gate: Gaussians) -> Sums:
        """Take the gate's pass over the rows."""
        try:
            log_density = np.sum([part.expected_log_density(q) for part in self.parts], axis=0)
        except np.linalg.LinAlgError:
            log_density = np.full((form.n_classes, len(self.y)), np.nan)
        none = Gaussians(np.zeros((0, 0)), np.zeros((0, 0, 0)))
        return row_sums(sample._replace(columns=log_density.T.copy()), form, gate, np.zeros((4, 0)), none)

    def kl(self, q: Mixed) -> float:
        """Return the KL divergence from the prior."""
        total = sum(coefficients.kl(own.prior, q[site]) for site, own in self.slopes.items())
        for site, (prior_mean, prior_variance) in self._flat.items():
            mean, variance = q[site]
            total += (
                np.sum((variance + (mean - prior_mean) ** 2) / prior_variance - 1 - np.log(variance / prior_variance))
                / 2
            )
        return total

    def to_factors(self, q: Mixed) -> Factors:
        """Return q as `Fit` holds it."""
        factors = {}
        for site, prior in self._priors.items():
            factors[site] = FACTORS[prior.kind](*(double(moment).reshape(prior.mean.shape) for moment in q[site]))
        for site, own in self.slopes.items():
            factors |= own.to_factors(q[site])
        return factors

    def from_factors(self, q: Factors) -> np.ndarray:
        """Return factors packed."""
        slopes = {site: own.from_factors(q) for site, own in self.slopes.items()}
        return self.pack({site: laid_out(q[site]) for site in self._priors} | slopes)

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

    def pack(self, state: Mixed) -> np.ndarray:
        """Return an unconstrained vector with no units."""
        pairs = [
            ((state[site][0] - mean) / self._units[site], np.log(state[site][1]))
            for site, (mean, _) in self._flat.items()
        ]
        return np.concatenate(
            [
                *(np.ravel(pair) for pair in pairs),
                *(coefficients.pack(state[site], self._units[site]) for site in self.slopes),
            ]
        )

    def unpack(self, q: np.ndarray) -> Mixed:
        """Invert `pack`."""
        state: Mixed = {}
        for site, end, size in zip([*self._flat, *self.slopes], np.cumsum(self._sizes), self._sizes, strict=True):
            if site in self.slopes:
                state[site] = coefficients.unpack(self.slopes[site].prior, q[end - size : end], self._units[site])
            else:
                mean, log_variance = q[end - size : end].reshape(2, *self._flat[site][0].shape)
                state[site] = self._flat[site][0] + self._units[site] * mean, np.exp(log_variance)
        return state
