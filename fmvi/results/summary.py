"""The table of parameters."""

import numpy as np
import pandas as pd

from fmvi.design.design import Design
from fmvi.design.encoder import Encoder
from fmvi.inference.estimate import Estimate
from fmvi.model.names import gate_coefficients, slope_coefficients
from fmvi.model.priors.base import random_effect_node
from fmvi.model.sites import SLOPE
from fmvi.posteriors.base import Posterior
from fmvi.posteriors.marginals import Marginals, normal_marginals
from fmvi.results.parts import Part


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
    # Each class's random effects are its own, against class 0, so their sds do not follow another reference.
    for name in encoder.design.random_effects if family.n_classes > 1 and not reference else ():
        parts.append((random_effect_sd(encoder.design, posterior, name), [f"sd({name})[{cls}]" for cls in classes]))
    return parts


def random_effect_sd(design: Design, posterior: Posterior, name: str) -> Marginals:
    """Return the marginals of a random effect's sd in each class's linear predictor."""
    span = design.span_of(design.random_effects[name])
    return posterior.random_effect_sd(random_effect_node(design, name), span, float(design.gain[span.start]))


def _regressions(encoder: Encoder, posterior: Posterior) -> tuple[Marginals, list[str]]:
    family, (mean, covariance) = posterior.family, posterior.location_moments()
    (names, contrasts), positions = slope_coefficients(encoder, family), posterior.location_spans()
    identity = np.eye(family.n_components)
    combinations = np.zeros((len(identity) * len(names), len(mean)))
    combinations[:, positions[family.ordered_site]] = np.kron(identity, contrasts[:, :1])
    combinations[:, positions[SLOPE]] = np.kron(identity, contrasts[:, 1:])
    marginals = normal_marginals(combinations @ mean, np.sqrt(np.vecdot(combinations @ covariance, combinations)))
    return marginals, [f"{name}[{cls}]" for cls in range(family.point_masses, family.n_classes) for name in names]
