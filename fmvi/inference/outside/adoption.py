"""Order someone's draws by class, and say what is known of them."""

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.inference.covariance.robust import untempered_revisions
from fmvi.inference.diagnostics.chains import chain_diagnostics, chain_warnings
from fmvi.inference.estimate import Estimate
from fmvi.inference.findings import Training
from fmvi.inference.optimisation.relabelling import among_last
from fmvi.inference.options import Options
from fmvi.inference.outside.checking import optimum_after
from fmvi.inference.outside.draws import Outside
from fmvi.inference.record import Record
from fmvi.inference.warm_start import factors_like
from fmvi.model.assembly import Assembled
from fmvi.model.specification import Specification
from fmvi.posteriors.base import Draws
from fmvi.posteriors.sampled import SampledPosterior

STEPS = 200  # of our own optimiser from the draws' means, to the point about which covariates are tested


@torch.no_grad()
def adopted(outside: Outside, problem: Assembled, converged: bool | None) -> Estimate:
    """Return the estimate whose posterior is the draws. `converged` is what the caller knows, if anything."""
    _, encoder, specification, rows = problem
    draws, warnings = _in_order(outside.draws, specification)
    posterior, diagnostics = SampledPosterior(specification.family, specification.link, draws), {}
    if not np.ptp(draws[specification.family.ordered_site], axis=1).any():
        found = "All the draws are the same, so every interval has no width. For intervals, pass another kind of "
        warnings.append(Diagnostic(Code.POINT_ESTIMATE, found, Remedy("guide"), "."))
    elif outside.is_chained:
        diagnostics = dict(zip(("r_hat", "ess"), chain_diagnostics(draws), strict=True))
        warnings += (unmixed := chain_warnings(*diagnostics.values()))
        converged = not unmixed and converged is not False
    if converged is None:
        found = "Whether your inference has converged is not known. If you have checked that, pass "
        warnings.append(Diagnostic(Code.CONVERGENCE_UNKNOWN, found, Remedy("converged", True), "."))
    elif not converged and not diagnostics:
        found = "Your inference had not converged. Do not rely on it. Allow it more "
        warnings.append(Diagnostic(Code.NOT_CONVERGED, found, Remedy("max_steps"), "."))

    optimum = optimum_after(problem, factors_like(encoder, posterior, problem), STEPS)
    if rows.needs_sandwich:
        posterior = posterior.widened(untempered_revisions(problem, optimum.q))
    some = rows[:: len(rows) // 2048 + 1]  # which give each share to 0.01
    sizes = some.weighted(posterior.log_joint(some).softmax(0)).sum(1).numpy()
    optimum = optimum._replace(class_sizes=sizes * rows.n_subjects / sizes.sum())
    settings, history = Options().settings(problem, outside.method), pd.DataFrame({"step": [0], "elbo": [optimum.elbo]})
    record = Record(settings, optimum.elbo, bool(converged), optimum.class_sizes, history, tuple(warnings), diagnostics)
    return Estimate(encoder, posterior, record, Training(problem, optimum, posterior, optimum.q))


def _in_order(draws: Draws, specification: Specification) -> tuple[Draws, list[Diagnostic]]:
    """Renumber each draw's classes by their means. Only the softmax gives the same model after that."""
    family, gate = specification.family, specification.gate
    ranks = draws[family.ordered_site].argsort(axis=-1, kind="stable")
    if not specification.ordered or (ranks == np.arange(family.n_components)).all():
        return draws, []
    if not specification.link.has_reference:
        found = "The classes are not in the order of their means, and this link cannot renumber them. Use a model with "
        return draws, [Diagnostic(Code.CLASSES_UNORDERED, found, Remedy("ordered", True), ", or start in that order.")]

    def taken(values: np.ndarray, order: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, order.reshape(*order.shape, *[1] * (values.ndim - 3)), axis=2)

    own = [predictor for predictor in specification.predictors.values() if predictor is not gate]
    sites = [*family.class_sites, *(site for each in own for site in (each.site, each.scale_site))]
    order = np.concatenate([0 * ranks[..., : family.point_masses], ranks + family.point_masses], axis=-1)
    moved = {site: taken(draws[site], among_last(order, draws[site].shape[2:])) for site in sites}
    beta = taken(np.insert(draws[gate.site], 0, 0.0, axis=2), order)
    # The old reference class takes over the scales of the class that replaces it.
    scales = taken(draws[gate.scale_site], np.where(order[..., 1:] == 0, order[..., :1], order[..., 1:]) - 1)
    moved |= {gate.site: beta[:, :, 1:] - beta[:, :, :1], gate.scale_site: scales}
    if draws.keys() <= moved.keys() | family.priors.keys():
        return draws | moved, []
    found = (
        "The classes were renumbered, but the sites that you added were left as they were. If those depend on a "
        "class's number, use a model with "
    )
    return draws | moved, [Diagnostic(Code.CLASSES_UNORDERED, found, Remedy("ordered", True), ".")]
