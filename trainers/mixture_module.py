"""The Lightning module of a mixture: its start, its predictions, and the estimate that it ends with."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch
from fmvi.guides.factorisation import factors_from_state, factors_state, prior_factors
from fmvi.guides.factors import Factors
from fmvi.guides.mean_field import MeanFieldGuide
from fmvi.trainers.autograd import MixtureAutogradSteps
from fmvi.trainers.batches import SubjectLoader
from fmvi.trainers.callbacks import WeightPictures, boards_of
from fmvi.trainers.checkpoints import check_fingerprint, fingerprint, unfinished
from fmvi.trainers.distributed import process_group
from fmvi.trainers.module import ElboModule
from fmvi.trainers.natural import NaturalSteps
from fmvi.trainers.networks import NetworkSteps
from lightning.pytorch import Callback
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.data.data import Data
from fmvi.design.rows import Rows
from fmvi.inference.board import check_validation, details, log_density_sums, write_summary
from fmvi.inference.conclusion import conclude
from fmvi.inference.covariance.linear_response import mean_field_posterior
from fmvi.inference.diagnostics import diagnosed
from fmvi.inference.estimate import Estimate
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.restarts import Start
from fmvi.inference.options import Options
from fmvi.inference.record import Record
from fmvi.inference.warm_start import start_of
from fmvi.linalg.dense import double, flatten
from fmvi.model.assembly import Assembled, Source
from fmvi.model.exponential_family import moved_to
from fmvi.model.program import MixtureModel
from fmvi.storage.checkpoints import PAYLOAD, as_bytes, as_tensors, from_bytes, upgrade
from fmvi.storage.migrations import State


class MixtureModule(ElboModule):
    """Trains a mixture under any `Trainer`. `Problem.lightning_module` makes one, and `Problem.to_fit` reads it.

    It brings its own batches, and tells the trainer to stop once it has converged. Under DDP, each process takes
    a shard of the subjects. It validates and predicts with the guide as it stands, whose spreads are narrower than a
    `Fit`'s.

    Args:
        source: the problem. With a checkpoint's estimate in its place, the module can only validate and predict.

    Attributes:
        model, guide: the Pyro programs.
        history: a dict for each step so far.
    """

    score_name = "held_out_log_density"
    problem: Assembled

    def __init__(self, source: Source | Estimate, options: Options) -> None:
        super().__init__(options.validation)
        self.source: Any = source
        self.options = options
        self.start: Start | None = None
        self.last: Elbo | None = None
        self._concluded: Estimate | None = None
        self._keeps_columns = False
        self._trained_on = torch.device("cpu")
        if not isinstance(source, Estimate) and source.definition.untrained:
            self.take_steps_by(NetworkSteps(self))
        elif options.by_autograd:
            self.take_steps_by(MixtureAutogradSteps(self, options.optimizer))
        else:
            self.take_steps_by(NaturalSteps(self))
        if isinstance(source, Assembled):
            self._build(options.problem(source))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | PathLike[str],
        map_location: Any = "cpu",
        *,
        problem: Any = None,
        modules: Mapping[str, torch.nn.Module] | None = None,
        **options: Any,
    ) -> "MixtureModule":
        """Return a module with a checkpoint's parameters. With no `problem`, it can only validate and predict.

        Args:
            modules: as for `fmvi.load`.
            options: of the problem's `lightning_module`.
        """
        checkpoint = upgrade(torch.load(checkpoint_path, map_location, weights_only=True))
        if problem is not None:
            module = problem.lightning_module(**options)
            module.load_state_dict(checkpoint["state_dict"])
            return module
        if checkpoint[PAYLOAD]["fit"] is None:
            raise InputError(f"{checkpoint_path} holds only parameters. Pass the problem that it was made from.")
        return MixtureModule(_estimate_in(checkpoint[PAYLOAD], modules or {}), Options())

    # The guide and its start

    def setup(self, stage: str) -> None:
        if isinstance(self.source, Estimate):
            if stage == "fit":
                raise InputError("To train on from a checkpoint, pass its problem to load_from_checkpoint.")
        elif stage == "fit" or not hasattr(self, "guide"):
            self._concluded = None
            self._trained_on = self.trainer.strategy.root_device
            self._build(self.options.problem(self.source, process_group(self.trainer)))
        super().setup(stage)

    def _build(self, problem: Assembled) -> None:
        self.problem = problem
        if hasattr(self, "guide"):
            return
        if self.validation is not None:
            check_validation(problem, self.validation)
        self.model = MixtureModel(problem.specification)
        self.guide = self.steps.make_guide()
        self._first_parameters = self._flat_parameters()

    def on_fit_start(self) -> None:
        """Put the guide at the best restart, unless a checkpoint or the user has set its parameters."""
        if self.start is not None:
            return
        rows = self.problem.rows
        # DDP has copied the first process's parameters to the others, which may have rounded theirs differently.
        if rows.processes.agree(double(self._has_moved)):
            self.start = Start(self.factors(), rows.n_rows, [])
        else:
            self.start = self.find_start()
            self.guide.set_factors(self.start.q)

    def find_start(self) -> Start:
        """Return the best restart."""
        return start_of(self.problem, self.options, self._trained_on)._replace(state=None)

    @torch.no_grad()
    def factors(self) -> Factors:
        """Return the guide's factors, on the CPU."""
        return moved_to(self.guide.factors(), "cpu")

    @property
    def is_only_loaded(self) -> bool:
        """Whether its parameters were set, and it has not trained since."""
        return self._concluded is None and not hasattr(self, "optimizer") and self._has_moved

    @property
    def _has_moved(self) -> bool:
        return not self._flat_parameters().equal(self._first_parameters)

    def _flat_parameters(self) -> Tensor:
        return flatten(self.guide.parameters()).detach().cpu().double()

    # Estimates

    def snapshot(self) -> Estimate:
        """Return the guide as it stands, with its own narrow spreads."""
        if isinstance(self.source, Estimate):
            return self.source
        _, encoder, specification, _ = self.problem
        if isinstance(self.steps, NetworkSteps):
            encoder = self.steps.encoder()
        sizes = np.ones(specification.family.n_classes)
        record = Record(self._settings, -np.inf, False, sizes, pd.DataFrame(), (unfinished(),), {})
        return Estimate(encoder, mean_field_posterior(specification, self.factors()), record)

    @torch.no_grad()
    def estimate(self, interrupted: bool = False) -> Estimate:
        """Return the posterior that training has reached, with its intervals."""
        if self._concluded is not None:
            return self._concluded
        if self.start is None or not hasattr(self, "optimizer"):
            raise InputError("The module has not been trained. Pass it to a Trainer's fit first.")
        optimum = self.steps.optimum()._replace(alternatives=self.start.alternatives, restarts=self.start.traces)
        estimate = conclude(self.problem, optimum, self._settings, self.history_table(), interrupted, self._trained_on)
        for board in boards_of(self.trainer):
            write_summary(board.experiment, estimate, self.training_settings(), self.validation)
        return estimate

    def conclude(self) -> None:
        """Several processes must work out the estimate together, and one that Lightning has spawned is about to end."""
        if isinstance(self.steps, NetworkSteps):
            super().conclude()
        elif self.trainer.world_size > 1 or self.is_spawned:
            self._concluded = diagnosed(self.estimate()).without_rows()

    @property
    def _settings(self) -> dict[str, Any]:
        return self.options.settings(self.problem, "svi")

    # Validation, prediction and the logs

    def val_dataloader(self) -> Iterable[Any]:
        """The `validation` subjects. With none, `Trainer.validate` takes the training rows."""
        return self.predict_dataloader() if self.validation is None else super().val_dataloader()

    def predict_dataloader(self) -> Iterable[Data | Rows]:
        """The training rows."""
        return SubjectLoader(self.problem.rows)

    def score(self, batch: Data | Rows) -> tuple[float, float]:
        """Return the subjects' mean log density of y, and their total weight."""
        total, weight = log_density_sums(self.snapshot(), _checked(batch))
        return total / (weight or 1), weight

    def predict_step(self, batch: Data | Rows, *_: int) -> Tensor:
        """Return the subjects' class probabilities from their covariates, (B, L)."""
        estimate = self.snapshot()
        rows = estimate.encoder.rows(batch) if isinstance(batch, Data) else _checked(batch).to("cpu")
        return estimate.posterior.log_gate(rows.x.double()).T.softmax(1)

    def log_details(self, elbo: Elbo) -> None:
        """Log a subject's worth of the ELBO's parts, and the `details` of the factors."""
        metrics = {f"elbo_parts/{name}": float(part) / self.n_subjects for name, part in elbo.parts.items()}
        metrics |= details(self.problem, elbo.q, elbo.class_sizes)
        self.log_dict(metrics, batch_size=len(elbo.rows))

    def configure_callbacks(self) -> list[Callback]:
        return [WeightPictures()] if self.logs_metrics else []

    # The payload

    def payload(self) -> State:
        """Add the start, the fit so far, and what tells this fit from any other."""
        assert self.start is not None
        q, *alternatives = (factors_state(moved_to(q, "cpu")) for q in (self.start.q, *self.start.alternatives))
        own = {
            "start": {"q": q, "n_rows": self.start.n_rows, "alternatives": alternatives},
            "fingerprint": self._fingerprint,
            "keeps_columns": self._keeps_columns,
            "fit": as_bytes((self._concluded or self._recorded_snapshot()).state()),
            "is_concluded": self._hands_over and self._concluded is not None,
        }
        return super().payload() | as_tensors(own)

    def load_payload(self, payload: State) -> None:
        super().load_payload(payload)
        self._keeps_columns = payload["keeps_columns"]
        if payload["is_concluded"]:
            self._concluded = _estimate_in(payload, self.source.definition.modules)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.trainer.state.fn != "fit":
            return
        check_fingerprint(checkpoint[PAYLOAD]["fingerprint"], self._fingerprint, self.trainer.ckpt_path)
        start = checkpoint[PAYLOAD]["start"]
        q = prior_factors(self.problem.specification) | factors_from_state(start["q"])
        self.start = Start(q, start["n_rows"], [*map(factors_from_state, start["alternatives"])])
        # The guide goes to the start, and from there to whichever parameters the checkpoint has.
        if isinstance(self.guide, MeanFieldGuide):
            self.guide.set_factors(q)
        checkpoint["state_dict"] = self.state_dict() | checkpoint["state_dict"]

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        self._concluded = None
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _recorded_snapshot(self) -> Estimate:
        estimate = self.snapshot().with_record(history=self.history_table())
        if self.last is None:
            return estimate
        return estimate.with_record(elbo=self.last.value, class_sizes=self.last.class_sizes)

    @cached_property
    def _fingerprint(self) -> State:
        return fingerprint(self.problem, self._settings, self.batches, self.options.tolerance)


def _estimate_in(payload: State, modules: Mapping[str, torch.nn.Module]) -> Estimate:
    estimate = Estimate.from_state(from_bytes(payload["fit"]))
    estimate.encoder.take_modules(modules)
    return estimate


def _checked(batch: Any) -> Any:
    if not isinstance(batch, Data | Rows):
        raise InputError(f"A batch must be Data or Rows, not {type(batch).__name__}. Use fmvi.trainers.SubjectLoader.")
    return batch
