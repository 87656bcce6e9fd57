"""The objects of Polars, torch and scikit-fda serve as data."""

import numpy as np
import polars as pl
import pytest
import torch
from helpers import sample

import fmvi
from fmvi.sklearn import MixtureEstimator

DATA = sample(200, t=np.arange(10) / 8)[0]
CURVES = DATA.curves["x"]


def test_polars_frames_and_tensors_are_data():
    frame = pl.DataFrame(
        {"n": [1, None, 3], "size": pl.Series(["small", "big", None], dtype=pl.Enum(["small", "big"]))}
    )
    values = torch.tensor([[1.0, 2], [3, 4], [5, 6]], dtype=torch.bfloat16, requires_grad=True)
    long = pl.DataFrame({"id": ["b", "a", "b"], "t": [1, 0, 0], "value": [7.0, 8, 9]})
    curves = {"tensor": fmvi.Curves(values, torch.arange(2)), "frame": fmvi.Curves(long.select("t", "value"))}
    data = fmvi.Data(
        long["value"], frame.lazy(), curves | {"long": fmvi.Curves.from_long(long, ids=pl.Series([*"abc"]))}
    )
    np.testing.assert_array_equal([data.y, data.scalars["n"]], [[7, 8, 9], [1, np.nan, 3]])
    assert (list(data.scalars["size"].categories), list(data.scalars["size"].codes)) == (["small", "big"], [0, 1, -1])
    np.testing.assert_array_equal(data.curves["tensor"].values, [[1, 2], [3, 4], [5, 6]])
    np.testing.assert_array_equal(data.curves["frame"].values, [[1, 7], [0, 8], [0, 9]])
    np.testing.assert_array_equal(data.curves["long"].values, [[8, np.nan], [9, 7], [np.nan, np.nan]])


class Functional:
    """Has the attributes by which scikit-fda's samples are known."""

    dim_domain = dim_codomain = 1

    def __init__(self, **attributes):
        vars(self).update(attributes)

    def to_grid(self):
        return Functional(data_matrix=CURVES.values[..., None], grid_points=(CURVES.grid,))


def test_scikit_fda_s_samples_are_curves():
    for curves in (fmvi.Curves(Functional().to_grid()), fmvi.Data(curves={"basis": Functional()}).curves["basis"]):
        np.testing.assert_array_equal([curves.grid, *curves.values], [CURVES.grid, *CURVES.values])
    irregular = Functional(
        start_indices=np.array([0, 1]), points=np.array([[2.0], [1], [2]]), values=np.array([[5.0], [6], [7]])
    )
    np.testing.assert_array_equal(fmvi.Data(curves={"x": irregular}).curves["x"].values, [[np.nan, 5], [6, 7]])
    assert MixtureEstimator().fit(Functional(), DATA.y).fit_.curve_names == ["x"]
    with pytest.raises(fmvi.InputError, match="2 values at each point"):
        fmvi.Curves(Functional(dim_codomain=2))
