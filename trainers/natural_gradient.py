"""Natural gradients as a torch optimiser."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeGuard

import torch
from fmvi.guides.factors import Factors
from fmvi.guides.mean_field import MeanFieldGuide
from torch import Tensor

from fmvi._utils.errors import InputError, positive_number, whole_number
from fmvi.inference.objective.elbo import Elbo
from fmvi.inference.optimisation.base import Optimum
from fmvi.inference.optimisation.lbfgs import LBFGS


class _NotExact(Exception):
    """The closure gave a minibatch's ELBO, which cannot judge a proposal. The step must then be a plain one."""


def _is_exact(result: object) -> TypeGuard[Elbo]:
    return isinstance(result, Elbo) and result.is_exact


def _is_same(now: Tensor, then: Tensor) -> bool:
    """Say whether a parameter is unchanged. One that has diverged to NaN stays the same."""
    then = then.to(now)
    return now.equal(then) or now.allclose(then, rtol=0, atol=0, equal_nan=True)  # the first test is much the faster


class NaturalGradient(torch.optim.Optimizer):
    """Moves the natural parameters of a guide's factors a share `lr` of the way to their best values.

    There are two ways to step. `step(lambda: elbo.evaluate(model, guide, rows))`, with a `ClosedFormELBO`, needs no
    backward pass and is the faster. `loss.backward()` and then `step()` works with any Pyro ELBO, since the natural
    gradient follows from the plain one. A `BlockGuide` on correlated curves needs the first way, or a small `lr`.

    Args:
        lr: from 0 to 1. With 1, a step on the whole sample is like one of EM. Minibatches need it to fall.
        tolerance: if given, steps of the first way on the whole sample are accelerated by L-BFGS, and never lower the
            ELBO. `lr` then multiplies their length. They end when this many nats are left to gain.
        sweeps: how often such a step lets the coefficients and their prior's scales adjust to each other.
        newton: whether such steps use the Hessian when progress is slow. That saves passes where classes overlap, but
            from a rough start it can jump to another optimum.
    """

    def __init__(
        self,
        guide: MeanFieldGuide,
        lr: float = 1.0,
        *,
        tolerance: float | None = None,
        sweeps: int = 1,
        newton: bool = False,
    ) -> None:
        if not isinstance(guide, MeanFieldGuide):
            raise InputError(
                "NaturalGradient needs the guide itself, a MeanFieldGuide or BlockGuide, not its parameters."
            )
        if positive_number(lr, "lr") > 1:
            raise InputError(f"lr must be at most 1, not {lr!r}: it is a share of the way to each factor's best value.")
        super().__init__(guide.parameters(), {"lr": lr})
        self.guide, self.sweeps, self.newton = guide, whole_number(sweeps, "sweeps", least=1), newton
        self.tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
        self._lbfgs: LBFGS | None = None
        self._versions: list[int] = []
        self._left_at: list[Tensor] = []  # the parameters after the last accelerated step

    @property
    def lbfgs(self) -> LBFGS | None:
        """The accelerated optimisation, once it has begun. It is forgotten if something else changes the guide."""
        parameters = self.param_groups[0]["params"]
        # Comparing values would make the host wait for a device. There, torch's own count of changes is asked first.
        if parameters[0].device.type != "cpu" and self._versions == [each._version for each in parameters]:
            return self._lbfgs
        if self._lbfgs is not None and not all(map(_is_same, parameters, self._left_at)):
            self._forget()
        return self._lbfgs

    @property
    def finished(self) -> bool:
        """Whether accelerated steps have ended, and will change nothing more."""
        return self._saved.get("finished", False) if self.lbfgs is None else self.lbfgs.finished

    @property
    def best(self) -> Elbo | None:
        """The whole sample's ELBO at the guide's parameters, if accelerated steps have left them there."""
        return None if self.lbfgs is None else self.lbfgs.best

    @property
    def step_size(self) -> float:
        """The length of the last accelerated step."""
        assert self.lbfgs is not None
        return self.lbfgs.step_size

    def optimum(self) -> Optimum:
        """Return what accelerated steps have reached."""
        assert self.lbfgs is not None
        return self.lbfgs.optimum()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure last returned."""
        if (lbfgs := self.lbfgs) is not None and closure is not None:
            with suppress(_NotExact):
                return self._accelerated_step(lbfgs, closure)
        result = None if closure is None else torch.enable_grad()(closure)()
        if self.tolerance is None or not _is_exact(result):
            self._plain_step(result)
            return result
        lbfgs, is_resumed = self.begin_lbfgs(result), self._saved_at(result)
        self._remember(lbfgs)
        # On resuming, the closure has only repeated the last step's evaluation.
        return self._accelerated_step(lbfgs, closure) if is_resumed and closure is not None else result

    def begin_lbfgs(self, elbo: Elbo) -> LBFGS:
        """Return the accelerated optimisation at the guide's present ELBO, with all that earlier steps have learned."""
        assert self.tolerance is not None
        lbfgs = LBFGS(
            elbo, partial(Elbo.at, elbo.specification, rows=elbo.rows), self.tolerance, self.sweeps, self.newton
        )
        if self._saved_at(elbo):
            lbfgs.load_state(self._saved)
        return lbfgs

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._lbfgs = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "guide": self.guide,
            "sweeps": self.sweeps,
            "newton": self.newton,
            "tolerance": self.tolerance,
            "_lbfgs": None,
            "_left_at": [],
            "_versions": [],
        }

    @property
    def _saved(self) -> dict[str, Any]:
        """What `state_dict` keeps. It concerns all parameters, and is filed under the first, as torch's LBFGS does."""
        return self.state[self.param_groups[0]["params"][0]]

    def _saved_at(self, elbo: Elbo) -> bool:
        """Say whether the saved state belongs to the parameters that have this ELBO."""
        return abs(self._saved.get("elbo", math.inf) - elbo.value) <= (self.tolerance or 0)

    def _remember(self, lbfgs: LBFGS) -> None:
        self._lbfgs, self._left_at = lbfgs, [parameter.clone() for parameter in self.param_groups[0]["params"]]
        self._versions = [parameter._version for parameter in self.param_groups[0]["params"]]
        self._saved.update(lbfgs.state(), elbo=lbfgs.elbo, finished=lbfgs.finished)

    def _forget(self) -> None:
        self._lbfgs = None
        self._saved.clear()

    def _plain_step(self, result: Any) -> None:
        lr, guide = self.param_groups[0]["lr"], self.guide
        self._forget()
        if isinstance(result, Elbo):
            guide.set_factors(result.natural_step(lr))
            return
        q = guide.factors()
        # The parameters hold the gradient of a loss, which is minus the ELBO.
        targets = {site: q[site].target(-location, -spread) for site, (location, spread) in guide.gradients().items()}
        guide.set_factors({site: q[site].toward(target, lr) for site, target in targets.items()})

    def _accelerated_step(self, lbfgs: LBFGS, closure: Callable[[], Any]) -> Any:
        result = before = lbfgs.best

        def evaluate(q: Factors) -> Elbo:
            nonlocal result
            self.guide.set_factors(q)
            result = torch.enable_grad()(closure)()
            if not _is_exact(result):
                raise _NotExact
            return result

        try:
            lbfgs.evaluate, lbfgs.scale = evaluate, self.param_groups[0]["lr"]
            lbfgs.step()
        finally:
            lbfgs.evaluate = partial(Elbo.at, before.specification, rows=before.rows)
            if lbfgs.best is before:
                for parameter, value in zip(self.param_groups[0]["params"], self._left_at, strict=True):
                    parameter.copy_(value)
        self._remember(lbfgs)
        return result
