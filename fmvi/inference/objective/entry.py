"""What delayed entry adds to the ELBO.

A subject is in the sample only because its event had not come by its entry. So its likelihood is divided by
Σ_l p_l S_l(entry), the chance of that. The gate then describes everyone, and not only those who were seen.
The expectation of its log takes each log S_l at its mean under q, and the gate's predictors by quadrature.
"""

from typing import Any

import torch
from torch import Tensor

from fmvi.design.rows import Rows
from fmvi.guides.factors import Factors
from fmvi.inference.objective.components import updates_for
from fmvi.linalg.quadrature import rule_for_elbo
from fmvi.model.specification import Specification


def entry_term(
    specification: Specification, q: Factors, at_entry: Rows, at_mean: bool
) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """Return what some subjects, as they were `at_entry`, add to the pass. With `at_mean`, the gate has no variance.

    The results add to `Sums.parts`, (…, 3), to `Sums.responses`, and to each predictor's derivatives, by name.
    """
    log_survival, statistics = updates_for(specification).evaluate(q, at_entry)
    moments = [moment.movedim(-2, 0).double() for moment in q["beta"].project(at_entry.x)]  # (L − 1, …, n)
    rule = rule_for_elbo(specification.n_gates, at_entry.n_rows, specification.gate.width)
    nodes, weights = (torch.from_numpy(part).to(log_survival.device, non_blocking=True) for part in rule)
    is_differentiated = any(part.requires_grad for part in (*moments, log_survival))
    with torch.enable_grad():
        mean, variance, log_survival = leaves = [
            part if part.requires_grad else part.detach().requires_grad_() for part in (*moments, log_survival)
        ]
        scores = nodes.view(*nodes.shape, *[1] * (mean.ndim - 1)) * (not at_mean)
        log_gate = specification.link.log_probabilities(mean[:, None] + variance[:, None].sqrt() * scores)
        log_chance = torch.tensordot(weights, (log_gate + log_survival[:, None]).logsumexp(0), dims=1)
        total = -at_entry.weighted(log_chance).sum(-1)
        by_mean, by_variance, by_survival = torch.autograd.grad(total.sum(), leaves, retain_graph=is_differentiated)
    g, h = (part.movedim(0, -2).to(at_entry.x.dtype) for part in (by_mean, -2 * by_variance))
    parts = torch.nn.functional.pad(total[..., None] if is_differentiated else total.detach()[..., None], (0, 2))
    of_sites, of_slopes = statistics(by_survival)
    return parts, of_sites, {**of_slopes, specification.gate.role.name: (g, h)}
