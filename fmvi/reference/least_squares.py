"""Each class's intercept and slopes, where the log likelihood is quadratic in them."""

from typing import NamedTuple

import numpy as np

from fmvi.kernels.coefficients import Coefficients, Quadratic, improved
from fmvi.reference.components import draw_normals
from fmvi.reference.node_moves import move_nodes
from fmvi.reference.tree import Tree


class NormalEquations(NamedTuple):
    """The data's X'Σ⁻¹X, (…, K, P, P), and X'Σ⁻¹(y − centre), (…, K, P). The intercepts' prior is N(centre,
    variance).
    """

    gram: np.ndarray
    linear: np.ndarray
    centre: np.ndarray
    variance: np.ndarray

    def intercepts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return their means and variances, if there are no slopes."""
        variance = 1 / (self.gram[..., 0, 0] + 1 / self.variance)
        return self.centre + variance * self.linear[..., 0], variance

    def best(self, tree: Tree, slopes: Coefficients, bold: bool) -> tuple[np.ndarray, np.ndarray, Coefficients]:
        """Update the prior's nodes, and then the intercepts' means and variances together with the slopes."""
        gradient = self.linear - (self.gram[..., 1:] @ slopes.mean[..., None])[..., 0]
        own = np.column_stack([gradient[:, 0], self.gram[:, 0, 0] + 1 / self.variance])
        data = Quadratic(*map(np.ascontiguousarray, (gradient[:, 1:], self.gram[:, 1:, 1:], self.gram[:, 0, 1:], own)))
        slopes, shifts = improved(tree.sites.prior, slopes, data, 1.0, bold)
        return self.centre + shifts, 1 / own[:, 1], slopes

    def draw(
        self, tree: Tree, mu: np.ndarray, nodes: np.ndarray, ordered: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each chain's new intercepts and slopes, and the nodes, which move with the slopes integrated out."""
        (gram, linear), nodes, width = self._with_priors(tree), nodes.copy(), self.gram.shape[-1] - 1
        for cls in range(nodes.shape[1]):
            given_mu = linear[:, cls, 1:] - gram[:, cls, 1:, 0] * (mu - self.centre)[:, cls, None]
            nodes[:, cls] = move_nodes(tree.of_class(cls), nodes[:, cls], gram[:, cls, 1:, 1:], given_mu, rng)

        # μ is drawn with the slopes integrated out, since only it has an order to keep. They follow, given μ.
        precision = gram[..., 1:, 1:] + tree.precision(nodes)[..., None] * np.eye(width)
        noise = np.linalg.cholesky(precision) @ rng.normal(size=(*gram.shape[:2], width, 1))
        sides = np.concatenate([gram[..., 1:, :1], linear[..., 1:, None], noise], axis=-1)
        along, at_centre, offset = np.moveaxis(np.linalg.solve(precision, sides), -1, 0)
        s2 = 1 / (gram[..., 0, 0] - np.vecdot(gram[..., 0, 1:], along))
        m = self.centre + s2 * (linear[..., 0] - np.vecdot(gram[..., 0, 1:], at_centre))
        mu = draw_normals(m, np.sqrt(s2), mu if ordered else None, rng)
        return mu, at_centre + offset - along * (mu - self.centre)[..., None], nodes

    def _with_priors(self, tree: Tree) -> tuple[np.ndarray, np.ndarray]:
        """Add all of the prior but the tree's diagonal."""
        gram, linear = self.gram.copy(), self.linear.copy()
        gram[..., 0, 0] += 1 / self.variance
        gram[..., 1:, 1:] += tree.quadratic
        linear[..., 1:] += tree.linear
        return gram, linear
