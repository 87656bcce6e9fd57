"""Gibbs's chains: `kernels.sampler` on draws by site, in blocks of sweeps that threads share."""

from typing import NamedTuple

import numpy as np
from scipy import special

from fmvi._utils.progress import in_terminal, progress_bar
from fmvi._utils.workers import in_parallel, own_threads
from fmvi.design.rows import Rows
from fmvi.kernels.densities import GIVEN, NORMAL, POISSON
from fmvi.kernels.sampler import Plan, Response, States, sweeps
from fmvi.kernels.slices import Gate
from fmvi.linalg.indexed import dense_part
from fmvi.model.families.general import exposure_of
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.reference.components import Components
from fmvi.reference.mean_field import ResponseSites
from fmvi.reference.node_moves import stretches_of
from fmvi.reference.tables import COMPONENTS
from fmvi.reference.tree import Tree

BLOCK_SWEEPS = 50  # between two chances to show progress, or to interrupt
BATCHES = 4  # of chains. Each has a generator of its own, so threads change no draw.
# These were tuned on Study 2 and the EEG's shape. They change how fast the chains mix, and nothing else.
SHIFTS, STRETCHES = 4, 4
COLUMNS_A_ROAM = 8
WHITENED_COLUMNS = 48  # with more, only some sweeps factorise a P × P matrix, so that it costs no more than the rest
AUGMENTED_SHARE = 0.125  # of those sweeps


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
    """Advances all chains at once. Each may have a y of its own, as tests of exactness need.

    Args:
        summed_out_moves: add the moves that mix on nearly separable data. The sampler is exact either way.

    Attributes:
        components: those that are drawn in NumPy between sweeps. The kernel draws plain normals and Poissons itself.
    """

    def __init__(self, specification: Specification, rows: Rows, summed_out_moves: bool = True) -> None:
        assert rows.weights is None
        own, family, n_gates = COMPONENTS[type(specification.family)], specification.family, specification.n_gates
        x, tree = dense_part(rows.x).double().numpy(), Tree(specification.gate)
        alone, together = np.eye(n_gates, dtype=bool), np.ones((int(n_gates > 1), n_gates), dtype=bool)
        is_softmax, sets = specification.link.has_reference, np.vstack([alone, together])
        self.gate = Gate(x.T.copy(), x.T @ x, is_softmax, tree.sites.prior, sets, stretches_of(tree))

        self.components: Components | None = None if isinstance(own, int) else own(specification, rows)
        kind = own if isinstance(own, int) else GIVEN
        self._sites = [] if kind == GIVEN else [*family.priors]
        y, exposure = np.atleast_2d(rows.response.numpy()).copy(), np.ones(len(rows))
        labels = np.full(len(rows), -1) if rows.labels is None else rows.labels.numpy()
        base = np.where((labels < 0) | (labels == np.arange(n_gates + 1)[:, None]), 0.0, -np.inf)[None]
        if kind == POISSON:
            exposure, first = exposure * np.atleast_2d(exposure_of(rows).numpy())[0], family.point_masses
            of_mass, of_rest = np.where(y == 0, 0.0, -np.inf), y * np.log(exposure) - special.gammaln(y + 1)
            base = base + np.stack([of_mass] * first + [of_rest] * family.n_components, axis=1)
        sites = None if kind == GIVEN else ResponseSites(specification, kind).components
        priors, n_variances = (np.zeros((4, 0)), 0) if sites is None else (sites.priors, sites.n_spreads)
        self.response = Response(kind, priors, n_variances, bool(specification.ordered), y, exposure, base)

        self.plan = Plan(augmented=1.0, draws_classes=True)
        if summed_out_moves and n_gates:
            roams = 1 + x.shape[1] // COLUMNS_A_ROAM if kind == NORMAL else 0
            share = min(WHITENED_COLUMNS / x.shape[1], 1.0) ** 2
            self.plan = Plan(is_softmax and n_gates > 1, SHIFTS, STRETCHES, roams, share, share * AUGMENTED_SHARE, True)

    @own_threads()
    def run(self, state: Draws, warmup: int, n_draws: int, rng: np.random.Generator) -> Chains:
        """Sweep from each chain's start."""
        draws = {site: np.empty((len(value), n_draws, *value.shape[1:])) for site, value in state.items()}
        traces, class_sizes, size = [], 0.0, BLOCK_SWEEPS if self.components is None else 1
        firsts = [*range(-warmup, 0, size), *range(0, n_draws, size)]
        for first in (
            progress_bar(firsts, desc="Sampling", unit=" sweeps", unit_scale=size) if in_terminal() else firsts
        ):
            block, states = self._block(state, min(size, -first if first < 0 else n_draws - first), rng)
            state = {site: value[:, -1] for site, value in block.items()}
            traces.append(states.log_likelihood[:, 1:])
            if first >= 0:
                class_sizes += states.class_sizes.sum(axis=1).mean(axis=0) / n_draws
                for site, value in block.items():
                    draws[site][:, first : first + size] = value
        return Chains(draws, np.hstack(traces), np.asarray(class_sizes))

    def extend(self, chains: Chains, n_draws: int, rng: np.random.Generator) -> Chains:
        """Return the chains with more draws."""
        more = self.run({site: value[:, -1] for site, value in chains.draws.items()}, 0, n_draws, rng)
        share = n_draws / (n_draws + chains.draws["beta"].shape[1])
        return Chains(
            {site: np.concatenate([value, more.draws[site]], axis=1) for site, value in chains.draws.items()},
            np.concatenate([chains.log_likelihood, more.log_likelihood], axis=1),
            (1 - share) * chains.class_sizes + share * more.class_sizes,
        )

    def _block(self, state: Draws, length: int, rng: np.random.Generator) -> tuple[Draws, States]:
        """Return the draws of some sweeps, (chains, length, …)."""
        (n_chains, n_gates, width), response = state["beta"].shape, self.response
        lead = n_chains, length + 1
        states = States(
            np.ones((*lead, n_gates, width)),
            np.ones((*lead, n_gates, state["shrinkage"].shape[2] + 1)),
            np.ones((*lead, 2, response.priors.shape[1])),
            np.zeros(lead),
            np.zeros((*lead, n_gates + 1)),
            np.zeros((n_chains, response.base.shape[2]), np.int64),
        )
        states.beta[:, 0], states.nodes[:, 0, :, :-1] = state["beta"], state["shrinkage"]
        for row, site in enumerate(self._sites):
            states.values[:, 0, row] = state[site].reshape(n_chains, -1)
        if self.components is not None:
            response = response._replace(base=np.ascontiguousarray(response.base + self.components.log_density(state)))
        count = min(n_chains, BATCHES if length > 1 else 2)

        def sweep(task: tuple[int, np.random.Generator]) -> None:
            own = slice(n_chains * task[0] // count, n_chains * (task[0] + 1) // count)
            y, base = (part if len(part) == 1 else part[own] for part in (response.y, response.base))
            some = States(*(part[own] for part in states))
            sweeps(self.gate, response._replace(y=y, base=base), self.plan, some, task[1])

        in_parallel(sweep, [*enumerate(rng.spawn(count))], fewest=2 if n_gates else count + 1)
        block = {"beta": states.beta[:, 1:], "shrinkage": states.nodes[:, 1:, :, :-1]}
        for row, site in enumerate(self._sites):
            block[site] = states.values[:, 1:, row] if state[site].ndim > 1 else states.values[:, 1:, row, 0]
        if self.components is not None:
            members = (states.classes[:, None] == np.arange(n_gates + 1)[:, None]).astype(float)
            block = {site: value[:, None] for site, value in self.components.draw(members, state, rng).items()} | block
        return block, states
