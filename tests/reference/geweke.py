"""Geweke's (2004) test of a sampler: alternate its sweeps with new data, and see whether it drifts from the prior.

The prior and the data are simulated here, from the formulas in `fmvi.reference.arrays`.
"""

from functools import cache

import numpy as np
from scipy import special, stats

import fmvi
from fmvi.reference.adapter import read_model
from fmvi.reference.arrays import Counts, Normal, Site
from fmvi.reference.sampler import Sampler

N_CHAINS = 1000
N_ROUNDS = 8
N_SUBJECTS = 8
N_CLASSES = 3
SUBJECTS = np.array([0, 0, 0, 1, 2, 2, 4, 4, 4, 5, 5, 6, 7, 7])  # of the visits. One has none.


@cache
def base_model(prior, link):
    rng = np.random.default_rng(0)
    curves = {"x": fmvi.Curves(rng.normal(size=(N_SUBJECTS, 12)).cumsum(1))}
    data = fmvi.Data(np.arange(N_SUBJECTS), {"age": rng.normal(size=N_SUBJECTS)}, curves)
    problem = fmvi.Mixture("normal", N_CLASSES, link, prior, terms={"x": fmvi.Linear(4)}).prepare(data)
    return read_model(problem.model().specification, problem.rows)


def site(name, dimensions, power=0, shape=0.0, rate=0.0, centre=0.0, precision=0.0):
    ones = np.ones(dimensions).reshape((*dimensions, 1)[0], -1)
    return Site(name, dimensions, power, shape * ones, rate * ones, centre * ones, precision * ones)


def with_expert(predictor):
    """Return the predictor after an expert has said that the sum of each output's coefficients is about 1."""
    tree = predictor.tree
    return predictor._replace(tree=tree._replace(linear=tree.linear + 0.1, quadratic=tree.quadratic + 0.1))


def model_of(response, prior="adaptive", link="logit", by_class=False, expert=False):
    model = base_model(prior, link)
    spreads = (N_CLASSES,) if by_class else ()
    mean = site("mu", (N_CLASSES,), centre=1.0, precision=0.25)
    sigma = site("sigma", spreads, power=-2, centre=-1.0, precision=0.5)
    tree = model.gate.tree
    tree = tree._replace(
        **{name: getattr(tree, name)[[0] * N_CLASSES] for name in ("precision", "linear", "quadratic")}
    )
    slopes = model.gate._replace(site="slope", scale_site="slope_shrinkage", tree=tree)
    slopes = with_expert(slopes) if expert else slopes
    trials = np.linspace(0.5, 2, N_SUBJECTS)[:, None]
    everyone = np.arange(N_SUBJECTS)
    responses = {
        "normal": [Normal(mean, site("variance", spreads, -1, shape=3.0, rate=2.0), everyone, None)],
        "zimp": [Counts(site("rate", (N_CLASSES - 1,), 1, shape=2.0, rate=0.5), False, None, trials, None)],
        "regression": [Normal(mean, sigma, everyone, None, slopes)],
        "record": [
            Normal(
                mean,
                sigma,
                SUBJECTS,
                None,
                slopes._replace(columns=slopes.columns[np.arange(len(SUBJECTS)) % N_SUBJECTS]),
                site("root", (N_CLASSES if by_class else 1, 3), precision=1.0),
                np.column_stack([np.ones(len(SUBJECTS)), np.linspace(-1, 1, len(SUBJECTS))]),
            ),
            Counts(site("rate", (N_CLASSES,), 1, precision=1.0), False, None, trials, None),
            Counts(site("odds", (N_CLASSES, 2), precision=0.2), True, None, np.full((N_SUBJECTS, 2), 2), None),
        ],
    }[response]
    gate = with_expert(model.gate) if expert else model.gate
    return model._replace(gate=gate, responses=responses, ordered_site=responses[0].sites[0].name)


def draw_coefficients(predictor, count, rng):
    tree = predictor.tree
    size = (count, len(tree.precision), 150 if tree.quadratic.any() else 1)
    nodes = np.ones((*size, len(tree.shape) + 1))
    for g, parent in enumerate(tree.parent):
        nodes[..., g] = rng.gamma(tree.shape[g], size=size) / (tree.rate[g] * nodes[..., parent])
    beta = rng.normal(size=(*size, len(tree.node))) / np.sqrt(tree.precision[:, None] * nodes[..., tree.node])
    # An expert's prior is taken by rejection.
    is_kept = rng.exponential(size=size) > tree.linear[0, 0] * (beta.sum(-1) - 1) ** 2 / 2
    assert is_kept.any(-1).all()
    kept = (*np.indices(size[:2]), is_kept.argmax(-1))
    return {predictor.site: beta[kept], predictor.scale_site: nodes[kept][..., :-1]}


def draw_prior(model, count, rng):
    values = draw_coefficients(model.gate, count, rng)
    for response in model.responses:
        for own in response.sites:
            size = (count, *own.shape.shape)
            if own.rate.any():
                theta = np.log(rng.gamma(own.shape, 1 / own.rate, size))
            else:
                theta = rng.normal(own.centre, own.precision**-0.5, size)
            theta = np.sort(theta, axis=1) if own.name == model.ordered_site else theta
            values[own.name] = (np.exp(theta / own.power) if own.power else theta).reshape(count, *own.dimensions)
        if getattr(response, "slopes", None):
            values |= draw_coefficients(response.slopes, count, rng)
    if "root" in values:  # whose diagonal is positive
        values["root"] = values["root"] * np.sign(values["root"][..., [0, 0, 2]])
    return values


def with_new_data(model, values, rng):
    eta = values["beta"] @ model.gate.columns.T
    if model.is_softmax:
        classes = (np.insert(eta, 0, 0.0, axis=1) + rng.gumbel(size=(len(eta), N_CLASSES, N_SUBJECTS))).argmax(1)
    else:
        classes = (eta > rng.normal(size=eta.shape)).cumprod(1).sum(1)

    def own(name):
        """Return each subject's value of a site, (chains, n, m). A point mass gets another class's."""
        value = values[name].reshape(len(eta), (*values[name].shape, 1)[1], -1)
        return value[np.arange(len(eta))[:, None], (classes - N_CLASSES) % value.shape[1]]

    responses = []
    for response in model.responses:
        if isinstance(response, Normal):
            at = response.subject
            sd = own(response.precision.name) ** (-response.precision.power / 2)
            y = rng.normal(own("mu")[:, at, 0], sd[:, at, 0])
            if response.slopes:
                y += np.vecdot(own("slope")[:, at], response.slopes.columns)
            if response.root:
                root, u = own("root"), rng.normal(size=(2, *classes.shape))
                effects = np.stack([root[..., 0] * u[0], root[..., 1] * u[0] + root[..., 2] * u[1]], axis=-1)
                y += np.vecdot(effects[:, at], response.effects)
            responses.append(response._replace(y=y))
            continue
        constant = np.zeros((len(eta), N_CLASSES, N_SUBJECTS))
        if response.is_odds:
            events = rng.binomial(response.trials, special.expit(own("odds")))
        else:
            events = rng.poisson(own("rate") * response.trials)
        if len(response.site.shape) < N_CLASSES:
            events[classes == 0] = 0
            constant[:, 0] = np.where(events[..., 0] > 0, -np.inf, 0.0)
        responses.append(response._replace(events=1.0 * events, constant=constant))
    return model._replace(responses=responses)


def smallest_p_value(model, believed=None):
    """Return that of any parameter, or of the fit to the data. The sampler may believe a wrong gate."""
    rng = np.random.default_rng(0)
    values = draw_prior(model, N_CHAINS, rng)
    for _ in range(N_ROUNDS):
        sampled = with_new_data(model, values, rng)._replace(gate=believed or model.gate)
        chains = Sampler(sampled, values, rng).run(1)
        values = {name: value[:, 0] for name, value in chains.draws.items()}
    expected = draw_prior(model, 4 * N_CHAINS, rng)
    columns = []
    for its_model, draws in ((sampled, values), (with_new_data(model, expected, rng), expected)):
        fits = special.logsumexp(Sampler(its_model, draws, rng).log_joint(), axis=1).sum(1)
        columns.append(np.column_stack([fits, *(draws[name].reshape(len(fits), -1) for name in expected)]))
    return stats.ks_2samp(*columns, method="asymp").pvalue.min()
