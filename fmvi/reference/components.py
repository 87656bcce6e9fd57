"""What the reference engines need of a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws


class Components(ABC):
    """A family's conjugate updates for CAVI, and its conditionals for Gibbs.

    In CAVI, q is one unconstrained vector with no units, and the responsibilities r are (L, n), times any weights.
    In Gibbs, `Draws` have a value of each site for each chain, with the chain first.

    Attributes:
        allowed: 0, or −∞ for a class that a subject's label rules out, (L, n).
    """

    def __init__(self, specification: Specification, rows: Rows) -> None:
        priors, classes = specification.family.priors, np.arange(specification.family.n_classes)[:, None]
        self.priors = {site: [tensor.numpy() for tensor in prior.tensors().values()] for site, prior in priors.items()}
        self.y, self.ordered = rows.response.numpy(), specification.ordered
        labels = np.full(len(rows), -1) if rows.labels is None else rows.labels.numpy()
        self._shares_spread = specification.family.spread_site not in specification.family.class_sites
        self.allowed = np.where((labels < 0) | (labels == classes), 0.0, -np.inf)

    @abstractmethod
    def update(self, r: np.ndarray, q: np.ndarray | None, bold: bool = False) -> np.ndarray:
        """Return q after each factor in turn has moved to its best, or if `bold` perhaps past it.

        With no q, start from r alone.
        """

    @abstractmethod
    def expected_log_density(self, q: np.ndarray) -> np.ndarray:
        """Return E log f_l(y_i), (L, n)."""

    @abstractmethod
    def kl(self, q: np.ndarray) -> float:
        """Return the KL divergence of q from the prior."""

    @abstractmethod
    def to_factors(self, q: np.ndarray) -> Factors:
        """Return q as `Fit` holds it."""

    @abstractmethod
    def from_factors(self, q: Factors) -> np.ndarray:
        """Invert `to_factors`."""

    @abstractmethod
    def log_density(self, draws: Draws) -> np.ndarray:
        """Return log f_l(y_i), (chains, L, n)."""

    @abstractmethod
    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        """Draw each site in turn, in order of the classes' means, given one-hot `members`, (chains, L, n)."""

    def _pool(self, sums: np.ndarray) -> np.ndarray:
        """Add up the classes' sums, on the last axis, if they share one spread."""
        return sums.sum(axis=-1, keepdims=True) if self._shares_spread else sums


def normal_kl(mean: np.ndarray, variance: np.ndarray, prior_mean: np.ndarray, prior_variance: np.ndarray) -> float:
    """Return KL(N(mean, variance) ‖ N(prior_mean, prior_variance)), summed."""
    terms = (variance + (mean - prior_mean) ** 2) / prior_variance - 1 + np.log(prior_variance / variance)
    return float(np.sum(terms) / 2)


def gamma_kl(shape: np.ndarray, rate: np.ndarray, prior_shape: np.ndarray, prior_rate: np.ndarray) -> float:
    """Return KL(Gamma(shape, rate) ‖ Gamma(prior_shape, prior_rate)), summed."""
    terms = (shape - prior_shape) * special.digamma(shape) - special.gammaln(shape) + special.gammaln(prior_shape)
    return float(np.sum(terms + prior_shape * np.log(rate / prior_rate) + shape * (prior_rate / rate - 1)))


Tail = Callable[[int, np.ndarray], np.ndarray]  # a function of the class, and of a value for each chain


def draw_in_order(
    values: np.ndarray, floor: float, lower: tuple[Tail, Tail], upper: tuple[Tail, Tail], rng: np.random.Generator
) -> np.ndarray:
    """Redraw each column of `values`, (chains, K), truncated to lie between its neighbours.

    Args:
        lower, upper: the distribution function with its inverse, and the survival function with its inverse.
            The smaller tail is inverted, because it keeps its digits.
    """
    padded = np.empty((len(values), values.shape[1] + 2))
    padded[:, 0], padded[:, 1:-1], padded[:, -1] = floor, values, np.inf
    for k in range(values.shape[1]):
        below, above, u = padded[:, k], padded[:, k + 2], rng.random(len(values))
        left, right = (inverse(k, u * tail(k, above) + (1 - u) * tail(k, below)) for tail, inverse in (lower, upper))
        drawn = np.where(lower[0](k, below) < 0.5, left, right)
        # Where the interval's mass underflows, staying put is still a valid move.
        padded[:, k + 1] = np.where((drawn > below) & (drawn < above), drawn, padded[:, k + 1])
    return padded[:, 1:-1]


def draw_normals(m: np.ndarray, sd: np.ndarray, ordered: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Draw from N(m, sd²), (chains, K). Given the `ordered` present values, keep them in order."""
    m, s = m.T, sd.T
    lower = (lambda k, x: special.ndtr((x - m[k]) / s[k]), lambda k, p: m[k] + s[k] * special.ndtri(p))
    upper = (lambda k, x: special.ndtr((m[k] - x) / s[k]), lambda k, p: m[k] - s[k] * special.ndtri(p))
    return rng.normal(m, s).T if ordered is None else draw_in_order(ordered, -np.inf, lower, upper, rng)
