"""The covariance of a fit whose subjects come in groups, or have sampling weights.

It is H⁻¹ (J + Λ) H⁻¹, where H is the information, Λ is the prior's part of it, and J is the variance of the score,
which is measured between groups (Liang and Zeger, 1986).
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from fmvi.design.groups import Block, Index, Units
from fmvi.inference.covariance.expansion import Panel
from fmvi.linalg.dense import cholesky, double, positive_part
from fmvi.linalg.products import weighted_grams

LARGEST_LEVERAGE = 0.9  # so that no unit's score is multiplied by more than 10
SMALL_LEVERAGE = 0.02  # coefficients × the largest unit's share, below which leverage is ignored
# A contrast with more effective groups is covered by the jackknife alone. With fewer than two, a t has no variance.
FEW_GROUPS, FEWEST_GROUPS = 6.0, 2.0


class ScoreVariance(NamedTuple):
    """J, (K, K): `raw` from the units' scores at the fit, and `corrected` as if the fit had not seen each unit."""

    raw: Tensor
    corrected: Tensor


def score_variance(panel: Panel, covariance: Tensor) -> ScoreVariance:
    """Return J for a fit whose inverse information is `covariance`.

    The correction is the jackknife, or CR3 (Bell and McCaffrey, 2002). A random effect's own variance is already in the
    prior's part of the sandwich, so then it is CR2, which is about half as large.
    """
    units = panel.expansion.units
    size = len(covariance) - sum(len(own) for covariate, own in panel.places.items() if covariate.is_random)
    if panel.expansion.specification.in_blocks:  # where most coefficients are settled by their prior
        size = min(size, int((covariance * panel.data).sum()) + 1)
    is_corrected = units.largest_share * size > SMALL_LEVERAGE
    raw = double(0.0)
    corrected = double(0.0)
    power = 0.5 if any(covariate.is_random for covariate in panel.expansion.covariates) else 1.0
    for block, scores in unit_scores(panel, units):
        raw = raw + _squares(block, scores)
        if is_corrected:
            corrected = corrected + _squares(block, without_leverage(panel, block, scores, covariance, power))
    return ScoreVariance(*units.add_up([raw, corrected * (1 - 1 / max(units.count, 2)) if is_corrected else raw]))


def subjects_variance(panel: Panel) -> Tensor:
    """Return J as if the subjects were independent, and all weights were frequencies. It estimates the information."""
    units = Units(panel.expansion.rows.replace(groups=None, sampling_weights=None))
    squares = (_squares(block, scores) for block, scores in unit_scores(panel, units))
    return units.add_up([sum(squares, double(0.0))])[0]


def design_effect(between_units: Tensor, between_subjects: Tensor, covariance: Tensor) -> float:
    """Return how many times over the likelihood counts the evidence on a covariate, from its score's two variances.

    That is averaged over the directions that the data determine, as its coefficients' `covariance` shows them.
    """
    seen, expected = (float((variance * covariance).sum()) for variance in (between_units, between_subjects))
    return max(seen / expected, 1.0) if expected > 0 else 1.0


def sandwich_covariance(panel: Panel, bread: Tensor, prior_variance: Tensor, variance: Tensor) -> Tensor:
    """Return H⁻¹ (J + Λ) H⁻¹, from H⁻¹, the diagonal of the trees' part of Λ, and J."""
    meat = variance * student_inflation(panel.expansion.units.count) + panel.fixed + prior_variance.diag()
    return bread @ meat @ bread


def floored(panel: Panel, covariance: Tensor, least: Tensor) -> Tensor:
    """Raise a covariance until no parameter, and no function of one curve, has less variance than under `least`.

    Raising it in every direction would turn a sandwich's noise into intervals that are always too wide.
    """
    covariance = covariance.clone()
    expansion = panel.expansion
    for covariate, own in panel.places.items():
        if covariate.is_random:
            covariance[own, own] = torch.maximum(covariance[own, own], least[own, own])
    for covariate, own in panel.places.items():
        if covariate.name in expansion.designs[covariate.predictor].graded:
            # What is added lies along the model's own regression on these coefficients, so predictions gain little.
            whiten = torch.linalg.solve_triangular(cholesky(least[own][:, own]), least[own], upper=False)
            unit = torch.linalg.inv(whiten[:, own])
            covariance += whiten.T @ positive_part(unit.T @ (least - covariance)[own][:, own] @ unit) @ whiten

    rows = summary_rows(panel)  # they come last, and likewise
    return with_variances(covariance, least, rows, ((rows @ least) * rows).sum(1))


def summary_rows(panel: Panel) -> Tensor:
    """Return the family's locations, and the intercepts and scalars in the user's units that the panel has, (R, K)."""
    expansion = panel.expansion
    positions = panel.positions.numpy()
    rows = [np.eye(panel.expansion.n_family, len(positions))]
    for name, predictor in expansion.predictors.items():
        contrasts = expansion.designs[name].scalar_contrasts()[1]
        for own in predictor.role.coefficients(expansion.positions):
            is_in = np.isin(own, positions)
            whole = contrasts[~contrasts[:, ~is_in].any(axis=1)]
            rows.append(np.zeros((len(whole), len(positions))))
            rows[-1][:, np.searchsorted(positions, own[is_in])] = whole[:, is_in]
    return double(np.vstack(rows))


def with_variances(covariance: Tensor, model: Tensor, rows: Tensor, least: Tensor) -> Tensor:
    """Raise the variances of some contrasts, (R, K), to at least these, along the `model`'s regression on each."""
    covariance = covariance.clone()
    for row, variance in zip(rows, least, strict=True):
        shortfall = variance - row @ covariance @ row
        if shortfall > 0:
            along = model @ row
            covariance.addr_(along, along, alpha=float(shortfall / (row @ along) ** 2))
    return (covariance + covariance.T) / 2


def for_few_groups(panel: Panel, covariance: Tensor, bread: Tensor, variance: ScoreVariance) -> Tensor:
    """Widen the summary's rows that rest on few of the groups, such as a treatment that 2 herds of 24 had.

    Each gets at least CR2's variance under a t whose degrees of freedom are the effective number of groups that
    inform it (Bell and McCaffrey, 2002). CR2 is about the geometric mean of the plain variance and the jackknife's.
    """
    expansion = panel.expansion
    rows = summary_rows(panel)[panel.expansion.n_family :]
    if expansion.rows.groups is None or not len(rows):
        return covariance
    moves = bread @ rows.T
    weights = expansion.rows.frequencies
    sums = double(np.zeros((2, len(rows))))
    for block in expansion.units.blocks(len(bread) + len(rows) * expansion.by_row.scores.shape[1]):
        shares = block.totals(lambda own, _: panel.outputs(own, moves).square().sum(1) * weights[own, None])
        sums += torch.stack([shares.sum(0), shares.square().sum(0)])
    counts = (sums[0] ** 2 / sums[1]).nan_to_num(expansion.units.count).clamp(min=FEWEST_GROUPS)
    raw, corrected = (((own @ moves) * moves).sum(0).clamp(min=0) for own in variance)
    inflation = double([student_inflation(count) if count < FEW_GROUPS else 1.0 for count in counts.tolist()])
    return with_variances(covariance, bread, rows, (raw * corrected).sqrt() * inflation)


def student_inflation(n_units: float) -> float:
    """Return the factor on a variance that makes a normal 95% interval that of a t with `n_units` − 1 degrees."""
    return float(special.stdtrit(max(n_units - 1, 1), 0.975) / special.ndtri(0.975)) ** 2


def unit_scores(panel: Panel, units: Units) -> Iterator[tuple[Block, Tensor]]:
    """Yield each block of units with their scores, (units, K)."""
    by_row = panel.expansion.by_row
    for block in units.blocks(len(panel.data)):
        yield block, block.totals(lambda rows, _: panel.pulled_back(rows, by_row.family[rows], by_row.scores[rows]))


def _squares(block: Block, scores: Tensor) -> Tensor:
    counts = scores.new_ones(len(scores)) if block.counts is None else block.counts
    return weighted_grams(scores, counts[None])[0]


def without_leverage(panel: Panel, block: Block, scores: Tensor, covariance: Tensor, power: float) -> Tensor:
    """Return (1 − I_g H⁻¹)^−power s_g, for each unit's information I_g, without forming it.

    The series is cut after one term, and its tail is taken as geometric. That is exact if I_g has rank one.
    """
    expansion = panel.expansion
    f = panel.expansion.n_family
    moves = scores @ covariance
    shares = block.totals(lambda rows, _: expansion.rows.frequencies[rows, None]) / expansion.n_subjects
    pulls = block.totals(partial(_times_information, panel, torch.nn.functional.pad(moves[:, f:], (f, 0))))
    # Of the information that involves the family's locations, a unit is taken to hold its share.
    pulls[:, :f] = shares * (moves @ panel.data[:, :f])
    pulls[:, f:] += shares * (moves[:, :f] @ panel.data[:f, f:])
    leverage = ((pulls @ covariance) * pulls).sum(1) / (pulls * moves).sum(1)
    leverage = leverage.nan_to_num(0.0).clamp(1e-6, LARGEST_LEVERAGE)[:, None]
    return scores + pulls * ((1 - leverage) ** -power - 1) / leverage


def _times_information(panel: Panel, moves: Tensor, rows: Index, places: Index) -> Tensor:
    pulls = (panel.expansion.by_row.information[rows] * panel.own_outputs(rows, moves[places])[:, None]).sum(2)
    return panel.pulled_back(rows, pulls.new_zeros((len(pulls), panel.expansion.n_family)), pulls)
