"""Whether outcomes depend on each other within the classes, and whether follow-up is long enough to show a cure."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from scipy import special

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.design.rows import Rows
from fmvi.inference.diagnostics.scores import checked_rows
from fmvi.inference.evidence.score_tests import holm
from fmvi.inference.findings import Training
from fmvi.linalg.collinear import svd
from fmvi.linalg.dense import double
from fmvi.model.families.expectation import Moments
from fmvi.model.responses import Responses
from fmvi.model.responses.items import LATER_ODDS, Item
from fmvi.model.responses.outcome import LOCATION
from fmvi.model.sites import positions_of
from fmvi.posteriors.base import Posterior

CHECKED_ROWS = 4096  # which find a correlation of 0.06
N_DRAWS = 200
DIFFERENCE = 1e-3  # posterior sds
MOST_ODDS = 3  # of a categorical outcome, that are compared
WARNED_LEVEL = 0.01
LAST_FOLLOW_UP = 0.95  # the quantile of the censored times that stands for its end
STILL_AT_RISK = 0.05  # the share of the uncured who would outlast that, beyond which the cured share is extrapolated


@torch.no_grad()
def dependence_table(posterior: Posterior, rows: Rows) -> pd.DataFrame:
    """Do the work of `Fit.dependence`: a score test for a factor that two outcomes share within the classes.

    A subject's score is the product of its two outcomes' own scores, averaged over the classes. What the fitted
    parameters' scores explain of it is taken out.
    """
    family = posterior.family
    r, p = (logs.softmax(0).numpy() for logs in (posterior.log_joint(rows), posterior.log_gate(rows.x)))
    scores, places = _scores(family, posterior, rows)
    nuisance = np.vstack([(r * scores).sum(1), (r - p)[1:]]).T
    weights = rows.frequencies.numpy()
    own = []
    for outcome in family.outcomes:
        entries = np.hstack(
            [
                places[outcome.sites[use]].reshape(family.n_classes - outcome.point_masses, -1)
                for use in (LOCATION, LATER_ODDS)
                if use in outcome.sites
            ]
        )
        entries = entries[:, slice(*outcome.span)][:, :MOST_ODDS] if isinstance(outcome, Item) else entries
        own.append(scores[entries].sum(0))  # (entries, L, n)
    root = np.sqrt(weights)[:, None]
    repeats = rows.repeats.numpy().clip(min=1e-300)
    left, values, _ = svd(root * nuisance / np.linalg.norm(root * nuisance, axis=0).clip(min=1e-300))
    basis = left[:, values > 1e-4]
    found = []
    units = None if rows.groups is None else pd.factorize(rows.groups.numpy())[0]
    for (j, first), (k, second) in itertools.combinations(enumerate(own), 2):
        products = root * np.einsum("ln,aln,bln->nab", r, first, second).reshape(len(rows), -1)
        parts = root * (products - basis @ (basis.T @ products))
        spread = (
            parts / np.sqrt(repeats)[:, None] if units is None else pd.DataFrame(parts).groupby(units).sum().to_numpy()
        )
        variances, axes = np.linalg.eigh(spread.T @ spread * repeats.sum() / max(repeats.sum() - basis.shape[1], 1))
        is_free = variances > 1e-4 * np.square(root * products / np.sqrt(repeats)[:, None]).sum()  # else it was fitted
        statistic = np.sum((parts.sum(0) @ axes[:, is_free]) ** 2 / variances[is_free])
        both = (first[0] != 0) & (second[0] != 0)
        moments = [
            np.sum(weights * r * a[0] * b[0], where=both)
            for a, b in ((first, second), (first, first), (second, second))
        ]
        correlation = moments[0] / max(np.sqrt(moments[1] * moments[2]), 1e-300)
        p_value = special.chdtrc(is_free.sum(), statistic) if is_free.any() else 1.0
        found.append([family.outcomes[j].name, family.outcomes[k].name, correlation, p_value])
    table = pd.DataFrame(found, columns=["first", "second", "correlation", "p_value"])
    return table.assign(p_value=holm(table["p_value"].to_numpy(float))).sort_values("p_value", ignore_index=True)


def outcomes_depend(training: Training) -> Iterator[Diagnostic]:
    """Name the pair of outcomes that depends most clearly on each other within the classes."""
    family = training.posterior.family
    rows = training.problem.rows
    if len(family.outcomes) < 2 or family.n_classes < 2:
        return
    rows = checked_rows(rows, CHECKED_ROWS)
    table = dependence_table(training.posterior, rows.replace(x=rows.x.double()))
    count = int((table["p_value"] < WARNED_LEVEL).sum())
    if count:
        first, second, correlation, p_value = table.iloc[0]
        found = (
            f"{first!r} and {second!r} still depend on each other within the classes (correlation {correlation:.2f}, "
            f"p = {p_value:.1g}){f', and so do {count - 1} more pairs' if count > 1 else ''}. If they measure one "
            "thing, that can make false classes: merge them, or leave one out. Otherwise try more classes, with "
        )
        yield Diagnostic(Code.OUTCOMES_DEPEND, found, Remedy("n_classes", family.n_classes + 1), ".")


def short_follow_up(training: Training) -> Iterator[Diagnostic]:
    """Say so if many of the uncured would have had no event by the end of follow-up."""
    family = training.posterior.family
    rows = training.problem.rows
    q = training.optimum.q
    for outcome in family.outcomes:
        if outcome.is_event and outcome.point_masses:
            some = checked_rows(rows, CHECKED_ROWS)
            observed = outcome.observed(some)
            values = family.under(q, some)
            times = observed.filled[observed.is_seen & observed.is_at_point_mass]
            end = times.quantile(LAST_FOLLOW_UP) if len(times) else observed.filled.max()
            parameters = outcome.parameters(values, values[outcome.sites[LOCATION]])
            left = float(outcome.family.log_tails(end, *(mean for mean, _ in parameters))[1].exp().max())
            if left > STILL_AT_RISK:
                found = (
                    f"Follow-up is too short to tell a cure from a late event: by its end, at {end:.3g}, {left:.0%} of "
                    "those at risk would still have had none. The cured share rests on the Weibull's shape alone. "
                    "Follow them for longer, or use "
                )
                yield Diagnostic(Code.SHORT_FOLLOW_UP, found, Remedy("family", outcome.family.without_point_mass), ".")


def _scores(family: Responses, posterior: Posterior, rows: Rows) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the derivatives of log f in all f locations at their posterior means, (f, L, n), and each site's
    places.
    """
    draws = posterior.exact_draws(N_DRAWS, np.random.default_rng(0))
    values = {site: own for site, (own, _) in family.at({site: double(own) for site, own in draws.items()}).items()}
    places = positions_of({site: own.shape[1:] for site, own in values.items()})
    flat = torch.cat([own.reshape(N_DRAWS, -1) for own in values.values()], dim=1)
    means = {
        site: double(posterior.location_moments(site)[0]) if site in family.priors else own.mean(0).flatten()
        for site, own in values.items()
    }
    steps = (DIFFERENCE * flat.std(0)).diag()
    points = torch.cat([*means.values()]) + torch.cat([steps, -steps])
    given = {site: Moments(points[:, at.ravel()].view(-1, *at.shape)) for site, at in places.items()}
    above, below = family.log_density_at(given, rows).transpose(0, 1).chunk(2, dim=1)
    differences = (above - below).nan_to_num(0.0, 0.0, 0.0) / (2 * steps.diagonal().clamp(min=1e-300)[:, None])
    return differences.transpose(0, 1).numpy(), places
