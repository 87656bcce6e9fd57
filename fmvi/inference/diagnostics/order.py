"""Whether the likeliest class rises with y. With a spread for each class, a wide one takes both far ends."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from fmvi._utils.advice import Code, Diagnostic, Remedy
from fmvi.design.rows import Rows
from fmvi.inference.findings import Training
from fmvi.model.responses import Responses
from fmvi.posteriors.base import Posterior

LEVEL = 0.05  # about the chance that any subject whom the model describes lies so far out
CHUNK_ROWS = 1 << 16


def has_own_spreads(family: Responses) -> bool:
    """Say whether its classes can cross in that way."""
    return family.spread_site in family.class_sites and family.n_components > 1


def against_y(posterior: Posterior, rows: Rows, n_subjects: int) -> np.ndarray:
    """Say which subjects lie far beyond every class's mean, and yet are likeliest in another than the nearest, (n,)."""
    family = posterior.family
    first = posterior.family.point_masses
    draws = posterior.exact_draws(63, np.random.default_rng(0))
    typical = {site: torch.from_numpy(own).median(0, keepdim=True).values for site, own in draws.items()}
    found = []
    for chunk in rows.chunks(CHUNK_ROWS):
        chunk = chunk.replace(z=None if chunk.z is None else chunk.z.double())
        y = chunk.response
        means = family.outcomes[0].mean(family.at(typical), chunk)[0].expand(-1, len(chunk))
        height, likeliest = family.log_density(typical, chunk)[first:, 0].max(0)
        centre = means.gather(0, likeliest[None])[0]
        peak = family.log_density(typical, chunk.replace(y=centre.round() if family.support.is_count else centre))
        is_far = peak[first:, 0].gather(0, likeliest[None])[0] - height > math.log(max(n_subjects, 5) / LEVEL) - 2
        is_against = (y < means.amin(0)) & (centre > means.amin(0)) | (y > means.amax(0)) & (centre < means.amax(0))
        found.append(is_far & is_against & ((y > 0) | (not first)))
    return torch.cat(found).numpy()


def against_y_warning(y: np.ndarray) -> Diagnostic:
    """Return the warning for such subjects' responses."""
    which = f"y = {y[0]:g}" + (f" and {len(y) - 1:,} more" if len(y) > 1 else "")
    return Diagnostic(
        Code.CLASS_AGAINST_Y,
        f"The likeliest class does not rise with y. Far beyond every class, at {which}, it is not the nearest class "
        "but a wider one. Check those values, or keep the classes in the order of y with ",
        Remedy("variance", "shared"),
        ".",
    )


def class_against_y(training: Training) -> Iterator[Diagnostic]:
    """Say so if there are such subjects in training."""
    if has_own_spreads(training.posterior.family):
        rows = training.problem.rows
        own = rows.response.numpy()[against_y(training.posterior, rows, rows.n_rows)]
        y = np.concatenate(rows.processes.gather(own))
        if y.size:
            yield against_y_warning(y)
