"""What `Fit` asks of a posterior, whichever engine made it."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.linalg.indexed import Matrix
from fmvi.model.links import Link
from fmvi.model.responses import Responses
from fmvi.model.roles import Role
from fmvi.posteriors.marginals import Marginals
from fmvi.storage.migrations import State

Draws = dict[str, np.ndarray]  # values of each site


class Posterior(ABC):
    """A distribution over the family's sites and the predictors' coefficients, β, each (outputs, P)."""

    kind: ClassVar[str]
    has_density: ClassVar[bool] = False  # whether its joint density can be computed, as the Pareto k needs
    family: Responses
    link: Link

    @abstractmethod
    def log_gate(self, x: Matrix) -> Tensor:
        """Return log E p_l(x), (L, n)."""

    @abstractmethod
    def log_joint(self, rows: Rows) -> Tensor:
        """Return log E p_l(x) f_l(y), (L, n)."""

    @abstractmethod
    def component_marginals(self, site: str) -> Marginals:
        """Return the marginals of one of the family's sites, as summaries show it."""

    @abstractmethod
    def marginals(self, role: Role, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        """Return the marginals of `mixing` β `contrasts`', row by row, for (m, outputs) and (k, P)."""

    @abstractmethod
    def coefficient_draws(self, role: Role, n_draws: int, span: slice) -> np.ndarray:
        """Return about `n_draws` draws of some columns of β, (S, outputs, columns), which are the same at each call."""

    @abstractmethod
    def mean(self, role: Role) -> np.ndarray:
        """Return the mean of β, (outputs, P)."""

    @abstractmethod
    def scales(self, role: Role) -> np.ndarray:
        """Return a central value of each of the scales that its prior learns, (outputs, G)."""

    @property
    def added(self) -> Draws:
        """The draws of any sites that the user added to the model, (S, …)."""
        return {}

    @abstractmethod
    def random_effect_sd(self, role: Role, node: int, columns: slice, gain: float, unit: float) -> Marginals:
        """Return each output's sd of the random effect in some columns. Its precision in `unit`s is this node."""

    @property
    def is_local(self) -> bool:
        """Whether its spreads come from the curvature at one point, so that sampling the scales would improve them."""
        return False

    @abstractmethod
    def location_moments(self, site: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of one of the family's sites, as `fmvi.model.sites` has its locations."""

    @abstractmethod
    def class_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of the site that orders the classes."""

    @abstractmethod
    def draw(self, n_draws: int | None, rng: np.random.Generator) -> Draws:
        """Return about `n_draws` draws in all, as (chains, draws, …). None leaves their number to the posterior."""

    def exact_draws(self, n_draws: int, rng: np.random.Generator) -> Draws:
        """Return exactly this many draws, (n_draws, …), in a random order. A sampler's are reused if it has too few."""
        return choose_draws(self.draw(n_draws, rng), n_draws, rng)

    @abstractmethod
    def mean_field(self) -> "Posterior":
        """Return the plain mean field behind this posterior."""

    @abstractmethod
    def state(self) -> State:
        """Return all that `from_state` needs."""

    @classmethod
    @abstractmethod
    def from_state(cls, family: Responses, link: Link, state: State) -> Self:
        """Rebuild a saved posterior."""


def merge_chains(draws: Draws) -> Draws:
    """Return draws with the chains' axis and the draws' axis made one."""
    return {site: value.reshape(value.shape[0] * value.shape[1], *value.shape[2:]) for site, value in draws.items()}


def choose_draws(chains: Draws, n_draws: int, rng: np.random.Generator) -> Draws:
    """Return draws from all the chains, in a random order."""
    draws = merge_chains(chains)
    chosen = np.resize(rng.permutation(len(draws["beta"])), n_draws)
    return {site: value[chosen] for site, value in draws.items()}
