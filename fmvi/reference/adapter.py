"""Translate between the core's objects and the reference engines' `arrays`. No other file here reads the model."""

from dataclasses import replace

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.design.visits import ANSWERS
from fmvi.guides.factors import Factors
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import dense_part
from fmvi.model.exponential_family import Gamma
from fmvi.model.families import Family, NormalFamily, PoissonFamily, ZimpFamily
from fmvi.model.families.normal import NormalRegression
from fmvi.model.outcomes.base import LATER_ODDS, LOCATION, ROOT, SLOPES, SPREAD, Outcome
from fmvi.model.outcomes.joint import Joint
from fmvi.model.predictor import LinearPredictor
from fmvi.model.specification import Specification
from fmvi.reference.arrays import Counts, Model, Normal, Predictor, Site, Tree
from fmvi.reference.updates import MeanField

LINKS = ("logit", "probit")
CONJUGATE_FAMILIES = (NormalFamily, PoissonFamily, ZimpFamily)


def uncovered_part(family: Family, link: str) -> str | None:
    """Return the part of a model that `read_model` cannot express, and Gibbs therefore lacks, if there is one."""
    if link not in LINKS:
        return f"the {link} link"
    if isinstance(family, Joint):
        for outcome in family.outcomes:
            if outcome.family not in ("normal", "poisson", "zimp", "categorical"):
                return f"the {outcome.family} outcome {outcome.name!r}"
            has_predictor = outcome.random or SLOPES in outcome.sites
            if outcome.options or (has_predictor and outcome.family != "normal"):
                return f"the {outcome.family} outcome {outcome.name!r} with its options"
        return None
    if family.name not in ("normal", "poisson", "zimp"):
        return f"the {family.name} family"
    if family.options:
        return "limits, a resolution or truncation"
    if type(family) not in (*CONJUGATE_FAMILIES, NormalRegression):
        return f"regressions in the {family.name} family"
    return None


def is_conjugate(specification: Specification) -> bool:
    """Say whether a model is one of the paper's, whose components have conjugate factors. CAVI covers those."""
    return type(specification.family) in CONJUGATE_FAMILIES and specification.link.name in LINKS


def read_model(specification: Specification, rows: Rows) -> Model:
    """Return a model that has no `uncovered_part`, with its sample."""
    family = specification.family
    labels = np.full(len(rows), -1) if rows.labels is None else rows.labels.numpy()
    is_allowed = (labels < 0) | (labels == np.arange(family.n_classes)[:, None])
    if isinstance(family, Joint):
        responses = [part for outcome in family.blocks for part in _outcome(specification, outcome, rows)]
    else:
        responses = [_sole_response(specification, rows)]
    return Model(
        _predictor(specification.gate, rows),
        specification.link.name == "logit",
        responses,
        family.ordered_site if specification.ordered else None,
        np.where(is_allowed, 0.0, -np.inf),
        rows.frequencies.numpy(),
        specification.rule,
    )


def read_factors(q: Factors) -> MeanField:
    """Return the parameters of a conjugate model's factors."""
    pairs = {}
    for site, factor in q.items():
        arrays = (tensor.detach().numpy() for tensor in factor.tensors().values())
        pairs[site] = tuple(array if array.ndim > 1 else array.reshape(-1, 1) for array in arrays)
    return pairs


def with_factors(q: Factors, pairs: MeanField) -> Factors:
    """Invert `read_factors`, into factors of the same kinds and shapes as q's."""
    factors = {}
    for site, factor in q.items():
        tensors = zip(factor.tensors().items(), pairs[site], strict=True)
        factors[site] = replace(factor, **{name: double(array).reshape(old.shape) for (name, old), array in tensors})
    return factors


def _sole_response(specification: Specification, rows: Rows) -> Normal | Counts:
    family = specification.family
    location = _site(family, family.ordered_site)
    if family.spread_site is None:
        exposure = 1.0 if rows.exposure is None else rows.exposure.numpy()[:, None]
        return _poisson(location, family, rows.response.numpy()[..., None], exposure, True)
    regression = specification.predictors.get("mean")
    slopes = None if regression is None else _predictor(regression, rows)
    precision = _site(family, family.spread_site, is_spread=True)
    return Normal(location, precision, np.arange(len(rows)), rows.response.numpy(), slopes)


def _outcome(specification: Specification, outcome: Outcome, rows: Rows) -> list[Normal | Counts]:
    family = specification.family
    sites = {use: _site(family, name, use == SPREAD) for use, name in outcome.sites.items() if use != SLOPES}
    if outcome.family == "categorical":
        chosen, passed = rows.extras[ANSWERS].double().numpy().swapaxes(0, 1)
        spans = {LOCATION: slice(1), LATER_ODDS: slice(1, None)}
        zeros = np.zeros((family.n_classes, len(rows)))
        return [
            Counts(site, True, passed[:, spans[use]], (chosen + passed)[:, spans[use]], zeros)
            for use, site in sites.items()
        ]
    visits = outcome.visits(rows)
    y = visits.rows.response.numpy()
    is_seen = visits.is_seen.numpy()
    if outcome.family != "normal":
        exposure = 1.0 if visits.rows.exposure is None else visits.rows.exposure.numpy()
        return [_poisson(sites[LOCATION], family, y, exposure, is_seen)]
    slopes = None
    for regression in specification.predictors.values():
        if regression.site == outcome.sites.get(SLOPES):
            slopes = _predictor(regression, rows, is_seen.ravel())
    effects = None if visits.w is None else visits.w.numpy()[is_seen]
    return [Normal(sites[LOCATION], sites[SPREAD], is_seen.nonzero()[0], y[is_seen], slopes, sites.get(ROOT), effects)]


def _poisson(
    site: Site, family: Family, y: np.ndarray, exposure: np.ndarray | float, is_seen: np.ndarray | bool
) -> Counts:
    """Add up each subject's counts, which lie along the last axis."""
    terms = np.broadcast_arrays(y, exposure, special.xlogy(y, exposure) - special.gammaln(y + 1))
    events, trials, constant = np.sum(terms, axis=-1, where=is_seen)
    n_components = len(site.shape)
    by_class = [np.where(events > 0, -np.inf, 0.0)] * (family.n_classes - n_components) + [constant] * n_components
    return Counts(site, False, events[..., None], trials[..., None], np.stack(by_class, axis=-2))


def _site(family: Family, name: str, is_spread: bool = False) -> Site:
    prior = family.priors[name]
    dimensions = tuple(prior.mean.shape)
    n_rows = dimensions[0] if dimensions else 1
    first, second = (tensor.numpy().reshape(n_rows, -1) for tensor in prior.tensors().values())
    zeros = np.zeros(first.shape)
    if isinstance(prior, Gamma):
        return Site(name, dimensions, prior.log_power, first + zeros, second + zeros, zeros, zeros)
    scale = -2 if is_spread else 1  # a log precision is −2 log σ
    return Site(name, dimensions, scale * prior.log_power, zeros, zeros, scale * first, 1 / (scale**2 * second))


def _predictor(predictor: LinearPredictor, rows: Rows, kept: np.ndarray | slice = slice(None)) -> Predictor:
    tree = predictor.tree
    elicited = predictor.elicited
    linear = np.zeros((predictor.count, predictor.width))
    quadratic = np.zeros((*linear.shape, predictor.width))
    precision = tree.precision.numpy() + linear
    if elicited is not None:
        linear += elicited.linear.numpy()
        quadratic += elicited.quadratic.numpy()
    nodes = (part.numpy().copy() for part in (tree.node_of_column, tree.shape, tree.rate, tree.parent))
    return Predictor(
        predictor.site,
        predictor.scale_site,
        dense_part(predictor.role.columns(rows)).double().numpy()[kept],
        Tree(precision, linear, quadratic, *nodes),
        0.0 if elicited is None else float(elicited.constant),
    )
