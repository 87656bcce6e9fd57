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
from fmvi.inference.covariance.expansion import Covariate, Expansion, Panel
from fmvi.inference.covariance.sandwich import design_effect, score_variance, student_inflation, subjects_variance
from fmvi.inference.evidence.score_tests import Kernels, LinearisedModel, Score, holm, kernels_of, level_p_value
from fmvi.linalg.dense import double, raised_to
from fmvi.linalg.indexed import IndexedMatrix
from fmvi.model.assembly import Assembled
from fmvi.model.priors import Prior
from fmvi.posteriors.scale_mixture import ScaleMixture, Scales
from fmvi.storage.migrations import State

LEFT_OUT = 1e12  # a prior precision
RIVAL_LEVEL = 0.05  # a covariate that passes this alone is a rival explanation of what the others seem to do
RIVAL_EFFECT = 1.0  # which it is then free to have, however far the fit has shrunk it
FAR_INFORMATION = 0.02  # β'Iβ a subject, beyond which one Newton step from the fit loses power
CERTAIN = 1e-8  # a p-value that needs no more power
EFFECTS = np.geomspace(0.04, 40, 40)  # in negligible ones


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
    negligible: float
    chance_of_effect: float | None = None
    mixture: ScaleMixture | None = None

    def state(self) -> State:
        """Return all that `from_state` needs."""
        return vars(self) | {"mixture": self.mixture and self.mixture.state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild saved evidence."""
        return replace(cls(**state), mixture=state["mixture"] and ScaleMixture.from_state(state["mixture"]))


@torch.no_grad()
def gather_evidence(
    problem: Assembled, q: Factors, predictor: str, spreads: Spreads, device: torch.device | None = None
) -> dict[str, Evidence]:
    """Return the evidence on each of a predictor's covariates. It takes a few passes over the rows."""
    definition, encoder, specification, rows = problem
    design, own = encoder.designs[predictor], specification.predictors[predictor]
    if not own.count or not spreads:
        return {}
    expansion = Expansion(encoder.designs, specification, q, rows, device)
    covariates = [each for each in expansion.covariates if each.predictor == predictor]
    dense = {each.name: spreads[each.name] for each in covariates if not each.is_indexed}
    kernels = kernels_for(design, dense, own.role.comparisons, definition.prior)
    alone = adjusted(design, _tests_alone(expansion, predictor, kernels))
    rivals = [each for each in covariates if not each.is_random and alone[each.name] < RIVAL_LEVEL]
    rivals += [each for each in covariates if each.name in design.untested]
    precision, rest = _freeing(expansion, predictor, rivals), {}
    beside: dict[str, float] = {}
    for number, panel in enumerate(expansion.panels(precision, expansion.determined | dict.fromkeys(rivals, np.inf))):
        model = LinearisedModel(panel, precision, predictor)
        fixed = {each: score for each, score in model.scores.items() if not each.is_random}
        variances = score_variances(panel, model.covariance, fixed)
        beside |= _tests_beside(model, precision, kernels, {each: seen.inflation for each, seen in variances.items()})
        for each, score in fixed.items():
            chance, mixture = _found_in(expansion, each, score, variances[each], spreads[each.name])
            rest[each.name] = chance, mixture if each.name in design.functions else None
        if not number:
            beside |= {each.name: _test_levels(panel, precision, each) for each in covariates if each.is_indexed}
    beside, negligible = adjusted(design, beside), own.role.negligible * own.unit
    alone |= {name: beside[name] for name in design.random_effects}
    return {name: Evidence(p, alone[name], negligible, *rest.get(name, ())) for name, p in beside.items()}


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


def score_variances(panel: Panel, covariance: Tensor, scores: dict[Covariate, Score]) -> dict[Covariate, Variances]:
    """Return the variances of several covariates' scores, in one pass."""
    if not scores:
        return {}
    onto = torch.cat([score.projection for score in scores.values()], dim=1)
    raw, corrected = score_variance(panel, covariance, onto)
    matrices = raw, corrected, subjects_variance(panel, onto) if panel.expansion.rows.needs_sandwich else raw
    ends = np.cumsum([0, *(len(score.value) for score in scores.values())])
    spans = dict(zip(scores, map(slice, ends, ends[1:]), strict=True))
    return {name: Variances(*(matrix[span, span] for matrix in matrices)) for name, span in spans.items()}


def _tests_alone(expansion: Expansion, predictor: str, kernels: Kernels) -> dict[str, float]:
    """Test each fixed covariate in the model where the predictor has only its intercept and any random effects."""
    own, precision, coefficients = expansion.predictors[predictor], expansion.precision.clone(), expansion.coefficients
    fixed = [each for each in expansion.covariates if each.predictor == predictor and not each.is_random]
    left_out = torch.zeros_like(precision, dtype=torch.bool)
    for each in fixed:
        precision[expansion.places(each)], left_out[expansion.places(each)] = LEFT_OUT / own.unit**2, True
    explained = 0.0
    p_values: dict[str, float] = {}
    if own.role.is_concave:
        expansion = expansion.about(predictor, coefficients * ~left_out)
    else:  # the scores are those at the fit. With no covariates, they would also hold all that those explain.
        image = expansion.data.times(expansion.specification, expansion.rows, (coefficients * left_out)[None])[0]
        explained = max(float(image @ (coefficients * left_out)), 0.0) / expansion.n_subjects
    for number, panel in enumerate(expansion.panels(precision, {} if own.role.is_concave else expansion.determined)):
        model = LinearisedModel(panel._replace(own=[each for each in panel.own if each in fixed]), precision, predictor)
        variances = {} if own.role.is_concave else score_variances(panel, model.covariance, model.scores)
        p_values |= model.p_values(
            kernels, {each: (1 + explained) * seen.inflation for each, seen in variances.items()}
        )
        if not number:
            p_values |= {each.name: _test_levels(panel, precision, each) for each in fixed if each.is_indexed}
    return p_values


def _tests_beside(
    model: LinearisedModel, precision: Tensor, kernels: Kernels, inflation: dict[Covariate, float]
) -> dict[str, float]:
    """Test each covariate beside the others. If the predictor is concave, a large effect is tested again from zero."""
    panel, expansion, p_values = model.panel, model.panel.expansion, model.p_values(kernels, inflation)
    for each, score in model.scores.items() if model.predictor.role.is_concave else ():
        is_far = float(score.estimate @ score.information @ score.estimate) > FAR_INFORMATION * expansion.n_subjects
        if expansion.rows.processes.agree(double(is_far and p_values[each.name] > CERTAIN)):
            near = expansion.about(each.predictor, model.without(each)).panel([*panel.places], [each], precision)
            p_values |= LinearisedModel(near, precision, each.predictor).p_values(kernels, inflation)
    return p_values


def _test_levels(panel: Panel, precision: Tensor, covariate: Covariate) -> float:
    """Test an indexed covariate beside a panel's covariates."""
    expansion, precision = panel.expansion, precision.clone()
    predictor, indexed = expansion.predictors[covariate.predictor], expansion.designs[covariate.predictor].indexed
    precision[expansion.places(covariate)] = LEFT_OUT / predictor.unit**2
    model = LinearisedModel(expansion.panel([*panel.places], [], precision), precision, covariate.predictor)
    scores = torch.cat([model.residuals(rows) for rows in expansion.chunks(len(panel.positions))]).double().numpy()
    x, place = predictor.role.columns(expansion.rows), [term.name for term in indexed].index(covariate.name)
    assert isinstance(x, IndexedMatrix)
    scores = scores @ np.linalg.inv(predictor.role.comparisons)
    return level_p_value(scores, x.levels[:, place].numpy(), indexed[place].width + 2, expansion.rows)


def adjusted(design: Design, p_values: dict[str, float]) -> dict[str, float]:
    """Return every covariate's adjusted p-value. One that is constant or `untested` gets 1, and does not count."""
    constant = design.constant_terms + design.untested
    tested = [name for name in p_values if name not in constant]
    by_holm = holm(np.array([p_values[name] for name in tested])).tolist()
    return {term.name: 1.0 for term in design.terms} | dict(zip(tested, by_holm, strict=True))


def _freeing(expansion: Expansion, predictor: str, rivals: list[Covariate]) -> Tensor:
    """Return the prior precision, loosened on the rivals. Of two like curves, a fit often keeps one by chance."""
    precision, own = expansion.precision.clone(), expansion.predictors[predictor]
    for each in expansion.covariates:
        # Its variance is raised by a standard error, since the tested covariate may have taken some of it by chance.
        if each.is_random and each.predictor == predictor:
            precision[expansion.places(each)] /= 1 + (2 / each.width) ** 0.5
    for each in rivals:
        is_learned = (own.tree.node_of_column[each.span] < own.tree.n_nodes).repeat(own.count).numpy()
        places = expansion.places(each)[is_learned]
        precision[places] = precision[places].clamp(max=each.width / (RIVAL_EFFECT * own.unit) ** 2)
    return precision


def _found_in(
    expansion: Expansion, covariate: Covariate, score: Score, seen: Variances, spread: np.ndarray
) -> tuple[float, ScaleMixture | None]:
    """Return a covariate's `chance_of_effect`, and its `mixture` if it has scales."""
    predictor, places, effect = expansion.predictors[covariate.predictor], expansion.places(covariate), 1.0
    # A mixture's observed information can be negative, and then a wide prior would have no end of evidence.
    variance = information = raised_to(score.information, seen.between_subjects / 2)
    value = score.value + (information - score.information) @ expansion.coefficients[places]
    if expansion.rows.needs_sandwich:
        variance = raised_to(seen.corrected * student_inflation(expansion.units.count) + score.from_priors, information)
        covariance = torch.linalg.inv(information + expansion.precision[places].diag())
        effect = design_effect(seen.raw * seen.inflation, seen.between_subjects, covariance)
    scales = Scales.above(predictor.tree, expansion.q[predictor.scale_site].mean, covariate.span)
    mixture = ScaleMixture(value.numpy(), information.numpy(), variance.numpy(), effect, scales)
    chance = _chance_of_effect(
        mixture, spread / (predictor.role.negligible * predictor.unit) ** 2, predictor.role.comparisons
    )
    return chance, mixture if len(scales.shape) else None


def _chance_of_effect(likelihood: ScaleMixture, spread: np.ndarray, comparisons: np.ndarray) -> float:
    """Return P(effect > 1), if the coefficients are independent with a variance that has a flat prior."""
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
    return float(special.softmax(log_weights) @ special.gammaincc(mean**2 / variance, mean / variance))
