"""The model as the user defines it, before any data are seen."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up, positive_number, whole_number
from fmvi.design.design import MISSING
from fmvi.design.network import Network
from fmvi.design.term import Recipe
from fmvi.model.elicitation import ProbabilityPrior, read_parameter_priors
from fmvi.model.families import FAMILIES, Family
from fmvi.model.families.recording import Recording
from fmvi.model.links import LINKS
from fmvi.model.priors import PRIORS, Prior

MAX_CLASSES = 64


class Definition:
    """The arguments of `Mixture`, checked. That class documents them, and adds the methods that fit."""

    def __init__(
        self,
        family: str = "normal",
        n_classes: int | None = None,
        link: str = "logit",
        prior: str | Prior = "adaptive",
        terms: Mapping[str, Recipe] | None = None,
        *,
        variance: str = "shared",
        regress: Sequence[str] = (),
        gate: Sequence[str] | None = None,
        missing: str = "indicator",
        parameter_priors: Mapping[str, tuple[float, float]] | None = None,
        probability_priors: Sequence[ProbabilityPrior] = (),
        family_options: Mapping[str, float] | None = None,
        limits: tuple[float | None, float | None] | None = None,
        resolution: float | None = None,
    ) -> None:
        kind = look_up(FAMILIES, family, "family")
        look_up(LINKS, link, "link")
        n_classes = kind.default_classes if n_classes is None else n_classes
        self.family = family
        self.n_classes = whole_number(
            n_classes, f"{Remedy('n_classes')} of the {family} family", least=kind.point_masses + 1
        )
        if self.n_classes > MAX_CLASSES:
            raise InputError(f"{Remedy('n_classes')} is {n_classes:,}, but at most {MAX_CLASSES} are supported.")
        self.link = link
        self.prior = prior if isinstance(prior, Prior) else look_up(PRIORS, prior, "prior")()
        terms = {} if terms is None else terms
        if not isinstance(terms, Mapping) or not all(isinstance(term, Recipe) for term in terms.values()):
            raise InputError("terms must map covariates' names to terms, such as {'name': fmvi.Linear(n_basis=13)}.")
        self.terms = dict(terms)
        if look_up({"shared": False, "by_class": True}, variance, "variance") and not kind.spread_site:
            raise InputError(f"The {family} family's variance is its mean. For one of its own, use 'negbin' or 'zinb'.")
        self.variance = variance
        self.regress = _list_of(str, regress, "regress must be a list of covariates' names.")
        self.gate = None if gate is None else _list_of(str, gate, "gate must be a list of covariates' names.")
        look_up(dict.fromkeys(MISSING), missing, "treatment of missing scalars:")
        self.missing = missing
        self.parameter_priors = read_parameter_priors({} if parameter_priors is None else parameter_priors)
        self.probability_priors = _list_of(
            ProbabilityPrior, probability_priors, "probability_priors must be a list of fmvi.ProbabilityPrior."
        )
        if not isinstance(family_options, Mapping | None):
            raise InputError("family_options must be a dict, such as {'df': 7}.")
        for name in family_options or {}:
            look_up(kind.default_options, name, f"option of the {family} family:")
        self.family_options = {name: positive_number(value, name) for name, value in (family_options or {}).items()}
        lower, upper, self.resolution = recording = Recording.read(limits, resolution)
        self.limits = None if lower is None and upper is None else (lower, upper)
        if recording.options and kind.support.is_count:
            raise InputError(f"limits and resolution are for continuous families, not {family}. Leave them out.")
        if kind.support.is_positive and (min(end for end in (lower, upper, 1.0) if end is not None) < 0 or upper == 0):
            raise InputError(f"The limits of the {family} family cannot be below zero, not {limits!r}.")

    def __repr__(self) -> str:
        plain = vars(Definition())
        shown = {name: value for k, (name, value) in enumerate(vars(self).items()) if k < 5 or value != plain[name]}
        return f"Mixture({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @property
    def untrained(self) -> dict[str, Network]:
        """The networks that are yet to be trained, by name."""
        return {name: term for name, term in self.terms.items() if isinstance(term, Network) and term.needs_training}

    def with_terms(self, terms: Mapping[str, Recipe]) -> Self:
        """Return the model with some terms replaced."""
        model = copy(self)
        model.terms = {**self.terms, **terms}
        return model

    @property
    def recording(self) -> Recording:
        """How y was censored or rounded."""
        return Recording.read(self.limits, self.resolution)

    @property
    def family_class(self) -> type[Family]:
        """The family, in the form that takes a regression, limits or a resolution if there are any."""
        kind = FAMILIES[self.family]
        if self.regress:
            return kind.with_regression()
        return kind.with_intervals() if self.recording.options else kind


def _list_of(kind: type, values: Any, message: str) -> list[Any]:
    values = [values] if isinstance(values, kind) else list(values) if hasattr(values, "__iter__") else [None]
    if not all(isinstance(value, kind) for value in values):
        raise InputError(message)
    return values
