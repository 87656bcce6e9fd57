"""One Gaussian over all the global sites."""

import pyro
import pyro.distributions as dist
import torch
from fmvi.guides.base import Guide
from fmvi.guides.factorisation import independent_covariance
from fmvi.guides.factors import Factors, GammaFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.linalg.dense import cholesky, flatten
from fmvi.model.program import MixtureModel
from fmvi.model.sites import spans


class JointGaussianGuide(Guide):
    """A full-covariance Gaussian over the components, the gate and the prior's scales, with positive sites in logs.

    It leaves the class out, so `TraceEnum_ELBO` gives the collapsed ELBO. Its parameters are in units of the
    start's own spread, so one learning rate suits any sample.

    Args:
        start: a mean field to begin at, such as `problem.guide().factors()`.
    """

    _origin: Tensor
    _unit: Tensor

    def __init__(self, model: MixtureModel, start: Factors) -> None:
        super().__init__(model)
        self._kinds = {site: (type(factor), factor.mean.shape) for site, factor in start.items()}
        self._spans = spans(start)
        with torch.no_grad():
            self.register_buffer("_origin", flatten(factor.coordinates()[0] for factor in start.values()))
            self.register_buffer("_unit", cholesky(independent_covariance(start)))
        self.shift = torch.nn.Parameter(torch.zeros_like(self._origin))
        self.spread = torch.nn.Parameter(torch.zeros_like(self._unit))

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the lower Cholesky factor of the covariance, of the locations in `fmvi.model.sites`."""
        # A row has many entries below its diagonal, whose noise would add up: they move in smaller units.
        stretch = self.spread.tril(-1) / len(self.spread) ** 0.5 + self.spread.diagonal().exp().diag()
        return self._origin + self._unit @ self.shift, self._unit @ stretch

    def factors(self) -> Factors:
        mean, root = self.moments()
        factors: Factors = {}
        for site, (kind, shape) in self._kinds.items():
            location = mean[self._spans[site]].view(shape)
            rows = root[self._spans[site]]
            variance = rows.square().sum(1).view(shape)
            if kind is GaussianFactor:
                by_class = rows.view(*shape, len(root))
                factors[site] = kind(location, cholesky(torch.cholesky_inverse(cholesky(by_class @ by_class.mT))))
            elif issubclass(kind, GammaFactor):
                factors[site] = kind.from_coordinates(location + variance / 2, -variance.log())
            else:
                factors[site] = kind(location, variance)
        return factors

    def forward(self, rows: Rows) -> None:
        mean, root = self.moments()
        joint = dist.MultivariateNormal(mean, scale_tril=root)
        locations = pyro.sample("locations", joint, infer={"is_auxiliary": True})
        for site, (kind, shape) in self._kinds.items():
            location = locations[..., self._spans[site]]
            if not location.shape[-1]:
                continue
            value = location
            log_jacobian = torch.zeros_like(location)
            if kind.log_power:
                log_jacobian = kind.log_power * location
                value = log_jacobian.exp()
            point = dist.Delta(value.reshape(value.shape[:-1] + shape), -log_jacobian.sum(-1), event_dim=len(shape))
            pyro.sample(site, point)
