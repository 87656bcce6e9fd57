"""What Gibbs needs of a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws


class Components(ABC):
    """A family's conditionals. `Draws` have a value of each site for each chain, with the chain first."""

    def __init__(self, specification: Specification, rows: Rows) -> None:
        priors = specification.family.priors
        self.priors = {site: [tensor.numpy() for tensor in prior.tensors().values()] for site, prior in priors.items()}
        self.y, self.ordered = rows.response.numpy(), specification.ordered
        self._shares_spread = specification.family.spread_site not in specification.family.class_sites

    @abstractmethod
    def log_density(self, draws: Draws) -> np.ndarray:
        """Return log f_l(y_i), (chains, L, n)."""

    @abstractmethod
    def draw(self, members: np.ndarray, draws: Draws, rng: np.random.Generator) -> Draws:
        """Draw each site in turn, in order of the classes' means, given one-hot `members`, (chains, L, n)."""

    def _pool(self, sums: np.ndarray) -> np.ndarray:
        """Add up the classes' sums, on the last axis, if they share one spread."""
        return sums.sum(axis=-1, keepdims=True) if self._shares_spread else sums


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
