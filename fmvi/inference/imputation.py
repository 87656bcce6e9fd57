"""Multiple imputation of missing scalars, given y as well as the other covariates.

A chain draws the missing values given the parameters, fits the completed data, and draws the parameters from that fit.
The fits are then pooled by Rubin's rules, which add the variance between them to that within them.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi._utils.progress import progress
from fmvi.data.data import Data, weights_of
from fmvi.data.groups import group_keys
from fmvi.data.records import has_records_or_events
from fmvi.data.scalars import is_missing
from fmvi.data.scan import counted
from fmvi.data.stream import Stream
from fmvi.design.encoder import Encoder
from fmvi.design.imputer import Conditional, Imputer
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import independent_covariance
from fmvi.inference.conclusion import conclude
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import Findings
from fmvi.inference.optimisation.base import default_tolerance
from fmvi.inference.optimisation.run import Run
from fmvi.inference.options import Options
from fmvi.linalg.dense import flatten
from fmvi.model.assembly import Assembled
from fmvi.model.definition import Definition
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.sampled import log_terms
from fmvi.posteriors.variational import VariationalPosterior

# With a third of the information missing, the start is forgotten to 0.4%, and the pooled mean adds 2% to the variance.
WARMUP, N_IMPUTATIONS = 5, 20
CANDIDATES = 12  # for each subject in each round, of which one is the present value
TOLERANCE = 0.01  # nats, which is a seventh of a posterior sd
MOST_LEVELS = 50
CHUNK_ROWS = 2048


def check_imputable(model: Definition, method: str, options: Options, data: Data | Stream) -> None:
    """Raise before any work if the missing values cannot be imputed."""
    obstacles = {
        "a Stream": isinstance(data, Stream),
        "visits, several outcomes or events": model.needs_records
        or (isinstance(data, Data) and has_records_or_events(data)),
        str(Remedy("method", "gibbs")): method == "gibbs",
        str(Remedy("guide", "blocks")): options.guide == "blocks",
        "several processes": options.trainer.get("devices", 1) != 1 or "strategy" in options.trainer,
    }
    if model.missing == "impute" and (found := [name for name, applies in obstacles.items() if applies]):
        raise InputError(
            f"{Remedy('missing', 'impute')} does not cover {found[0]}. Use {Remedy('missing', 'indicator')}, "
            "whose tests hold too."
        )


@torch.no_grad()
def imputed(estimate: Estimate, data: Data, seed: int) -> Estimate:
    """Return the pooled fit, from one in which the missing scalars had their means. Its tests keep those rows."""
    training, encoder, data = estimate.training, estimate.encoder, counted(data)
    used = [name for name in encoder.scalar_levels if name not in encoder.random_effects]
    if training is None or not (names := [name for name in used if is_missing(data.scalars[name]).any()]):
        return estimate
    for name in names:
        if len(encoder.scalar_levels[name] or ()) > MOST_LEVELS:
            raise InputError(f"{name!r} has over {MOST_LEVELS} categories to impute. Give the missing ones their own.")
    imputer, rng = Imputer.untrained(encoder.designs.values(), data, names), np.random.default_rng([seed, 1])
    features, observed = imputer.features(encoder.designs.values(), data), imputer.values(data)
    gappy, values = np.flatnonzero(np.isnan(observed).any(axis=1)), observed.copy()
    for column in values.T:
        is_gap = np.isnan(column)
        column[is_gap] = rng.choice(column[~is_gap], is_gap.sum())
    units = np.arange(len(data)) if data.groups is None else pd.factorize(group_keys(data.groups))[0]
    fits, each = [estimate], list[Sequence[Conditional]]()
    for _ in progress(range(WARMUP + N_IMPUTATIONS), "Imputing"):
        # Weights from the Bayesian bootstrap make it a draw from its own posterior.
        drawn = imputer.fitted(features, values, weights_of(data) * rng.exponential(size=units.max() + 1)[units])
        parameters = fits[-1].posterior.exact_draws(1, rng)
        for rows in np.array_split(gappy, len(gappy) // CHUNK_ROWS + 1):
            shares = rng.random((CANDIDATES - 1, *observed[rows].shape))
            candidates = np.vstack([values[None, rows], drawn.draw(features[rows], observed[rows], shares)])
            logits = drawn.log_weights(features[rows], observed[rows], candidates)
            logits += _log_likelihood(encoder, fits[-1].posterior, parameters, drawn, data[rows], candidates)
            values[rows] = candidates[(logits + rng.gumbel(size=logits.shape)).argmax(axis=0), np.arange(len(rows))]
        completed = encoder.rows(drawn.filled(data[gappy], values[gappy]))
        fit = _fit(_with_rows(training.problem, gappy, completed), fits[-1])
        fits[-1] = replace(fits[-1], findings=Findings())  # which frees its rows
        fits, each = [*fits, fit][-N_IMPUTATIONS:], [*each, drawn.conditionals][-N_IMPUTATIONS:]
    conditionals = [
        own[0]._replace(coefficients=np.mean([c.coefficients for c in own], 0), sd=float(np.mean([c.sd for c in own])))
        for own in zip(*each, strict=True)
    ]
    return _pooled(estimate, fits, replace(encoder, imputer=replace(imputer, conditionals=conditionals)))


def _log_likelihood(
    encoder: Encoder, posterior: Posterior, parameters: dict, imputer: Imputer, data: Data, candidates: np.ndarray
) -> np.ndarray:
    """Return that of y under each candidate, (K, n)."""
    data, copies = data[:], np.tile(np.arange(len(data)), len(candidates))
    data.curves = {name: own.shared_by(np.arange(len(data))) for name, own in data.curves.items()}  # projected once
    rows = encoder.rows(imputer.filled(data[copies], candidates.reshape(len(copies), -1)))
    terms = torch.cat([*log_terms(posterior.family, posterior.link, parameters, rows)], dim=2)
    return terms.logsumexp(0).clamp(min=-1e100).numpy().reshape(candidates.shape[:2])


def _with_rows(problem: Assembled, places: np.ndarray, new: Rows) -> Assembled:
    rows, index = problem.rows, torch.from_numpy(places)
    for role in (predictor.role for predictor in problem.specification.predictors.values()):
        x, own = role.columns(rows), role.columns(new)
        assert isinstance(x, torch.Tensor)
        rows = role.with_columns(rows, x.index_copy(0, index, own.to(x)))  # type: ignore[arg-type]
    return problem._replace(rows=rows)


def _fit(problem: Assembled, earlier: Estimate) -> Estimate:
    assert earlier.training is not None
    tolerance = max(TOLERANCE, default_tolerance(problem.rows.n_subjects))
    run = Run.at(problem.specification, problem.rows, earlier.training.optimum.q, tolerance)
    return conclude(problem, run.finish(), {}, pd.DataFrame({"elbo": run.trace}))


def _pooled(first: Estimate, fits: list[Estimate], encoder: Encoder) -> Estimate:
    posteriors = [fit.posterior for fit in fits if isinstance(fit.posterior, VariationalPosterior)]
    assert first.training is not None
    q = {
        site: factor.from_coordinates(
            *(
                torch.stack(own).mean(0)
                for own in zip(*(each.q[site].coordinates() for each in posteriors), strict=True)
            )
        )
        for site, factor in posteriors[0].q.items()
    }
    locations = torch.stack([flatten(factor.coordinates()[0] for factor in each.q.values()) for each in posteriors])
    within = sum(independent_covariance(each.q) if each.covariance is None else each.covariance for each in posteriors)
    covariance = within / len(fits) + (1 + 1 / len(fits)) * locations.T.cov()
    posterior = replace(posteriors[0], q=q, covariance=covariance)

    sizes = np.mean([fit.record.class_sizes for fit in fits], axis=0)
    counts = Counter(warning for fit in fits for warning in fit.record.warnings)
    usual = [own for own, count in counts.items() if 2 * count > len(fits) and own not in first.record.warnings]
    failed = [fit.record.warnings[0] for fit in fits if not fit.record.converged][:1]
    record = replace(
        first.record,
        class_sizes=sizes,
        converged=first.record.converged and not failed,
        warnings=tuple(dict.fromkeys([*first.record.warnings, *failed, *usual])),
        settings=first.record.settings | {"n_imputations": len(fits)},
    )
    training = replace(
        first.training,
        problem=first.training.problem._replace(encoder=encoder),
        optimum=first.training.optimum._replace(class_sizes=sizes),
        posterior=posterior,
    )
    return Estimate(encoder, posterior, record, training)
