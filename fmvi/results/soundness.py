"""Check that a saved fit is whole: that it holds no NaN, and that its parts fit together."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fmvi._utils.errors import InputError, beyond_the_range
from fmvi.data.curves import Curves
from fmvi.data.data import Data
from fmvi.design.domain import Domain
from fmvi.design.encoder import Encoder
from fmvi.design.spreads import covariate_columns
from fmvi.guides.block_factor import BlockFactor
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.inference.estimate import Estimate
from fmvi.posteriors.scale_mixture import ScaleMixture
from fmvi.results.parts import part_of
from fmvi.storage.migrations import State

NUMERIC_PARTS = ("encoder", "family", "posterior", "covariates", "assignments")


def check_numbers(state: State) -> None:
    """Raise ValueError if a number that results are computed from is NaN."""
    parts = {part: state[part] for part in NUMERIC_PARTS} | {"record": state["record"]["class_sizes"]}
    for part, value in parts.items():
        for leaf in _leaves(value):
            if isinstance(leaf, np.ndarray) and (leaf.dtype.kind not in "biuf" or np.isnan(leaf).any()):
                raise ValueError(f"an array of its {part} holds NaN, or something else that is no number")
            if isinstance(leaf, float) and math.isnan(leaf):
                raise ValueError(f"its {part} holds NaN")


@beyond_the_range()
def check_shapes(estimate: Estimate) -> None:
    """Raise if arrays disagree on their sizes, or if a made-up subject cannot be classified."""
    encoder, posterior = estimate.encoder, estimate.posterior
    n_classes, draws = posterior.family.n_classes, posterior.draw(4, np.random.default_rng(0))
    _expect("class sizes", estimate.record.class_sizes.shape, (n_classes,))
    if estimate.findings.assignments is not None:
        _expect("assignments", estimate.findings.assignments.shape, (n_classes + 1, n_classes))
    for site, prior in posterior.family.priors.items():
        _expect(site, draws[site].shape[2:], prior.mean.shape)
    for predictor, design in encoder.designs.items():
        role = part_of(estimate, predictor).role
        _expect(
            f"{predictor}'s coefficients", draws[role.site].shape[2:], (role.count, design.width - role.first_column)
        )
        _expect("columns' scaling", design.centre.shape, design.gain.shape)
        known = estimate.findings.covariates(predictor)
        for name, span in covariate_columns(design).items():
            if known.spreads is not None:
                shape = (span.stop - span.start,) * (1 if name in design.wide else 2)
                _expect(f"spread of {name!r}", known.spreads[name].shape, shape)
            if known.evidence and (mixture := known.evidence[name].mixture) is not None:
                _check_mixture(f"evidence on {name!r}", mixture)
    for name, term in (pair for design in encoder.designs.values() for pair in design.curves.items()):
        for rotation in term.integral.rotations:
            _expect(f"basis of {name!r}", rotation.shape, rotation.shape[-2:])
    for design in encoder.designs.values():
        for domain in design.domains.values():
            _check_domain(domain)
    for site, factor in getattr(posterior, "q", {}).items():
        first, second = factor.tensors().values()
        if isinstance(factor, BlockFactor):
            _expect(site, second.shape, (*first.shape[:-1], sum(width**2 for width in factor.blocks.widths)))
        else:
            _expect(site, second.shape, first.shape + first.shape[-1:] * isinstance(factor, GaussianFactor))
    for root in getattr(posterior, "roots", None) or []:
        _expect("blocks", root.shape[1:], root.shape[-1:] * 2)
    with suppress(InputError):  # which would be a fault of the subject's
        posterior.log_joint(next(iter(encoder.chunks(made_up_subject(encoder)))))


def _check_domain(domain: Domain) -> None:
    size, name = math.prod(domain.shape), domain.name
    _expect(f"gaps of {name!r}", domain.filler.mean.shape + domain.filler.loadings.shape[:-1], (size, size))
    _expect(f"holes of {name!r}", domain.holes.shape, (domain.is_hole.sum(), 2))
    for step in domain.steps:
        _expect(f"steps of {name!r}", step(np.ones((1, size))).shape, (1, size))
    if (own := domain.subspace) is not None:
        shapes = own.mean.shape + own.root.shape + own.axes.shape + own.limits.shape
        _expect(f"subspace of {name!r}", shapes, (size, size, size, *own.sds.shape, 2))


def _check_mixture(what: str, mixture: ScaleMixture) -> None:
    scales, (size,) = mixture.scales, mixture.score.shape
    (n_classes, n_nodes), (width,) = scales.start.shape, scales.node_of_column.shape
    for array in (mixture.information, mixture.variance):
        _expect(what, array.shape, (size, n_classes * width))
    for array in (scales.shape, scales.rate, scales.parent, scales.depth):
        _expect(what, array.shape, (n_nodes,))
    _expect(what, scales.precision.shape + scales.held_rate.shape, (n_classes, width, n_classes, n_nodes))


def made_up_subject(encoder: Encoder) -> Data:
    """Return one subject that has each covariate, and a gap in each curve."""
    curves = {}
    for name, domain in encoder.domains.items():
        axes = domain.axes
        values = np.random.default_rng(0).normal(size=(1, *map(len, axes)))
        values.flat[-1] = np.nan if values.size > 2 else 0.0
        curves[name] = Curves(values, axes[0] if len(axes) == 1 else axes)
    scalars = {name: [levels[0] if levels else 0.0] for name, levels in encoder.scalar_levels.items()}
    return Data(np.ones(1), scalars, curves, exposure=np.ones(1) if encoder.needs_exposure else None)


def _expect(what: str, shape: Any, expected: Any) -> None:
    if tuple(shape) != tuple(expected):
        raise ValueError(f"the array of its {what} has the shape {tuple(shape)}, where {tuple(expected)} is needed")


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value
