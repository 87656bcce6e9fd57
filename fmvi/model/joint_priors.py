"""Make the joint family, with priors that suit a sample of visits."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch
from scipy import special

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, weights_of
from fmvi.design.rows import Rows
from fmvi.design.visits import CENSORED, NO_EXPOSURE, OutcomeEncoder, RecordEncoder
from fmvi.linalg.dense import double
from fmvi.model.definition import Definition
from fmvi.model.exponential_family import Distributions, LogNormal, Normal
from fmvi.model.families import FAMILIES
from fmvi.model.families.base import response_moments
from fmvi.model.families.ties import Ties
from fmvi.model.outcomes.base import GAPS, LATER_ODDS, LOCATION, ROOT, SLOPES, SPREAD
from fmvi.model.outcomes.joint import Joint, outcome_class
from fmvi.model.sites import SLOPE

LOG_ODDS_SD = 2.5  # as for a binomial's odds
ROOT_SDS = {"real": 1.0, "log": 1.5}  # of each entry of the effects' root, in units. All of y's variance is 1 unit².
ODDS_SITES = {LOCATION: "first_log_odds", LATER_ODDS: "log_odds"}


def joint_family(
    models: Mapping[str, Definition], record: RecordEncoder, sample: Data, n_subjects: float, censored: Collection[str]
) -> Joint:
    """Return the family of outcomes that each have a model of their own. Some may be `censored`."""
    outcomes, priors, values, start = [], dict[str, Any](), record.values(sample), 0
    n_odds = sum(len(own.levels or []) - 1 for own in record.outcomes if own.is_nominal)
    for number, (own, model) in enumerate(zip(record.outcomes, models.values(), strict=True)):
        rows, levels = _observed(own.name, values[:, number], sample, model), own.levels or []
        suffix, prefix = (f"_{number}", f"{own.name}:") if len(models) > 1 else ("", "")
        count, fields, unit = model.n_classes - model.family_class.point_masses, dict[str, Any](), 1.0
        if own.is_nominal:
            sites = {use: site for use, site in ODDS_SITES.items() if n_odds > 1 or use == LOCATION}
            fields["span"], start = [start, start + len(levels) - 1], start + len(levels) - 1
        else:
            found, unit = _ordinal_priors(rows, len(levels), count) if levels else _numeric_priors(rows, model, count)
            found |= _root_prior(own, model, count, unit)
            sites = {use: site + suffix for use, (site, _) in found.items()}
            priors |= {site + suffix: prior for site, prior in found.values()}
            sites |= {} if own.regression is None else {SLOPES: SLOPE + suffix}
        options, is_whole = (
            model.family_options | model.recording.options,
            levels or model.family_class.support.is_count,
        )
        if own.name in censored:
            options[CENSORED] = 1.0
        filler = 0.0 if is_whole else float(rows.response[rows.response != 0].median())
        kind, family = outcome_class(str(model.family), options), str(model.family)
        outcomes.append(
            kind(
                own.name,
                family,
                number,
                prefix,
                sites,
                options,
                unit,
                filler,
                levels,
                own.random,
                own.scaling.tolist(),
                **fields,
            )
        )
    return Joint(priors | _odds_priors(record, next(iter(models.values())).n_classes), outcomes, n_subjects)


def _observed(name: str, y: np.ndarray, sample: Data, model: Definition) -> Rows:
    """Return the visits at which an outcome was observed, each as a row."""
    is_seen, has_exposure = ~np.isnan(y), sample.exposure is not None and model.family_class.support.is_count
    exposure = double(np.asarray(sample.exposure)[is_seen].clip(min=NO_EXPOSURE)) if has_exposure else None
    if not is_seen.any() or not (np.ptp(y[is_seen]) or (y[is_seen][0] and exposure is not None and exposure.std())):
        fault = f"is {y[is_seen][0]:g} wherever it is observed" if is_seen.any() else "is never observed"
        raise InputError(f"Outcome {name!r} {fault}, so no classes can be found in it. Leave it out.")
    if not 1e-60 < max(np.ptp(y[is_seen]), has_exposure) < 1e60:
        raise InputError(f"Outcome {name!r} spans {np.ptp(y[is_seen]):g}, which is too extreme. Change its units.")
    x = torch.empty((int(is_seen.sum()), 0), device="cpu")
    return Rows(x, double(y[is_seen]), weights=double(weights_of(sample)[is_seen]), exposure=exposure)


def _numeric_priors(rows: Rows, model: Definition, count: int) -> tuple[dict[str, tuple[str, Normal]], float]:
    kind = FAMILIES[str(model.family)].with_regression()
    priors = kind.default_priors(rows, count, Ties.of(rows, model.recording) if model.variance == "by_class" else None)
    unit = 1.0 if kind.support.is_positive else response_moments(rows)[1] ** 0.5
    return dict(zip((LOCATION, SPREAD), priors.items(), strict=False)), unit


def _ordinal_priors(rows: Rows, n_levels: int, count: int) -> tuple[dict[str, tuple[str, Normal]], float]:
    """They are centred on the fit of one class, and are wide."""
    totals = np.bincount(rows.response.numpy().astype(int), rows.frequencies.numpy(), n_levels) + 0.5
    cuts = special.logit(totals.cumsum()[:-1] / totals.sum())
    variance = LOG_ODDS_SD**2 + np.ptp(cuts) ** 2
    found = {LOCATION: (LOCATION, Normal(double(np.full(count, -cuts[0])), double(np.full(count, variance))))}
    log_gaps = double(np.log(np.diff(cuts))[None])
    return found | ({GAPS: (GAPS, LogNormal(log_gaps, torch.ones_like(log_gaps)))} if n_levels > 2 else {}), 1.0


def _root_prior(own: OutcomeEncoder, model: Definition, count: int, unit: float) -> dict[str, tuple[str, Normal]]:
    if not (size := len(own.random)):
        return {}
    mean = double(np.zeros((count if model.random_covariance == "by_class" else 1, size * (size + 1) // 2)))
    sd = unit * ROOT_SDS["log" if own.levels or model.family_class.support.is_positive else "real"]
    return {ROOT: ("effects_root", Normal(mean, mean + sd**2))}


def _odds_priors(record: RecordEncoder, n_classes: int) -> Distributions:
    """Each item's are centred on levels that are equally likely."""
    counts = [len(own.levels or []) for own in record.outcomes if own.is_nominal]
    means = double(np.tile(np.log([later for count in counts for later in range(count - 1, 0, -1)]), (n_classes, 1)))
    parts = {ODDS_SITES[LOCATION]: means[:, :1].flatten(), ODDS_SITES[LATER_ODDS]: means[:, 1:].contiguous()}
    return {site: Normal(mean, torch.full_like(mean, LOG_ODDS_SD**2)) for site, mean in parts.items() if mean.numel()}
