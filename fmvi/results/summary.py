"""The table of parameters."""

import numpy as np
import pandas as pd

from fmvi.design.encoder import Encoder
from fmvi.inference.estimate import Estimate
from fmvi.model.names import gate_coefficients, slope_coefficients
from fmvi.model.sites import SLOPE
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.marginals import Marginals, normal_marginals
from fmvi.results.parts import Part, parts_of


def summary_table(estimate: Estimate, level: float, interval: str, reference: int) -> pd.DataFrame:
    """Do the work of `Fit.summary`."""

    def table(marginals: Marginals, labels: list[str]) -> pd.DataFrame:
        lower, upper = marginals.interval(level, interval)
        return pd.DataFrame({"mean": marginals.mean, "sd": marginals.sd, "lower": lower, "upper": upper}, index=labels)

    return pd.concat([table(*part) for part in _parameters(estimate, reference)])


def quantile_table(estimate: Estimate, probabilities: np.ndarray) -> pd.DataFrame:
    """Return the summary's rows, with a column for each probability."""
    parts = _parameters(estimate, 0)
    return pd.concat([pd.DataFrame(part.quantiles(probabilities).T, labels, probabilities) for part, labels in parts])


def _parameters(estimate: Estimate, reference: int) -> list[tuple[Marginals, list[str]]]:
    encoder, posterior, family = estimate.encoder, estimate.posterior, estimate.posterior.family
    parts = [(posterior.component_marginals(site), family.labels(site)) for site in family.parameters]
    if encoder.regression is not None:
        parts.append(_regressions(encoder, posterior))
    (names, contrasts), (classes, mixing) = gate_coefficients(encoder, family), Part(estimate).against(reference)
    labels = [f"{name}[{cls}]" for cls in classes for name in names]
    parts.append((posterior.gate_marginals(contrasts, mixing), labels))
    for label, (own, marginals) in random_effect_sds(estimate, reference).items():
        parts.append((marginals, [f"{label}[{cls}]" for cls in own]))
    return parts


def random_effect_sds(estimate: Estimate, reference: int = 0) -> dict[str, tuple[np.ndarray, Marginals]]:
    """Return the classes and the marginals of each random effect's sd, by its name in the summary."""
    found = {}
    # In the gate, each class's random effects are against class 0, so their sds do not follow another reference.
    for name, part in parts_of(estimate).items():
        for effect in part.design.random_effects if name == "mean" or not reference else ():
            found[f"{part.prefix}sd({effect})"] = part.against(0)[0], part.random_effect_sd(effect)
    return found


def _regressions(encoder: Encoder, posterior: Posterior) -> tuple[Marginals, list[str]]:
    family, (mean, covariance) = posterior.family, posterior.location_moments()
    (names, contrasts), positions = slope_coefficients(encoder, family), posterior.location_spans()
    identity = np.eye(family.n_components)
    combinations = np.zeros((len(identity) * len(names), len(mean)))
    combinations[:, positions[family.ordered_site]] = np.kron(identity, contrasts[:, :1])
    combinations[:, positions[SLOPE]] = np.kron(identity, contrasts[:, 1:])
    marginals = normal_marginals(combinations @ mean, np.sqrt(np.vecdot(combinations @ covariance, combinations)))
    return marginals, [f"{name}[{cls}]" for cls in range(family.point_masses, family.n_classes) for name in names]
