"""The Gibbs sampler's sweeps. An ordered model's prior is truncated to classes in the order of their means."""

from typing import NamedTuple

import numpy as np

from fmvi._utils.progress import progress
from fmvi._utils.workers import in_parallel, own_threads
from fmvi.reference.arrays import Model, Normal, log_class_probabilities, normalised
from fmvi.reference.components import CountComponents, NormalComponents, State
from fmvi.reference.entries import terms_of
from fmvi.reference.moves import Coefficients, move_gate, stretches_of
from fmvi.reference.roaming import roam


class Chains(NamedTuple):
    """What some sweeps gave. Each array has the chain first, and then the sweep.

    Attributes:
        draws: each site's values, in the shape that the core gives it.
        log_likelihood: with the classes summed out.
        class_sizes: (chains, sweeps, L) the sums of the responsibilities.
    """

    draws: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    class_sizes: np.ndarray


class Sampler:
    """Advances all chains at once.

    Args:
        start: each site's value in each chain, (chains, …).
    """

    def __init__(self, model: Model, start: dict[str, np.ndarray], rng: np.random.Generator) -> None:
        self.model = model
        self.rng = rng
        self.generators = rng.spawn(len(start["beta"]))  # one for each chain, so that threads change no draw
        self.columns = model.gate.columns.T.copy()
        self.stretches = stretches_of(model.gate.tree)
        self.tree = model.gate.tree
        if not self.tree.quadratic.any():
            self.tree = self.tree._replace(quadratic=self.tree.quadratic[..., :0].copy())
        self.sites = [site for response in model.responses for site in response.sites]
        self.predictors = [model.gate]
        self.components: list[NormalComponents | CountComponents] = []
        for response in model.responses:
            if isinstance(response, Normal):
                self.components.append(NormalComponents(response, model.ordered_site, self.columns.shape[1]))
                self.predictors += filter(None, [response.slopes])
            else:
                self.components.append(CountComponents(response, model.ordered_site))
        self.roaming_priors = None
        if len(self.sites) == 2 and self.sites[1].rate.any():  # a plain normal's precision alone has a gamma prior
            self.roaming_priors = np.vstack([terms_of(site, site.shape.shape)[:, 0] for site in self.sites])

        self.state: State = {name: np.array(value, float, order="C") for name, value in start.items()}
        for site in self.sites:
            value = self.state[site.name].reshape(-1, *site.shape.shape)
            self.state[site.name] = site.power * np.log(value) if site.power else value
        for predictor in self.predictors:
            nodes = self.state[predictor.scale_site]
            self.state[predictor.scale_site] = np.dstack([nodes, np.ones(nodes.shape[:2])])

    @own_threads()
    def run(self, n_sweeps: int) -> Chains:
        """Go on for some sweeps."""
        lead = len(self.generators), n_sweeps
        draws = {name: np.empty(lead + value.shape[1:]) for name, value in self.state.items()}
        chains = Chains(draws, np.empty(lead), np.empty((*lead, len(self.model.allowed))))
        log_r, _ = normalised(self.log_joint())
        r = np.exp(log_r)
        for sweep in progress(range(n_sweeps), "Sampling"):
            self._sweep(r)
            log_r, log_likelihoods = normalised(self.log_joint())
            r = np.exp(log_r)
            chains.log_likelihood[:, sweep] = log_likelihoods.sum(1)
            chains.class_sizes[:, sweep] = r.sum(2)
            for name, value in self.state.items():
                draws[name][:, sweep] = value
        for site in self.sites:
            theta = draws[site.name].reshape(lead + site.dimensions)
            draws[site.name] = np.exp(theta / site.power) if site.power else theta
        for predictor in self.predictors:
            draws[predictor.scale_site] = draws[predictor.scale_site][..., :-1]
        return chains

    def _sweep(self, r: np.ndarray) -> None:
        """Draw the classes from their probabilities, the components given those, and the gate with them summed out."""
        classes = (r.cumsum(1)[:, :-1] <= self.rng.random((len(r), 1, r.shape[2]))).sum(1, keepdims=True)
        members = 1.0 * (classes == np.arange(r.shape[1])[:, None])
        for part in self.components:
            part.draw(self.state, members, self.rng)
        if r.shape[1] > 1:
            log_density = self._log_density()
            density = np.exp(log_density - log_density.max(1, keepdims=True), order="C")
            in_parallel(lambda chain: self._move(chain, density[chain]), range(len(r)), fewest=2)

    def log_joint(self) -> np.ndarray:
        """Return each subject's log p(class, y) in each chain's present state, (chains, L, n)."""
        eta = self.state[self.model.gate.site] @ self.columns
        return log_class_probabilities(eta, self.model.is_softmax) + self._log_density()

    def _log_density(self) -> np.ndarray:
        return sum((part.log_density(self.state) for part in self.components), self.model.allowed)

    def _move(self, chain: int, density: np.ndarray) -> None:
        """Take one chain's compiled moves, which free the interpreter."""
        model = self.model
        rng = self.generators[chain]
        beta, nodes = (self.state[site][chain] for site in (model.gate.site, model.gate.scale_site))
        gate = Coefficients(beta, nodes, self.tree, self.stretches)
        move_gate(gate, self.columns, density, model.is_softmax, rng)
        normal = model.responses[0]
        if self.roaming_priors is not None and isinstance(normal, Normal):
            mean, log_precision = (self.state[site.name][chain, :, 0] for site in self.sites)
            theta = np.concatenate([mean, log_precision])
            y = normal.y[chain] if normal.y.ndim > 1 else normal.y
            is_ordered = model.ordered_site is not None
            roam(
                gate,
                self.columns,
                model.is_softmax,
                theta,
                self.roaming_priors,
                y.copy(),
                model.allowed,
                is_ordered,
                rng,
            )
            mean[:] = theta[: len(mean)]
            log_precision[:] = theta[len(mean) :]
