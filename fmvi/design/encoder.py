"""From `Data` to `Rows`: the gate's design, the design of the components' regressions, and the response."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.data.data import Data, is_weighted, relative_weights, require_data
from fmvi.data.groups import group_keys
from fmvi.data.records import Records, by_subject
from fmvi.design.curve_warnings import stranger_warning
from fmvi.design.design import Design
from fmvi.design.domain import Domain
from fmvi.design.imputer import Imputer
from fmvi.design.integral import CurveTerm
from fmvi.design.network import NetworkTerm
from fmvi.design.record_encoder import INTERCEPT, NO_EXPOSURE, RecordEncoder, predictor_name
from fmvi.design.rows import Rows
from fmvi.linalg.indexed import columns_between
from fmvi.storage.migrations import State

COMPLETED_ROWS = 2048  # at a time


@dataclass(frozen=True)
class Encoder:
    """All that a fit learned about reading its subjects.

    Attributes:
        regression: the design of the covariates that shift the components, if any do. It has a row for each subject.
        needs_exposure: whether the training counts had exposures.
        record: if subjects may have several visits or outcomes, how those are read. It has the regressions by visit.
        imputer: the model of the scalars that were imputed in training, if any were.
    """

    design: Design
    regression: Design | None = None
    needs_exposure: bool = False
    record: RecordEncoder | None = None
    imputer: Imputer | None = None

    @property
    def designs(self) -> dict[str, Design]:
        """Each predictor's design, by name."""
        names = [""] if self.record is None else self.record.names
        of_first = {} if self.regression is None else {predictor_name(names[0], len(names)): self.regression}
        return {"gate": self.design} | of_first | ({} if self.record is None else self.record.designs)

    def subjects_of(self, data: Data) -> Data:
        """Return the data with a row for each subject."""
        require_data(data)
        if self.record is None:
            rows = data.visits if isinstance(data, Records) else data
            if rows.subjects is not None and len(rows.subject_ids) < len(rows):
                raise InputError(
                    f"This fit gave each row a class of its own. Leave out {Remedy('subjects')}, or fit with it."
                )
            return data
        records = by_subject(data)
        for name in self.design.sources + ([] if self.regression is None else self.regression.sources):
            records.require_constant(name)
        return records

    @property
    def curves(self) -> dict[str, CurveTerm]:
        """The terms that integrate a curve, by name."""
        return {name: term for design in self.designs.values() for name, term in design.curves.items()}

    @property
    def domains(self) -> dict[str, Domain]:
        """The training grids of all the curves that the fit reads, by name."""
        return {name: domain for design in self.designs.values() for name, domain in design.domains.items()}

    @property
    def networks(self) -> dict[str, NetworkTerm]:
        """The networks' terms, by name. A curve has one network, in whichever predictors it acts."""
        return {name: term for design in self.designs.values() for name, term in design.networks.items()}

    def with_designs(self, change: Callable[[Design], Design]) -> "Encoder":
        """Return the encoder with each predictor's design changed."""
        record = self.record
        if record is not None:
            outcomes = [replace(own, regression=own.regression and change(own.regression)) for own in record.outcomes]
            record = replace(record, outcomes=outcomes)
        regression = self.regression and change(self.regression)
        return replace(self, design=change(self.design), regression=regression, record=record)

    def take_modules(self, modules: Mapping[str, torch.nn.Module]) -> None:
        """Give a loaded encoder's networks their code."""
        for design in self.designs.values():
            for name, term in design.networks.items():
                term.take_module(modules.get(name))

    @property
    def random_effects(self) -> list[str]:
        """The names of the scalars that have one, in either design."""
        return list(dict.fromkeys(name for design in self.designs.values() for name in design.random_effects))

    @property
    def constant_terms(self) -> list[str]:
        """Names of the covariates that did not vary in training."""
        return list(dict.fromkeys(name for design in self.designs.values() for name in design.constant_terms))

    def range_warnings(self, data: Data, ids: np.ndarray | None = None) -> list[str]:
        """Name the covariates in which some subjects lie well outside of what training had. `ids` name the rows."""
        visits = data.visits if isinstance(data, Records) else data
        present = visits.scalars | visits.curves  # the class probabilities need only the gate's
        terms = (term for design in self.designs.values() for term in design.terms if term.name in present)
        messages = {term.name: message for term in terms if (message := term.range_warning(visits))}
        others = (domain for name, domain in self.domains.items() if name in present and name not in messages)
        return [*messages.values(), *filter(None, (stranger_warning(domain, visits, ids) for domain in others))]

    def check_exposure(self, data: Data, purpose: str) -> None:
        """Raise if the training counts had exposures, and these have none."""
        if self.needs_exposure and (data.visits if isinstance(data, Records) else data).exposure is None:
            raise InputError(
                f"{purpose} needs each count's exposure, as training had. Pass {Remedy('exposure')} with the data."
            )

    def rows(self, data: Data) -> Rows:
        """Return the rows of any subjects."""
        data = self.subjects_of(data)
        return self.without_x(data).replace(x=self.design.rows(data)).with_effective_weights()

    def chunks(self, data: Data) -> Iterator[Rows]:
        """Yield the same rows, a few thousand at a time."""
        rest = self.without_x(data := self.subjects_of(data))
        for span, x in self.design.chunks(data):
            yield rest[span].replace(x=x)

    def completions(self, data: Data) -> Iterator[list[Rows]]:
        """Yield the same, each chunk as equally likely copies with any imputed scalars filled in, or as one."""
        if self.imputer is None:
            yield from ([rows] for rows in self.chunks(data))
            return
        for start in range(0, max(len(data := self.subjects_of(data)), 1), COMPLETED_ROWS):
            copies = self.imputer.completions(self.designs.values(), data[start : start + COMPLETED_ROWS])
            yield [self.rows(own) for own in copies]

    def gate_completions(self, data: Data) -> Iterator[list[Rows]]:
        """Yield `completions` that have only x, for which the gate's covariates are enough unless some are imputed."""
        if self.imputer is not None:
            return self.completions(data)
        return ([Rows(x)] for _, x in self.design.chunks(self.subjects_of(data)))

    @property
    def scalar_levels(self) -> dict[str, Any]:
        """Each scalar's categories, or None for a numeric one."""
        common = [outcome.common for outcome in self.record.outcomes if outcome.common] if self.record else []
        terms = [term for design in (*self.designs.values(), *common) for term in design.terms]
        by = [factor for term in terms for factor in term.factors if factor.name != term.name]
        scalars = [
            term for term in terms if term.domain is None and term.kind != "missing" and term.name in term.sources
        ]
        own = [name for outcome in self.record.outcomes for name in outcome.random] if self.record else []
        return {name: None for name in own if name != INTERCEPT} | {
            term.name: getattr(term, "levels", None) for term in by + scalars
        }

    def state(self) -> State:
        """Return all that `from_state` needs."""
        regression = None if self.regression is None else self.regression.state()
        state = {"design": self.design.state(), "regression": regression, "needs_exposure": self.needs_exposure}
        return state | {name: own.state() for name in ("record", "imputer") if (own := getattr(self, name)) is not None}

    @classmethod
    def from_state(cls, state: State) -> "Encoder":
        """Rebuild a saved encoder."""
        regression = None if state["regression"] is None else Design.from_state(state["regression"])
        record = RecordEncoder.from_state(state["record"]) if "record" in state else None
        imputer = Imputer.from_state(state["imputer"]) if "imputer" in state else None
        return cls(Design.from_state(state["design"]), regression, state["needs_exposure"], record, imputer)

    def without_x(self, data: Data) -> Rows:
        """Return the rows with no design columns, and with sampling weights as they were given."""
        data = self.subjects_of(data)
        parts = {
            "y": data.y,
            "weights": relative_weights(data) if is_weighted(data) else None,
            "exposure": None if data.exposure is None else data.exposure.clip(min=NO_EXPOSURE),
            "labels": data.labels if data.labels is not None and (data.labels >= 0).any() else None,
            "groups": None if data.groups is None else group_keys(data.groups),
            "sampling_weights": data.sampling_weights,
        }
        tensors = {name: torch.from_numpy(part.copy()) for name, part in parts.items() if part is not None}
        extras = self.design.kept_curves(data) | ({} if self.regression is None else self.regression.kept_curves(data))
        visits = self.record.visits(data) if self.record is not None and isinstance(data, Records) else None
        design = self.regression
        z = None if design is None else columns_between(design.rows(data), 1, design.width).contiguous()
        x = torch.empty((len(data), 0), device="cpu")
        return Rows(x, n_total=None, z=z, visits=visits, extras=extras, indices=None, **tensors)
