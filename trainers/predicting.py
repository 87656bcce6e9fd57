"""`Trainer.validate` and `Trainer.predict`, and the module that a checkpoint alone gives."""

import io
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from fmvi._utils.errors import InputError, whole_number
from fmvi.data.data import Data
from fmvi.data.records import by_subject
from fmvi.data.stream import Stream, each_batch
from fmvi.design.rows import Rows
from fmvi.inference.estimate import Estimate
from fmvi.storage import archive


class SubjectLoader:
    """Subjects in batches, for `Trainer.validate` and `Trainer.predict`."""

    def __init__(self, subjects: Data | Stream | Rows, batch_size: int = 4096) -> None:
        self._subjects, self._size = subjects, whole_number(batch_size, "batch_size", least=1)

    def __iter__(self) -> Iterator[Data | Rows]:
        subjects = self._subjects
        for part in each_batch(subjects, lambda batch: batch) if isinstance(subjects, Stream) else [subjects]:
            part = by_subject(part) if isinstance(part, Data) and part.subjects is not None else part
            for start in range(0, len(part), self._size):
                batch = part[start : start + self._size]
                yield Rows.replace(batch) if isinstance(batch, Rows) else batch  # Lightning would take a dict apart


class Predicting(LightningModule):
    """Answers batches of `Data` or `Rows` with the guide as it stands, whose spreads are narrower than a `Fit`'s."""

    @abstractmethod
    def snapshot(self) -> Estimate:
        """Return the guide as it stands."""

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return super().transfer_batch_to_device(batch, device, dataloader_idx) if self.trainer.training else batch

    def validation_step(self, batch: Data | Rows, *_: int) -> None:
        """Log the subjects' mean log density of y, as `held_out_log_density`."""
        estimate = self.snapshot()
        if isinstance(batch, Data):
            estimate.posterior.family.check_response(estimate.encoder, batch, "Validation")
        rows = _rows_of(estimate, batch).replace(labels=None)
        weight, total = (
            float(rows.frequencies.sum()),
            rows.weighted(estimate.posterior.log_joint(rows).logsumexp(0)).sum(),
        )
        self.log("held_out_log_density", float(total) / weight, batch_size=max(round(weight), 1), sync_dist=True)

    def predict_step(self, batch: Data | Rows, *_: int) -> Tensor:
        """Return the subjects' class probabilities from their covariates, (B, L)."""
        estimate = self.snapshot()
        return estimate.posterior.log_gate(_rows_of(estimate, batch).x).T.softmax(1)


class SavedModule(Predicting):
    """What `MixtureModule.load_from_checkpoint` gives with no problem. It validates and predicts, but cannot train."""

    def __init__(self, estimate: Estimate) -> None:
        super().__init__()
        self._estimate = estimate

    def snapshot(self) -> Estimate:
        return self._estimate


def as_bytes(estimate: Estimate) -> Tensor:
    """Return a saved fit as a tensor, which a checkpoint can hold with no pickle."""
    archive.write_to(file := io.BytesIO(), estimate.state())
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def from_bytes(saved: Tensor, modules: Mapping[str, torch.nn.Module]) -> Estimate:
    """Invert `as_bytes`."""
    estimate = Estimate.from_state(archive.read_from(io.BytesIO(saved.cpu().numpy().tobytes()), "The checkpoint's fit"))
    estimate.encoder.take_modules(modules)
    return estimate


def _rows_of(estimate: Estimate, batch: Data | Rows) -> Rows:
    if not isinstance(batch, Data | Rows):
        raise InputError(f"A batch must be Data or Rows, not {type(batch).__name__}. Use fmvi.trainers.SubjectLoader.")
    rows = estimate.encoder.rows(batch) if isinstance(batch, Data) else batch.to("cpu")
    return rows.replace(x=rows.x.double())
