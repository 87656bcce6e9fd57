"""Where a network looks."""

import numpy as np
import torch

from fmvi._utils.errors import InputError, look_up
from fmvi.data.data import Data, require_data
from fmvi.design.network import BATCH
from fmvi.linalg.dense import double
from fmvi.results.parts import Part


def saliency(part: Part, name: str, data: Data, cls: int | None) -> np.ndarray:
    """Do the work of `Fit.saliency`."""
    require_data(data)
    part.require_outputs()
    term, classes = look_up(part.design.networks, name, "curve with a network:"), part.role.classes.tolist()
    if (cls := classes[-1] if cls is None else cls) not in classes:
        raise InputError(f"cls is {cls!r}, but the classes that have a linear predictor are {classes}.")
    span = part.design.span_of(term)
    weights = double(part.estimate.posterior.mean(part.role)[classes.index(cls), span] * part.design.gain[span])
    with torch.enable_grad():
        batches = [batch.requires_grad_() for batch in term.curves_of(data).split(BATCH)]
        gradients = [torch.autograd.grad((term.module(batch).double() @ weights).sum(), batch)[0] for batch in batches]
    return torch.cat(gradients).double().numpy()
