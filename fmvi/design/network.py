"""The term of a curve whose columns are a neural network's features."""

import copy
from dataclasses import KW_ONLY, dataclass, field
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError, MissingPart, positive_number
from fmvi.data.data import Data, weights_of
from fmvi.design.domain import Domain
from fmvi.design.term import Reader, Recipe, Term
from fmvi.storage.migrations import State

BATCH = 256  # curves at a time


@dataclass(frozen=True)
class Network(Recipe):
    """Let a curve enter by the features that a torch module makes of it. They get the prior of scalars.

    A copy of the module is trained, and is then in `Fit.networks`. Intervals are conditional on its weights. A module
    with no parameter that requires a gradient is used as it is, and a part that has none stays in eval mode.
    Curves that are given the same module, or the same layers, share their weights, at the first one's `lr`.

    Args:
        module: maps curves on the training grid, (batch, points), to (batch, width). An image keeps its axes. The
            values are in your own units, with any gaps filled.
        lr: Adam's learning rate.
        standardise: give each subject's curve a mean of 0 and an sd of 1 first.
    """

    module: nn.Module
    _: KW_ONLY
    lr: float = 0.003
    standardise: bool = False
    _is_trained: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.module, nn.Module):
            raise InputError(f"Network needs a torch.nn.Module, not {type(self.module).__name__}.")
        positive_number(self.lr, "lr")

    @property
    def needs_training(self) -> bool:
        """Whether it has weights that are yet to be learned."""
        return not self._is_trained and any(weight.requires_grad for weight in self.module.parameters())

    def trained_as(self, module: nn.Module) -> "Network":
        """Return the recipe of a module that has been trained on the subjects' responses."""
        return Network(module, lr=self.lr, standardise=self.standardise, _is_trained=True)

    def learn(self, name: str, data: Data, diagonal_penalty: bool) -> "NetworkTerm":
        if name not in data.curves:
            raise InputError(
                f"{name!r} is a scalar, but Network is for curves. Use {Remedy('terms', {name: 'smooth'})}."
            )
        steps = ["snv"] * bool(self.standardise)
        domain, sample = Domain.learn(name, data.curves[name], weights_of(data), preprocess=steps, fill_holes=True)
        # A trained module is already a copy, which several curves may share.
        module = self.module if self._is_trained else copy.deepcopy(self.module).cpu().eval()
        width = _features(module, domain, domain.whole(sample[:3])).shape[1]
        return NetworkTerm(domain, width, module, self._is_trained, self.needs_training)


class SavedWeights(nn.Module):
    """Stands in for a saved network until its module is given, since a saved fit holds no code."""

    def __init__(self, weights: dict[str, Tensor]) -> None:
        super().__init__()
        self.weights = weights


@dataclass
class NetworkTerm(Term):
    """A `Network` on its training grid.

    Attributes:
        has_seen_y: whether its weights were trained on the responses, so that those cannot test it.
        keeps_curves: whether rows must hold the curves too, for that training.
    """

    kind = "network"
    on: Domain
    n_features: int
    module: nn.Module
    has_seen_y: bool
    keeps_curves: bool = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.on.name

    @property
    def domain(self) -> Domain:
        return self.on

    @property
    def width(self) -> int:
        return self.n_features

    def reader(self, data: Data) -> Reader:
        curves = self.domain.find(data)

        def read(rows: slice, out: np.ndarray) -> None:
            for start in range(0, len(out), BATCH):
                values = self.domain.whole(curves[rows][start : start + BATCH])
                out[start : start + BATCH] = _features(self.module, self.domain, values)

        return read

    def curves_of(self, data: Data) -> Tensor:
        """Return what the module is called with, (n, *points)."""
        values = self.domain.whole(self.domain.find(data)) if len(data) else np.zeros(0)
        return torch.from_numpy(values.reshape(len(data), *self.domain.shape)).to(dtype_of(self.module))

    def take_module(self, module: nn.Module | None) -> None:
        """Put the saved weights into a copy of a module of the right architecture."""
        if not isinstance(self.module, SavedWeights):
            return
        if not isinstance(module, nn.Module):
            raise MissingPart(
                f"The saved fit has the weights of a network for {self.name!r}, but no code. In Python, pass a module "
                f"of the same architecture: fmvi.load(path, modules={{{self.name!r}: module}})."
            )
        module = copy.deepcopy(module).cpu().eval()
        try:
            module.load_state_dict(self.module.weights)
        except RuntimeError as error:
            raise MissingPart(f"The module for {self.name!r} does not fit the saved weights. {error}") from error
        self.module = module

    def state(self) -> State:
        weights = [[key, value.cpu().numpy()] for key, value in self.module.state_dict().items()]
        return {"domain": self.domain.state(), "width": self.width, "weights": weights, "has_seen_y": self.has_seen_y}

    @classmethod
    def from_state(cls, state: State) -> Self:
        weights = SavedWeights({key: torch.from_numpy(value.copy()) for key, value in state["weights"]})
        return cls(Domain.from_state(state["domain"]), state["width"], weights, state["has_seen_y"])


def dtype_of(module: nn.Module) -> torch.dtype:
    """Return that of a module's weights."""
    return next((each.dtype for each in module.parameters() if each.is_floating_point()), torch.float32)


@torch.no_grad()
def _features(module: nn.Module, domain: Domain, values: np.ndarray) -> np.ndarray:
    curves = torch.from_numpy(values.reshape(len(values), *domain.shape)).to(dtype_of(module))
    wanted = f"The network of {domain.name!r} must map {tuple(curves.shape)} to ({len(curves)}, width)"
    try:
        features = module(curves)
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{wanted}, but it raised: {error}") from error
    if not isinstance(features, Tensor) or features.ndim != 2 or len(features) != len(curves) or not features.numel():
        raise InputError(f"{wanted}, but it gave {tuple(getattr(features, 'shape', ()))}. Change its last layer.")
    if not features.isfinite().all():
        raise InputError(f"The network of {domain.name!r} gives features that are not finite. Rescale the curves.")
    return features.double().numpy()
