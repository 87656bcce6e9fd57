"""Start an engine from an earlier posterior, whose design may have other centres, scales and covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.design.design import Design
from fmvi.design.encoder import Encoder
from fmvi.design.random_effect import RandomEffectTerm
from fmvi.design.term import LevelTerm, Term
from fmvi.guides.factorisation import point_estimate, prior_factors
from fmvi.guides.factors import Factors, GammaFactor
from fmvi.inference.objective.elbo import Elbo, Objective
from fmvi.inference.optimisation.restarts import Start, find_start, is_poor, with_spreads
from fmvi.inference.options import Options
from fmvi.linalg.dense import double
from fmvi.model.assembly import Assembled
from fmvi.model.predictor import LinearPredictor
from fmvi.posteriors.base import Posterior


def start_of(problem: Assembled, options: Options, device: torch.device | str = "cpu") -> Start:
    """Return the best restart, or an earlier fit. If that is poor, or restarts are asked for, the better of the two."""
    _, _, specification, rows = problem
    if options.start is not None:
        return options.start
    if options.init is None:
        return find_start(specification, rows, options.restarts, options.seed, device)
    earlier = Start(factors_like(options.init.encoder, options.init.posterior, problem), rows.n_rows, [])
    if options.restarts is None and not is_poor(specification, rows, earlier.q):
        return earlier
    starts = [earlier, find_start(specification, rows, options.restarts, options.seed, device)]
    with torch.no_grad():
        return max(starts, key=lambda start: Elbo.at(specification, start.q, rows).value)


@torch.no_grad()
def factors_like(encoder: Encoder, posterior: Posterior, problem: Assembled) -> Factors:
    """Return factors of the problem with a posterior's means. A covariate that it lacks starts with no effect."""
    specification, earlier, q = problem.specification, posterior.family, prior_factors(problem.specification)
    family, posterior = specification.family, posterior.mean_field() if posterior.is_local else posterior
    shapes = ({site: prior.mean.shape for site, prior in each.priors.items()} for each in (earlier, family))
    if (earlier.name, posterior.link.name, next(shapes)) != (family.name, specification.link.name, next(shapes)):
        raise InputError(
            f"{Remedy('init')} must be a fit with the same family, classes, link and variance, and with regress, "
            "limits or a resolution only if this model has one of those. Leave it out."
        )
    for site in family.priors:
        (location, covariance), shape = posterior.location_moments(site), q[site].mean.shape
        log_variance = double(np.log(covariance.diagonal().clip(min=1e-12 * (1e-100 + location**2)))).view(shape)
        spread = -log_variance if isinstance(q[site], GammaFactor) else log_variance
        q[site] = q[site].from_coordinates(double(location).view(shape), spread)
    own, fresh = getattr(posterior, "q", {}), list[LinearPredictor]()
    for name, predictor in specification.predictors.items():
        role, mean = predictor.role, torch.zeros_like(q[predictor.site].mean)
        if name in encoder.designs:
            moved = double(_converted(posterior.mean(role), encoder.designs[name], problem.encoder.designs[name]))
            mean, scales = moved[:, role.first_column :], q[role.scale_site]
            for site in role.sites[:-1]:  # the intercepts
                q[site] = replace(q[site], mean=moved[:, 0])
            if _layout(encoder.designs[name]) == _layout(problem.encoder.designs[name]):
                nodes = double(posterior.scales(role))
                q[role.scale_site] = (
                    replace(scales, rate=scales.shape / nodes) if nodes.shape == scales.shape.shape else scales
                )
        like, its = q[predictor.site], own.get(predictor.site)
        if its and type(its) is type(like) and its.mean.shape == mean.shape and its.blocks.widths == like.blocks.widths:
            q[predictor.site] = replace(its, mean=mean)
        else:
            q[predictor.site], fresh = point_estimate(like, mean, predictor.unit), [*fresh, predictor]
    return with_spreads(Objective(specification, problem.rows), q, fresh) if fresh else q


def _layout(design: Design) -> list[tuple[str, str, int]]:
    return [(term.name, term.kind, term.width) for term in design.terms]


def _converted(coefficients: np.ndarray, old: Design, new: Design) -> np.ndarray:
    """Return the coefficients of the new design, (outputs, P), that give the same function of the shared covariates."""
    moved, terms = np.zeros((len(coefficients), new.width)), {(term.name, term.kind): term for term in old.terms}
    moved[:, 0] = coefficients[:, 0]
    for term, span in new.spans():
        if (earlier := terms.get((term.name, term.kind))) is None:
            continue
        its = next(span for other, span in old.spans() if other is earlier)
        raw, centre = coefficients[:, its] * old.gain[its], old.centre[its]
        if isinstance(term, LevelTerm):  # a level keeps its own effect, wherever it now is
            places = pd.Index(_column_names(earlier)).get_indexer(_column_names(term))
            raw, centre = raw[:, places] * (places >= 0), centre[places]
        elif term.width != earlier.width:
            continue
        moved[:, span] = raw / np.where(new.gain[span] > 0, new.gain[span], np.inf)
        moved[:, 0] += raw @ (new.centre[span] - centre)
    return moved


def _column_names(term: Term) -> list[str | None]:
    return [*term.levels, None] if isinstance(term, RandomEffectTerm) else [*term.labels]
