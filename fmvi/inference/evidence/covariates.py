"""What the training sample says about each covariate: whether it matters, and what its coefficients may be."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi.design.design import Design
from fmvi.design.spreads import Spreads
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.expansion import Expansion, Panel
from fmvi.inference.covariance.sandwich import design_effect, score_variance, student_inflation, subjects_variance
from fmvi.inference.evidence.score_tests import Kernels, LinearisedModel, Score, holm, kernels_of
from fmvi.linalg.dense import double, raised_to
from fmvi.model.assembly import Assembled
from fmvi.model.predictor import LinearPredictor
from fmvi.model.priors import Prior
from fmvi.posteriors.scale_mixture import ScaleMixture, Scales
from fmvi.storage.migrations import State

NEGLIGIBLE = 0.25  # an effect, on the scale of the linear predictors: it moves a logit's probability by at most 0.06
LEFT_OUT = 1e12  # a prior precision
RIVAL_LEVEL = 0.05  # a covariate that passes this alone is a rival explanation of what the others seem to do
RIVAL_EFFECT = 1.0  # which it is then free to have, however far the fit has shrunk it
FAR_INFORMATION = 0.02  # β'Iβ a subject, beyond which one Newton step from the fit loses power
CERTAIN = 1e-8  # a p-value that needs no more power
EFFECTS = np.geomspace(0.01, 10, 40)


@dataclass(frozen=True)
class Evidence:
    """The findings on one covariate. The p-values are adjusted for the number of covariates.

    Attributes:
        p_value, p_alone: of its having no effect, beside the other covariates and without them.
        chance_of_effect: that its effect is more than `negligible`, under a flat prior. A random effect has none.
        mixture: the posterior of a function's coefficients, if their prior learns scales.
    """

    p_value: float
    p_alone: float
    chance_of_effect: float | None
    mixture: ScaleMixture | None
    negligible: float = NEGLIGIBLE

    def state(self) -> State:
        """Return all that `from_state` needs."""
        return vars(self) | {"mixture": self.mixture and self.mixture.state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild saved evidence."""
        return replace(cls(**state), mixture=state["mixture"] and ScaleMixture.from_state(state["mixture"]))


@torch.no_grad()
def gather_evidence(problem: Assembled, q: Factors, spreads: Spreads) -> dict[str, Evidence]:
    """Return the evidence on each of the gate's covariates. It takes a few passes over the rows."""
    definition, encoder, specification, rows = problem
    if not specification.n_gates or not spreads:
        return {}
    expansion = Expansion(encoder.design, specification, q, rows)
    comparisons = specification.link.comparisons(specification.n_gates + 1)
    design, kernels = encoder.design, kernels_for(encoder.design, spreads, comparisons, definition.prior)
    alone = adjusted(design, _tests_alone(expansion, kernels))
    rivals = [name for name, p_value in alone.items() if p_value < RIVAL_LEVEL]
    precision, rest = _freeing(expansion, rivals), {}
    beside: dict[str, float] = {}
    for panel in expansion.panels(expansion.determined | dict.fromkeys(rivals, np.inf)):
        model = LinearisedModel(panel, precision, q["beta"].mean)
        fixed = {name: score for name, score in model.scores.items() if name not in design.random_effects}
        variances = score_variances(panel, model.covariance, fixed)
        beside |= _tests_beside(model, precision, kernels, {name: own.inflation for name, own in variances.items()})
        for name, score in fixed.items():
            span = expansion.covariates[name]
            chance, mixture = found_in(
                expansion, specification.gate, span, score, variances[name], spreads[name], comparisons
            )
            rest[name] = chance, mixture if name in design.functions else None
    beside = adjusted(design, beside)
    alone |= {name: beside[name] for name in design.random_effects}
    return {name: Evidence(p_value, alone[name], *rest.get(name, (None, None))) for name, p_value in beside.items()}


def kernels_for(design: Design, spreads: Spreads, comparisons: np.ndarray, prior: Prior) -> Kernels:
    """Return each covariate's `kernels_of`."""
    functions = design.functions if prior.learns_smoothness else {}
    return {
        name: kernels_of(spread, comparisons, functions[name].octaves if name in functions else np.zeros(0, int))
        for name, spread in spreads.items()
        if len(spread)
    }


class Variances(NamedTuple):
    """The variance of one covariate's score: between units, as `ScoreVariance` has it, and between subjects."""

    raw: Tensor
    corrected: Tensor
    between_subjects: Tensor

    @property
    def inflation(self) -> float:
        """How much the fit has shrunk the units' squared scores. The jackknife makes up for that twice over."""
        return max(float(self.corrected.trace() / self.raw.trace()), 1.0) ** 0.5 if self.raw.any() else 1.0


def score_variances(panel: Panel, covariance: Tensor, scores: dict[str, Score]) -> dict[str, Variances]:
    """Return the variances of several covariates' scores, in one pass."""
    if not scores:
        return {}
    onto = torch.cat([score.projection for score in scores.values()], dim=1)
    raw, corrected = score_variance(panel, covariance, onto)
    matrices = raw, corrected, subjects_variance(panel, onto) if panel.expansion.rows.needs_sandwich else raw
    ends = np.cumsum([0, *(len(score.value) for score in scores.values())])
    spans = dict(zip(scores, map(slice, ends, ends[1:]), strict=True))
    return {name: Variances(*(matrix[span, span] for matrix in matrices)) for name, span in spans.items()}


def _tests_alone(expansion: Expansion, kernels: Kernels) -> dict[str, float]:
    """Test each of the others in the model that has only the intercept and any random effects."""
    precision, beta = expansion.precision.clone(), expansion.q["beta"].mean.clone()
    p_values: dict[str, float] = {}
    for name, span in expansion.covariates.items():
        if name not in expansion.design.random_effects:
            precision[:, span], beta[:, span] = LEFT_OUT, 0.0
    for panel in expansion.about(beta).panels({}):
        fixed = [name for name in panel.own if name not in expansion.design.random_effects]
        p_values |= LinearisedModel(panel._replace(own=fixed), precision, beta).p_values(kernels, {})
    return p_values


def _tests_beside(
    model: LinearisedModel, precision: Tensor, kernels: Kernels, inflation: dict[str, float]
) -> dict[str, float]:
    """Test each covariate beside the others. A large effect is tested again, about the model without it."""
    panel, p_values = model.panel, model.p_values(kernels, inflation)
    for name, score in model.scores.items():
        is_far = (
            float(score.estimate @ score.information @ score.estimate) > FAR_INFORMATION * panel.expansion.n_subjects
        )
        if panel.expansion.rows.processes.agree(double(is_far and p_values[name] > CERTAIN)):
            beta = model.without(name)
            near = panel.expansion.about(beta).panel([*panel.places], [name])
            p_values |= LinearisedModel(near, precision, beta).p_values(kernels, inflation)
    return p_values


def adjusted(design: Design, p_values: dict[str, float]) -> dict[str, float]:
    """Return every covariate's adjusted p-value. One that does not vary was not tested, and does not count."""
    constant = design.constant_terms
    tested = [name for name in p_values if name not in constant]
    by_holm = holm(np.array([p_values[name] for name in tested])).tolist()
    return {term.name: 1.0 for term in design.terms} | dict(zip(tested, by_holm, strict=True))


def _freeing(expansion: Expansion, rivals: list[str]) -> Tensor:
    """Return the prior precision, loosened on the rivals. Of two like curves, a fit often keeps one by chance."""
    precision, tree = expansion.precision.clone(), expansion.specification.gate.tree
    for name, term in expansion.design.random_effects.items():
        # Its variance is raised by a standard error, since the tested covariate may have taken some of it by chance.
        precision[:, expansion.covariates[name]] /= 1 + (2 / term.width) ** 0.5
    for name in set(rivals) - expansion.design.random_effects.keys():
        span = expansion.covariates[name]
        loosened = precision[:, span].clamp(max=(span.stop - span.start) / RIVAL_EFFECT**2)
        precision[:, span] = torch.where(tree.node_of_column[span] < tree.n_nodes, loosened, precision[:, span])
    return precision


def found_in(
    expansion: Expansion,
    predictor: LinearPredictor,
    span: slice,
    score: Score,
    seen: Variances,
    spread: np.ndarray,
    comparisons: np.ndarray,
    negligible: float = NEGLIGIBLE,
) -> tuple[float, ScaleMixture | None]:
    """Return the `chance_of_effect` of some of a predictor's columns, and their `mixture` if they have scales."""
    (coefficients, nodes), effect = (expansion.q[site].mean for site in (predictor.site, predictor.scale_site)), 1.0
    # A mixture's observed information can be negative, and then a wide prior would have no end of evidence.
    variance = information = raised_to(score.information, seen.between_subjects / 2)
    value = score.value + (information - score.information) @ coefficients[:, span].flatten()
    if expansion.rows.needs_sandwich:
        variance = raised_to(seen.corrected * student_inflation(expansion.units.count) + score.from_priors, information)
        precision = predictor.tree.column_precision(nodes).expand_as(coefficients)[:, span]
        covariance = torch.linalg.inv(information + precision.flatten().diag())
        effect = design_effect(seen.raw * seen.inflation, seen.between_subjects, covariance)
    scales = Scales.above(predictor.tree, nodes, span)
    mixture = ScaleMixture(value.numpy(), information.numpy(), variance.numpy(), effect, scales)
    chance = _chance_of_effect(mixture, spread * (NEGLIGIBLE / negligible) ** 2, comparisons)
    return chance, mixture if len(scales.shape) else None


def _chance_of_effect(likelihood: ScaleMixture, spread: np.ndarray, comparisons: np.ndarray) -> float:
    """Return P(effect > `NEGLIGIBLE`), if the coefficients are independent with a variance that has a flat prior."""
    if not spread.any():
        return 0.0
    classes = np.kron(np.linalg.inv(comparisons), np.eye(len(spread)))
    values, axes = np.linalg.eigh(classes.T @ likelihood.information @ classes)
    # Each direction has its own design effect. Under groups, a curve's smooth shapes often have far the largest.
    axes_of_scores = classes @ axes
    effects = (np.vecdot(axes_of_scores.T @ likelihood.variance, axes_of_scores.T) / values.clip(min=1e-12)).clip(min=1)
    values, score = values / effects, likelihood.score @ axes_of_scores / effects
    metric = axes.T @ np.kron(np.eye(len(comparisons)), spread) @ axes  # effect² = β' metric β
    priors = EFFECTS[:, None] ** 2 / metric.trace()
    variances = 1 / (values.clip(min=0) + 1 / priors)
    means = variances * score
    log_weights = (means * score + np.log(variances / priors)).sum(axis=1) / 2 + 2 * np.log(EFFECTS)
    # Given that variance, effect² is nearly gamma.
    pulls = means @ metric
    mean = np.vecdot(pulls, means) + variances @ metric.diagonal()
    variance = 4 * np.vecdot(pulls**2, variances) + 2 * np.vecdot(variances @ metric**2, variances)
    return float(special.softmax(log_weights) @ special.gammaincc(mean**2 / variance, NEGLIGIBLE**2 * mean / variance))
