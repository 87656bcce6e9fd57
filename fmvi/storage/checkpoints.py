"""Lightning's checkpoints. What fmvi adds to one is its *payload*, which for a mixture holds the fit so far.

`Mixture.fit(checkpoint=...)` turns that inside out: its file is the saved fit, and holds the rest of the checkpoint.
"""

import io
import json
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor

from fmvi._utils.errors import InputError
from fmvi.storage import archive
from fmvi.storage.migrations import State

PAYLOAD = "fmvi"
# Lightning's counters and callbacks are left out of a saved fit, so that each call has its own `max_epochs`.
KEPT = ("pytorch-lightning_version", "state_dict", "optimizer_states")
OF_A_SUBJECT = ("y", "weights", "exposure", "labels", "groups", "sampling_weights")


def as_tensors(state: State) -> State:
    """Return a state with tensors for its arrays, as `torch.load` accepts without unpickling anything else."""
    return apply_to_collection(state, np.ndarray, lambda array: torch.from_numpy(array.copy()))


def as_bytes(fit: State) -> Tensor:
    """Return a fit's saved file as a tensor."""
    file = io.BytesIO()
    archive.write_to(file, fit)
    return torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)


def from_bytes(saved: Tensor) -> State:
    """Invert `as_bytes`."""
    return archive.read_from(io.BytesIO(saved.cpu().numpy().tobytes()), "The checkpoint's fit")


def write_as_fit(path: str | PathLike[str], checkpoint: State) -> None:
    """Write a mixture's checkpoint as a saved fit."""
    payload = dict(checkpoint[PAYLOAD])
    fit = from_bytes(payload.pop("fit"))
    kept = {name: checkpoint[name] for name in KEPT} | {PAYLOAD: payload}
    archive.write(path, fit | {"checkpoint": apply_to_collection(kept, Tensor, lambda part: part.cpu().numpy())})


def read_from_fit(path: str | PathLike[str]) -> State:
    """Return the checkpoint in a saved fit."""
    fit = archive.read(path)
    if "checkpoint" not in fit:
        raise of_another_fit(path)
    checkpoint: State = as_tensors(fit["checkpoint"]) | {"lr_schedulers": []}
    for optimizer in checkpoint["optimizer_states"]:
        optimizer["state"] = {int(key): value for key, value in optimizer["state"].items()}  # JSON's keys are text
    return upgrade(checkpoint)


def trains_networks(path: str | PathLike[str] | None) -> bool:
    """Say whether there is a checkpoint at `path`, of the stage in which networks are trained."""
    if path is None or not Path(path).is_file():
        return False
    return any(name.startswith("networks.") for name in read_from_fit(path)["state_dict"])


def of_another_fit(path: object) -> InputError:
    """Return the error for a file that this fit cannot resume from."""
    return InputError(
        f"{path} is not a checkpoint of this fit: the data, the model or the options differ. Delete it, or choose "
        "another path."
    )


def upgrade(checkpoint: State) -> State:
    """Bring a checkpoint to the present format, in place, and return it.

    Up to format version 5, a payload had no version, and the earliest checkpoints had no payload. Such a run keeps its
    parameters, its history and its own columns. Its optimiser begins afresh.
    """
    old = checkpoint.get(PAYLOAD, {})
    if "version" in old:
        return checkpoint
    for name in ("levelled_off", "_extra_state"):  # these were kept among the parameters
        checkpoint["state_dict"].pop(name, None)
    checkpoint["optimizer_states"] = []
    checkpoint[PAYLOAD] = {
        "version": archive.FORMAT_VERSION,
        "history": old.get("history", {}),
        "is_finished": False,
        "progress": {name: value for name, value in old.get("networks", {}).items() if name != "generator"},
        "generator": torch.get_rng_state(),
        "start": old.get("start", {"q": {}, "n_rows": 0, "alternatives": []}),
        "fingerprint": _upgraded_fingerprint(old.get("fingerprint", {})),
        "keeps_columns": True,
        "fit": checkpoint.pop("fmvi_snapshot", None),
        "is_concluded": False,
    }
    return checkpoint


def _upgraded_fingerprint(old: State) -> State:
    """Keep what is still laid out as it was. The sizes of the batches may now differ, and so may the visits' form."""
    if not old:
        return old
    settings, _, terms = json.loads(old["settings"])
    new = old | {"settings": json.dumps(settings), "terms": json.dumps(terms)}
    if "subjects" in old:
        shards = json.loads(old["subjects"])
        new["subjects"] = json.dumps([{name: own[name] for name in own if name in OF_A_SUBJECT} for own in shards])
    return new
