"""An exact Gibbs sampler."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.process_group import SINGLE_PROCESS
from fmvi._utils.progress import in_terminal, progress_bar
from fmvi._utils.workers import workers
from fmvi.data.sampling import is_whole
from fmvi.design.rows import Rows
from fmvi.inference.conclusion import mean_field_posterior
from fmvi.inference.covariance.robust import excess_spreads
from fmvi.inference.diagnostics.chains import chain_diagnostics, chain_warnings
from fmvi.inference.direct import optimise
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import Training
from fmvi.inference.options import Options
from fmvi.inference.record import Record
from fmvi.linalg.indexed import dense_part
from fmvi.model.assembly import Source
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.posteriors.sampled import SampledPosterior
from fmvi.reference.cavi import CoordinateAscent
from fmvi.reference.normal import NormalComponents
from fmvi.reference.summed_out import GateMoves
from fmvi.reference.tables import COMPONENTS, GATES
from fmvi.reference.tree import Tree

DEFAULT_CHAINS = 4
DEFAULT_WARMUP = 500
BLOCK_DRAWS = 1500  # by default each chain takes blocks of this many draws, until they have converged
MAX_BLOCKS = 8
MOST_REPEATS = 1_000_000  # that weights may add to the rows
BATCHES = 2  # of chains, which threads move side by side
WHITENED_COLUMNS = 48  # up to so many, every sweep factorises
AUGMENTED_SHARE = 0.125  # of those sweeps, that also draw β given the link's auxiliary variables

Map = Callable[..., Iterator[Any]]


class Chains(NamedTuple):
    """The draws after warm-up.

    Attributes:
        draws: each site's values, (chains, draws, …).
        log_likelihood: with the classes summed out, for every sweep, (chains, warm-up + draws).
        class_sizes: the posterior mean of each class's size, (L,).
    """

    draws: Draws
    log_likelihood: np.ndarray
    class_sizes: np.ndarray


class Sampler:
    """Advances all chains at once. An ordered model's prior is truncated to classes in the order of their means.

    Args:
        summed_out_moves: add the moves that mix on nearly separable data. The sampler is exact either way.
    """

    def __init__(self, specification: Specification, rows: Rows, summed_out_moves: bool = True) -> None:
        assert rows.weights is None
        self.x = dense_part(rows.x).double().numpy()
        self.components = COMPONENTS[type(specification.family)](specification, rows)
        self.gate, self.tree = GATES[specification.link.name], Tree(specification.gate)
        self.moves = GateMoves(self.x, self.gate, self.tree) if summed_out_moves and specification.n_gates else None

    def run(self, state: Draws, warmup: int, n_draws: int, rng: np.random.Generator) -> Chains:
        """Sweep from each chain's start."""
        draws = {site: np.empty((len(value), n_draws, *value.shape[1:])) for site, value in state.items()}
        trace, class_sizes = [], np.zeros(state["beta"].shape[1] + 1)
        sweeps = range(-warmup, n_draws)
        with workers() as each:
            for sweep in progress_bar(sweeps, desc="Sampling", unit=" sweeps") if in_terminal() else sweeps:
                state, r, log_likelihood = self.sweep(state, rng, each)
                trace.append(log_likelihood)
                if sweep >= 0:
                    class_sizes += r.sum(axis=2).mean(axis=0) / n_draws
                    for site, value in state.items():
                        draws[site][:, sweep] = value
        return Chains(draws, np.stack(trace, axis=1), class_sizes)

    def extend(self, chains: Chains, n_draws: int, rng: np.random.Generator) -> Chains:
        """Return the chains with more draws."""
        more = self.run({site: value[:, -1] for site, value in chains.draws.items()}, 0, n_draws, rng)
        share = n_draws / (n_draws + chains.draws["beta"].shape[1])
        return Chains(
            {site: np.concatenate([value, more.draws[site]], axis=1) for site, value in chains.draws.items()},
            np.concatenate([chains.log_likelihood, more.log_likelihood], axis=1),
            (1 - share) * chains.class_sizes + share * more.class_sizes,
        )

    def sweep(self, state: Draws, rng: np.random.Generator, each: Map = map) -> tuple[Draws, np.ndarray, np.ndarray]:
        """Return the next state, with the responsibilities and the log-likelihood met on the way."""
        # Steps that factorise a P × P matrix are taken in only some sweeps, so that they cost no more than the others.
        chance = rng.random() * max(self.x.shape[1] / WHITENED_COLUMNS, 1) ** 2
        if self.moves is not None:
            state = self._moved(self.moves, state, chance < 1, rng, each)
        # The classes come next, because the moves above did not keep them.
        beta, nodes, eta = state["beta"], state["shrinkage"], state["beta"] @ self.x.T
        r, log_likelihood = self.gate.posterior(eta, self.components.log_density(state) + self.components.allowed)
        classes = (r.cumsum(axis=1)[:, :-1] < rng.random(r[:, :1].shape)).sum(axis=1, keepdims=True)
        members = (classes == np.arange(r.shape[1])[:, None]).astype(float)
        components = self.components.draw(members, state, rng)
        if self.moves is None or chance < AUGMENTED_SHARE:
            beta = self._draw_gate(eta, members, nodes, rng)
        return components | {"beta": beta, "shrinkage": self.tree.draw(beta, nodes, rng)}, r, log_likelihood

    def _moved(self, moves: GateMoves, state: Draws, whitened: bool, rng: np.random.Generator, each: Map) -> Draws:
        """Make the moves that sum the classes out. Each batch of chains has a generator, so threads change no draw."""
        state, components = {site: value.copy() for site, value in state.items()}, self.components
        log_density, n_chains = components.log_density(state) + components.allowed, len(state["beta"])
        if moves.is_softmax and state["beta"].shape[1] > 1:
            moves.mirror(state["beta"], state["shrinkage"], log_density, rng)
        density, count = np.exp(log_density - log_density.max(axis=1, keepdims=True)), min(n_chains, BATCHES)
        y = np.broadcast_to(components.y, (n_chains, len(self.x)))

        def move(batch: int, generator: np.random.Generator) -> None:
            own = slice(n_chains * batch // count, n_chains * (batch + 1) // count)
            some = {site: value[own] for site, value in state.items()}
            moves.shift(some["beta"], some["shrinkage"], density[own], generator, whitened)
            moves.stretch(some["beta"], some["shrinkage"], density[own], generator)
            if isinstance(components, NormalComponents):
                moves.roam(some, components, y[own], generator)

        list(each(move, range(count), rng.spawn(count)))
        return state

    def _draw_gate(
        self, eta: np.ndarray, members: np.ndarray, nodes: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw each class's coefficients in turn, from the Gaussian that the link's auxiliary variables leave."""
        beta, eta = np.empty((*nodes.shape[:2], self.x.shape[1])), eta.copy()
        for gate in range(eta.shape[1]):
            tree, (omega, kappa) = self.tree.of_class(gate), self.gate.augment(eta, members, gate, rng)
            gram, linear = (self.x.T * omega[:, None]) @ self.x + tree.quadratic, kappa @ self.x + tree.linear
            precision = gram + tree.precision(nodes[:, gate])[:, None] * np.eye(self.x.shape[1])
            # With precision = CC', precision⁻¹ (linear + Cz) is N(precision⁻¹ linear, precision⁻¹).
            noise = np.linalg.cholesky(precision) @ rng.normal(size=(*linear.shape, 1))
            beta[:, gate] = np.linalg.solve(precision, linear[..., None] + noise)[..., 0]
            eta[:, gate] = beta[:, gate] @ self.x.T
        return beta


def fit_gibbs(source: Source, options: Options) -> Estimate:
    """The Gibbs engine. Each chain starts at its own draw from the CAVI fit."""
    _, _, specification, rows = problem = source.for_process()
    sampler, (optimum, _) = Sampler(specification, _repeated(rows)), optimise(CoordinateAscent, problem, options)
    rng, family = np.random.default_rng(options.seed), specification.family
    start, _ = mean_field_posterior(specification, optimum.q).draw_with_density(options.chains or DEFAULT_CHAINS, rng)
    if specification.ordered:
        start[family.ordered_site].sort(axis=1)
    warmup = DEFAULT_WARMUP if options.warmup is None else options.warmup
    chains = sampler.run(start, warmup, options.draws or BLOCK_DRAWS, rng)
    for blocks_left in reversed(range(1 if options.draws else MAX_BLOCKS)):
        r_hat, effective_draws = chain_diagnostics(chains.draws)
        warnings = chain_warnings(r_hat, effective_draws)
        if not warnings or not blocks_left:
            break
        chains = sampler.extend(chains, BLOCK_DRAWS, rng)

    chain, sweep = np.indices(chains.log_likelihood.shape).reshape(2, -1)
    history = pd.DataFrame(
        {"step": sweep, "chain": chain, "warmup": sweep < warmup, "log_likelihood": chains.log_likelihood.ravel()}
    )
    settings, diagnostics = options.settings(problem, "gibbs"), {"r_hat": r_hat, "ess": effective_draws}
    record = Record(
        settings,
        optimum.elbo,
        not warnings,
        chains.class_sizes,
        history,
        tuple(warnings),
        diagnostics,
        optimum.restarts,
    )
    posterior = SampledPosterior(family, specification.link, chains.draws)
    if rows.needs_sandwich:
        posterior = posterior.widened(excess_spreads(problem, optimum.q))
    # All chains start in one mode, so only the restarts can tell of another.
    training = Training(problem, optimum._replace(class_sizes=chains.class_sizes), posterior, optimum.q)
    return Estimate(problem.encoder, posterior, record, training)


def _repeated(rows: Rows) -> Rows:
    """Return the rows with each repeated as its weight says, since every subject gets a class of its own."""
    if rows.weights is None:
        return rows
    if rows.sampling_weights is not None:
        raise InputError(
            f"A likelihood with sampling weights has no exact sampler. Use {Remedy('method', 'cavi')} or 'svi'."
        )
    if not is_whole(rows.weights.numpy()) or rows.weights.sum() > len(rows) + MOST_REPEATS:
        raise InputError(
            f"{Remedy('method', 'gibbs')} needs weights that are whole numbers, "
            f"and add at most {MOST_REPEATS:,} subjects. "
            f"Use {Remedy('method', 'cavi')} or 'svi'."
        )
    return rows[torch.repeat_interleave(rows.weights.long())].replace(weights=None).as_shard(SINGLE_PROCESS)
