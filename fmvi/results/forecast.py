"""Predictions for each visit of subjects who have several visits or outcomes, perhaps given their earlier ones."""

from collections.abc import Callable, Iterator
from copy import copy

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.data import Data, altered
from fmvi.data.groups import group_keys
from fmvi.data.records import NO_VISIT, Records, by_subject
from fmvi.design.rows import Rows
from fmvi.inference.estimate import Estimate
from fmvi.model.outcomes.base import ROOT, Outcome, location_moments, lower_triangle
from fmvi.model.outcomes.by_visit import ByVisit, hermite_rule
from fmvi.model.outcomes.joint import CHUNK_VALUES, Joint, SiteValues
from fmvi.model.outcomes.levels import Categorical
from fmvi.posteriors.base import Draws
from fmvi.posteriors.sampled import log_terms
from fmvi.results.prediction import QUANTILE_DRAWS

N_DRAWS = 200  # of the parameters, which give a mean to 7% of its posterior sd
PRIOR_NODES = 7  # for each effect of a subject of whom nothing is known

ByOutcome = dict[str, np.ndarray]


class Forecast:
    """Each result has an entry for each row of the data, by outcome."""

    def __init__(self, estimate: Estimate, data: Data, given: Data | None = None) -> None:
        encoder, self.posterior, family = estimate.encoder, estimate.posterior, estimate.posterior.family
        assert encoder.record is not None
        assert isinstance(family, Joint)
        self.family, self.record, records = family, encoder.record, by_subject(data)
        encoder.check_exposure(records, "Predicting y")
        self._estimate = estimate
        self.earlier: Rows | None = None
        if given is not None:
            family.check_response(encoder, known := by_subject(given), "given")
            records, known = _matched(records, known, encoder.design.sources)
        self.records, self.rows = records, encoder.rows(records).without_y()
        if given is not None:
            self.earlier = self.rows.replace(y=self.rows.x.new_zeros(len(records)), extras=self.record.tensors(known))

    def mean(self) -> ByOutcome:
        """Return the expected values, (rows,), or the levels' probabilities, (rows, levels)."""
        outcomes = [own for own in self.family.outcomes if not (own.is_event and own.point_masses)]
        if not outcomes:
            raise InputError(
                "The cured never have the event, so its time has no mean. Use survival or predict_quantiles."
            )
        draws = self._estimate.draws_for_means(N_DRAWS)
        given, parts = self.family.at({site: torch.from_numpy(own) for site, own in draws.items()}), []
        for rows, earlier in self._chunks(N_DRAWS):
            shares = self._log_shares(draws, rows, earlier).exp()[..., None, None]
            parts.append(
                [
                    (shares[own.point_masses :] * self._means(own, given, rows, earlier)).sum(0).mean(0)
                    for own in outcomes
                ]
            )
        means = (self.records.by_visit(torch.cat(own).numpy()) for own in zip(*parts, strict=True))
        return {own.name: mean if own.levels else mean[:, 0] for own, mean in zip(outcomes, means, strict=True)}

    def simulated(self, draws: Draws, rng: np.random.Generator) -> ByOutcome:
        """Return new values, (draws, rows). An outcome that is observed once is the same in a subject's rows."""
        values = self._replicated(draws, 1, rng, lambda y: y)
        for number, outcome in enumerate(self.record.outcomes):
            if outcome.is_once:
                subject = self.records.by_visit(np.indices(self.records.places.shape)[0])
                first_row = np.unique(subject, return_index=True)[1]
                values[..., number] = values[first_row[subject], ..., number]
        return {own.name: self._as_given(own, values[..., own.number].T) for own in self.family.outcomes}

    def quantiles(self, probabilities: np.ndarray) -> ByOutcome:
        """Return them for each outcome that has an order, (rows, m)."""
        if not (outcomes := [own for own in self.family.outcomes if not isinstance(own, Categorical)]):
            raise InputError("Categories have no order, and so no quantiles. predict_mean gives their probabilities.")
        draws = self.posterior.exact_draws(N_DRAWS, np.random.default_rng(0))
        values = self._replicated(
            draws,
            QUANTILE_DRAWS // N_DRAWS,
            np.random.default_rng(1),
            lambda y: np.quantile(y, probabilities, axis=0, method="inverted_cdf"),
        )
        return {own.name: self._as_given(own, values[..., own.number]) for own in outcomes}

    def _log_shares(self, draws: Draws, rows: Rows, earlier: Rows | None) -> Tensor:
        """Return each draw's log probabilities of the classes, (L, S, n), given any earlier visits."""
        return torch.cat(
            [*log_terms(self.family, self.posterior.link, draws, rows if earlier is None else earlier)], 2
        ).log_softmax(0)

    def _replicated(
        self, draws: Draws, repeats: int, rng: np.random.Generator, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        parts = []
        for rows, earlier in self._chunks(len(draws["beta"]) * max(repeats // 8, 1)):
            logs = np.tile(self._log_shares(draws, rows, earlier).numpy(), (1, repeats, 1))
            classes = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
            parts.append(np.moveaxis(reduce(self.family.simulate(draws, classes, rows, rng, earlier)), 0, 2))
        return self.records.by_visit(np.concatenate(parts))

    def _as_given(self, outcome: Outcome, values: np.ndarray) -> np.ndarray:
        if outcome.support.is_count:
            return values.clip(max=1e18).astype(np.int64)
        return self.record.outcomes[outcome.number].as_given(values)

    def _chunks(self, n_draws: int) -> Iterator[tuple[Rows, Rows | None]]:
        cost = max(self.family.cost(rows) for rows in (self.rows, self.earlier) if rows is not None)
        size = max(CHUNK_VALUES // (n_draws * self.family.n_classes * cost), 1)
        for span in (slice(start, start + size) for start in range(0, max(len(self.rows), 1), size)):
            yield self.rows[span], None if self.earlier is None else self.earlier[span]

    def _means(self, outcome: Outcome, given: SiteValues, rows: Rows, earlier: Rows | None) -> Tensor:
        """Return its mean in each component, averaged over the subjects' effects, (K, S, n, T, 1 or levels)."""
        values, visits = self.family.values(outcome, given), outcome.visits(rows)
        location, own = (
            location_moments(values, visits)[0],
            {use: value.mean[:, :, None] for use, value in values.items()},
        )
        location = location.expand(-1, -1, *visits.is_seen.shape)
        if visits.w is None:
            return outcome.mean(location, own, visits)
        assert isinstance(outcome, ByVisit)
        if earlier is None:
            points, weights = hermite_rule(len(outcome.random), PRIOR_NODES, location.device)
            nodes, weights = points[:, None, None, None], weights.view(-1, 1, 1, 1)
        else:
            effects = outcome.effects(values, outcome.visits(earlier))
            nodes, weights = effects.nodes, effects.log_weights.softmax(0)
        loadings = visits.w @ lower_triangle(own[ROOT], len(outcome.random))
        if not outcome.levels and not outcome.support.is_positive:  # the mean is linear in the effects
            nodes, weights = (weights[..., None] * nodes).sum(0, keepdim=True), weights.sum(0, keepdim=True)
        means = (
            w[..., None, None] * outcome.mean(location + (loadings * u[..., None, :]).sum(-1), own, visits)
            for u, w in zip(nodes, weights, strict=True)
        )
        return sum(means, location.new_zeros(()))


def _matched(later: Records, earlier: Records, gate: list[str]) -> tuple[Records, Records]:
    """Return the later subjects, with any of the gate's covariates that only the earlier rows have, and those rows."""
    if (later.visits.subjects is None) != (earlier.visits.subjects is None) or (
        later.visits.subjects is None and len(later) != len(earlier)
    ):
        raise InputError(
            f"Both the data and given need {Remedy('subjects')}, or else the same subjects in the same order."
        )
    places = pd.Index(group_keys(earlier.subject_ids)).get_indexer(group_keys(later.subject_ids))
    if not (places >= 0).any():
        raise InputError(
            f"No subject of the data is among those that are given. Check the labels in {Remedy('subjects')}."
        )
    known = copy(earlier[places])
    known.places = np.where(places[:, None] < 0, NO_VISIT, known.places)
    if (places >= 0).all():
        scalars, curves = (
            {name: own for name, own in part.items() if name in gate} for part in (known.scalars, known.curves)
        )
        later = by_subject(
            altered(later, y=np.zeros(len(later)), scalars=scalars | later.scalars, curves=curves | later.curves)
        )
    return later, known
