"""A model and its sample as plain NumPy arrays: all that the reference engines know of them.

There are n subjects and L classes, of which K are not a point mass.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi.linalg.quadrature import Rule


class Site(NamedTuple):
    """Parameters of the components, such as their means. The engines work with θ, which is unconstrained.

    Each entry has the prior exp(shape θ − rate exp θ − precision (θ − centre)² / 2). So either exp θ is a gamma, or θ
    is normal. The other kind's two arrays are zero.

    Attributes:
        dimensions: the shape that the core gives the site.
        power: θ is the log of this power of the site: a log rate, or a log precision. With 0, it is the site itself.
        shape, rate, centre, precision: (K, m), or (1, m) if the classes share the site.
    """

    name: str
    dimensions: tuple[int, ...]
    power: int
    shape: np.ndarray
    rate: np.ndarray
    centre: np.ndarray
    precision: np.ndarray


class Tree(NamedTuple):
    """The prior on the P coefficients β of each of a predictor's outputs, with G learned scales, or nodes.

        β_j ~ N(0, 1 / (precision_j × node(j)))        node_g ~ Gamma(shape_g, rate_g × parent(g))

    An expert's prior multiplies that by exp(linear'β − β' quadratic β / 2). The index G stands for no node, so the
    engines keep a 1 after the nodes' values.

    Attributes:
        precision, linear: (outputs, P).
        quadratic: (outputs, P, P).
        node: (P,).
        shape, rate, parent: (G,). A parent comes before its children.
    """

    precision: np.ndarray
    linear: np.ndarray
    quadratic: np.ndarray
    node: np.ndarray
    shape: np.ndarray
    rate: np.ndarray
    parent: np.ndarray


class Predictor(NamedTuple):
    """A linear predictor.

    Attributes:
        site, scale_site: the names of its coefficients, and of the nodes of their prior.
        columns: (rows, P).
        log_constant: the log of an expert's prior at β = 0.
    """

    site: str
    scale_site: str
    columns: np.ndarray
    tree: Tree
    log_constant: float


class Normal(NamedTuple):
    """A normal response with N observations: y ~ N(mean + z'slopes + w'Cu, 1 / precision), for a subject's u ~ N(0, I).

    Attributes:
        subject: (N,), in increasing order.
        y: (N,), or (chains, N) to give each chain its own, as tests of exactness do.
        root: the entries of C on and below its diagonal, row by row.
        effects: w, (N, q).
    """

    mean: Site
    precision: Site
    subject: np.ndarray
    y: np.ndarray
    slopes: Predictor | None = None
    root: Site | None = None
    effects: np.ndarray | None = None

    @property
    def sites(self) -> list[Site]:
        """Its parameters, other than the slopes."""
        return [site for site in (self.mean, self.precision, self.root) if site]


class Counts(NamedTuple):
    """Poisson counts, or the answers to categorical items. An entry θ adds events × θ − trials × ψ(θ) to a log density.

    For a log rate ψ is exp, and the trials are the exposure. For log odds ψ(θ) is log(1 + exp θ).

    Attributes:
        events, trials: (n, m), each subject's totals. Each chain may have its own, (chains, n, m).
        constant: (L, n) or (chains, L, n), the rest of the log density. That is all of it for a point mass.
    """

    site: Site
    is_odds: bool
    events: np.ndarray
    trials: np.ndarray
    constant: np.ndarray

    @property
    def sites(self) -> list[Site]:
        """Its parameters."""
        return [self.site]


class Model(NamedTuple):
    """A mixture whose responses are independent given the class.

    Attributes:
        is_softmax: whether the link is the logit. Otherwise it is the probit, which breaks a stick.
        ordered_site: the site whose entries increase with the class, if the classes are told apart in that way.
        allowed: (L, n), which is −∞ for the classes that a subject's label rules out, and otherwise 0.
        weights: (n,) how many subjects each row counts as. Gibbs needs them to be 1.
        rule: the quadrature in η that defines the ELBO.
    """

    gate: Predictor
    is_softmax: bool
    responses: list[Normal | Counts]
    ordered_site: str | None
    allowed: np.ndarray
    weights: np.ndarray
    rule: Rule


def log_class_probabilities(eta: np.ndarray, is_softmax: bool) -> np.ndarray:
    """Return log p, (…, L, n), from the gate's linear predictors, (…, L − 1, n)."""
    zeros = np.zeros((*eta.shape[:-2], 1, eta.shape[-1]))
    if is_softmax:
        return normalised(np.concatenate([zeros, eta], axis=-2))[0]
    passed = np.concatenate([zeros, special.log_ndtr(eta).cumsum(-2)], axis=-2)
    return passed + np.concatenate([special.log_ndtr(-eta), zeros], axis=-2)


def normalised(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the logs of the classes' shares of some weights, (…, L, n), and the log of their total, (…, n)."""
    top = log_weights.max(-2, keepdims=True)
    log_total = top + np.log(np.exp(log_weights - top).sum(-2, keepdims=True))
    return log_weights - log_total, log_total[..., 0, :]
