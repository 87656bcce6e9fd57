"""What the training sample says about each covariate: whether it matters, and what its coefficients may be."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi.design.spreads import Spreads
from fmvi.guides.factors import Factors
from fmvi.inference.covariance.expansion import Covariate, Expansion, Panel
from fmvi.inference.covariance.sandwich import design_effect, score_variance, student_inflation, subjects_variance
from fmvi.inference.evidence.null_fits import LARGE_SAMPLE
from fmvi.inference.evidence.score_tests import LinearisedModel, Score
from fmvi.inference.evidence.verdicts import LEVEL, Search, Verdict
from fmvi.linalg.collinear import least_squares
from fmvi.linalg.dense import raised_to
from fmvi.model.assembly import Assembled
from fmvi.posteriors.scale_mixture import ScaleMixture, Scales
from fmvi.storage.migrations import State

STRONG = 25.0  # a Wald statistic that is five sds, beyond what its degrees of freedom explain
EFFECTS = np.geomspace(0.04, 40, 40)  # in negligible ones


@dataclass(frozen=True)
class Evidence:
    """The findings on one covariate.

    Attributes:
        verdict: its tests. A fit in format 4 has only their two adjusted p-values.
        chance_of_effect: that its effect is more than `negligible`, under a flat prior. A random effect has none.
        mixture: the posterior of a function's coefficients, if their prior learns scales.
    """

    verdict: Verdict
    negligible: float
    chance_of_effect: float | None = None
    mixture: ScaleMixture | None = None

    def state(self) -> State:
        """Return all that `from_state` needs."""
        own = {"negligible": self.negligible, "chance_of_effect": self.chance_of_effect}
        return self.verdict._asdict() | own | {"mixture": self.mixture and self.mixture.state()}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild saved evidence."""
        verdict = Verdict(**{name: state[name] for name in Verdict._fields})
        mixture = state["mixture"] and ScaleMixture.from_state(state["mixture"])
        return cls(verdict, state["negligible"], state["chance_of_effect"], mixture)


@torch.no_grad()
def gather_evidence(
    problem: Assembled, q: Factors, predictor: str, spreads: Spreads, device: torch.device | None = None
) -> dict[str, Evidence]:
    """Return the evidence on each of a predictor's covariates. It takes a few passes over the rows."""
    definition, encoder, specification, rows = problem
    design = encoder.designs[predictor]
    own = specification.predictors[predictor]
    if not own.count or not spreads:
        return {}
    expansion = Expansion(encoder.designs, specification, q, rows, device)
    search = Search(expansion, predictor, spreads, definition.prior)
    # Of two like curves, a fit often keeps one by chance. So all that matter alone are left free.
    rivals = {search.tested[name] for name, p in search.alone.items() if p.adjusted < LEVEL} | search.always
    precision = search.nulls.loosened(rivals)
    fixed = [each for each in search.nulls.covariates if each.width and not each.is_random]

    def of_panel(panel: Panel) -> list[tuple[Covariate, float, ScaleMixture | None, bool]]:
        model = LinearisedModel(panel, precision, predictor)
        found = []
        scores = {each: model.score(each) for each in panel.own if each in fixed}
        for each, seen in score_variances(panel, model.covariance, scores).items():
            likelihood = _likelihood(expansion, each, scores[each], seen)
            spread = spreads[each.name] / (own.role.negligible * own.unit) ** 2
            has_bands = each.name in design.functions and len(likelihood.scales.shape)
            variance = likelihood.variance + np.diag(expansion.precision[expansion.places(each)].numpy())
            wald = likelihood.score @ least_squares(variance, likelihood.score)
            chance = _chance_of_effect(likelihood, spread, own.role.comparisons)
            found.append(
                (each, chance, likelihood if has_bands else None, wald > STRONG + 2 * expansion.determined[each])
            )
        return found

    wanted = expansion.determined | dict.fromkeys(rivals, np.inf)
    found = [*itertools.chain(*expansion.over_panels(of_panel, precision, wanted, fixed))]
    rest = {each.name: (chance, likelihood) for each, chance, likelihood, _ in found}
    strong = [each for each, *_, is_strong in found if is_strong]
    if encoder.imputer is not None:  # these rows have means in place of the missing values
        rest = {}
    verdicts = search.verdicts(rows.processes.gather(strong)[0])
    negligible = own.role.negligible * own.unit
    return {name: Evidence(verdicts.get(name, Verdict()), negligible, *rest.get(name, ())) for name in spreads}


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
    expansion = panel.expansion
    are_dependent = panel.expansion.rows.needs_sandwich
    # Between very many subjects, it is the information.
    is_large = expansion.n_subjects > LARGE_SAMPLE and expansion.specification.coarse
    raw = corrected = between = panel.data
    if are_dependent or not is_large:
        raw, corrected = score_variance(panel, covariance)
    if not is_large:
        between = subjects_variance(panel) if are_dependent else raw

    def projected(score: Score) -> Variances:
        each_once = {own: score.projection.T @ own @ score.projection for own in {raw, corrected, between}}
        return Variances(each_once[raw], each_once[corrected], each_once[between])

    return {covariate: projected(score) for covariate, score in scores.items()}


def _likelihood(expansion: Expansion, covariate: Covariate, score: Score, seen: Variances) -> ScaleMixture:
    """Return a covariate's Gaussian likelihood, with the scales of its prior."""
    predictor = expansion.predictors[covariate.predictor]
    places = expansion.places(covariate)
    effect = 1.0
    # A mixture's observed information can be negative, and then a wide prior would have no end of evidence.
    variance = information = raised_to(score.information, seen.between_subjects / 2)
    value = score.value + (information - score.information) @ expansion.coefficients[places]
    if expansion.rows.needs_sandwich:
        variance = raised_to(seen.corrected * student_inflation(expansion.units.count) + score.from_priors, information)
        covariance = torch.linalg.inv(information + expansion.precision[places].diag())
        effect = design_effect(seen.raw * seen.inflation, seen.between_subjects, covariance)
    scales = Scales.above(predictor.tree, expansion.q[predictor.scale_site].mean, covariate.span)
    return ScaleMixture(value.numpy(), information.numpy(), variance.numpy(), effect, scales)


def _chance_of_effect(likelihood: ScaleMixture, spread: np.ndarray, comparisons: np.ndarray) -> float:
    """Return P(effect > 1), if the coefficients are independent with a variance that has a flat prior."""
    if not spread.any():
        return 0.0
    classes = np.kron(np.linalg.inv(comparisons), np.eye(len(spread)))
    values, axes = np.linalg.eigh(classes.T @ likelihood.information @ classes)
    # Each direction has its own design effect. Under groups, a curve's smooth shapes often have far the largest.
    axes_of_scores = classes @ axes
    effects = (np.vecdot(axes_of_scores.T @ likelihood.variance, axes_of_scores.T) / values.clip(min=1e-12)).clip(min=1)
    values = values / effects
    score = likelihood.score @ axes_of_scores / effects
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
