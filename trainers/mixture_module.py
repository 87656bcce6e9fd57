"""The Lightning module of a mixture: its start, its logs, its checkpoints, and the estimate that it ends with."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from fmvi.guides.base import Guide
from fmvi.guides.factorisation import factors_from_state, factors_state, prior_factors
from fmvi.guides.factors import Factors
from fmvi.trainers.callbacks import WeightPictures, boards_of
from fmvi.trainers.checkpoints import as_tensors, check_fingerprint, fingerprint
from fmvi.trainers.distributed import process_group
from fmvi.trainers.module import ElboModule
from fmvi.trainers.predicting import Predicting, SavedModule, SubjectLoader, as_bytes, from_bytes
from lightning.pytorch import Callback

from fmvi._utils.errors import InputError
from fmvi.data.data import Data, relative_weights
from fmvi.data.stream import Stream, each_batch
from fmvi.design.network import Network
from fmvi.design.rows import Rows
from fmvi.inference.board import details, held_out_log_density, write_summary
from fmvi.inference.conclusion import conclude, mean_field_posterior
from fmvi.inference.diagnostics import diagnosed
from fmvi.inference.estimate import Estimate
from fmvi.inference.objective.changed import is_our_model
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimum
from fmvi.inference.optimisation.lbfgs import LBFGS
from fmvi.inference.optimisation.restarts import Start
from fmvi.inference.options import Options
from fmvi.inference.record import Record
from fmvi.inference.warm_start import start_of
from fmvi.linalg.dense import double, flatten
from fmvi.model.assembly import Assembled, Source
from fmvi.model.exponential_family import moved_to
from fmvi.model.program import MixtureModel
from fmvi.storage.migrations import State

HANDOVER, SNAPSHOT = "fmvi_estimate", "fmvi_snapshot"


class MixtureModule(ElboModule, Predicting):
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

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | PathLike[str],
        map_location: Any = "cpu",
        *,
        problem: Any = None,
        modules: Mapping[str, torch.nn.Module] | None = None,
        **options: Any,
    ) -> Predicting:
        """Return a module with a checkpoint's parameters. With no `problem`, it can only validate and predict.

        Args:
            modules: as for `fmvi.load`.
            options: of the problem's `lightning_module`.
        """
        checkpoint = torch.load(checkpoint_path, map_location, weights_only=True)
        if problem is not None:
            (module := problem.lightning_module(**options)).load_state_dict(checkpoint["state_dict"])
            return module
        if SNAPSHOT not in checkpoint:
            raise InputError(f"{checkpoint_path} holds only parameters. Pass the problem that it was made from.")
        return SavedModule(from_bytes(checkpoint[SNAPSHOT], modules or {}))

    @abstractmethod
    def make_guide(self) -> Guide:
        """Return the guide, whose parameters must all exist."""

    @abstractmethod
    def optimum(self, interrupted: bool) -> Optimum:
        """Check what training has reached, on the whole sample."""

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self.teardown(stage)
        if stage == "fit":
            vars(self)["val_dataloader"] = None  # so that Lightning validates only on loaders that the user passes
        if stage != "fit" and hasattr(self, "guide"):
            return
        self.problem, self._estimate = self.source.for_process(process_group(self.trainer)), None
        self._trained_on = self.trainer.strategy.root_device
        if not hasattr(self, "guide"):
            self._build(self.problem)

    def teardown(self, stage: str) -> None:
        vars(self).pop("val_dataloader", None)

    def val_dataloader(self) -> Iterable[Data | Rows]:
        """The `validation` subjects, or else the training rows. While it trains, the module validates by itself."""
        return SubjectLoader(self.problem.rows if self.options.validation is None else self.options.validation)

    def predict_dataloader(self) -> Iterable[Data | Rows]:
        """The training rows."""
        return SubjectLoader(self.problem.rows)

    def begin_at_start(self) -> None:
        """Put the guide at the best restart, unless a checkpoint or the user has set its parameters."""
        if not is_our_model(self.model):
            raise InputError("Natural gradients cannot follow a changed model. Train it with fmvi.trainers.train.")
        if hasattr(self, "start"):
            return
        # DDP has copied the first process's parameters to the others, which may have rounded theirs differently.
        if self.problem.rows.processes.agree(double(self._has_moved)):
            self.start = Start(self.factors(), self.problem.rows.n_rows, [])
        else:
            self.start = self.find_start()
            self.guide.set_factors(self.start.q)

    @property
    def is_only_loaded(self) -> bool:
        """Whether its parameters were set, and it has not trained since."""
        return self._estimate is None and not hasattr(self, "optimizer") and self._has_moved

    @property
    def _has_moved(self) -> bool:
        return not flatten(self.guide.parameters()).cpu().double().equal(self._first_parameters)

    def on_train_epoch_end(self) -> None:
        validation = self.options.validation
        if validation is not None and len(self.history) > self._next_validation:
            self._next_validation = len(self.history) + self.steps_a_report - 1
            self.history[-1]["held_out_log_density"] = density = held_out_log_density(self.snapshot(), validation)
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
        checkpoint[SNAPSHOT] = as_bytes(self.snapshot())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.trainer.state.fn != "fit":
            return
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
            state[HANDOVER] = as_bytes(self._estimate)
        return state

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        self._estimate = None
        if HANDOVER in state_dict:
            terms = self.source.definition.terms.items()
            modules = {name: term.module for name, term in terms if isinstance(term, Network)}
            self._estimate = from_bytes(state_dict[HANDOVER], modules)
        return super().load_state_dict(state_dict, *args, **kwargs)

    @torch.no_grad()
    def estimate(self, interrupted: bool = False) -> Estimate:
        """Return the posterior that training has reached, with its intervals."""
        if self._estimate is not None:
            return self._estimate
        if not hasattr(self, "optimizer"):
            raise InputError("The module has not been trained. Pass it to a Trainer's fit first.")
        optimum = self.optimum(interrupted)._replace(alternatives=self.start.alternatives, restarts=self.start.traces)
        estimate = conclude(self.problem, optimum, self._settings, self.history_table(), interrupted, self._trained_on)
        for board in boards_of(self.trainer):
            write_summary(board.experiment, estimate, self.options.validation, len(self.history) - 1)
        return estimate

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
        return start_of(partial(LBFGS.begin, device=self._trained_on), self.problem, self.options)[0]

    def log_details(self, elbo: Elbo) -> None:
        """Log the ELBO's parts, and the `details` of the factors."""
        metrics = {f"elbo_parts/{name}": float(part) for name, part in elbo.parts.items()}
        metrics |= details(self.problem, elbo.q, elbo.sums["class_sizes"].cpu().numpy())
        self.log_dict(metrics, batch_size=len(elbo.rows))

    def configure_callbacks(self) -> list[Callback]:
        return [WeightPictures()] if self.logs_metrics else []

    def _build(self, problem: Assembled) -> None:
        self.problem, self.model = problem, MixtureModel(problem.specification)
        if self.options.validation is not None:
            _check_validation(problem, self.options.validation)
        self.guide = self.make_guide()
        self._first_parameters = flatten(self.guide.parameters()).detach().cpu().double()

    @property
    def _settings(self) -> dict[str, Any]:
        return self.options.settings(self.problem, "svi")

    @cached_property
    def _fingerprint(self) -> State:
        return fingerprint(self.problem, self._settings, self.batches, self.options.tolerance)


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
