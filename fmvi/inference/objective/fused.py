"""The ELBO's sums by the fused pass of `fmvi.kernels`: which models it covers, and their translation to its arrays."""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fmvi._utils.workers import in_parallel, own_threads
from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.guides.gaussian_factor import GaussianFactor
from fmvi.kernels import cache as kernel_cache
from fmvi.kernels.densities import GIVEN, NORMAL, POISSON, TAPED
from fmvi.kernels.fused import BLOCK_ROWS, Form, Gaussians, Sample, Sums, row_sums
from fmvi.kernels.links import CLOGLOG, LOGIT, PROBIT, Nodes
from fmvi.kernels.tape import NO_TAPE
from fmvi.linalg.indexed import Matrix, dense_part
from fmvi.linalg.quadrature import LOG_TWO_PI
from fmvi.model.families import Family, NormalFamily, PoissonFamily
from fmvi.model.families.general import GeneralFamily
from fmvi.model.families.tracing import traced
from fmvi.model.links.base import Link
from fmvi.model.links.cloglog import ComplementaryLogLog
from fmvi.model.links.logit import Logit
from fmvi.model.links.probit import Probit
from fmvi.model.sites import SLOPE
from fmvi.model.specification import Specification

KINDS: dict[type, int] = {NormalFamily: NORMAL, PoissonFamily: POISSON, GeneralFamily: TAPED}
LINKS: dict[type[Link], int] = {Logit: LOGIT, Probit: PROBIT, ComplementaryLogLog: CLOGLOG}
MOST_COLUMNS = 512  # with more, a pass is all matrix products, and each thread's sums would be large
TRACED_ROWS = 1 << 19  # at a time, which bounds the memory of a tape's columns
CURVATURE_ROWS, CURVATURE_ROWS_A_COLUMN = 4096, 64
CONVERTED_VALUES = 1 << 22  # at a time, of rows that are kept in another precision


def has_gate(specification: Specification) -> bool:
    """Say whether the pass has a model's gate: it knows the link, and no predictor is in blocks."""
    return type(specification.link) in LINKS and not specification.in_blocks


def kind_of(specification: Specification) -> int | None:
    """Return the kind of the family's density, unless the pass lacks it or the gate."""
    own = type(specification.family)
    if not has_gate(specification):
        return None
    for base, kind in KINDS.items():
        methods = ("expected_log_density", "expect", "moments", "_log_density", "_with_point_mass")
        if issubclass(own, base) and all(getattr(own, name, None) is getattr(base, name, None) for name in methods):
            return kind
    return None


def is_fused(specification: Specification, rows: Rows) -> bool:
    """Say whether the kernels take the passes over some rows, so that torch's threads would only be in their way."""
    if (kind := kind_of(specification)) is None or not is_narrow(specification):
        return False
    return suits_kernels(rows.x) and translated(specification, rows[:1], kind) is not None


def is_narrow(specification: Specification) -> bool:
    """Say whether every predictor has few enough columns for the kernels."""
    return all(predictor.width <= MOST_COLUMNS for predictor in specification.predictors.values())


def translated(
    specification: Specification, rows: Rows, kind: int, dtype: torch.dtype = torch.float64
) -> tuple[Sample, Form] | None:
    """Return the rows and the model as the pass takes them, unless the family cannot be traced."""
    family, y, tape, none = specification.family, _array(rows.response), NO_TAPE, np.zeros((len(rows), 0))
    columns = (
        np.column_stack([y, _array(rows.exposure)]) if kind == POISSON and rows.exposure is not None else y[:, None]
    )
    if kind == TAPED:
        assert isinstance(family, GeneralFamily)
        if (recorded := traced(family, rows)) is None:
            return None
        tape, columns = recorded
    sample = Sample(
        _array(dense_part(rows.x), dtype),
        none if rows.z is None else _array(dense_part(rows.z)),
        y,
        columns,
        np.zeros(0) if rows.weights is None else _array(rows.weights),
        np.zeros(0, np.int64) if rows.labels is None else _array(rows.labels, torch.int64),
    )
    rule = _nodes(*(part.tobytes() for part in specification.rule))
    point_masses = 0 if kind == GIVEN else int(family.point_masses)
    link, shares_zero = LINKS[type(specification.link)], bool(family.support.is_count)
    return sample, Form(link, rule, family.n_classes, point_masses, kind, shares_zero, tape)


def at_the_mean(form: Form) -> Form:
    """Return the form of a pass that leaves out the softmax's variances."""
    return form._replace(rule=_nodes(np.zeros(form.n_classes - 1).tobytes(), np.ones(1).tobytes()), at_mean=True)


def fused_sums(
    specification: Specification, q: Factors, rows: Rows, dtype: torch.dtype, at_mean: bool, with_curvature: bool
) -> dict[str, Tensor] | None:
    """Return the sums of `Elbo` over this process's rows, or None if torch must take the pass."""
    if (kind := kind_of(specification)) is None or not _is_plain(q, rows, dtype):
        return None
    if not is_narrow(specification) or (at_mean and not isinstance(specification.link, Logit)):
        return None
    family, parts = specification.family, list[Sums]()
    moments = _moments(family, kind, q)
    gate, slopes = _gaussians(q["beta"], at_mean), _gaussians(q.get(SLOPE), False, family.n_components)
    # A minibatch's curvature only sets the length of a step, so a large one takes it from some of its rows.
    enough = max(CURVATURE_ROWS, CURVATURE_ROWS_A_COLUMN * rows.x.shape[1])
    every = with_curvature * (max(len(rows) // enough, 1) if at_mean and len(rows) < rows.n_total else 1)
    size = TRACED_ROWS if rows.x.dtype == dtype else max(CONVERTED_VALUES // rows.x.shape[1], BLOCK_ROWS)
    for chunk in rows.chunks(size) if len(rows) > size else [rows]:
        if (both := translated(specification, chunk, kind, dtype)) is None:
            return None
        sample, form = both[0], (at_the_mean(both[1]) if at_mean else both[1])._replace(curvature_every=every)
        tasks = [
            (Sample(*(part[span] for part in sample)), form, gate, moments, slopes) for span in shared_rows(sample.x)
        ]
        with own_threads():
            parts += in_parallel(lambda task: row_sums(*task), tasks, fewest=2)
    total = Sums(*(sum(each[1:], each[0]) for each in zip(*parts, strict=True)))
    sums = {"class_sizes": total.class_sizes, "parts": total.parts}
    sums["response"] = _statistics(family, kind, moments, total.by_moments)
    # They are in torch's order, since processes that add theirs up need not all have the kernels.
    sums |= {"beta gradient": total.gradient} | ({"beta curvature": total.curvature} if with_curvature else {})
    if rows.z is not None:
        sums |= {f"{SLOPE} gradient": total.slope_gradient, f"{SLOPE} curvature": total.slope_curvature}
    return {name: torch.from_numpy(value) for name, value in sums.items()}


def _is_plain(q: Factors, rows: Rows, dtype: torch.dtype) -> bool:
    """Say whether there is one fit, with dense rows on the CPU, and nothing that only torch can follow."""
    others: list[Any] = [part for part in (rows.y, rows.z, rows.weights, rows.exposure) if part is not None]
    if q["beta"].mean.ndim != 2 or any(type(part) is not Tensor for part in (rows.x, *others)):
        return False
    own = [tensor for factor in q.values() for tensor in factor.tensors().values()] if torch.is_grad_enabled() else []
    return suits_kernels(rows.x[:0].to(dtype), q["beta"].mean.detach(), *others, *own)


def _array(tensor: Tensor, dtype: torch.dtype = torch.float64) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().to(dtype).numpy())


@cache
def _nodes(nodes: bytes, weights: bytes) -> Nodes:
    return Nodes.of(np.frombuffer(nodes).reshape(-1, len(weights) // 8), np.frombuffer(weights))


def _gaussians(factor: GaussianFactor | None, at_mean: bool, count: int = 0) -> Gaussians:
    if factor is None:
        return Gaussians(np.zeros((count, 0)), np.zeros((count, 0, 0)))
    return Gaussians(_array(factor.mean), np.zeros((0, 0, 0)) if at_mean else _array(factor.scale.mT))


def _moments(family: Family, kind: int, q: Factors) -> np.ndarray:
    moments, location, spread = (
        np.zeros((4, family.n_components)),
        q[family.ordered_site],
        q.get(family.spread_site or ""),
    )
    moments[3] = 1.0
    values = [location.mean_log, location.mean] if kind == POISSON else [location.mean, location.variance]
    if spread is not None:
        values += (
            [(spread.mean_log - LOG_TWO_PI) / 2, spread.mean] if kind == NORMAL else [spread.mean, spread.variance]
        )
    for row, value in enumerate(values):
        moments[row] = value.detach().numpy()
    return moments


def _statistics(family: Family, kind: int, moments: np.ndarray, by_moments: np.ndarray) -> np.ndarray:
    """Return the family's `statistics`."""
    by_a, by_v, by_b, by_w = by_moments
    if kind == POISSON:
        return np.stack([-by_v, by_a])
    if kind == NORMAL:  # these are about the prior's mean
        offset, first = moments[0] - family.priors["mu"].mean.numpy(), by_a / moments[3]
        return np.stack([by_b, first + offset * by_b, offset * (2 * first + offset * by_b) - 2 * by_w])
    if family.spread_site not in family.class_sites:
        by_b, by_w = by_b.sum(keepdims=True), by_w.sum(keepdims=True)
    return np.concatenate([by_a, -2 * by_v, by_b, -2 * by_w][: 2 * len(family.priors)])


def suits_kernels(x: Matrix, *others: Tensor) -> bool:
    """Say whether compiled code can take a pass over these rows, in torch's place."""
    if type(x) is not Tensor or x.dtype not in (torch.float32, torch.float64) or not x.is_contiguous():
        return False
    is_plain = all(each.device.type == "cpu" and not each.requires_grad for each in (x, *others))
    is_followed = torch.is_autocast_enabled("cpu") or torch.jit.is_tracing() or torch.compiler.is_compiling()
    return is_plain and not is_followed and kernel_cache.is_ready()


def shared_rows(x: Tensor | np.ndarray, most: int = 8) -> list[slice]:
    """Split rows between threads by their size alone, so that sums are the same bits on any number of threads."""
    count = int(np.clip(x.shape[0] * x.shape[1] // (1 << 17), 1, most))
    count -= count % 2 if count > 1 else 0
    return [slice(len(x) * k // count, len(x) * (k + 1) // count) for k in range(count)]
