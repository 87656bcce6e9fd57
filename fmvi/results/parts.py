"""The two places where covariates act: the gate, and the components' means. Results treat them alike."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up, whole_number
from fmvi.data.data import Data
from fmvi.design.design import Design
from fmvi.design.spreads import Spreads, column_spreads, with_z_as_x
from fmvi.inference.estimate import Estimate
from fmvi.inference.evidence.covariates import Evidence
from fmvi.linalg.dense import cholesky, double
from fmvi.model.names import slope_coefficients
from fmvi.model.priors.base import random_effect_node
from fmvi.model.sites import SLOPE
from fmvi.posteriors.marginals import Marginals, normal_marginals


@dataclass(frozen=True)
class Part:
    """The gate's linear predictors. Coefficients are (predictors, P), and the first column is the intercept's."""

    estimate: Estimate

    @property
    def design(self) -> Design:
        """The covariates' terms."""
        return self.estimate.encoder.design

    @property
    def spreads(self) -> Spreads | None:
        """How the training rows' columns vary, if that is known."""
        return self.estimate.findings.covariates("gate").spreads

    @property
    def evidence(self) -> Mapping[str, Evidence]:
        """What the training sample says about each covariate, if that is known."""
        return self.estimate.findings.covariates("gate").evidence

    @property
    def comparisons(self) -> np.ndarray:
        """The map from the predictors to those whose root mean square measures an effect."""
        if (n_classes := self.estimate.posterior.family.n_classes) < 2:
            hint = f"Pass {Remedy('part', 'mean')}" if self.estimate.encoder.regression else "Fit two classes or more"
            raise InputError(f"With one class there is no gate for a covariate to matter to. {hint}.")
        return self.estimate.posterior.link.comparisons(n_classes)

    def against(self, reference: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the classes to show, and the map from the predictors to theirs against the reference class."""
        link, n_classes = self.estimate.posterior.link, self.estimate.posterior.family.n_classes
        if whole_number(reference, "reference", least=0) >= n_classes:
            raise InputError(f"reference is {reference}, but the classes are 0 to {n_classes - 1}.")
        if reference and not link.has_reference:
            raise InputError(
                f"The {link.name} link has no reference class. Fit with {Remedy('link', 'logit')} to choose one."
            )
        classes, predictors = np.delete(np.arange(n_classes), reference), np.eye(n_classes)[:, 1:]
        return classes, predictors[classes] - predictors[reference]

    def marginals(self, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        """Return the marginals of `mixing` β `contrasts`', row by row."""
        return self.estimate.posterior.gate_marginals(contrasts, mixing)

    @property
    def prefix(self) -> str:
        """What its names in the summary begin with."""
        return ""

    def random_effect_sd(self, name: str) -> Marginals:
        """Return the marginals of a random effect's sd in each predictor."""
        span, node = self.design.span_of(self.design.random_effects[name]), random_effect_node(self.design, name)
        return self.estimate.posterior.random_effect_sd("beta", node, span, float(self.design.gain[span.start]), 1.0)

    def draws_of(self, n_draws: int, spans: Iterable[slice]) -> Iterator[np.ndarray]:
        """Yield about `n_draws` draws of some columns' coefficients at a time."""
        return self.estimate.posterior.gate_draws_of(n_draws, spans)

    def spreads_in(self, data: Data) -> Spreads:
        """Return how other subjects' columns vary."""
        return column_spreads(self.design, self.estimate.encoder.chunks(data))

    def function_draws(self, name: str) -> np.ndarray | None:
        """Return draws of a function's covariate, (S, predictors, columns), if there are better than `draws_of`."""
        is_wanted = self.estimate.posterior.is_local and name in self.design.functions and name in self.evidence
        mixture = self.evidence[name].mixture if is_wanted else None
        return None if mixture is None else mixture.draws

    def best_draws(self, name: str, n_draws: int) -> np.ndarray:
        """Return draws of a function's own coefficients, (S, predictors, width)."""
        term, draws = self.design.functions[name], self.function_draws(name)
        return next(self.draws_of(n_draws, [self.design.span_of(term)])) if draws is None else draws[..., : term.width]

    def with_function_draws(self, beta: np.ndarray) -> np.ndarray:
        """Return joint draws, (…, predictors, P), with `function_draws` put in.

        They are matched by their ranks in size, and moved to have the same mean.
        """
        flat = beta.reshape(-1, *beta.shape[-2:]).copy() if beta.size else beta
        for name, term in self.design.functions.items():
            if (better := self.function_draws(name)) is not None:
                span, better = self.design.span_of(term), better[..., : term.width]
                better = better[np.resize(np.random.default_rng(0).permutation(len(better)), len(flat))]
                ours, theirs = (np.tensordot(d, better.mean(axis=0)).argsort() for d in (flat[..., span], better))
                flat[ours, :, span] = better[theirs] - better.mean(axis=0) + flat[..., span].mean(axis=0)
        return flat.reshape(beta.shape)


class MeanPart(Part):
    """The regressions in the components. Each has a location of its own, so the intercept's coefficient is 0."""

    @property
    def design(self) -> Design:
        assert self.estimate.encoder.regression is not None
        return self.estimate.encoder.regression

    @property
    def spreads(self) -> Spreads | None:
        return self.estimate.findings.covariates("mean").spreads

    @property
    def evidence(self) -> Mapping[str, Evidence]:
        return self.estimate.findings.covariates("mean").evidence

    @property
    def comparisons(self) -> np.ndarray:
        count = self.estimate.posterior.family.n_components
        return np.eye(count) / np.sqrt(count)

    def against(self, reference: int) -> tuple[np.ndarray, np.ndarray]:
        if reference:
            raise InputError("Each class's mean has its own function, with no reference class. Leave reference out.")
        family = self.estimate.posterior.family
        return np.arange(family.point_masses, family.n_classes), np.eye(family.n_components)

    def marginals(self, contrasts: np.ndarray, mixing: np.ndarray) -> Marginals:
        (mean, covariance), combinations = self._moments(), np.kron(mixing, contrasts[:, 1:])
        return normal_marginals(
            combinations @ mean, np.sqrt(np.vecdot(combinations @ covariance, combinations).clip(0))
        )

    @property
    def prefix(self) -> str:
        return slope_coefficients(self.estimate.encoder, self.estimate.posterior.family)[0][0].removesuffix("intercept")

    def random_effect_sd(self, name: str) -> Marginals:
        span, node = self.design.span_of(self.design.random_effects[name]), random_effect_node(self.design, name)
        slopes, gain = slice(span.start - 1, span.stop - 1), float(self.design.gain[span.start])
        return self.estimate.posterior.random_effect_sd(
            SLOPE, node, slopes, gain, self.estimate.record.settings["slope_unit"]
        )

    def draws_of(self, n_draws: int, spans: Iterable[slice]) -> Iterator[np.ndarray]:
        mean, covariance = self._moments()
        offsets = (
            np.random.default_rng(0).normal(size=(n_draws // 2, len(mean))) @ cholesky(double(covariance)).numpy().T
        )
        draws = self.padded(
            (mean + np.concatenate([offsets, -offsets])).reshape(-1, len(self.comparisons), self.design.width - 1)
        )
        return (draws[..., span] for span in spans)

    def spreads_in(self, data: Data) -> Spreads:
        return column_spreads(self.design, [with_z_as_x(self.estimate.encoder.without_x(data))])

    @staticmethod
    def padded(slopes: np.ndarray) -> np.ndarray:
        """Return slopes, (…, R), with the intercept's zero before them."""
        return np.insert(slopes, 0, 0.0, axis=-1)

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        (mean, covariance), span = (
            self.estimate.posterior.location_moments(),
            self.estimate.posterior.location_spans()[SLOPE],
        )
        return mean[span], covariance[span, span]


def part_of(estimate: Estimate, part: str) -> Part:
    """Return the "gate" or the "mean"."""
    kind = look_up({"gate": Part, "mean": MeanPart}, part, "part")
    if kind is MeanPart and estimate.encoder.regression is None:
        raise InputError("No covariate moves this fit's means. Fit with regress=[...] first.")
    return kind(estimate)


def parts_of(estimate: Estimate) -> dict[str, Part]:
    """Return the parts in which a covariate could act."""
    present = {"gate": estimate.posterior.family.n_classes > 1, "mean": estimate.encoder.regression is not None}
    return {name: part_of(estimate, name) for name, is_present in present.items() if is_present}
