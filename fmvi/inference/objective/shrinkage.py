"""The ELBO's terms and updates for a tree of scales, with q(coefficients) Gaussian and q(scales) gamma."""

import torch
from torch import Tensor

from fmvi.guides.factorisation import Coefficients
from fmvi.guides.factors import GammaFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.linalg.dense import block_diagonal, identity_like
from fmvi.model.priors.tree import PrecisionTree


def tree_kl(tree: PrecisionTree, beta: Coefficients, nodes: GammaFactor) -> Tensor:
    """Return the KL divergence of q(β) q(nodes) from the prior."""
    squares = torch.linalg.vecdot(tree.column_precision(nodes.mean), beta.second_moment)
    kl = 0.5 * squares - tree.log_normaliser
    if tree.n_nodes:
        # Each node's E log appears with its conditional's shape A, less 1. This adds the node's entropy to that.
        shape = tree.posterior_shape
        logs = (shape - nodes.shape) * nodes.shape.digamma() - shape * nodes.rate.log()
        kl = kl + (tree.node_rate(nodes.mean) * nodes.mean - logs - nodes.shape - nodes.shape.lgamma()).sum(-1)
    return kl.sum(-1) - beta.entropy()


def best_scales(tree: PrecisionTree, beta: Coefficients, nodes: GammaFactor) -> GammaFactor:
    """Return the best factor for each node, with β and the other nodes held."""
    if not tree.n_nodes:
        return nodes
    squares = tree.sum_over_columns(tree.precision * beta.second_moment / 2)
    return GammaFactor(tree.posterior_shape.expand_as(squares), squares + tree.rate_from_nodes(nodes.mean))


def mackay_update(tree: PrecisionTree, beta: Coefficients, nodes: GammaFactor) -> GammaFactor:
    """Return MacKay's update. It has the fixed points of `best_scales`, and is far faster where the prior dominates.

    A coefficient counts only as far as the data determine it. `beta` must be the best factor under `nodes`.
    """
    if not tree.n_nodes:
        return nodes
    mean = nodes.mean
    determined = (1 - tree.column_precision(mean) * beta.variance).clamp(min=0)
    shape = tree.shape_from_nodes + tree.sum_over_columns(determined / 2)
    squares = tree.sum_over_columns(tree.precision * beta.mean.square() / 2)
    # Parents and children take turns: moving both at once would oscillate.
    for level in tree.alternate_levels:
        mean = torch.where(level, shape / (squares + tree.rate_from_nodes(mean)), mean)
    return GammaFactor(tree.posterior_shape.expand_as(mean), tree.posterior_shape / mean)


def tree_information(tree: PrecisionTree, beta: GaussianFactor, nodes: GammaFactor) -> Tensor:
    """Return the prior's part of the ELBO's negative Hessian, in β's means and then the nodes' log means.

    β's covariance follows the nodes. Were it held, each scale would seem known to within its prior.
    """
    mean = nodes.mean
    precision = tree.column_precision(mean)
    one_hot = torch.cat([identity_like(mean), mean.new_zeros((1, tree.n_nodes))])
    weights = precision[..., None] * one_hot[tree.node_of_column]  # (classes, P, G)
    edges = (tree.node_rate(mean) * mean)[..., None] * one_hot[tree.parent]
    following = weights.mT @ (beta.scale @ beta.scale.mT).square() @ weights / 2
    among_nodes = (mean * best_scales(tree, beta, nodes).rate).diag_embed() + edges + edges.mT - following
    between = block_diagonal(beta.mean[..., None] * weights)
    top = torch.cat([precision.flatten().diag(), between], dim=1)
    return torch.cat([top, torch.cat([between.T, block_diagonal(among_nodes)], dim=1)])
