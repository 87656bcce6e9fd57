"""The short cuts that a null fit takes change nothing."""

import numpy as np
import pytest
import torch
from helpers import sample

import fmvi
from fmvi.inference.covariance.expansion import Expansion
from fmvi.inference.evidence.null_fits import NullFits


def expansion_of(n):
    data, _ = sample(n, n_classes=3)
    data = fmvi.Data(data.y, data.scalars, data.curves, weights=np.random.default_rng(0).integers(1, 3, n))
    training = fmvi.Mixture(n_classes=3, regress=["age", "x"], terms={"x": fmvi.Linear(6)}).fit(data).estimate.training
    _, encoder, specification, rows = training.problem
    return Expansion(encoder.designs, specification, training.q, rows)


@pytest.mark.parametrize("n", [300, 3000])  # the larger takes the gate at its mean
def test_a_fit_on_the_kept_columns_is_the_fit_with_the_others_held_at_zero(n, monkeypatch):
    monkeypatch.setattr("fmvi.inference.evidence.null_fits.TOLERANCE", 1e-8)
    whole = expansion_of(n)
    for name in whole.predictors:
        nulls = NullFits(whole, name)
        kept = [each for each in nulls.covariates if each.name == "age"]
        assert nulls._columns_to_fit(nulls.precision(kept)) is not None
        narrow = nulls.with_only(kept).expansion.q
        with monkeypatch.context() as patch:
            patch.setattr(NullFits, "_columns_to_fit", lambda *_: None)
            wide = NullFits(whole, name).with_only(kept).expansion.q
        assert sum(float(factor.kl(wide[site]).sum()) for site, factor in narrow.items()) < 0.01


def test_the_averaged_information_is_a_sum_over_the_rows():
    averaged = expansion_of(300).averaged()
    xs = [own.role.columns(averaged.rows) for own in averaged.predictors.values() for _ in range(own.count)]
    jacobians = torch.stack([torch.block_diag(*row) for row in zip(*xs, strict=True)])
    expected = (jacobians.mT @ averaged.by_row.information @ jacobians).sum(0)
    torch.testing.assert_close(
        next(averaged.panels(averaged.precision, {})).data[-len(expected) :, -len(expected) :], expected
    )
