"""Race the default Gibbs fit against NumPyro's NUTS on the same posterior, and against another checkout's Gibbs.

The measure is the least bulk effective sample size of any component's parameter or gate's coefficient, over the seconds
taken, warm-up included. NUTS has four chains in parallel, is tried centred and not, and has its compilation timed too.
"""

import argparse
import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from against import ROOT, ask, start

import fmvi

WORKS = ("Study 2, normal", "Study 2, ZIMP", "the EEG's shape")
N_CHAINS, WARMUP, N_DRAWS = 4, 500, 1000


def work_of(name: str, seed: int) -> tuple[fmvi.Mixture, fmvi.Data]:
    family = "zimp" if name.endswith("ZIMP") else "normal"
    simulated = fmvi.simulate.eeg(seed=seed) if "EEG" in name else fmvi.simulate.study2(family=family, seed=seed)
    return fmvi.Mixture(family), simulated.data


def serve() -> None:
    """Answer each work with the default fit's seconds, its least effective sample size and its largest R-hat."""
    warnings.simplefilter("ignore", fmvi.FitWarning)
    fmvi.Mixture().fit(fmvi.simulate.study2().data, "gibbs", warmup=0, draws=10)  # pays for the imports
    for line in sys.stdin:
        model, data = work_of(*json.loads(line))
        began = time.perf_counter()
        diagnostics = model.fit(data, "gibbs").diagnostics
        print(json.dumps([time.perf_counter() - began, diagnostics["ess"], diagnostics["r_hat"]]), flush=True)


def nuts(model: fmvi.Mixture, data: fmvi.Data, centred: bool) -> list[float]:
    """Return what `serve` does, and print the components' posterior means, to compare."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    from jax import numpy as jnp

    from fmvi.inference.diagnostics.chains import chain_diagnostics
    from fmvi.reference.adapter import read_model

    problem = model.prepare(data)
    specification = problem.model().specification
    arrays = read_model(specification, problem.rows)
    x, y, tree, family = arrays.gate.columns, np.asarray(data.y, float), arrays.gate.tree, specification.family
    one_hot = np.eye(len(tree.shape) + 1)[:, :-1]
    signs = np.linalg.inv(np.eye(len(tree.shape)) + one_hot[tree.parent].T) @ one_hot[tree.node].T  # (nodes, columns)
    priors = {site: [part.numpy() for part in prior.tensors().values()] for site, prior in family.priors.items()}

    def in_order(site: str, prior: Any, support: Any) -> Any:
        value = numpyro.sample(site, dist.ImproperUniform(support, (), (2,)))
        numpyro.factor(f"{site} prior", prior.log_prob(value).sum())
        return value[:, None]

    def program() -> None:
        # A node is a standard gamma over its rate and its parent, so the log of one is a signed sum of such logs.
        gammas = numpyro.sample("gammas", dist.Gamma(tree.shape, 1.0).expand((len(tree.precision), len(signs))))
        sd = (tree.precision * jnp.exp(jnp.log(gammas / tree.rate) @ signs)) ** -0.5
        if centred:
            beta = numpyro.sample("beta", dist.Normal(0.0, sd))
        else:
            beta = numpyro.deterministic("beta", sd * numpyro.sample("z", dist.Normal().expand(sd.shape)))
        if "rate" in priors:
            rate = in_order("rate", dist.Gamma(*priors["rate"]), dist.constraints.positive_ordered_vector)
            density = jnp.vstack([jnp.where(y == 0, 0.0, -1e30), dist.Poisson(rate).log_prob(y)])
        else:
            mu = in_order("mu", dist.Normal(priors["mu"][0], priors["mu"][1] ** 0.5), dist.constraints.ordered_vector)
            density = dist.Normal(
                mu, numpyro.sample("variance", dist.InverseGamma(*priors["variance"])) ** 0.5
            ).log_prob(y)
        gate = jax.nn.log_softmax(jnp.pad(beta @ x.T, ((1, 0), (0, 0))), axis=0)
        numpyro.factor("y", jax.nn.logsumexp(gate + density, axis=0).sum())

    # Like Gibbs, it starts from the variational fit.
    training = model.fit(data, "cavi").estimate.training
    assert training is not None
    q = training.q
    first = {site: factor.typical_value().numpy() for site, factor in q.items()}
    nodes = np.pad(first.pop("shrinkage"), [(0, 0), (0, 1)], constant_values=1.0)
    first["gammas"] = nodes[:, :-1] * tree.rate * nodes[:, tree.parent]
    first["z"] = first["beta"] * (tree.precision * nodes[:, tree.node]) ** 0.5
    kernel = numpyro.infer.NUTS(program, init_strategy=numpyro.infer.init_to_value(values=first))
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=N_DRAWS, num_chains=N_CHAINS, progress_bar=False)
    began = time.perf_counter()
    mcmc.run(jax.random.PRNGKey(0))
    draws = {site: np.asarray(value) for site, value in mcmc.get_samples(True).items() if site in (*priors, "beta")}
    seconds, diverged = time.perf_counter() - began, np.mean(mcmc.get_extra_fields()["diverging"])
    ours = model.fit(data, "gibbs").estimate.posterior.draw(None, np.random.default_rng(0))
    for site in priors:
        theirs, own = (np.quantile(some[site], [0.25, 0.5, 0.75], axis=(0, 1)).T.round(2) for some in (draws, ours))
        print(f"    quartiles of {site}: NUTS {theirs.tolist()}, Gibbs {own.tolist()}")
    print(f"    {diverged:.0%} of NUTS's trajectories diverged")
    return [seconds, *chain_diagnostics(draws)[::-1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("other", type=Path, nargs="?", help="the folder of another checkout")
    parser.add_argument("--seed", type=int, nargs="+", default=[0], help="of the data sets")
    parser.add_argument("--work", nargs="+", choices=WORKS, default=WORKS)
    parser.add_argument("--no-nuts", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", fmvi.FitWarning)
    if not args.no_nuts:
        import numpyro

        numpyro.set_host_device_count(N_CHAINS)
        numpyro.enable_x64()

    def show(who: str, seconds: float, size: float, r_hat: float) -> None:
        print(
            f"  {who:18} {seconds:6.1f} s, ESS {size:5.0f}, R-hat {r_hat:.3f}: {size / seconds:6.2f} a second",
            flush=True,
        )

    for name, seed in ((name, seed) for name in args.work for seed in args.seed):
        print(f"{name}, seed {seed}")
        for who, root in {"Gibbs": ROOT, "the other's Gibbs": args.other}.items():
            if root is not None:
                with start(root, __file__) as server:
                    show(who, *ask(server, json.dumps([name, seed])))
        for who in () if args.no_nuts else ("NUTS", "NUTS, centred"):
            show(who, *nuts(*work_of(name, seed), centred=who != "NUTS"))


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
