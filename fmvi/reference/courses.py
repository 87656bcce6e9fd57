"""A normal outcome of a record, with any regression and subject effects, from each subject's sums of products.

φ is log σ, and then the entries of the effects' root C. Given φ, the rest is generalised least squares.
The subjects are the last axis of each stack of small matrices, so that NumPy's inner loops are long.
"""

from typing import NamedTuple

import numpy as np

from fmvi.design.rows import Rows
from fmvi.model.outcomes.base import LOCATION, ROOT, SLOPES, SPREAD, Outcome
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.components import draw_normals
from fmvi.reference.least_squares import NormalEquations
from fmvi.reference.record_parts import Mixed, Normals, RecordPart, improved
from fmvi.reference.tree import Tree

FIRST_SWEEPS = 3
FIRST_SDS = (0.6, 0.4, 0.15)  # units: of the noise, a subject's first effect, and its others
WALK = 2.5  # a random walk's step, in rough posterior sds. Each is scattered by a factor of e.


class Covariances(NamedTuple):
    """Σ⁻¹ = τ (I − W M W') for each subject, at some values of φ, (…, K or 1, d).

    Attributes:
        log_sd, precision: log σ and τ, (…, K or 1, 1).
        root: C / σ, (…, K or 1, q, q).
        solved, middle: (C / σ) P⁻¹ and M, (…, K or 1, q, q, n), for P = I + C'W'WC / σ².
    """

    log_sd: np.ndarray
    precision: np.ndarray
    root: np.ndarray
    solved: np.ndarray
    middle: np.ndarray
    log_determinant: np.ndarray


class NormalCourse(RecordPart):
    """Its columns X are the intercept, the slopes', and last y less the intercepts' first prior mean."""

    def __init__(self, outcome: Outcome, specification: Specification, rows: Rows) -> None:
        super().__init__(outcome, specification, rows)
        visits, self.unit, self.size = outcome.visits(rows), outcome.unit, len(outcome.random)
        self.location, self.slopes = self.sites[LOCATION], self.sites.get(SLOPES)
        self.units |= {site: self.unit for use, site in self.sites.items() if use != SPREAD}
        self.centre, self.tau2 = (moment[:, 0] for moment in self.priors[self.location])
        self.tree = next((Tree(each) for each in specification.predictors.values() if each.site == self.slopes), None)
        seen, y = visits.is_seen.numpy()[..., None], visits.rows.response.numpy()[..., None] - self.centre[0]
        z, w = (y[..., :0] if part is None else part.numpy() for part in (visits.z, visits.w))
        x, w = np.concatenate([np.ones_like(y), z, y], axis=-1) * seen, w * seen
        self.counts, self.xx = seen.sum((1, 2)), x.mT @ x
        self.wx, self.ww = (np.moveaxis(w.mT @ other, 0, -1).copy() for other in (x, w))
        self._triangle = np.tril_indices(self.size)
        self._last: tuple[bytes, Covariances] | None = None
        # A site that the classes share is spread over them as φ, if the other is their own.
        self.of_phi = [self.sites[use] for use in (SPREAD, ROOT) if use in self.sites]
        self.n_rows = max(len(self.priors[site][0]) for site in self.of_phi)

    def start(self, r: np.ndarray) -> Mixed:
        sds = np.diag([FIRST_SDS[1], *[FIRST_SDS[2]] * self.size][: self.size])[self._triangle]
        firsts, q = [np.log(FIRST_SDS[0] * self.unit), self.unit * sds], Mixed(self.priors)
        for site, first in zip(self.of_phi, firsts, strict=False):
            zeros = 0 * self.priors[site][0]
            q[site] = zeros + first, zeros + self.units[site] ** 2 / (r.sum() + 10)
        q |= {} if self.tree is None else {self.tree.site: self.tree.sites.at_prior}
        for _ in range(FIRST_SWEEPS):
            q = self.update(r, q, bold=False)
        return q

    def update(self, r: np.ndarray, q: Mixed, bold: bool) -> Mixed:
        weights, moved = self._weights(self._phi(q)), dict(q)
        equations = self._equations(r, *weights)
        if self.tree is None:
            mean, variance = equations.intercepts()
        else:
            mean, variance, moved[self.tree.site] = equations.best(self.tree, q[self.tree.site], bold)
        moved[self.location] = mean[:, None], variance[:, None]
        sums = self._residual_sums(self._second_moments(moved))

        def objective(mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            value, *by_entry = self._expected(self._phi(self._unflattened(mean, variance)), *sums, r)
            return value, *(self._pooled(each) for each in by_entry)  # type: ignore[return-value]

        return moved | self._unflattened(*improved(objective, self._flattened(q), self._flattened(self.priors)))

    def expected_log_density(self, q: Mixed) -> np.ndarray:
        (mean, variance), (squares, products) = self._phi(q), self._residual_sums(self._second_moments(q))
        if not self.size:
            return -self.counts * (mean + np.log(2 * np.pi) / 2) - squares * np.exp(2 * (variance - mean)) / 2
        return self._log_density(self._at_sigma_points(mean, variance), squares, products).mean(0)

    def log_density(self, draws: Draws) -> np.ndarray:
        return self._log_density(self._covariances(self._drawn_phi(draws)), *self._drawn_sums(draws))

    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        own, mu = self._covariances(self._drawn_phi(draws)), draws[self.location][..., 0]
        equations, new = (
            self._equations(members, own.precision, own.precision[..., None, None] * own.middle),
            dict(draws),
        )
        if self.tree is None:
            mean, variance = equations.intercepts()
            mu = draw_normals(mean, np.sqrt(variance), mu if self.is_ordered else None, rng)
        else:
            mu, slopes, nodes = equations.draw(self.tree, mu, draws[self.tree.scale_site], self.is_ordered, rng)
            new |= {self.tree.site: slopes, self.tree.scale_site: self.tree.draw(slopes, nodes, rng)}
        new[self.location] = mu[..., None]
        sums = self._drawn_sums(new)
        fits = np.vecdot(members, self._log_density(own, *sums))
        for site in self.of_phi:
            (centre, variance), is_shared = self.priors[site], len(self.priors[site][0]) == 1
            sizes = members @ self.counts * 2 if site == self.of_phi[0] else members.sum(-1) * 4
            step = WALK * self.units[site] / np.sqrt((sizes.sum(1, keepdims=True) if is_shared else sizes) + 1)
            for entry in range(centre.shape[1]):
                old, proposed = new[site], new[site].copy()
                proposed[..., entry] += step * rng.lognormal(size=step.shape) * rng.normal(size=step.shape)
                others = np.vecdot(
                    members, self._log_density(self._covariances(self._drawn_phi(new | {site: proposed})), *sums)
                )
                gain = (others - fits).sum(1, keepdims=True) if is_shared else others - fits
                gain = gain + (((old - centre) ** 2 - (proposed - centre) ** 2) / (2 * variance)).sum(-1)
                is_accepted = rng.exponential(size=gain.shape) > -gain
                new[site], fits = np.where(is_accepted[..., None], proposed, old), np.where(is_accepted, others, fits)
        if self.size:  # a column's sign makes no difference, so the chains all keep the same one
            rows, columns = self._triangle
            root = new[self.of_phi[1]]
            new[self.of_phi[1]] = root * np.where(root[..., rows == columns] < 0, -1, 1)[..., columns]
        return new

    def _covariances(self, phi: np.ndarray) -> Covariances:
        log_sd, root = phi[..., :1], np.zeros((*phi.shape[:-1], self.size, self.size))
        root[(..., *self._triangle)] = phi[..., 1:] * np.exp(-log_sd)
        for_all, transposed = root[..., None], root.mT[..., None]
        inner = _times(transposed, _times(self.ww, for_all))
        inverse, log_determinant = _inverse(inner + np.eye(self.size)[..., None])
        solved = _times(for_all, inverse)
        return Covariances(log_sd, np.exp(-2 * log_sd), root, solved, _times(solved, transposed), log_determinant)

    def _at_sigma_points(self, mean: np.ndarray, variance: np.ndarray) -> Covariances:
        """The last are kept, since a sweep asks for the same ones three times running."""
        key, last = mean.tobytes() + variance.tobytes(), self._last
        if last is None or last[0] != key:
            steps = np.eye(mean.shape[1])[:, None] * np.sqrt(mean.shape[1] * variance)
            self._last = last = key, self._covariances(np.concatenate([mean + steps, mean - steps]))
        return last[1]

    def _log_density(self, own: Covariances, squares: np.ndarray, products: np.ndarray) -> np.ndarray:
        left = squares - _traces(own.middle, products)
        return -self.counts * (own.log_sd + np.log(2 * np.pi) / 2) - (own.log_determinant + own.precision * left) / 2

    def _weights(self, phi: Normals) -> tuple[np.ndarray, np.ndarray]:
        """Return E τ and E τM."""
        if not self.size:
            return np.exp(2 * (phi[1] - phi[0])), self.ww[None]
        own = self._at_sigma_points(*phi)
        return own.precision.mean(0), (own.precision[..., None, None] * own.middle).mean(0)

    def _equations(self, r: np.ndarray, precision: np.ndarray, middle: np.ndarray) -> NormalEquations:
        n, width = self.xx.shape[:2]
        whole = ((r * precision) @ self.xx.reshape(n, -1)).reshape(*r.shape[:-1], width, width)
        if self.size:
            whole = whole - (_times(r[..., None, None, :] * middle, self.wx) @ self.wx.mT).sum(-3)
        linear = whole[..., :-1, -1] - whole[..., :-1, 0] * (self.centre - self.centre[0])[:, None]
        return NormalEquations(whole[..., :-1, :-1], linear, self.centre, self.tau2)

    def _expected(
        self, phi: Normals, squares: np.ndarray, products: np.ndarray, r: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return Σ r E log f, and for each class its gradient in the means of φ and −2 times that in the variances."""
        mean, variance = phi
        if not self.size:
            counts, scaled = (r @ self.counts)[:, None], np.vecdot(r, squares)[:, None] * np.exp(2 * (variance - mean))
            return np.sum(-counts * mean - scaled / 2), scaled - counts, 2 * scaled
        own, d = self._at_sigma_points(mean, variance), mean.shape[1]
        pulled = own.precision[..., None, None] * _times(products, own.solved)
        by_root = np.vecdot(r[:, None, None], pulled - _times(self.ww, own.solved + _times(own.middle, pulled)))
        left = own.precision * (squares - _traces(own.middle, products))
        by_log_sd = np.vecdot(r, left - self.counts) - (by_root * own.root).sum((-2, -1))
        by_entries = by_root[(..., *self._triangle)] * np.exp(-own.log_sd)
        gradients = np.concatenate([by_log_sd[..., None], by_entries], axis=-1)
        curvature = (gradients[d:] - gradients[:d]).diagonal(0, 0, 2) / (2 * np.sqrt(d * variance))
        return np.vdot(r, self._log_density(own, squares, products).mean(0)), gradients.mean(0), curvature

    def _second_moments(self, q: Mixed) -> np.ndarray:
        """Return E vv', (K, P, P), for the v that turns X into residuals."""
        (mean, variance), slopes = q[self.location], q.get(self.slopes or "")
        v = np.hstack([self.centre[0] - mean, mean[:, :0] if slopes is None else -slopes.mean, np.ones_like(mean)])
        moments = v[:, None] * v[..., None]
        moments[:, :1, 0] += variance
        if slopes is not None:
            moments[:, 1:-1, 1:-1] += slopes.inverse_root.mT @ slopes.inverse_root
        return moments

    def _drawn_sums(self, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
        mu = draws[self.location]
        v = np.concatenate([self.centre[0] - mu, -draws.get(self.slopes or "", mu[..., :0]), np.ones_like(mu)], axis=-1)
        return self._residual_sums(v[..., None, :] * v[..., None])

    def _residual_sums(self, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return e'e, (…, K, n), and W'e e'W, (…, K, q, q, n)."""
        squares = moments.reshape(*moments.shape[:-2], -1) @ self.xx.reshape(len(self.xx), -1).T
        return squares, _times(moments[..., None, :, :] @ self.wx, self.wx.swapaxes(0, 1))

    def _phi(self, q: Mixed) -> Normals:
        mean, variance = (
            np.hstack([np.tile(q[site][k], (self.n_rows // len(q[site][k]), 1)) for site in self.of_phi])
            for k in (0, 1)
        )
        return mean, variance

    def _drawn_phi(self, draws: Draws) -> np.ndarray:
        return np.concatenate(
            [draws[site].repeat(self.n_rows // draws[site].shape[1], axis=1) for site in self.of_phi], axis=-1
        )

    def _flattened(self, q: Mixed) -> Normals:
        mean, variance = (np.concatenate([q[site][k].ravel() for site in self.of_phi]) for k in (0, 1))
        return mean, variance

    def _unflattened(self, mean: np.ndarray, variance: np.ndarray) -> Mixed:
        cut = [self.priors[self.of_phi[0]][0].size]
        parts = zip(self.of_phi, np.split(mean, cut), np.split(variance, cut), strict=False)
        return {
            site: (m.reshape(self.priors[site][0].shape), v.reshape(self.priors[site][0].shape)) for site, m, v in parts
        }

    def _pooled(self, by_class: np.ndarray) -> np.ndarray:
        """Turn derivatives in each class's φ, (K, d), into those in the sites' own entries."""
        pairs = zip(self.of_phi, np.split(by_class, [1], axis=1), strict=False)
        return np.concatenate([(own.sum(0) if len(self.priors[site][0]) == 1 else own).ravel() for site, own in pairs])


def _times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Multiply each subject's matrices."""
    return np.einsum("...ijn,...jkn->...ikn", first, second)


def _traces(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the trace of the product of each subject's symmetric matrices."""
    return np.einsum("...jkn,...jkn->...n", first, second)


def _inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses of symmetric matrices and their log determinants, by formulas for the usual sizes."""
    if matrices.shape[-2] == 1:
        return 1 / matrices, np.log(matrices[..., 0, 0, :])
    if matrices.shape[-2] == 2:
        determinant = matrices[..., 0, 0, :] * matrices[..., 1, 1, :] - matrices[..., 0, 1, :] ** 2
        signed = np.array([[1, -1], [-1, 1]])[..., None] * matrices[..., ::-1, ::-1, :]
        return signed / determinant[..., None, None, :], np.log(determinant)
    stacked = np.moveaxis(matrices, -1, -3)
    return np.moveaxis(np.linalg.inv(stacked), -3, -1), np.linalg.slogdet(stacked)[1]
