"""Priors that experts give in their own units, and their translation into the model's."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from fmvi._utils.errors import InputError, look_up, positive_number
from fmvi.data.arrays import as_vector
from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.design import Design
from fmvi.design.encoder import Encoder
from fmvi.linalg.dense import double
from fmvi.model.exponential_family import Gamma, InverseGamma, LogNormal, RootInverseGamma
from fmvi.model.links import Link
from fmvi.model.names import coefficient_names
from fmvi.model.predictor import LinearPredictor
from fmvi.model.priors.elicited import ElicitedPrior
from fmvi.model.priors.normal import NormalPrior
from fmvi.model.roles import Gate
from fmvi.model.specification import Specification

Moments = tuple[float, float]  # a mean and an sd
Entry = tuple[Any, float, float]  # a position in a site, with its prior mean and sd
Observation = tuple[Tensor, Tensor, Tensor]  # a design row, and each class's value and precision there
FLAT_SCALE = 1e3  # of the centred intercept, where an elicited one takes over
FIRMEST = 1e5  # |mean| / sd: beyond it, the ELBO loses its digits


@dataclass(frozen=True)
class ProbabilityPrior:
    """A prior on the class probabilities of a subject with chosen covariates.

    Args:
        at: values by name. A curve is a `Curves` of one subject, or its values on the training grid. Covariates that
            are not named stand at their training means.
        probabilities: one for each class, all above zero.
        subjects: how firm the prior is, as the number of subjects of known class that it is worth.
    """

    at: Mapping[str, Any]
    probabilities: Sequence[float]
    subjects: float = 10.0

    def __post_init__(self) -> None:
        if not isinstance(self.at, Mapping):
            raise InputError("at must be a dict of covariates' values, such as {'age': 60, 'sex': 'f'}.")
        p = as_vector(self.probabilities, "probabilities")
        if (p <= 0).any() or abs(p.sum() - 1) > 0.011:
            raise InputError(f"probabilities must be above zero and add up to 1, with one for each class, not {p}.")
        object.__setattr__(self, "probabilities", tuple((p / p.sum()).tolist()))
        object.__setattr__(self, "subjects", positive_number(self.subjects, "subjects"))


def read_parameter_priors(given: Any) -> dict[str, Moments]:
    """Check `Mixture`'s `parameter_priors`."""
    if not isinstance(given, Mapping):
        raise InputError("parameter_priors must map rows of the summary to (mean, sd), such as {'mu[0]': (0, 2)}.")
    priors = {}
    for name, pair in given.items():
        numbers = as_vector(np.atleast_1d(pair), f"The prior of {name!r}")
        if len(numbers) != 2:
            raise InputError(f"The prior of {name!r} must be a pair (mean, sd), not {pair!r}.")
        mean, sd = float(numbers[0]), positive_number(numbers[1], f"The prior sd of {name!r}")
        if abs(mean) > FIRMEST * sd:
            raise InputError(f"The prior sd of {name!r} is too small: give at least {abs(mean) / FIRMEST:g}.")
        priors[str(name)] = mean, sd
    return priors


def with_elicited_priors(
    specification: Specification, encoder: Encoder, given: Mapping[str, Moments], cases: Sequence[ProbabilityPrior]
) -> Specification:
    """Return the specification with the elicited priors in place of its defaults."""
    if not given and not cases:
        return specification
    family, predictors = specification.family, specification.predictors
    own, named = range(family.n_classes), {}
    for name, (names, contrasts) in coefficient_names(encoder, family, specification.link).items():
        first = predictors[name].role.first_column
        named[name] = names[first:], contrasts[first:, first:]
    classes_of: dict[str, Sequence[int]] = {
        parameter.label: family.classes_of(site) for site, parameter in family.parameters.items()
    }
    for name, (names, _) in named.items():
        classes_of |= dict.fromkeys(names, predictors[name].role.classes.tolist())
    known = {label: 0 for name, classes in classes_of.items() for label in (name, *(f"{name}[{c}]" for c in classes))}
    for name in given:
        look_up(known, name, "name in parameter_priors:")

    def entries(name: str) -> list[Entry]:
        labels: dict[Any, str] = {position: f"{name}[{cls}]" for position, cls in enumerate(classes_of[name])}
        found = ((position, given.get(label, given.get(name))) for position, label in (labels or {(): name}).items())
        return [(position, *moments) for position, moments in found if moments is not None]

    def coefficients(names: list[str], contrasts: np.ndarray) -> list[tuple[str, np.ndarray, list[Entry]]]:
        return [(name, row, entries(name)) for name, row in zip(names, contrasts, strict=True) if entries(name)]

    priors = {site: prior.map(torch.clone) for site, prior in family.priors.items()}
    for site, parameter in family.parameters.items():
        for position, mean, sd in entries(parameter.label):
            matched = _matching_moments(priors[site], parameter.label, parameter.power, mean, sd)
            for tensor, value in zip(priors[site].tensors().values(), matched, strict=True):
                tensor[position] = value
    link, n_gates = specification.link, specification.n_gates
    observed = {Gate.name: [_as_observation(case, encoder.design, link, n_gates) for case in cases]}
    # A prior for a single component says which class is which.
    of_components = classes_of.keys() - named[Gate.name][0]
    singled_out = any(f"{name}[{cls}]" in given for name in of_components for cls in own)
    return replace(
        specification,
        family=family.with_priors(priors),
        predictors={
            name: _elicited(predictor, coefficients(*named[name]), observed.get(name, []))
            for name, predictor in predictors.items()
        },
        ordered=specification.ordered and not singled_out,
    )


def _elicited(
    predictor: LinearPredictor, coefficients: list[tuple[str, np.ndarray, list[Entry]]], observed: list[Observation]
) -> LinearPredictor:
    """Return the predictor with priors on some coefficients, each given by its name and its map from the site."""
    if not (predictor.count and (coefficients or observed)):
        return predictor
    tree, count = predictor.tree, predictor.count
    precision, nodes = tree.precision.repeat(count, 1), tree.node_of_column.clone()
    location = torch.zeros_like(precision)
    if predictor.elicited is not None:  # from a dense precision
        dense = predictor.elicited
        observed = [*observed, *zip(dense.contrasts, dense.values.T, dense.precisions.T, strict=True)]
    for name, contrast, entries in coefficients:
        if name == "intercept":
            # The user's intercept is a combination of all the centred columns' coefficients.
            value, firmness = precision.new_zeros((2, count))
            for cls, mean, sd in entries:
                value[cls], firmness[cls], precision[cls, 0] = mean, sd**-2, FLAT_SCALE**-2
            observed = [*observed, (double(contrast), value, firmness)]
            continue
        column, gain = _column_and_gain(name, contrast)
        if nodes[column] < tree.n_nodes:
            nodes[column], precision[:, column] = tree.n_nodes, NormalPrior().scale ** -2
        for cls, mean, sd in entries:
            location[cls, column], precision[cls, column] = mean / gain, (gain / sd) ** 2
    contrasts, values, firmness = (
        torch.cat([precision.new_zeros((0, size)), *(row[part][None] for row in observed)])
        for part, size in enumerate((len(nodes), count, count))
    )
    elicited = ElicitedPrior(location, precision * (location != 0), contrasts, values.T, firmness.T)
    return replace(predictor, tree=replace(tree, precision=precision, node_of_column=nodes), elicited=elicited)


def _as_observation(case: ProbabilityPrior, design: Design, link: Link, n_gates: int) -> Observation:
    """Return the case's design row, its linear predictors, and the precision that its subjects would give each."""
    p = double(case.probabilities)
    if len(p) != n_gates + 1:
        raise InputError(f"A ProbabilityPrior has {len(p)} probabilities, but the model has {n_gates + 1} classes.")
    scalars, curves = {}, {}
    for name, value in case.at.items():
        look_up({term.name: 0 for term in design.terms}, name, "covariate in a ProbabilityPrior:")
        if name not in design.domains:
            scalars[name] = [value]
        else:
            axes = design.domains[name].axes
            curves[name] = value if isinstance(value, Curves) else Curves([value], axes if axes[1:] else axes[0])
    eta = link.predictors(p)
    scores = torch.func.jacrev(link.log_probabilities)(eta)
    covariance = torch.linalg.inv(case.subjects * (scores.T * p) @ scores)
    return double(design.row_at(Data([0.0], scalars, curves))), eta, 1 / covariance.diagonal()


def _column_and_gain(name: str, contrast: np.ndarray) -> tuple[int, float]:
    if not contrast.any():
        raise InputError(f"{name!r} is the same for every subject, so it cannot have a prior. Leave that out.")
    return int(contrast.argmax()), float(contrast.max())


def _matching_moments(prior: Any, label: str, power: float, mean: float, sd: float) -> tuple[float, ...]:
    """Return the parameters of the prior's kind that give its entry, raised to `power`, this mean and sd."""
    if isinstance(prior, RootInverseGamma):
        start = _matching_moments(LogNormal(prior.mean, prior.variance), label, power, mean, sd)
        return start + _matching_moments(InverseGamma(prior.shape, prior.rate), label, power / 2, mean, sd)
    if not prior.log_power:
        return mean, sd**2
    if mean <= 0:
        raise InputError(f"The prior mean of {label!r} must be above zero, not {mean:g}.")
    excess = math.log1p((sd / mean) ** 2)
    if isinstance(prior, LogNormal):
        return (math.log(mean) - excess / 2) / power, excess / power**2
    assert isinstance(prior, Gamma)
    # E xᵖ = Γ(shape + p) / (Γ(shape) rateᵖ), and its sd is finite only for a shape above −2p.
    p = -power if isinstance(prior, InverseGamma) else power
    least = max(-2 * p, 0.0)

    def surplus(log_shape: float) -> float:
        shape = least + math.exp(log_shape)
        return math.log(special.poch(shape + p, p) / special.poch(shape, p)) - excess

    log_shape = optimize.brentq(surplus, -30, 30) if surplus(-30) > 0 else -30
    shape = least + math.exp(log_shape)
    return shape, (special.poch(shape, p) / mean) ** (1 / p)
