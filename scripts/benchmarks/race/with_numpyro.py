"""NumPyro: the same model as Pyro's, with many steps in each compiled call. A warm run compiles nothing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import SVI, Trace_ELBO, autoguide, init_to_value

from race.grid import DECAY, INITIAL_SD, grid
from race.watch import Watch, looks
from race.work import Estimate, Work

Compiled = tuple[Any, Callable[..., Any], Callable[[Any], Estimate]]
_compiled: dict[tuple[str, int], Compiled] = {}


def settings(work: Work) -> list[dict[str, Any]]:
    return grid(len(work.y))


def warm_up(work: Work, guide: str, batch: int, **_: Any) -> None:
    """Compile, so that the search over settings times only steps."""
    if (guide, batch) not in _compiled:
        run(work, Watch(work, np.inf), 0, 1, guide, batch, 0.01)


def run(work: Work, watch: Watch, seed: int, steps: int, guide: str, batch: int, rate: float) -> None:
    x, y = jax.block_until_ready((jnp.asarray(work.x), jnp.asarray(work.y, jnp.float32)))
    offsets = jnp.asarray(np.random.default_rng(seed).permutation(len(work.y) // batch) * batch)
    watch.restart()
    if (guide, batch) not in _compiled:
        _compiled[guide, batch] = _compile(work, guide, batch)
    (state, advance, estimate), done = _compiled[guide, batch], 0
    state = state._replace(rng_key=jax.random.PRNGKey(seed))
    for step in looks(steps):
        state, done = jax.block_until_ready(advance(state, x, y, offsets, done, step, rate, steps)), step
        watch(partial(estimate, state))


def _compile(work: Work, guide: str, batch: int) -> Compiled:
    numpyro.enable_validation(False)
    first = jnp.asarray(work.start.components, jnp.float32)
    start = {"shift": jnp.zeros(len(first)), "beta": jnp.asarray(work.start.beta, jnp.float32)}

    def components(shift: Any) -> Any:
        positive = first * jnp.exp(shift)
        return jnp.append(first[:2] + first[2] * shift[:2], positive[2]) if work.family == "normal" else positive

    def model(x: Any, y: Any) -> None:
        values = components(numpyro.sample("shift", dist.Normal(start["shift"], 10.0).to_event(1)))[:, None]
        beta = numpyro.sample("beta", dist.Normal(0 * start["beta"], work.prior_sd).to_event(2))
        gate = jax.nn.log_softmax(jnp.pad(beta @ x.T, ((1, 0), (0, 0))), axis=0)
        if work.family == "normal":
            density = dist.Normal(values[:2], values[2]).log_prob(y)
        else:
            density = jnp.vstack([jnp.where(y == 0, 0.0, -1e30), dist.Poisson(values).log_prob(y)])
        numpyro.factor("y", jax.nn.logsumexp(gate + density, axis=0).sum() * len(work.y) / batch)

    options = {} if guide == "AutoDelta" else {"init_scale": INITIAL_SD}
    fitted = getattr(autoguide, guide)(model, init_loc_fn=init_to_value(values=start), **options)
    svi = SVI(model, fitted, numpyro.optim.Adam(0.0), Trace_ELBO())
    state = svi.init(jax.random.PRNGKey(0), work.x[:batch], work.y[:batch].astype(np.float32))

    @jax.jit
    def advance(state: Any, x: Any, y: Any, offsets: Any, begin: int, end: int, rate: float, steps: int) -> Any:
        svi.optim = numpyro.optim.Adam(lambda step: rate * DECAY ** (step / steps))

        def one(step: Any, state: Any) -> Any:
            rows = (jax.lax.dynamic_slice_in_dim(part, offsets[step % len(offsets)], batch) for part in (x, y))
            return svi.update(state, *rows)[0]

        return jax.lax.fori_loop(begin, end, one, state)

    def estimate(state: Any) -> Estimate:
        median = fitted.median(svi.get_params(state))
        return Estimate(np.asarray(components(median["shift"])), np.asarray(median["beta"]))

    # Weak types would make the second call compile again.
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)), state._replace(rng_key=None)), advance, estimate
