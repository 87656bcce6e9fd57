"""Natural gradients as a torch optimiser."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from fmvi.guides.factors import Factors
from fmvi.guides.mean_field import MeanFieldGuide
from torch import Tensor

from fmvi._utils.errors import InputError, positive_number, whole_number
from fmvi.inference.objective.elbo import Elbo, Objective
from fmvi.inference.optimisation import ascent
from fmvi.inference.optimisation.run import Run


class _NotExact(Exception):
    """The closure gave a minibatch's ELBO, which cannot judge a proposal. The step must then be a plain one."""


def _is_exact(result: object) -> bool:
    """Say whether a closure has returned the whole sample's ELBO, or that as a function for a `Run` to evaluate."""
    return isinstance(result, Objective) or (isinstance(result, Elbo) and result.is_exact)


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
        self.guide = guide
        self.sweeps = whole_number(sweeps, "sweeps", least=1)
        self.newton = newton
        self.tolerance = None if tolerance is None else positive_number(tolerance, "tolerance")
        self._run: Run | None = None
        self._versions: list[int] = []
        self._left_at: list[Tensor] = []  # the parameters after the last accelerated step

    @property
    def run(self) -> Run | None:
        """The accelerated optimisation, once it has begun. It is forgotten if something else changes the guide."""
        # Comparing values would make the host wait for a device. There, torch's own count of changes is asked first.
        is_on_device = self._parameters[0].device.type != "cpu"
        if is_on_device and self._versions == [parameter._version for parameter in self._parameters]:
            return self._run
        if self._run is not None and not all(map(_is_same, self._parameters, self._left_at)):
            self._forget()
        return self._run

    @property
    def finished(self) -> bool:
        """Whether accelerated steps have ended, and will change nothing more."""
        return self._saved.get("finished", False) if self.run is None else self.run.finished

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return what the closure last returned."""
        if closure is None:
            self._plain_step(None)
            return None
        closure = torch.enable_grad()(closure)
        if self.run is not None:
            with suppress(_NotExact):
                return self._accelerated_step(self.run, closure)
        result = closure()
        if self.tolerance is None or not _is_exact(result):
            self._plain_step(result)
            return result
        if self.resume(result):  # the closure has only repeated the saved run's last evaluation, so a step is still due
            assert self._run is not None
            return self._accelerated_step(self._run, closure)
        return self.begin(result).best

    @torch.no_grad()
    def begin(self, result: Elbo | Objective) -> Run:
        """Begin accelerated steps at the guide's present parameters."""
        assert self.tolerance is not None
        if isinstance(result, Objective):
            run = Run.of(result, self.guide.factors(), self.tolerance)
        else:
            settings = ascent.Settings(self.tolerance, self.sweeps)
            objective = Objective(result.specification, result.rows)
            run = Run(objective, ascent.init(result, settings), settings, self.newton)
        self._remember(run)
        return run

    @torch.no_grad()
    def resume(self, result: Elbo | Objective) -> bool:
        """Say whether a loaded `state_dict` ended at these parameters, and if so take up its accelerated steps."""
        if self.tolerance is None or "run" not in self._saved:
            return False
        objective = result if isinstance(result, Objective) else Objective(result.specification, result.rows)
        run = Run.resumed(objective, self.guide.factors(), self.tolerance, self._saved["run"])
        if not abs(run.best.value - run.elbo) <= self.tolerance:
            return False
        self._remember(run)
        return True

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        self._run = None

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("guide", "sweeps", "newton", "tolerance")}
        return super().__getstate__() | kept | {"_run": None, "_left_at": [], "_versions": []}

    @property
    def _parameters(self) -> list[Tensor]:
        return self.param_groups[0]["params"]

    @property
    def _saved(self) -> dict[str, Any]:
        """What `state_dict` keeps. It concerns all parameters, and is filed under the first, as torch's LBFGS does."""
        return self.state[self._parameters[0]]

    def _remember(self, run: Run) -> None:
        self._run = run
        self._left_at = [parameter.clone() for parameter in self._parameters]
        self._versions = [parameter._version for parameter in self._parameters]
        self._saved.update(run=run.state_dict(), finished=run.finished)

    def _forget(self) -> None:
        self._run = None
        self._saved.clear()

    def _plain_step(self, result: Any) -> None:
        lr = self.param_groups[0]["lr"]
        self._forget()
        if isinstance(result, Elbo):
            self.guide.set_factors(result.natural_step(lr))
            return
        q = self.guide.factors()
        # The parameters hold the gradient of a loss, which is minus the ELBO.
        gradients = self.guide.gradients().items()
        targets = {site: q[site].target(-location, -spread) for site, (location, spread) in gradients}
        self.guide.set_factors({site: q[site].toward(target, lr) for site, target in targets.items()})

    def _accelerated_step(self, run: Run, closure: Callable[[], Any]) -> Elbo:
        before = run.best
        trials: list[Elbo] = []

        def evaluate(q: Factors) -> Elbo:
            self.guide.set_factors(q)
            result = closure()
            if not _is_exact(result):
                raise _NotExact
            trials.append(run.objective(self.guide.factors()) if isinstance(result, Objective) else result)
            return trials[-1]

        run.settings = run.settings._replace(rate=self.param_groups[0]["lr"])
        try:
            run.step(evaluate)
        finally:
            if run.best is before:
                for parameter, value in zip(self._parameters, self._left_at, strict=True):
                    parameter.copy_(value)
        self._remember(run)
        return trials[-1] if trials else run.best
