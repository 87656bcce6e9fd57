"""A mean field as `kernels.ascent` takes it: how it starts, and its translation from and to factors."""

from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from fmvi.design.rows import Rows
from fmvi.guides.factorisation import FACTORS
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components import updates_for
from fmvi.inference.objective.components.nonconjugate import INITIAL_STEPS, QuadratureUpdates
from fmvi.inference.objective.fused import at_the_mean, has_gate, kind_of, translated
from fmvi.kernels import coefficients
from fmvi.kernels.ascent import Field, Point, evaluate, sweep
from fmvi.kernels.components import Components, Own, packed
from fmvi.kernels.densities import GIVEN, NORMAL, POISSON, TAPED
from fmvi.kernels.fused import Form, Sample
from fmvi.kernels.links import LOGIT
from fmvi.linalg.dense import double
from fmvi.model.exponential_family import Gamma, RootInverseGamma
from fmvi.model.families.normal import NormalRegression
from fmvi.model.outcomes.joint import Joint
from fmvi.model.roles import Means
from fmvi.model.sites import components
from fmvi.model.specification import Specification
from fmvi.reference.coefficients import CoefficientSites
from fmvi.reference.records import RecordComponents
from fmvi.reference.tables import uncovered_outcome

FLAT_SD = 1e-3  # of a gate's coefficients, which no link can tell from none
FIRST_SWEEPS = 3  # of a normal regression, with the classes held


class MeanField:
    """One model on one sample. All its restarts share it."""

    _made: ClassVar[WeakKeyDictionary[Rows, tuple[Specification, "MeanField | None"]]] = WeakKeyDictionary()

    def __init__(self, specification: Specification, sample: Sample, form: Form, own: Any) -> None:
        self.specification, self.gate, self.own = specification, CoefficientSites(specification.gate), own
        self.field = Field(sample, form._replace(keeps_r=True), self.gate.prior, own.components)

    @classmethod
    def of(cls, specification: Specification, rows: Rows) -> "MeanField | None":
        """Return it, unless the kernels lack some part of the model."""
        if rows not in cls._made or cls._made[rows][0] is not specification:
            family, made = specification.family, None
            is_covered_record = isinstance(family, Joint) and has_gate(specification) and not uncovered_outcome(family)
            kind = GIVEN if is_covered_record else kind_of(specification)
            kind = NORMAL if kind == TAPED and type(family) is NormalRegression else kind
            has_plain_priors = not any(isinstance(prior, RootInverseGamma) for prior in family.priors.values())
            if (
                kind is not None
                and (has_plain_priors or kind == GIVEN)
                and (both := translated(specification, rows, kind))
            ):
                own = RecordComponents(specification, rows) if kind == GIVEN else ResponseSites(specification, kind)
                made = cls(specification, *both, own)
            cls._made[rows] = specification, made
        return cls._made[rows][1]

    def start(self, rows: Rows, classes: np.ndarray) -> np.ndarray:
        """Return packed factors that are fitted roughly to given classes: the gate's by one Newton step from flat."""
        r = np.eye(self.field.form.n_classes)[:, classes] * rows.frequencies.numpy()
        sample, form = self.field.sample._replace(labels=classes.astype(np.int64)), self.field.form
        known = self.field._replace(sample=sample, form=at_the_mean(form) if form.link == LOGIT else form)
        flat = coefficients.pack(self.gate.independent(FLAT_SD**-2), 1.0)
        point = evaluate(known, np.concatenate([self.own.first_guess(r, rows), flat]))
        cut, gate = len(point.vector) - len(flat), self.gate.after_first_step(point.sums.gradient, point.sums.curvature)
        for _ in range(self.own.first_sweeps):
            for step in (1.0, 0.3, 0.05):
                moved = evaluate(known, np.concatenate([sweep(known, point, step, False)[:cut], flat]))
                if moved.elbo >= point.elbo:
                    point = moved
                    break
        return np.concatenate([point.vector[:cut], coefficients.pack(gate, 1.0)])

    def to_factors(self, point: Point) -> Factors:
        """Return a point as `Fit` holds it, with its sites in the order of `fmvi.model.sites`."""
        own = self.own.to_factors(point.components)
        return components(own) | self.gate.to_factors(point.gate) | own

    def from_factors(self, q: Factors) -> np.ndarray:
        """Return factors packed."""
        return np.concatenate([self.own.from_factors(q), coefficients.pack(self.gate.from_factors(q), 1.0)])

    def location_moments(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """Return the means and the variances of the site that orders one response's components."""
        first, second = point.components.values[:2]
        return (first / second, first / second**2) if self.field.form.kind == POISSON else (first, second)


class ResponseSites:
    """The sites of one response's components. `RecordComponents` has the same methods."""

    def __init__(self, specification: Specification, kind: int) -> None:
        self.specification, family = specification, specification.family
        self.sites = [family.ordered_site, *filter(None, [family.spread_site])]
        predictor = specification.predictors.get(Means.name)
        self.slopes = CoefficientSites(predictor, family.n_components)
        self.first_sweeps = INITIAL_STEPS if kind == TAPED else FIRST_SWEEPS if predictor else int(kind == POISSON)
        priors, is_logarithm = [family.priors[site] for site in self.sites], bool(family.support.is_positive)
        unit = predictor.unit if predictor else 1.0 if is_logarithm else float(priors[0].variance.max()) ** 0.5 / 4
        self.components = Components(
            kind,
            self._values(family.priors),
            (isinstance(priors[0], Gamma), len(priors) > 1 and isinstance(priors[1], Gamma)),
            priors[1].mean.numel() if priors[1:] else 0,
            float(unit),
            is_logarithm,
            self.slopes.prior,
        )

    def first_guess(self, r: np.ndarray, rows: Rows) -> np.ndarray:
        """Return packed factors that match each class's mean and spread, from weighted responsibilities."""
        own, values = self.components, self.components.priors.copy()
        if own.kind == TAPED:
            updates = updates_for(self.specification)
            assert isinstance(updates, QuadratureUpdates)
            return self.from_factors(updates.first_guess(double(r), rows))
        if own.kind == NORMAL:
            count, residuals = r.sum(axis=1), rows.response.numpy() - values[0, :, None]
            shift = np.vecdot(r, residuals) / count.clip(min=1e-9)
            sums = np.stack([count, np.vecdot(r, (residuals - shift[:, None]) ** 2) + 1e-6 * own.unit**2])
            pooled, squares = sums if own.n_spreads > 1 else sums.sum(axis=1, keepdims=True)
            values[0], values[1] = values[0] + shift, 1 / (1 / values[1] + 1e6 / own.unit**2 * count)
            if own.is_gamma[1]:
                values[2], values[3] = values[2] + pooled / 2, values[3] + squares / 2
            else:
                log_sd = np.log(squares / pooled.clip(min=1e-9)) / 2
                values[2], values[3] = np.where(pooled > 0, log_sd, values[2]), 1 / (2 * pooled + 1 / values[3])
        return packed(own, Own(values, self.slopes.at_prior))

    def to_factors(self, own: Own) -> Factors:
        """Return the factors by site."""
        factors, priors = {}, self.specification.family.priors
        for site, pair in zip(self.sites, own.values.reshape(2, 2, -1), strict=False):
            parameters = (double(each if priors[site].mean.ndim else each[0]) for each in pair)
            factors[site] = FACTORS[priors[site].kind](*parameters)
        return factors | self.slopes.to_factors(own.slopes)

    def from_factors(self, q: Factors) -> np.ndarray:
        """Return them packed."""
        return packed(self.components, Own(self._values(q), self.slopes.from_factors(q)))

    def _values(self, q: Factors) -> np.ndarray:
        values = np.ones((4, self.specification.family.n_components))
        for row, tensor in enumerate(tensor for site in self.sites for tensor in q[site].tensors().values()):
            values[row] = tensor.detach().numpy()
        return values
