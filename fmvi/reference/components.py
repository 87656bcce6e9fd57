"""Gibbs's conditionals for each kind of response. They are NumPy, and advance all the chains at once."""

import numpy as np

from fmvi.reference.arrays import Counts, Normal, Predictor
from fmvi.reference.entries import draw_entries
from fmvi.reference.moves import Coefficients, move_scales, stretches_of

# By site, each chain's unconstrained θ, (chains, K or 1, m), its coefficients, or their nodes followed by a 1.
State = dict[str, np.ndarray]

WALK = 2.5  # a random walk's step, in rough posterior sds. Each is scattered by a few times.


class CountComponents:
    """Poisson rates, or the log odds of categorical items."""

    def __init__(self, counts: Counts, ordered_site: str | None) -> None:
        self.counts = counts
        self.is_ordered = counts.site.name == ordered_site

    def log_density(self, state: State) -> np.ndarray:
        """Return each subject's log density under each class, (chains, L, n)."""
        site, is_odds, events, trials, constant = self.counts
        theta = state[site.name]
        psi = np.logaddexp(0, theta) if is_odds else np.exp(theta)
        log_density = constant + np.zeros((len(theta), 1, 1))
        log_density[:, -len(site.shape) :] += theta @ events.mT - psi @ trials.mT
        return log_density

    def draw(self, state: State, members: np.ndarray, rng: np.random.Generator) -> None:
        """Redraw its sites in place, given the classes as indicators, (chains, L, n)."""
        site, is_odds, events, trials, _ = self.counts
        members = members[:, -len(site.shape) :]
        draw_entries(site, state[site.name], members @ events, members @ trials, rng, is_odds, self.is_ordered)


class NormalComponents:
    """Normal components with any regression. Subject effects are integrated out.

    By Woodbury's identity, a subject's observations have the precision τ (I − A'A). Here A = R⁻¹ √τ C'W', and R is the
    Cholesky factor of I + τ C'W'WC, which is only q × q.
    """

    def __init__(self, normal: Normal, ordered_site: str | None, n_subjects: int) -> None:
        self.normal = normal
        self.is_ordered = normal.mean.name == ordered_site
        self.counts = np.bincount(normal.subject, minlength=n_subjects)
        self.columns = np.ones((1, len(normal.subject)))  # of the mean, and then of the slopes
        if normal.slopes:
            self.columns = np.vstack([self.columns, normal.slopes.columns.T])
            self.stretches = stretches_of(normal.slopes.tree)
        if normal.effects is not None:
            self.effects = normal.effects.T
            self.effect_squares = self._by_subject(self.effects[:, None] * self.effects)  # W'W, (q, q, n)
            self.effect_columns = self._by_subject(self.effects[:, None] * self.columns)  # W'X, (q, 1 + R, n)

    def log_density(self, state: State) -> np.ndarray:
        """Return each subject's log density under each class, (chains, L, n)."""
        return self._log_density(state, *self._residual_sums(self._residuals(state)))

    def draw(self, state: State, members: np.ndarray, rng: np.random.Generator) -> None:
        """Redraw its sites in place, given the classes as indicators, (chains, L, n)."""
        self._draw_means(state, members, rng)
        squares, products = self._residual_sums(self._residuals(state))
        if products is not None:
            self._walk_spreads(state, members, squares, products, rng)
            return
        theta = state[self.normal.precision.name]
        counts = _pooled(members @ self.counts, theta)
        draw_entries(self.normal.precision, theta, counts / 2, _pooled(np.vecdot(members, squares), theta) / 2, rng)

    def _draw_means(self, state: State, members: np.ndarray, rng: np.random.Generator) -> None:
        """Draw each class's mean with its slopes integrated out, since only it has an order to keep, and then those."""
        gram, gradient = self._normal_equations(state, members)
        site = self.normal.mean
        slopes = self.normal.slopes
        mean = state[site.name]
        before = mean.copy()
        curvature = gram[..., :1, 0]
        pull = gradient[..., :1]
        if slopes:
            # Given the mean, the slopes have the density exp(linear'β − β' quadratic β / 2) times the tree's.
            beta = state[slopes.site]
            cross = gram[..., 0, 1:]
            quadratic = gram[..., 1:, 1:] + slopes.tree.quadratic
            linear = gradient[..., 1:] + (gram[..., 1:, 1:] @ beta[..., None])[..., 0] + slopes.tree.linear
            along, at_present, noise = _solved(slopes, state, quadratic, cross, linear, rng)
            curvature = curvature - np.vecdot(cross, along)[..., None]
            pull = pull + np.vecdot(cross, beta - at_present)[..., None]
        precision = site.precision + curvature
        centre = mean + (pull + site.precision * (site.centre - mean)) / precision
        draw_entries(site._replace(centre=centre, precision=precision), mean, 0.0, 0.0, rng, is_ordered=self.is_ordered)
        if slopes:
            beta[...] = at_present - along * (mean - before) + noise
            linear -= cross * (mean - before)
            for chain, nodes in enumerate(state[slopes.scale_site]):
                tree = slopes.tree._replace(linear=linear[chain], quadratic=quadratic[chain])
                move_scales(Coefficients(beta[chain], nodes, tree, self.stretches), rng)

    def _normal_equations(self, state: State, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's X'Σ⁻¹X, (chains, K, 1 + R, 1 + R), and X'Σ⁻¹e for the present residuals e."""
        residuals = self._residuals(state)
        weighted = members[..., None, self.normal.subject] * self.columns
        gram = weighted @ self.columns.T
        gradient = weighted @ residuals[..., None]
        products = self._residual_sums(residuals)[1]
        if products is not None:
            of_columns, _ = self._explained(state, self.effect_columns)
            of_residuals, _ = self._explained(state, products)
            weighted = of_columns * members[:, :, None, None]
            gram -= (weighted @ of_columns.mT).sum(2)
            gradient -= (weighted @ of_residuals.mT).sum(2)
        precision = np.exp(state[self.normal.precision.name])
        return precision[..., None] * gram, precision * gradient[..., 0]

    def _walk_spreads(
        self, state: State, members: np.ndarray, squares: np.ndarray, products: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Take a Metropolis step in the log precision, and in each entry of the effects' root."""
        root = self.normal.root
        assert root is not None
        fits = np.vecdot(members, self._log_density(state, squares, products))
        walks = (self.normal.precision, members @ self.counts / 2, 1.0), (root, 4 * members.sum(-1), root.precision)
        for site, sizes, unit_information in walks:
            theta = state[site.name]
            steps = WALK / np.sqrt((_pooled(sizes, theta) + 1) * unit_information)
            for entry in np.eye(theta.shape[-1]):
                scatter = np.exp(rng.uniform(-1.5, 1.0, theta.shape))
                tried = theta + entry * steps * scatter * rng.normal(size=theta.shape)
                tried_fits = np.vecdot(members, self._log_density(state | {site.name: tried}, squares, products))
                by_prior = site.precision * ((theta - site.centre) ** 2 - (tried - site.centre) ** 2) / 2
                gain = _pooled(tried_fits - fits, theta) + by_prior.sum(-1, keepdims=True)
                is_accepted = rng.exponential(size=gain.shape) > -gain
                theta[...] = np.where(is_accepted, tried, theta)
                fits = np.where(is_accepted[..., 0], tried_fits, fits)
        # A column's sign makes no difference, so all chains keep the root's diagonal positive.
        rows, columns = np.tril_indices(len(self.effects))
        theta *= np.where(theta[..., rows == columns] < 0, -1, 1)[..., columns]

    def _log_density(self, state: State, squares: np.ndarray, products: np.ndarray | None) -> np.ndarray:
        log_precision = state[self.normal.precision.name]
        level = self.counts * (log_precision - np.log(2 * np.pi))
        if products is not None:
            explained, log_determinant = self._explained(state, products)
            squares = squares - np.square(explained).sum((2, 3))
            level = level - log_determinant
        return (level - np.exp(log_precision) * squares) / 2

    def _explained(self, state: State, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each subject's AV, (chains, K, q, m, n), from its W'V, and its log |RR'|, (chains, K, n)."""
        assert self.normal.root is not None
        size = len(self.effects)
        entries = state[self.normal.root.name] * np.exp(state[self.normal.precision.name] / 2)
        root = np.zeros((*entries.shape[:2], size, size))  # √τ C
        root[..., *np.tril_indices(size)] = entries
        inner = np.einsum("ckai,ckbj,abn->ckijn", root, root, self.effect_squares) + np.eye(size)[..., None]
        explained = np.einsum("...ai,...amn->...imn", root, products)
        # Gaussian elimination for all subjects at once is many times faster than LAPACK on each.
        log_determinant = np.zeros(())
        for j in range(size):
            pivot = inner[:, :, j, j, None]
            factors = (inner[:, :, j + 1 :, j] / pivot)[:, :, :, None]
            explained[:, :, j + 1 :] -= factors * explained[:, :, j, None]
            inner[:, :, j + 1 :] -= factors * inner[:, :, j, None]
            explained[:, :, j] /= np.sqrt(pivot)
            log_determinant = log_determinant + np.log(pivot[:, :, 0])
        return explained, log_determinant

    def _residuals(self, state: State) -> np.ndarray:
        """Return y less each class's regression, (chains, K, N)."""
        residuals = self.normal.y[..., None, :] - state[self.normal.mean.name]
        if self.normal.slopes:
            residuals -= state[self.normal.slopes.site] @ self.columns[1:]
        return residuals

    def _residual_sums(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return each subject's e'e, (chains, K, n), and with subject effects its W'e, (chains, K, q, 1, n)."""
        squares = self._by_subject(residuals**2)
        if not self.normal.root:
            return squares, None
        return squares, self._by_subject(self.effects[:, None] * residuals[:, :, None, None])

    def _by_subject(self, values: np.ndarray) -> np.ndarray:
        """Add up values, (…, N), over each subject's observations, (…, n)."""
        if (self.counts == 1).all():
            return values
        is_seen = self.counts > 0
        sums = np.zeros((*values.shape[:-1], len(is_seen)))
        sums[..., is_seen] = np.add.reduceat(values, (self.counts.cumsum() - self.counts)[is_seen], axis=-1)
        return sums


def _solved(
    slopes: Predictor,
    state: State,
    quadratic: np.ndarray,
    cross: np.ndarray,
    linear: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return Λ⁻¹ cross, Λ⁻¹ linear and a draw of N(0, Λ⁻¹), for the slopes' precision Λ given the mean."""
    of_tree = slopes.tree.precision * state[slopes.scale_site][..., slopes.tree.node]
    precision = quadratic + of_tree[..., None] * np.eye(linear.shape[-1])
    noise = np.linalg.cholesky(precision) @ rng.normal(size=(*linear.shape, 1))
    return np.moveaxis(np.linalg.solve(precision, np.stack([cross, linear, noise[..., 0]], axis=-1)), -1, 0)


def _pooled(sums: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return the classes' sums, (chains, K), as (chains, K or 1, 1): added up, if the classes share θ."""
    return sums.reshape(len(sums), theta.shape[1], -1).sum(-1, keepdims=True)
