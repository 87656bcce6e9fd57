"""Predictions of the responses at each visit, from the covariates and perhaps from the subjects' earlier visits."""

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
from fmvi.data.records import Records, by_subject
from fmvi.design.rows import Rows
from fmvi.design.visits import Visits
from fmvi.inference.estimate import Estimate
from fmvi.model.responses import Outcome
from fmvi.model.responses.items import Item
from fmvi.model.responses.responses import CHUNK_VALUES
from fmvi.posteriors.base import Draws
from fmvi.posteriors.sampled import log_terms
from fmvi.results.prediction import shared_out

MEAN_DRAWS = 1000  # which give a mean to 3% of its posterior sd
QUANTILE_DRAWS = 4000  # of y, which give a 2.5% quantile to 0.04 of its sd
RECORD_DRAWS = 200  # of the parameters of a record, whose density costs more. They give a mean to 7% of its sd.

ByOutcome = dict[str, np.ndarray]
Copy = tuple[Draws, Rows, Rows | None]  # some subjects with any imputed scalars filled in, and their earlier visits


class Forecast:
    """Each result has an entry for each row of the data, by outcome.

    Args:
        given: the same subjects' earlier visits, or their other outcomes.
    """

    def __init__(self, estimate: Estimate, data: Data, given: Data | None = None) -> None:
        self._estimate = estimate
        self._responses = estimate.posterior.family
        self._earlier: Visits | None = None
        encoder = estimate.encoder
        if given is not None:
            if encoder.record is None:
                raise InputError(
                    f"This fit has one response for each subject, so none is given. Fit with {Remedy('subjects')}."
                )
            known = by_subject(given)
            self._responses.check_response(encoder, known, "given")
            data, known = _matched(by_subject(data), known, encoder.design.sources)
            self._earlier = encoder.record.visits(known)
        self._subjects = encoder.subjects_of(data)
        encoder.check_exposure(self._subjects, "Predicting y")

    def mean(self) -> ByOutcome:
        """Return the expected values, (rows,), or the levels' probabilities, (rows, levels)."""
        outcomes = [own for own in self._responses.outcomes if not (own.is_event and own.point_masses)]
        if not outcomes:
            raise InputError(
                "The cured never have the event, so its time has no mean. Use survival or predict_quantiles."
            )
        draws = self._estimate.draws_for_means(RECORD_DRAWS if self._responses.has_records else MEAN_DRAWS)
        parts: dict[str, list[Tensor]] = {outcome.name: [] for outcome in outcomes}
        for copies in self._chunks(draws):
            by_copy = [self._means(outcomes, *one) for one in copies]
            for outcome, means in zip(outcomes, zip(*by_copy, strict=True), strict=True):
                parts[outcome.name].append(torch.cat(means).mean(0))
        return {name: self._in_row_order(torch.cat(means).numpy()) for name, means in parts.items()}

    def simulated(self, draws: Draws, rng: np.random.Generator) -> ByOutcome:
        """Return new values, (draws, rows). An outcome that is observed once is the same in a subject's rows."""
        values = self._replicated(draws, 1, rng, lambda y: y)
        record, subjects = self._estimate.encoder.record, self._subjects
        if record is not None and isinstance(subjects, Records):
            subject = subjects.in_row_order(subjects.owners)
            first_row = np.unique(subject, return_index=True)[1][subject]
            once = [outcome.is_once for outcome in record.outcomes]
            values[..., once] = values[first_row][..., once]
        return {own.name: self._as_given(own, values[..., own.number].T) for own in self._responses.outcomes}

    def quantiles(self, probabilities: np.ndarray) -> ByOutcome:
        """Return those of y as it would be recorded, (rows, m), for each outcome that has an order."""
        outcomes = [outcome for outcome in self._responses.outcomes if not isinstance(outcome, Item)]
        if not outcomes:
            raise InputError("Categories have no order, and so no quantiles. predict_mean gives their probabilities.")
        n_draws = RECORD_DRAWS if self._responses.has_records else QUANTILE_DRAWS
        values = self._replicated(
            self._estimate.posterior.exact_draws(n_draws, np.random.default_rng(0)),
            QUANTILE_DRAWS // n_draws,
            np.random.default_rng(1),
            lambda y: np.quantile(y, probabilities, axis=0, method="inverted_cdf"),
        )
        return {outcome.name: self._as_given(outcome, values[..., outcome.number]) for outcome in outcomes}

    def _means(self, outcomes: list[Outcome], draws: Draws, rows: Rows, earlier: Rows | None) -> Iterator[Tensor]:
        """Yield each outcome's mean under each draw, (S, N) or (S, N, levels)."""
        shares = self._log_shares(draws, rows, earlier).exp().transpose(0, 1)
        values = self._responses.at({site: torch.from_numpy(value) for site, value in draws.items()})
        for outcome in outcomes:
            observed = outcome.observed(rows)
            weights = observed.at_visits(shares[:, outcome.point_masses :]).expand(-1, -1, len(observed))
            yield (outcome.mean(values, rows, earlier) * (weights[..., None] if outcome.levels else weights)).sum(1)

    def _log_shares(self, draws: Draws, rows: Rows, earlier: Rows | None) -> Tensor:
        """Return each draw's log probabilities of the classes, (L, S, n), given any earlier visits."""
        terms = log_terms(self._responses, self._estimate.posterior.link, draws, rows if earlier is None else earlier)
        log_shares = torch.cat([*terms], dim=2)
        return log_shares if earlier is None else log_shares.log_softmax(0)

    def _replicated(
        self, draws: Draws, repeats: int, rng: np.random.Generator, reduce: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Simulate `repeats` values for each draw, (S, N, J), and return a reduction of them as (rows, …, J)."""
        parts = []
        for copies in self._chunks(draws, max(repeats // 8, 1), rng):
            values = []
            for own, rows, earlier in copies:
                logs = np.tile(self._log_shares(own, rows, earlier).numpy(), (1, repeats, 1))
                classes = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
                values.append(self._responses.simulate(own, classes, rows, rng, earlier))
            parts.append(reduce(np.concatenate(values)).swapaxes(0, 1))
        return self._in_row_order(np.concatenate(parts))

    def _chunks(self, draws: Draws, repeats: int = 1, rng: np.random.Generator | None = None) -> Iterator[list[Copy]]:
        """Yield a few subjects at a time, with each copy of them under its own share of the draws.

        With a generator, the copies are shuffled, since a few draws would otherwise always get the first ones.
        """
        responses, start = self._responses, 0
        for copies in self._estimate.encoder.completions(self._subjects):
            if rng is not None and len(copies) > 1:
                copies = [copies[place] for place in rng.permutation(len(copies))]
            cost = responses.cost(copies[0])
            if self._earlier is not None:
                cost = max(cost, responses.cost(self._before(copies[0], start)))
            size = max(CHUNK_VALUES // (len(draws["beta"]) * repeats * responses.n_classes * cost), 1)
            for chunks in zip(*(rows.without_y().chunks(size) for rows in copies), strict=True):
                yield [
                    (own, rows, None if self._earlier is None else self._before(rows, start))
                    for own, rows in shared_out(draws, chunks)
                ]
                start += len(chunks[0])

    def _before(self, rows: Rows, start: int) -> Rows:
        """Return some subjects with their earlier visits. The first of them has this position among all."""
        assert self._earlier is not None
        return rows.replace(
            y=rows.x.new_zeros(len(rows)), visits=self._earlier.of_subjects(slice(start, start + len(rows)))
        )

    def _in_row_order(self, values: np.ndarray) -> np.ndarray:
        return self._subjects.in_row_order(values) if self._responses.has_records else values  # type: ignore[attr-defined]

    def _as_given(self, outcome: Outcome, values: np.ndarray) -> np.ndarray:
        record = self._estimate.encoder.record
        if outcome.support.is_count:
            return values.clip(max=1e18).astype(np.int64)
        return values if record is None else record.outcomes[outcome.number].as_given(values)


def _matched(later: Records, earlier: Records, gate: list[str]) -> tuple[Records, Records]:
    """Return the later subjects, with any of the gate's covariates that only the earlier rows have, and those rows."""
    has_ids = later.visits.subjects is not None
    if has_ids != (earlier.visits.subjects is not None) or (not has_ids and len(later) != len(earlier)):
        raise InputError(
            f"Both the data and given need {Remedy('subjects')}, or else the same subjects in the same order."
        )
    places = pd.Index(group_keys(earlier.subject_ids)).get_indexer(group_keys(later.subject_ids))
    is_known = places >= 0
    if not is_known.any():
        raise InputError(
            f"No subject of the data is among those that are given. Check the labels in {Remedy('subjects')}."
        )
    known = copy(earlier[places])
    known.counts = known.counts * is_known
    if is_known.all():
        scalars = {name: column for name, column in known.scalars.items() if name in gate}
        curves = {name: curve for name, curve in known.curves.items() if name in gate}
        later = by_subject(
            altered(later, y=np.zeros(len(later)), scalars=scalars | later.scalars, curves=curves | later.curves)
        )
    return later, known
