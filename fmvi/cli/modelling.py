"""From settings to a `Mixture`, and to the options of its fit."""

from dataclasses import fields
from typing import Any

import pandas as pd

from fmvi._utils.errors import InputError, look_up
from fmvi._utils.idle import refuse_idle
from fmvi.cli.inputs import families_of
from fmvi.cli.settings import Settings
from fmvi.cli.specs import literal, numbers, split_options, split_pair
from fmvi.data.data import Data
from fmvi.data.wide import fits_pattern
from fmvi.design.derived import Interaction, LogExposure
from fmvi.design.linear import Linear
from fmvi.design.patterns import Patterns
from fmvi.design.random_effect import RandomEffect
from fmvi.design.scalars import Categories
from fmvi.design.smooth import Smooth
from fmvi.design.surface import Surface
from fmvi.design.term import Recipe
from fmvi.inference.options import Options, Procedure
from fmvi.mixture import Mixture
from fmvi.model.definition import Response
from fmvi.model.elicitation import ProbabilityPrior
from fmvi.model.priors import PRIORS
from fmvi.results.fit import Fit
from fmvi.selection.term_choice import ALTERNATIVES, chosen_terms

RECIPES: dict[str, Any] = {"linear": Linear, "surface": Surface, "smooth": Smooth, "random": RandomEffect}
RECIPES |= {"categories": Categories, "interaction": Interaction, "log_exposure": LogExposure, "patterns": Patterns}
SHARED_OPTIONS = ("seed", "restarts", "tolerance", "cache_dir")
SVI_OPTIONS = ("batch_size", "minibatch_epochs", "guide", "bound")
TRAINER_OPTIONS = ("max_epochs", "accelerator", "precision")
GIBBS_OPTIONS = ("chains", "draws", "warmup")


def model_of(settings: Settings, data: Data) -> Mixture:
    """Return the model. With `classes` "auto", it has its family's default number."""
    arguments: Settings = {
        name: settings[name]
        for name in ("link", "variance", "missing", "resolution", "random", "random_covariance")
        if name in settings
    }
    arguments |= {"family": _family(settings, data)} if "family" in settings else {}
    if settings.get("classes", "auto") != "auto":
        arguments["n_classes"] = literal(settings["classes"])
    if "prior" in settings:
        kind, options = split_options(
            settings["prior"], "--prior", {name: _keys(make()) for name, make in PRIORS.items()}
        )
        arguments["prior"] = PRIORS[kind](**options)
    arguments |= {name: _ends(settings[name].split(",")) for name in ("limits", "truncated") if name in settings}
    for part in settings.keys() & {"gate", "regress", "common"}:
        named = (own for name in settings[part] if name for own in _fitting(name, [*data.scalars, *data.curves]))
        arguments[part] = [*dict.fromkeys(named)]
    pairs = (split_pair(spec, "--family-option", "df=7") for spec in settings.get("family_option", []))
    return Mixture(
        terms=_terms(
            settings.get("term", []),
            data,
            None
            if "gate" not in arguments or not isinstance(arguments.get("family", ""), str)
            else arguments["gate"] + arguments.get("regress", []) + arguments.get("common", []),
        ),
        parameter_priors=dict(map(_parameter_prior, settings.get("parameter_prior", []))),
        probability_priors=[_probability_prior(spec, data) for spec in settings.get("probability_prior", [])],
        family_options={name: literal(value) for name, value in pairs},
        **arguments,
    )


def fit_options(settings: Settings) -> dict[str, Any]:
    """Return the arguments of `Mixture.fit`."""
    names = ("method", *SHARED_OPTIONS, *SVI_OPTIONS, *TRAINER_OPTIONS, *GIBBS_OPTIONS)
    return {name: settings[name] for name in names if name in settings}


def procedure_of(settings: Settings, data: Data, fit: Fit) -> Procedure:
    """Return what fits a run's model to other subjects. A sampler's is variational, since that is far faster."""
    chosen: Settings = {"classes": str(fit.n_classes)}
    if isinstance(model_of(settings, data).family, str):
        chosen["family"] = fit.settings["family"]
    if settings.get("choose_model"):
        chosen |= {name: fit.settings[name] for name in ("regress", "variance", "resolution") if name in fit.settings}
        chosen |= {"random": fit.settings.get("random", [])}
        chosen |= {"limits": ",".join(map(str, fit.settings.get("limits", [None, None])))}
        chosen |= {} if fit.settings["family_options"] else {"family_option": []}
    model = model_of(settings | chosen, data)
    if settings.get("choose_model"):
        labels = chosen_terms(fit.estimate.encoder, model.terms)
        model = model.with_terms({name: ALTERNATIVES[label] for name, label in labels.items()})
    options = Options(
        **{name: settings[name] for name in (*SHARED_OPTIONS, *SVI_OPTIONS) if name in settings},
        trainer={name: settings[name] for name in TRAINER_OPTIONS if name in settings},
    )
    return Procedure(model, "svi" if fit.settings["method"] == "svi" else "auto", options.unwatched())


def _family(settings: Settings, data: Data) -> str | dict[str, Response]:
    """An outcome that no `--family` names takes the one that names none, or else the normal."""
    stated = {pattern: (family, options) for pattern, family, options in families_of(settings)}
    if len(stated) < len(families_of(settings)):
        refuse_idle("family", "It is given twice for the same outcomes, and only the last would count.")
    if [*stated] == [None] and not stated[None][1]:
        return stated[None][0]
    given = {}
    for pattern in filter(None, stated):
        for outcome in _fitting(pattern, [*data.outcomes]):
            look_up(data.outcomes, outcome, "outcome in --family:")
            given[outcome] = stated[pattern]
    if None in stated and given.keys() == data.outcomes.keys():
        refuse_idle("family", f"{stated[None][0]!r} names no outcome, and each has a family of its own.")
    responses, keys = {}, dict.fromkeys(set(_keys(Response)) - {"family", "family_options"})
    for name in data.outcomes:
        family, options = given.get(name) or stated.get(None) or ("normal", {})
        own: Settings = {}
        for key, text in options.items():
            look_up(keys, key, "option of --family:")
            words = text.split()
            own[key] = (
                words
                if key in ("regress", "common", "random")
                else _ends(words)
                if key in ("limits", "truncated")
                else literal(text)
            )
        responses[name] = Response(family, **own)
    return responses


def _ends(texts: list[str]) -> tuple[Any, ...]:
    return tuple(None if end.strip().lower() in ("", "none") else literal(end.strip()) for end in texts)


def _keys(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)]


def _fitting(pattern: str, covariates: list[str]) -> list[str]:
    """Return the covariates that a name or a pattern stands for. An unknown one is left for the model to refuse."""
    return [pattern] if pattern in covariates else list(filter(fits_pattern(pattern), covariates)) or [pattern]


def _terms(specs: list[str], data: Data, gate: list[str] | None) -> dict[str, Recipe]:
    terms: dict[str, Recipe] = {}
    for spec in specs:
        name, rest = split_pair(spec, "--term", "milk=surface,n_basis=8")
        kind, options = split_options(rest, "--term", {kind: _keys(recipe) for kind, recipe in RECIPES.items()})
        offered = data.scalars if kind in ("smooth", "random", "categories") else data.curves
        covariates = [own for own in offered if gate is None or own in gate]
        recipe = RECIPES[kind](**options)
        terms |= dict.fromkeys([name] if recipe.is_derived else _fitting(name, covariates), recipe)
    return terms


def _parameter_prior(spec: str) -> tuple[str, Any]:
    name, _, moments = spec.rpartition("=")
    if not name:
        raise InputError(f"--parameter-prior {spec!r} should look like 'mu[0]=0,2'.")
    return name.strip(), tuple(numbers(moments, "--parameter-prior"))


def _probability_prior(spec: str, data: Data) -> ProbabilityPrior:
    flag, example = "--probability-prior", "age=60,sex=f:0.7,0.3:10"
    where, *rest = spec.split(":")
    if len(rest) not in (1, 2):
        raise InputError(f"{flag} {spec!r} should look like {example!r}.")
    at: dict[str, Any] = {}
    for name, text in (split_pair(pair, flag, example) for pair in where.split(",") if pair.strip()):
        values = [*map(literal, text.split())]
        at[name] = (
            text
            if isinstance(data.scalars.get(name), pd.Categorical)
            else values
            if name in data.curves
            else literal(text)
        )
    return ProbabilityPrior(at, numbers(rest[0], flag), *map(literal, rest[1:]))
