"""A first guess at the components' factors, from the subjects' classes. Arrays are (fits, components, subjects)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.design.visits import COMMON
from fmvi.guides.factorisation import as_factor, predictor_factors, repeated
from fmvi.guides.factors import Factors
from fmvi.model.families.expectation import Moments, Quadrature
from fmvi.model.predictor import LinearPredictor
from fmvi.model.responses import Outcome, Responses
from fmvi.model.responses.items import LATER_ODDS, Answers
from fmvi.model.responses.outcome import LOCATION, ROOT, SLOPES, SPREAD

BLUR = 0.1  # the share of each subject that a record's start spreads over all the classes
PRIOR_VISITS = 0.05  # the whole sample's mean counts as so many in each class, which keeps an empty one's in range
LOG_NOISE = 0.2  # the variance that one visit is taken to have on a log or logit scale
FIRST_SDS = (0.4, 0.15)  # units: of a subject's first effect and of its others. At zero they would stay there.
FURTHEST_START = 2.0  # of a further parameter from its prior's mean. Under a firmer prior it is one sd.
GRID_SDS, GRID_POINTS, GRID_VISITS = 4.0, 25, 1024  # of the search for the spread


def blurred(r: Tensor) -> Tensor:
    """Return responsibilities, (L, …, n), with a little of each subject in every class.

    A class that began without some level of an outcome would stay so.
    """
    sizes = r.sum(-1, keepdim=True)
    return r.lerp(r.sum(0) * sizes / sizes.sum(0), BLUR)


def first_guess(
    responses: Responses, predictors: Sequence[LinearPredictor], r: Tensor, rows: Rows, side: int = 1
) -> Factors:
    """Match each component's mean, with no slopes, and search a grid for the spread. r is (L, …, n).

    Args:
        side: whether a family's further parameters start above their priors' means, or with −1 below. The mean itself
            may be a stationary point, as a skew of zero is.
    """
    fits = r.shape[1:-1]
    q = {site: as_factor(prior) for site, prior in responses.priors.items()}
    for predictor in predictors:
        q |= predictor_factors(predictor)
    q = repeated(q, fits)
    if responses.is_conjugate:  # its updates need no guess
        return q
    by_fit = r.reshape(len(r), -1, r.shape[-1]).transpose(0, 1)
    for block in responses.blocks:
        block_r = by_fit[:, block.point_masses :]
        if isinstance(block, Answers):
            guesses = _of_answers(block, block_r, rows)
        else:
            guesses, noise = _of_outcome(responses, block, block_r, rows, side)
        for site, (mean, variance) in guesses.items():
            moments = (moment.reshape_as(q[site].mean) for moment in torch.broadcast_tensors(mean, variance))
            q[site] = type(q[site])(*moments)
        for predictor in predictors:
            if predictor.site == block.sites.get(SLOPES):
                observed = block.observed(rows)
                slopes = q[predictor.site]
                weights = observed.at_visits(block_r) * observed.is_seen / noise
                weights = weights if block.is_by_visit else observed.total(weights)
                curvature = slopes.grams(observed.z, weights if fits else weights[0])
                precision = predictor.tree.column_precision(q[predictor.scale_site].mean)
                q[predictor.site] = slopes.newton_step(curvature, precision, torch.zeros_like(slopes.mean))
    return q


def _of_answers(answers: Answers, r: Tensor, rows: Rows) -> dict[str, tuple[Tensor, Tensor]]:
    """Return a mean and a variance by site, from the counts of those who chose each level and who passed it."""
    chosen, passed = (r @ answers.counts(rows).T + 1).chunk(2, dim=-1)
    mean = (passed / chosen).log()
    variance = 1 / chosen + 1 / passed
    spans = {LOCATION: slice(1), LATER_ODDS: slice(1, None)}
    return {site: (mean[..., spans[use]], variance[..., spans[use]]) for use, site in answers.sites.items()}


def _of_outcome(
    responses: Responses, outcome: Outcome, r: Tensor, rows: Rows, side: int
) -> tuple[dict[str, tuple[Tensor, Tensor]], Tensor]:
    """Return a mean and a variance by site, and the variance of one visit about its location, (E, 1, 1)."""
    observed = outcome.observed(rows)
    priors = responses.priors
    site = outcome.sites[LOCATION]
    seen = observed.is_seen.double()
    sizes = seen if observed.exposure is None else seen * observed.exposure
    totals = observed.total(torch.stack([seen, sizes, seen * observed.filled]))
    counts, size, total = (r @ totals.T).chunk(3, dim=-1)
    overall = total.sum(1, keepdim=True) / size.sum(1, keepdim=True).clamp(min=1e-300)
    prior_size = PRIOR_VISITS * sizes.sum() / seen.sum().clamp(min=1)
    means = (total + prior_size * overall) / (size + prior_size).clamp(min=1e-300)
    n_visits = counts.sum(1, keepdim=True) + 1
    noise = torch.full_like(n_visits, LOG_NOISE)
    if outcome.levels:
        last = len(outcome.levels) - 1
        means = priors[site].mean[:, None] + (means / last).logit(1e-3) - (overall / last).logit(1e-3)
    elif outcome.support.is_real:
        squares = r * observed.total(seen * (observed.filled - means).square())
        noise = squares.sum((1, 2), keepdim=True) / n_visits + 1e-12 * priors[site].variance.min()
    else:
        means = outcome.support.to_location(means.clamp(min=1e-6 * overall))
    guesses = {site: (means, noise / (counts + 1))}

    # The other sites start at their priors' means, with variances that fall as one over the number of visits.
    for use, site in outcome.sites.items():
        if use != LOCATION and site in priors:
            mean = responses.laid_out(site, priors[site].mean)
            if use in outcome.family.further and not outcome.levels:
                mean = mean + side * responses.laid_out(site, priors[site].variance).sqrt().clamp(max=FURTHEST_START)
            visit_variance = noise if use in (ROOT, COMMON) else 1
            sample_size = counts + 1 if mean.shape[1] > 1 else n_visits  # a class's, or all if they share the site
            guesses[site] = mean, visit_variance / sample_size
    if ROOT in outcome.sites:
        mean, variance = guesses[outcome.sites[ROOT]]
        sds = [FIRST_SDS[row > 0] * (row == column) for row in range(len(outcome.random)) for column in range(row + 1)]
        guesses[outcome.sites[ROOT]] = mean + outcome.unit * mean.new_tensor(sds), variance
    if SPREAD in outcome.sites:
        site = outcome.sites[SPREAD]
        guesses[site] = _best_spread(responses, outcome, guesses, r, rows), guesses[site][1]
    return guesses, noise


def _best_spread(
    responses: Responses, outcome: Outcome, guesses: dict[str, tuple[Tensor, Tensor]], r: Tensor, rows: Rows
) -> Tensor:
    """Return the log spread, (E, K or 1, 1), that is most probable on a grid over its prior, given a subsample."""
    site = outcome.sites[SPREAD]
    stride = min(len(outcome.observed(rows)) // GRID_VISITS + 1, len(rows) // GRID_POINTS + 1)
    observed = outcome.observed(rows[::stride])
    prior = responses.priors[site]
    scores = torch.linspace(-GRID_SDS, GRID_SDS, GRID_POINTS, dtype=r.dtype, device=r.device).view(-1, 1, 1, 1)
    grid = responses.laid_out(site, prior.mean) + responses.laid_out(site, prior.variance).sqrt() * scores
    values = {name: Moments(mean) for name, (mean, _) in guesses.items()} | {site: Moments(grid)}
    parameters = outcome.parameters(values, values[outcome.sites[LOCATION]])
    by_visit = observed.log_likelihood(parameters, Quadrature(1))
    log_likelihood = observed.total(by_visit).nan_to_num(-1e100, neginf=-1e100)
    by_class = stride * (r[..., ::stride] * log_likelihood).sum(-1, keepdim=True)
    log_posterior = (by_class if grid.shape[2] > 1 else by_class.sum(2, keepdim=True)) - scores.square() / 2
    return grid.expand_as(log_posterior).gather(0, log_posterior.argmax(0, keepdim=True))[0]
