"""The table of parameters."""

import numpy as np
import pandas as pd
import torch

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError
from fmvi.inference.estimate import Estimate
from fmvi.model.names import coefficient_names
from fmvi.model.roles import Gate, Role
from fmvi.posteriors.marginals import Marginals, check_level, sample_marginals
from fmvi.results.parts import part_of, parts_of

DERIVED_DRAWS = 4000  # which give the end of a 95% interval to 0.04 sd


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


def odds_ratio_table(estimate: Estimate, level: float) -> pd.DataFrame:
    """Do the work of `Fit.odds_ratios`."""
    check_level(level)
    family, link, gate = estimate.posterior.family, estimate.posterior.link, part_of(estimate, Gate.name)
    gate.require_outputs()
    if not link.has_reference:
        raise InputError(f"The {link.name} link has no odds ratios. Fit with {Remedy('link', 'logit')}.")
    (_, *names), contrasts = coefficient_names(estimate.encoder, family, link)[Gate.name]
    against, classes = np.triu_indices(family.n_classes, 1)
    outputs, ends = np.eye(family.n_classes)[:, 1:], np.zeros((3, 0))
    if names:
        marginals = gate.marginals(contrasts[1:], outputs[classes] - outputs[against])
        ends = marginals.quantiles(np.array([0.5, (1 - level) / 2, (1 + level) / 2]))
    ratios = np.exp(ends.clip(max=700)).reshape(3, len(classes), len(names)).mT.reshape(3, -1)
    table = {"covariate": np.repeat(names, len(classes)), "cls": np.tile(classes, len(names))}
    table |= {"against": np.tile(against, len(names))}
    return pd.DataFrame(table | dict(zip(("odds_ratio", "lower", "upper"), ratios, strict=True)))


def _parameters(estimate: Estimate, reference: int) -> list[tuple[Marginals, list[str]]]:
    posterior, family = estimate.posterior, estimate.posterior.family
    found = [(posterior.component_marginals(site), family.labels(site)) for site in family.parameters]
    if family.has_records:
        draws = posterior.exact_draws(DERIVED_DRAWS, np.random.default_rng(0))
        if derived := family.derived({site: torch.from_numpy(own) for site, own in draws.items()}):
            found.append((sample_marginals(torch.stack([*derived.values()], dim=1).numpy()), [*derived]))
    for predictor, (names, contrasts) in coefficient_names(estimate.encoder, family, posterior.link).items():
        part = part_of(estimate, predictor)
        classes, mixing = part.role.against(reference)
        found.append((part.marginals(contrasts, mixing), [f"{name}[{cls}]" for cls in classes for name in names]))
    for label, (role, marginals) in random_effect_sds(estimate, reference).items():
        found.append((marginals, [f"{label}[{cls}]" for cls in role.classes]))
    for site, values in (posterior.added | estimate.record.added).items():
        labels = [f"{site}[{','.join(map(str, index))}]" if index else site for index in np.ndindex(values.shape[1:])]
        found.append((sample_marginals(values.reshape(len(values), -1)), labels))
    return found


def random_effect_sds(estimate: Estimate, reference: int = 0) -> dict[str, tuple[Role, Marginals]]:
    """Return the predictor and the marginals of each random effect's sd, by its name in the summary."""
    return {
        f"{part.role.prefix}sd({name})": (part.role, part.random_effect_sd(name))
        for part in parts_of(estimate).values()
        # Effects that are against class 0 have sds that do not follow another reference.
        if not (reference and part.role.has_reference)
        for name in part.design.random_effects
    }
