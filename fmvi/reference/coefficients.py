"""A linear predictor's prior and factors, as `kernels.coefficients` takes them."""

from functools import cached_property

import numpy as np
from scipy import special

from fmvi.guides.factors import Factors, GammaFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.kernels.coefficients import Coefficients, Prior
from fmvi.linalg.dense import double
from fmvi.model.predictor import LinearPredictor
from fmvi.model.priors.tree import TreeBuilder


class CoefficientSites:
    """With no predictor, it stands for `count` outputs that have no columns."""

    def __init__(self, predictor: LinearPredictor | None, count: int = 0) -> None:
        self.predictor, count = predictor, count if predictor is None else predictor.count
        tree, elicited = (TreeBuilder(0).finish(), None) if predictor is None else (predictor.tree, predictor.elicited)
        node, parent, shape, rate = (own.numpy() for own in (tree.node_of_column, tree.parent, tree.shape, tree.rate))
        precision, n_slots = tree.precision.numpy() + np.zeros((count, 1)), len(shape) + 1
        from_nodes = shape + np.bincount(parent, shape, n_slots)[:-1]
        posterior = from_nodes + np.bincount(node, minlength=n_slots)[:-1] / 2
        gammas = shape * np.log(rate) - special.gammaln(shape) + special.gammaln(posterior)
        level = -np.sum(np.log(precision) + 1) / 2 - count * np.sum(gammas + posterior * (1 - np.log(posterior)))
        linear, quadratic = np.zeros(precision.shape), np.zeros((count, 0, 0))
        if elicited is not None:
            linear, quadratic = (np.ascontiguousarray(own.numpy()) for own in (elicited.linear, elicited.quadratic))
            level -= float(elicited.constant)
        is_odd, self._nodes = tree.depth.numpy() % 2 == 1, np.tile(np.append(tree.start.numpy(), 1.0), (count, 1))
        self.prior = Prior(
            precision, node.copy(), shape, rate, parent, from_nodes, posterior, is_odd, linear, quadratic, float(level)
        )

    @cached_property
    def at_prior(self) -> Coefficients:
        """The factors of the zero-centred prior, with its nodes at their start."""
        return self.independent(self.prior.precision * self._nodes[:, self.prior.node])

    def independent(self, precision: np.ndarray | float) -> Coefficients:
        """Return factors about zero, with the nodes at their start."""
        mean = np.zeros(self.prior.precision.shape)
        roots, identity = np.sqrt(precision + mean)[:, None], np.eye(len(self.prior.node))
        return Coefficients(mean, identity * roots, identity / roots, self._nodes)

    def after_first_step(self, gradient: np.ndarray, curvature: np.ndarray) -> Coefficients:
        """Return the factors after a Newton step from zero, with the nodes held."""
        precision = curvature + self.at_prior.root**2 + (self.prior.quadratic if self.prior.quadratic.size else 0.0)
        mean = np.linalg.solve(precision, (gradient + self.prior.linear)[..., None])[..., 0]
        return _with_inverse(mean, np.linalg.cholesky(precision), self._nodes)

    def from_factors(self, q: Factors) -> Coefficients:
        """Invert `to_factors`."""
        if self.predictor is None:
            return self.at_prior
        own, nodes = q[self.predictor.site], q[self.predictor.scale_site].mean.numpy()
        return _with_inverse(own.mean.numpy(), own.root.numpy(), np.column_stack([nodes, np.ones(len(nodes))]))

    def to_factors(self, own: Coefficients) -> Factors:
        """Return them as `Fit` holds them."""
        if self.predictor is None:
            return {}
        shape = np.tile(self.prior.posterior, (len(own.mean), 1))
        return {
            self.predictor.site: GaussianFactor(double(own.mean), double(own.root)),
            self.predictor.scale_site: GammaFactor(double(shape), double(shape / own.nodes[:, :-1])),
        }


def _with_inverse(mean: np.ndarray, root: np.ndarray, nodes: np.ndarray) -> Coefficients:
    return Coefficients(*map(np.ascontiguousarray, (mean, root, np.tril(np.linalg.inv(root)), nodes)))
