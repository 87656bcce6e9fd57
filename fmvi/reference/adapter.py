"""Translate between the core's objects and the reference engines' `arrays`. No other file here reads the model."""

from dataclasses import replace

import numpy as np
from scipy import special

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.linalg.dense import double
from fmvi.linalg.indexed import dense_part
from fmvi.model.exponential_family import Gamma
from fmvi.model.predictor import LinearPredictor
from fmvi.model.responses import Outcome, Responses
from fmvi.model.responses.items import LATER_ODDS, Answers
from fmvi.model.responses.outcome import LOCATION, PRECISION, ROOT, SLOPES, SPREAD
from fmvi.model.specification import Specification
from fmvi.reference.arrays import Counts, Model, Normal, Predictor, Site, Tree
from fmvi.reference.updates import MeanField

LINKS = ("logit", "probit")


def uncovered_part(family: Responses, link: str) -> str | None:
    """Return the part of a model that `read_model` cannot express, and Gibbs therefore lacks, if there is one."""
    if link not in LINKS:
        return f"the {link} link"
    for outcome in family.outcomes:
        name = outcome.family.name
        part = f"the {name} outcome {outcome.name!r}" if family.has_records else f"the {name} family"
        if name not in ("normal", "poisson", "zimp", "categorical"):
            return part
        if outcome.family.options:
            return f"limits, a resolution, truncation or censoring in {part}"
        if outcome.common:
            return f"common slopes in {part}"
        if name != "normal" and (outcome.random or SLOPES in outcome.sites):
            return f"regressions or subject effects in {part}"
    return None


def is_conjugate(specification: Specification) -> bool:
    """Say whether a model is one of the paper's, whose components have conjugate factors. CAVI covers those."""
    return specification.family.is_conjugate and specification.link.name in LINKS


def read_model(specification: Specification, rows: Rows) -> Model:
    """Return a model that has no `uncovered_part`, with its sample."""
    family = specification.family
    labels = np.full(len(rows), -1) if rows.labels is None else rows.labels.numpy()
    is_allowed = (labels < 0) | (labels == np.arange(family.n_classes)[:, None])
    responses = [part for outcome in family.blocks for part in _outcome(specification, outcome, rows)]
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


def _outcome(specification: Specification, outcome: Outcome, rows: Rows) -> list[Normal | Counts]:
    family = specification.family
    sites = {use: _site(family, name, use == SPREAD) for use, name in outcome.sites.items() if use != SLOPES}
    if isinstance(outcome, Answers):
        chosen, passed = np.hsplit(outcome.counts(rows).T.numpy(), 2)
        spans = {LOCATION: slice(1), LATER_ODDS: slice(1, None)}
        zeros = np.zeros((family.n_classes, len(rows)))
        return [
            Counts(site, True, passed[:, spans[use]], (chosen + passed)[:, spans[use]], zeros)
            for use, site in sites.items()
        ]
    observed = outcome.observed(rows)
    is_seen = observed.is_seen.numpy()
    y = observed.filled.numpy()[is_seen]
    subject = (np.arange(len(rows)) if observed.subject is None else observed.subject.numpy())[is_seen]
    if outcome.family.name != "normal":
        exposure = np.ones(len(y)) if observed.exposure is None else observed.exposure.numpy()[is_seen]
        terms = y, exposure, special.xlogy(y, exposure) - special.gammaln(y + 1)
        events, trials, constant = (np.bincount(subject, term, len(rows)) for term in terms)
        by_class = [np.where(events > 0, -np.inf, 0.0)] * outcome.point_masses
        by_class += [constant] * (family.n_classes - outcome.point_masses)
        return [Counts(sites[LOCATION], False, events[:, None], trials[:, None], np.stack(by_class))]
    slopes = None
    for regression in specification.predictors.values():
        if regression.site == outcome.sites.get(SLOPES):
            slopes = _predictor(regression, rows, is_seen if outcome.is_by_visit else subject)
    effects = None if observed.w is None else observed.w.numpy()[is_seen]
    precision = sites[PRECISION if PRECISION in sites else SPREAD]
    return [Normal(sites[LOCATION], precision, subject, y, slopes, sites.get(ROOT), effects)]


def _site(family: Responses, name: str, is_spread: bool = False) -> Site:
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
