"""The model as the user defines it, before any data are seen."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, look_up, positive_number, whole_number
from fmvi.data.data import SOLE_OUTCOME
from fmvi.design.design import MISSING
from fmvi.design.network import Network
from fmvi.design.random_effect import RandomEffect
from fmvi.design.scalars import Categories
from fmvi.design.surface import Surface
from fmvi.design.term import Recipe
from fmvi.model.elicitation import ProbabilityPrior, read_parameter_priors
from fmvi.model.families import FAMILIES, Family
from fmvi.model.families.recording import Recording
from fmvi.model.links import LINKS
from fmvi.model.priors import PRIORS, Prior

MAX_CLASSES = 64
MOST_SUMMED = 1000  # counts, whose probabilities are added up to truncate them
MOST_EFFECTS = 4  # of a subject. Quadrature's cost grows threefold with each.


@dataclass(frozen=True)
class Response:
    """An outcome's family, with options of its own. The arguments are `Mixture`'s, and None takes the mixture's.

    >>> model = fmvi.Mixture({"fever": fmvi.Response("normal", regress=["hour"]), "lameness": "ordinal"}, 2)
    """

    family: str = "normal"
    _: KW_ONLY
    regress: Sequence[str] | None = None
    common: Sequence[str] | None = None
    random: Sequence[str] | None = None
    variance: str | None = None
    random_covariance: str | None = None
    family_options: Mapping[str, float] | None = None
    limits: tuple[float | None, float | None] | None = None
    resolution: float | None = None
    truncated: tuple[float | None, float | None] | None = None


class Definition:
    """The arguments of `Mixture`, checked. That class documents them, and adds the methods that fit."""

    def __init__(
        self,
        family: str | Response | Mapping[str, str | Response] = "normal",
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
        truncated: tuple[float | None, float | None] | None = None,
        random: Sequence[str] = (),
        random_covariance: str = "shared",
        common: Sequence[str] = (),
    ) -> None:
        self.family = family = dict(family) if isinstance(family, Mapping) else family
        if family == {}:
            raise InputError("family names no outcome. Give each its family, as in {'fever': 'normal'}.")
        kind = self.family_class
        look_up(LINKS, link, "link")
        n_classes = kind.default_classes if n_classes is None else n_classes
        self.n_classes = whole_number(
            n_classes, f"{Remedy('n_classes')} of the {self._first_family} family", least=kind.point_masses + 1
        )
        if self.n_classes > MAX_CLASSES:
            raise InputError(f"{Remedy('n_classes')} is {n_classes:,}, but at most {MAX_CLASSES} are supported.")
        self.link = link
        self.prior = prior if isinstance(prior, Prior) else look_up(PRIORS, prior, "prior")()
        terms = {} if terms is None else terms
        if not isinstance(terms, Mapping) or not all(isinstance(term, Recipe) for term in terms.values()):
            raise InputError("terms must map covariates' names to terms, such as {'name': fmvi.Linear(n_basis=13)}.")
        self.terms = dict(terms)
        for name, value in {"variance": variance, "random_covariance": random_covariance}.items():
            look_up(dict.fromkeys(("shared", "by_class")), value, name)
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
        self.family_options = {name: positive_number(value, name) for name, value in (family_options or {}).items()}
        lower, upper, self.resolution, least, most = Recording.read(limits, resolution, truncated)
        self.limits = None if lower is None and upper is None else (lower, upper)
        self.truncated = None if least is None and most is None else (least, most)
        self.random = [*dict.fromkeys(_list_of(str, random, "random must list 'intercept' or scalars' names."))]
        self.random_covariance = random_covariance
        self.common = [*dict.fromkeys(_list_of(str, common, "common must be a list of scalars' names."))]
        if isinstance(family, str):
            self._check_family(kind)
        else:
            self.responses([*family] if isinstance(family, dict) else [SOLE_OUTCOME])

    def __repr__(self) -> str:
        plain = vars(Definition())
        shown = {name: value for k, (name, value) in enumerate(vars(self).items()) if k < 5 or value != plain[name]}
        return f"Mixture({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    @property
    def untrained(self) -> dict[str, Network]:
        """The networks that are yet to be trained, by name."""
        return {name: term for name, term in self.terms.items() if isinstance(term, Network) and term.needs_training}

    @property
    def modules(self) -> dict[str, Any]:
        """The torch module of each network, by name."""
        return {name: term.module for name, term in self.terms.items() if isinstance(term, Network)}

    def scanned_names(self) -> tuple[list[str], list[str]]:
        """Return the curves whose ranges, and the scalars whose every level, a stream's first pass must note."""
        terms = self.terms.items()
        ranged = [name for name, recipe in terms if isinstance(recipe, Surface)]
        levelled = [name for name, recipe in terms if isinstance(recipe, RandomEffect | Categories)]
        return ranged, levelled + [recipe.by for _, recipe in terms if getattr(recipe, "by", None)]  # type: ignore[attr-defined]

    def with_terms(self, terms: Mapping[str, Recipe]) -> Self:
        """Return the model with some terms replaced."""
        model = copy(self)
        model.terms = {**self.terms, **terms}
        return model

    @property
    def recording(self) -> Recording:
        """How y was censored, rounded or truncated."""
        return Recording.read(self.limits, self.resolution, self.truncated)

    @property
    def family_class(self) -> type[Family]:
        """The family's class. With several outcomes, it is the first's."""
        return look_up(FAMILIES, self._first_family, "family")

    def make_family(self) -> Family:
        """Return that family, with the options and the recording."""
        return self.family_class(self.family_options | self.recording.options)

    @property
    def without_point_mass(self) -> str | None:
        """The family that it is with no class 0, if it has only one and there is such."""
        return self.family_class.without_point_mass if isinstance(self.family, str) else None

    @property
    def needs_records(self) -> bool:
        """Whether its data must be read as records, even where each subject has one number."""
        return (
            not isinstance(self.family, str)
            or self.family_class.has_levels
            or self.family_class.is_event
            or bool(self.random or self.common)
        )

    def responses(self, outcomes: Sequence[str]) -> dict[str, "Definition"]:
        """Return a model of one family for each of the data's outcomes that is used, in the order of `family`."""
        given = self.family if isinstance(self.family, dict) else dict.fromkeys(outcomes, self.family)
        models = {}
        for name, response in given.items():
            look_up(dict.fromkeys(outcomes if len(given) > 1 or outcomes != [SOLE_OUTCOME] else given), name, "outcome")
            own = vars(response) if isinstance(response, Response) else {"family": response}
            arguments: dict[str, Any] = vars(self) | {key: value for key, value in own.items() if value is not None}
            if "variance" not in own or own["variance"] is None:  # a spread for each class is for those that have one
                has_spread = look_up(FAMILIES, own["family"], "family").spread_site or len(given) == 1
                arguments["variance"] = self.variance if has_spread else "shared"
            try:
                models[name] = Definition(**arguments)
            except InputError as error:
                raise InputError(f"For the outcome {name!r}: {error}") from error
        first, *others = (model.family_class.point_masses for model in models.values())
        if any(others) and not first:
            raise InputError("An outcome whose class 0 is always zero or cured must come first, to order the classes.")
        return models

    def is_stated_for(self, outcome: str, argument: str) -> bool:
        """Say whether an outcome's `Response` gives an argument, and does not take the mixture's."""
        response = self.family.get(outcome) if isinstance(self.family, dict) else self.family
        return isinstance(response, Response) and getattr(response, argument) is not None

    @property
    def _first_family(self) -> str:
        first = next(iter(self.family.values())) if isinstance(self.family, dict) else self.family
        return first.family if isinstance(first, Response) else first

    def _check_family(self, kind: type[Family]) -> None:
        """Raise for an option that its one family cannot take."""
        family = self.family
        if self.variance == "by_class" and not kind.spread_site:
            raise InputError(f"The {family} family's variance is its mean. For one of its own, use 'negbin' or 'zinb'.")
        for name in self.family_options:
            look_up(kind.default_options, name, f"option of the {family} family:")
        if self.recording.options:
            self._check_recording(kind)
        if family == "categorical" and (self.regress or self.common or self.random):
            raise InputError(
                "A categorical outcome takes no regress, common or random. Use 'ordinal', which serves two levels "
                "too, or give them only to the other outcomes, with fmvi.Response."
            )
        for name in self.common:
            if name in self.regress:
                raise InputError(
                    f"{name!r} is in both {Remedy('common')} and {Remedy('regress')}. Keep it in the first for one "
                    "slope that all the classes share, or in the second for a slope in each."
                )
        if self.random and family == "student_t":
            raise InputError(
                f"Under student_t, a subject's own effects can have several modes. Use {Remedy('family', 'normal')}."
            )
        if len(self.random) > MOST_EFFECTS:
            raise InputError(
                f"{Remedy('random')} has {len(self.random)} effects, but at most {MOST_EFFECTS} are supported."
            )

    def _check_recording(self, kind: type[Family]) -> None:
        """Raise for limits, a resolution or a truncation that mean nothing for the family."""
        family, support, (lower, upper, step, least, most) = self.family, kind.support, self.recording
        if kind.has_levels:
            raise InputError(f"limits, resolution and truncated are for numbers, not {family} levels. Leave them out.")
        if support.is_positive and (min(end for end in (lower, upper, 1.0) if end is not None) < 0 or upper == 0):
            raise InputError(f"The limits of the {family} family cannot be below zero, not {self.limits!r}.")
        if (most is not None and most <= support.ends[0]) or (least is not None and least >= support.ends[1]):
            raise InputError(f"The {family} family has no values within {Remedy('truncated', self.truncated)}.")
        loses_class_0 = most is not None if kind.is_event else bool(least and least > 0 or support.is_count and lower)
        if kind.point_masses and loses_class_0:
            other = kind.without_point_mass or kind.name.removeprefix("zero_")
            raise InputError(
                f"Class 0 of the {family} family cannot be seen if y is truncated or limited in that way. Use "
                f"{Remedy('family', other)}."
            )
        summed = [lower, upper, step, least if most is None else most - (least or 0)]
        if support.is_count and max(size or 0 for size in summed) > MOST_SUMMED:
            raise InputError(
                f"The limits and the resolution of counts, and the range that they are truncated to or from, can be at "
                f"most {MOST_SUMMED:,}. Use 'gamma'."
            )


def _list_of(kind: type, values: Any, message: str) -> list[Any]:
    values = [values] if isinstance(values, kind) else list(values) if hasattr(values, "__iter__") else [None]
    if not all(isinstance(value, kind) for value in values):
        raise InputError(message)
    return values
