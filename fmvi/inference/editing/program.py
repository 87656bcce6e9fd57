"""What a subclass of `MixtureModel` adds to the log density, as a function of our own global sites."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.trace_struct import Trace
from torch import Tensor
from torch.distributions import biject_to

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.design.rows import Rows
from fmvi.guides.factorisation import prior_factors
from fmvi.inference.editing import laplace
from fmvi.inference.objective.changed import Changes, changes, trace_of
from fmvi.model.program import MixtureModel
from fmvi.model.sites import is_scale
from fmvi.model.specification import Specification

Values = Mapping[str, Tensor]  # by site

CHECKED_ROWS = 1 << 16
MOST_LATENTS = 32  # each costs several backward passes at every step


class EditedProgram:
    """The log of the ratio between a subclass's density and ours, with the sites that it adds integrated out.

    The subclass may add factors, observations and continuous sites, and change the priors of ours. It is run for one
    draw at a time under `torch.vmap`, so it need not broadcast.

    Args:
        specification: of the plain model.
        rows: what the subclass is called with.

    Attributes:
        point: an ordinary value of each of our global sites.
        sites: those of ours that the ratio depends on.
        latents: the unconstrained shape of each site that the subclass adds.
        is_vectorised: false if it branches on a value, so that it must be run in a loop.
    """

    def __init__(self, kind: type[MixtureModel], specification: Specification, rows: Rows) -> None:
        self._kind = kind
        self._specification = specification
        self._rows = rows
        self.point = _ordinary_point(specification)
        with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope(), poutine.block():
            torch.manual_seed(0)
            self._compare()
        self.is_vectorised = True
        try:
            self.sites = self._sites_read()
        except RuntimeError:
            self.is_vectorised = False
            read = self._sites_read()
            # A branch that was not taken may read other sites.
            self.sites = [site for site in self.point if site in read or not is_scale(site)]
        if any(map(is_scale, self.sites)):
            raise InputError(
                f"The class in {Remedy('model')} depends on the scales that the prior learns. Use "
                f"{Remedy('prior', 'normal')}, or make the change as a prior of your own."
            )

    def log_ratio(self, values: Values) -> Tensor:
        """Return the log ratio, (…,), for draws of the `sites` that have the same leading axes."""
        first = self.sites[0]
        axes = values[first].shape[: values[first].ndim - self.point[first].ndim]
        flat = {site: values[site].cpu().reshape(-1, *self.point[site].shape) for site in self.sites}
        density = partial(self._at, flat)
        start = self._start(flat)
        ratio = laplace.log_integral(density, start) if self.latents else density(start)
        return ratio.reshape(axes).to(values[first].device)

    def draw_latents(self, values: Values) -> dict[str, Tensor]:
        """Return a draw of each added site for each draw of ours."""
        u = laplace.draw(partial(self._at, values), self._start(values), torch.Generator().manual_seed(0))
        return {name: self._for_each(partial(self._latent, name), values, u) for name in self.latents}

    def _compare(self) -> None:
        """Find what the subclass changes, by running it and our model on the same values."""
        rows = self._rows[:CHECKED_ROWS]
        with _Run(self.point):
            theirs = trace_of(self._kind(self._specification), rows)
        found = changes(theirs, MixtureModel(self._specification), rows)
        _refuse_what_cannot_be_followed(theirs, found, self.point)
        self._altered = found.altered
        self._unchanged = set(found.shared) - set(found.altered)
        supports = {name: theirs.nodes[name]["fn"].support for name in found.added}
        self.latents = {name: biject_to(supports[name]).inv(value).shape for name, value in found.added.items()}
        self._n_latents = sum(shape.numel() for shape in self.latents.values())

    @torch.enable_grad()
    def _sites_read(self) -> list[str]:
        values = {site: value[None].clone().requires_grad_() for site, value in self.point.items()}
        ratio = self._at(values, self._start(values))
        if not ratio.requires_grad:
            return [*values][:1]  # any one will do to count the draws
        gradients = torch.autograd.grad(ratio.sum(), [*values.values()], allow_unused=True)
        return [site for site, gradient in zip(values, gradients, strict=True) if gradient is not None]

    def _start(self, values: Values) -> Tensor:
        first = next(iter(values.values()))
        return first.new_zeros((len(first), self._n_latents))

    def _at(self, values: Values, u: Tensor) -> Tensor:
        """Return the log ratio, (S,), at the added sites' unconstrained values, (S, U)."""
        return self._for_each(self._at_one, values, u)

    def _for_each(self, function: Callable[[Values, Tensor], Tensor], values: Values, u: Tensor) -> Tensor:
        # Pyro's checks branch on values, and no handler of the caller's may see these runs.
        with pyro.validation_enabled(False), poutine.block():
            if self.is_vectorised:
                return torch.vmap(function)(dict(values), u)
            draws = ({site: value[index] for site, value in values.items()} for index in range(len(u)))
            return torch.stack([*map(function, draws, u)])

    def _at_one(self, values: Values, u: Tensor) -> Tensor:
        ratio = self._run(self._kind, values, u).log_density
        if self._altered:
            ratio = ratio - self._run(MixtureModel, values, u).log_density
        return ratio

    def _latent(self, name: str, values: Values, u: Tensor) -> Tensor:
        return self._run(self._kind, values, u).values[name]

    def _run(self, kind: Any, values: Values, u: Tensor) -> "_Run":
        parts = u.split([shape.numel() for shape in self.latents.values()]) if self.latents else ()
        latents = {name: part.view(shape) for (name, shape), part in zip(self.latents.items(), parts, strict=True)}
        with _Run(self.point | dict(values), latents, self._unchanged) as run:
            _without_subjects(kind)(self._specification)(self._rows)
        return run


class _Run(Messenger):
    """Gives sites their `values` or `unconstrained` ones, and adds up the log density of all but the `skipped`."""

    def __init__(self, values: Values, unconstrained: Values | None = None, skipped: set[str] | None = None) -> None:
        super().__init__()
        self.values = dict(values)
        self.log_density = torch.zeros((), dtype=torch.float64, device="cpu")
        self._unconstrained = unconstrained or {}
        self._skipped = skipped

    def _pyro_sample(self, site: Any) -> None:
        name = site["name"]
        if name in self._unconstrained:
            transform = biject_to(site["fn"].support)
            self.values[name] = transform(self._unconstrained[name])
            jacobian = transform.log_abs_det_jacobian(self._unconstrained[name], self.values[name])
            self.log_density = self.log_density + jacobian.sum()
        if name in self.values and not site["is_observed"]:
            site["value"] = self.values[name]

    def _pyro_post_sample(self, site: Any) -> None:
        if self._skipped is not None and site["name"] not in self._skipped:
            terms = scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])
            self.log_density = self.log_density + terms.sum()


class _GlobalSitesOnly(MixtureModel):
    def observe(self, draws: dict[str, Tensor], rows: Rows) -> Any:
        return rows.y


@cache
def _without_subjects(kind: Any) -> type[MixtureModel]:
    """Return the class in which our `observe` does nothing, since the closed form has the subjects' part."""
    return _GlobalSitesOnly if kind is MixtureModel else type(kind.__name__, (kind, _GlobalSitesOnly), {})


def _ordinary_point(specification: Specification) -> dict[str, Tensor]:
    """Return values of our global sites that are moderate, and not so round that a change could vanish there."""
    generator = torch.Generator().manual_seed(0)
    point = {}
    for site, factor in prior_factors(specification).items():
        if factor.mean.numel():
            noise = torch.randn(factor.mean.shape, generator=generator, dtype=torch.float64, device="cpu")
            point[site] = factor.typical_value() * (0.1 * noise).exp() + (0 if factor.log_power else 0.1 * noise)
    return point


def _refuse_what_cannot_be_followed(theirs: Trace, found: Changes, point: Values) -> None:
    sites = {name: site for name, site in theirs.nodes.items() if name not in found.shared}
    faults = [f"has the parameter {name!r}" for name, site in sites.items() if site["type"] == "param"]
    faults += [f"adds the discrete site {name!r}" for name in found.added if sites[name]["fn"].support.is_discrete]
    n_latents = sum(value.numel() for value in found.added.values())
    if n_latents > MOST_LATENTS:
        faults.append(f"adds {n_latents:,} latent values, and not {MOST_LATENTS} at most")
    for name, site in sites.items():
        if any(frame.name == "subjects" for frame in site.get("cond_indep_stack", ())):
            faults.append(f"adds the site {name!r} for each subject")
    for name in found.altered:
        if name not in point:
            faults.append(f"gives {name!r} another distribution")
        elif name not in theirs.stochastic_nodes:
            faults.append(f"fixes the site {name!r}, or leaves it out")
    if faults:
        raise InputError(
            f"The class in {Remedy('model')} {faults[0]}. Natural gradients cannot follow that. Train it with "
            "fmvi.trainers.train, or make the change as a family, a link or a term."
        )
