"""Make a model's list of responses, with priors that suit a sample."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, weights_of
from fmvi.design.encoder import Encoder
from fmvi.design.record_encoder import NO_EXPOSURE, OutcomeEncoder, RecordEncoder
from fmvi.design.rows import Rows
from fmvi.design.visits import CENSORED, COMMON
from fmvi.linalg.dense import double
from fmvi.model.checks import check_spread
from fmvi.model.definition import Definition
from fmvi.model.exponential_family import Distributions, Normal
from fmvi.model.families import Family
from fmvi.model.families.base import LOG_SCALE
from fmvi.model.families.ties import Ties
from fmvi.model.responses.items import LATER_ODDS
from fmvi.model.responses.outcome import LOCATION, ROOT, SLOPES, SPREAD
from fmvi.model.responses.responses import Responses, make_outcome
from fmvi.model.sites import SLOPE

# The prior sd of each entry of the effects' root, in units. All of a real y's variance is 1 unit².
ROOT_SD, LOG_ROOT_SD = 1.0, 1.5
COMMON_SD = 2.5  # units for one sd of a scalar, as for a slope in `regress`
ODDS_SITES = {LOCATION: "first_log_odds", LATER_ODDS: "log_odds"}


def single_response(model: Definition, sample: Rows) -> Responses:
    """Return the list of one y for each subject."""
    family = model.make_family()
    priors_for = family.plain_priors if sample.z is None else family.default_priors
    priors = priors_for(sample, model.n_classes - family.point_masses, _ties(model, sample))
    return Responses.single(family, priors, sample.z is not None, family.unit(sample))


def record_responses(
    models: Mapping[str, Definition], reading: Encoder, sample: Data, n_subjects: float, censored: Collection[str]
) -> Responses:
    """Return the responses of outcomes that each have a model of their own. Some may be `censored`."""
    record = reading.record
    assert record is not None
    outcomes, priors, values = [], dict[str, Any](), record.values(sample)
    odds_priors = _odds_priors(record, next(iter(models.values())).n_classes)
    n_odds = 0
    for number, (encoder, model) in enumerate(zip(record.outcomes, models.values(), strict=True)):
        options = model.family_options | model.recording.options
        if encoder.name in censored:
            options[CENSORED] = 1.0
        family = model.family_class(options, len(encoder.levels or []))
        seen = _observed(encoder.name, values[:, number], sample, family)
        suffix = f"_{number}" if len(models) > 1 else ""
        fields: dict[str, Any] = {
            "name": encoder.name,
            "number": number,
            "prefix": f"{encoder.name}:" if suffix else "",
            "unit": family.unit(seen),
            "filler": _filler(family, seen),
            "levels": encoder.levels or [],
            "random": encoder.random,
            "scaling": encoder.scaling.tolist(),
            "is_by_visit": number > 0 or reading.regression is None,
        }
        if encoder.common is not None:
            labels, contrasts = encoder.common.scalar_contrasts()
            fields["common"] = [*zip(labels[1:], contrasts.diagonal()[1:].tolist(), strict=True)]
        if encoder.is_nominal:
            sites = {use: site for use, site in ODDS_SITES.items() if site in odds_priors}
            fields["span"] = [n_odds, n_odds + family.n_levels - 1]
            n_odds += family.n_levels - 1
        else:
            own = _priors(family, encoder, model, seen)
            uses = {family.ordered_site: LOCATION, family.spread_site: SPREAD, "effects_root": ROOT}
            sites = {uses.get(site, site): site + suffix for site in own}
            priors |= {site + suffix: prior for site, prior in own.items()}
            if encoder.regression is not None or not fields["is_by_visit"]:
                sites[SLOPES] = SLOPE + suffix
        outcomes.append(make_outcome(family.name, options, sites=sites, **fields))
    return Responses(priors | odds_priors, outcomes, n_subjects)


def _observed(name: str, y: np.ndarray, sample: Data, family: Family) -> Rows:
    """Return the visits at which an outcome was observed, each as a row."""
    is_seen = ~np.isnan(y)
    if not is_seen.any():
        raise InputError(f"Outcome {name!r} is never observed, so no classes can be found in it. Leave it out.")
    y, exposure = y[is_seen], None
    if sample.exposure is not None and family.support.is_count:
        exposure = sample.exposure[is_seen].clip(min=NO_EXPOSURE)
    check_spread(f"Outcome {name!r}", y, exposure, family)
    x = torch.empty((len(y), 0), device="cpu")
    return Rows(
        x,
        double(y),
        weights=double(weights_of(sample)[is_seen]),
        exposure=None if exposure is None else double(exposure),
    )


def _ties(model: Definition, sample: Rows) -> Ties | None:
    return Ties.of(sample, model.recording) if model.variance == "by_class" else None


def _filler(family: Family, seen: Rows) -> float:
    if family.has_levels or family.support.is_count:
        return 0.0
    lowest, highest = family.support.ends
    return float(seen.response[(seen.response > lowest) & (seen.response < highest)].median())


def _priors(family: Family, encoder: OutcomeEncoder, model: Definition, seen: Rows) -> Distributions:
    count = model.n_classes - family.point_masses
    priors = family.default_priors(seen, count, _ties(model, seen))
    if encoder.common is not None:
        mean = seen.response.new_zeros((1, encoder.common.width - 1))
        priors[COMMON] = Normal(mean, mean + (COMMON_SD * family.unit(seen)) ** 2)
    if encoder.random:
        n_entries = len(encoder.random) * (len(encoder.random) + 1) // 2
        mean = seen.response.new_zeros((count if model.random_covariance == "by_class" else 1, n_entries))
        sd = ROOT_SD * family.unit(seen) if family.support.is_real else LOG_ROOT_SD
        priors["effects_root"] = Normal(mean, mean + sd**2)
    return priors


def _odds_priors(record: RecordEncoder, n_classes: int) -> Distributions:
    """Return those of all the categorical outcomes. Each one's are centred on levels that are equally likely."""
    counts = [len(own.levels or []) for own in record.outcomes if own.is_nominal]
    means = double(np.tile(np.log([later for count in counts for later in range(count - 1, 0, -1)]), (n_classes, 1)))
    parts = {ODDS_SITES[LOCATION]: means[:, :1].flatten(), ODDS_SITES[LATER_ODDS]: means[:, 1:].contiguous()}
    return {site: Normal(mean, torch.full_like(mean, LOG_SCALE**2)) for site, mean in parts.items() if mean.numel()}
