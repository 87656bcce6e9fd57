"""The Lightning module of a mixture: its start, its logs, its checkpoints, and the estimate that it ends with."""

import io
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from fmvi.guides.base import Guide
from fmvi.guides.factorisation import factors_from_state, factors_state, prior_factors
from fmvi.guides.factors import Factors
from fmvi.trainers.callbacks import WeightPictures
from fmvi.trainers.checkpoints import as_tensors, check_fingerprint, fingerprint
from fmvi.trainers.distributed import process_group
from fmvi.trainers.module import ElboModule
from lightning.pytorch import Callback

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, relative_weights
from fmvi.data.stream import Stream, each_batch
from fmvi.inference.conclusion import conclude, mean_field_posterior
from fmvi.inference.diagnostics import diagnosed
from fmvi.inference.estimate import Estimate
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimum
from fmvi.inference.optimisation.lbfgs import LBFGS
from fmvi.inference.optimisation.restarts import Start, find_start
from fmvi.inference.options import Options
from fmvi.inference.record import Record
from fmvi.model.assembly import Assembled, Source
from fmvi.model.exponential_family import moved_to
from fmvi.model.program import MixtureModel
from fmvi.storage import archive
from fmvi.storage.migrations import State

HANDOVER = "fmvi_estimate"


class MixtureModule(ElboModule):
    """Trains a mixture under any `Trainer`. `Problem.lightning_module` makes one, and `Problem.to_fit` reads it.

    It brings its own batches, and tells the trainer to stop once it has converged. Under DDP, each process takes
    a shard of the subjects.

    Attributes:
        model, guide: the Pyro programs.
        history: a dict for each step so far.
    """

    problem: Assembled
    model: Any
    guide: Any
    start: Start

    def __init__(self, source: Source, options: Options) -> None:
        super().__init__()
        self.source, self.options = source, options
        self._estimate: Estimate | None = None
        self._next_validation, self._trained_on = 0, torch.device("cpu")
        if isinstance(source, Assembled):
            self._build(source)

    @abstractmethod
    def make_guide(self) -> Guide:
        """Return the guide, whose parameters must all exist."""

    @abstractmethod
    def optimum(self, interrupted: bool) -> Optimum:
        """Check what training has reached, on the whole sample."""

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.problem, self._estimate = self.source.for_process(process_group(self.trainer)), None
        self._trained_on = self.trainer.strategy.root_device
        if not hasattr(self, "guide"):
            self._build(self.problem)

    def on_train_epoch_end(self) -> None:
        validation = self.options.validation
        if validation is not None and len(self.history) > self._next_validation:
            self._next_validation = len(self.history) + self.steps_a_report - 1
            self.history[-1]["held_out_log_density"] = density = _mean_log_density(self.snapshot(), validation)
            if self.logs_metrics:
                self.log("held_out_log_density", density, sync_dist=True)

    def on_fit_end(self) -> None:
        # The processes must conclude together, and one that Lightning has spawned is about to end.
        if self.trainer.world_size > 1 or self.is_spawned:
            self._estimate = diagnosed(self.estimate()).without_rows()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        q, *alternatives = (factors_state(moved_to(q, "cpu")) for q in (self.start.q, *self.start.alternatives))
        start = {"q": q, "n_rows": self.start.n_rows, "alternatives": alternatives}
        checkpoint["fmvi"] |= as_tensors({"start": start, "fingerprint": self._fingerprint})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if "fmvi" not in checkpoint:
            # Earlier releases left only the guide's parameters in Lightning's checkpoints.
            self.load_state_dict(checkpoint["state_dict"])
            checkpoint["optimizer_states"], self.start = [], Start(self.factors(), 0, [])
            return
        check_fingerprint(checkpoint["fmvi"]["fingerprint"], self._fingerprint, self.trainer.ckpt_path)
        start = checkpoint["fmvi"]["start"]
        q = prior_factors(self.problem.specification) | factors_from_state(start["q"])
        self.start = Start(q, start["n_rows"], [*map(factors_from_state, start["alternatives"])])
        if "factors" in checkpoint:  # format version 2
            self.guide.set_factors(factors_from_state(checkpoint["factors"]))
            checkpoint["state_dict"] = self.state_dict()

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Return the parameters. Nothing else comes back from a spawned process, so there the estimate joins them."""
        state = super().state_dict(*args, **kwargs)
        if self._estimate is not None and self.is_spawned:
            archive.write_to(file := io.BytesIO(), self._estimate.state())
            state[HANDOVER] = torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        self._estimate = None
        if HANDOVER in state_dict:
            file = io.BytesIO(state_dict[HANDOVER].numpy().tobytes())
            self._estimate = Estimate.from_state(archive.read_from(file, "The spawned process's fit"))
        return super().load_state_dict(state_dict, *args, **kwargs)

    @torch.no_grad()
    def estimate(self, interrupted: bool = False) -> Estimate:
        """Return the posterior that training has reached, with its intervals."""
        if self._estimate is not None:
            return self._estimate
        if not hasattr(self, "optimizer"):
            raise InputError("The module has not been trained. Pass it to a Trainer's fit first.")
        optimum = self.optimum(interrupted)._replace(alternatives=self.start.alternatives)
        return conclude(self.problem, optimum, self._settings, self.history_table(), interrupted, self._trained_on)

    @torch.no_grad()
    def factors(self) -> Factors:
        """Return the guide's factors, on the CPU."""
        return moved_to(self.guide.factors(), "cpu")

    def snapshot(self, **known: Any) -> Estimate:
        """Return the guide as it stands, with its own narrow spreads, and with what is `known` of its record."""
        _, encoder, specification, _ = self.problem
        record = Record(self._settings, -np.inf, False, np.ones(specification.family.n_classes), pd.DataFrame(), (), {})
        return Estimate(encoder, mean_field_posterior(specification, self.factors()), replace(record, **known))

    def find_start(self) -> Start:
        """Return the best restart."""
        _, _, specification, rows = self.problem
        begin = partial(LBFGS.begin, device=self._trained_on)
        return find_start(begin, specification, rows, self.options.restarts, self.options.seed, self.options.guess)[0]

    def log_details(self, elbo: Elbo) -> None:
        """Log the ELBO's parts, the components' parameters and the classes' shares."""
        sizes, family = elbo.sums["class_sizes"], elbo.specification.family
        metrics = {f"elbo_parts/{name}": float(part) for name, part in elbo.parts.items()}
        metrics |= {f"class_share/{cls}": share for cls, share in enumerate((sizes / sizes.sum()).tolist())}
        for site, parameter in family.parameters.items():
            values = (elbo.q[site].typical_value().flatten() ** parameter.power).tolist()
            metrics |= {f"components/{name}": value for name, value in zip(family.labels(site), values, strict=True)}
        self.log_dict(metrics, batch_size=len(elbo.rows))

    def configure_callbacks(self) -> list[Callback]:
        return [WeightPictures()] if self.logs_metrics else []

    def _build(self, problem: Assembled) -> None:
        self.problem, self.model = problem, MixtureModel(problem.specification)
        if self.options.validation is not None:
            _check_validation(problem, self.options.validation)
        self.guide = self.make_guide()

    @property
    def _settings(self) -> dict[str, Any]:
        return self.options.settings(self.problem, "svi")

    @cached_property
    def _fingerprint(self) -> State:
        return fingerprint(self.problem, self._settings, self.batches, self.options.tolerance)


def _mean_log_density(estimate: Estimate, validation: Data | Stream) -> float:
    def sums(batch: Data) -> tuple[float, float]:
        weights = relative_weights(batch)
        return weights @ estimate.log_joint(batch, "It").logsumexp(0).numpy(), weights.sum()

    return float(np.divide(*np.sum([*each_batch(validation, sums)], axis=0)))


def _check_validation(problem: Assembled, validation: Data | Stream) -> None:
    """Find a fault in the validation set before training, not after its first epoch."""

    def weight(batch: Data) -> float:
        problem.specification.family.check_response(problem.encoder, batch, "It")
        for _ in problem.encoder.chunks(batch):
            pass
        return relative_weights(batch).sum()

    try:
        if not sum(each_batch(validation, weight)):
            raise InputError("There are no subjects.")
    except InputError as error:
        raise InputError(f"In the validation set: {error}") from error
