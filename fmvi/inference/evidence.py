"""What the training sample says about each covariate: whether it matters, and what its coefficients may be."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi.design.spreads import Spreads
from fmvi.guides.factors import Factors
from fmvi.inference.expansion import Expansion
from fmvi.inference.sandwich import design_effect, score_variance, student_inflation, subjects_variance
from fmvi.inference.score_tests import Kernels, LinearisedModel, Score, holm, kernels_of
from fmvi.linalg.dense import double, raised_to
from fmvi.model.assembly import Assembled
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
        chance_of_effect: that its effect is more than negligible, under a flat prior. A random effect has none.
        mixture: the posterior of a function's coefficients, if their prior learns scales.
    """

    p_value: float
    p_alone: float
    chance_of_effect: float | None
    mixture: ScaleMixture | None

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
    functions = encoder.design.functions if definition.prior.learns_smoothness else {}
    kernels = {
        name: kernels_of(spread, comparisons, functions[name].octaves if name in functions else np.zeros(0, int))
        for name, spread in spreads.items()
        if len(spread)
    }
    alone = _adjusted(expansion, _tests_alone(expansion, kernels))
    rivals = [name for name, p_value in alone.items() if p_value < RIVAL_LEVEL]
    precision, rest = _freeing(expansion, rivals), {}
    beside: dict[str, float] = {}
    for panel in expansion.panels(expansion.determined | dict.fromkeys(rivals, np.inf)):
        model = LinearisedModel(panel, precision, q["beta"].mean)
        variances = _score_variances(model)
        beside |= _tests_beside(model, precision, kernels, {name: own.inflation for name, own in variances.items()})
        for name, own in variances.items():
            mixture = _mixture(expansion, name, model.scores[name], own)
            has_bands = name in encoder.design.functions and len(mixture.scales.shape)
            rest[name] = _chance_of_effect(mixture, spreads[name], comparisons), mixture if has_bands else None
    return {
        name: Evidence(
            p_value, p_value if name in encoder.design.random_effects else alone[name], *rest.get(name, (None, None))
        )
        for name, p_value in _adjusted(expansion, beside).items()
    }


class _Variances(NamedTuple):
    """The variance of one covariate's score: between units, as `ScoreVariance` has it, and between subjects."""

    raw: Tensor
    corrected: Tensor
    between_subjects: Tensor

    @property
    def inflation(self) -> float:
        """How much the fit has shrunk the units' squared scores. The jackknife makes up for that twice over."""
        return max(float(self.corrected.trace() / self.raw.trace()), 1.0) ** 0.5 if self.raw.any() else 1.0


def _score_variances(model: LinearisedModel) -> dict[str, _Variances]:
    """Return those of all but the random effects."""
    panel, expansion = model.panel, model.panel.expansion
    scores = {name: score for name, score in model.scores.items() if name not in expansion.design.random_effects}
    if not scores:
        return {}
    onto = torch.cat([score.projection for score in scores.values()], dim=1)
    raw, corrected = score_variance(panel, model.covariance, onto)
    matrices = raw, corrected, subjects_variance(panel, onto) if expansion.rows.needs_sandwich else raw
    ends = np.cumsum([0, *(len(score.value) for score in scores.values())])
    spans = dict(zip(scores, map(slice, ends, ends[1:]), strict=True))
    return {name: _Variances(*(matrix[span, span] for matrix in matrices)) for name, span in spans.items()}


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


def _adjusted(expansion: Expansion, p_values: dict[str, float]) -> dict[str, float]:
    """A covariate that does not vary was not tested, and does not count."""
    tested = [name for name in p_values if name not in expansion.design.constant_terms]
    adjusted = holm(np.array([p_values[name] for name in tested])).tolist()
    return dict.fromkeys(expansion.covariates, 1.0) | dict(zip(tested, adjusted, strict=True))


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


def _mixture(expansion: Expansion, name: str, score: Score, seen: _Variances) -> ScaleMixture:
    span, effect = expansion.covariates[name], 1.0
    # A mixture's observed information can be negative, and then a wide prior would have no end of evidence.
    variance = information = raised_to(score.information, seen.between_subjects / 2)
    value = score.value + (information - score.information) @ expansion.q["beta"].mean[:, span].flatten()
    if expansion.rows.needs_sandwich:
        variance = raised_to(seen.corrected * student_inflation(expansion.units.count) + score.from_priors, information)
        covariance = torch.linalg.inv(information + expansion.precision[:, span].flatten().diag())
        effect = design_effect(seen.raw * seen.inflation, seen.between_subjects, covariance)
    scales = Scales.above(expansion.specification.gate.tree, expansion.q["shrinkage"].mean, span)
    return ScaleMixture(value.numpy(), information.numpy(), variance.numpy(), effect, scales)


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
