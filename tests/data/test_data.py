"""What `Data` and `Curves` accept."""

import numpy as np
import pandas as pd
import pytest
import torch

import fmvi


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (2, [2]),
        (-1, [3]),
        ([3, 0], [3, 0]),
        (slice(1, 3), [1, 2]),
        (np.array([True, False, False, True]), [0, 3]),
        (pd.Series([False, True, True, False], index=[9, 8, 7, 6]), [1, 2]),
        ([], []),
    ],
)
def test_a_subset_keeps_its_rows_together(rows, expected):
    ids = np.arange(4.0)
    table = pd.DataFrame({"z": ids, "g": list("abcd")}, index=[30, 10, 20, 0])
    subset = fmvi.Data(ids, table, {"x": fmvi.Curves(np.c_[ids, ids])})[rows]
    assert len(subset) == len(expected)
    assert list(subset.y) == list(subset.scalars["z"]) == list(subset.curves["x"].values[:, 0]) == expected
    assert list(subset.scalars["g"]) == ["abcd"[row] for row in expected]


@pytest.mark.parametrize(
    "y", [[1, 0], (True, False), pd.Series([1, 0], dtype="Int64"), pd.DataFrame({"y": [1, 0]}), torch.tensor([1, 0])]
)
def test_y_may_come_in_any_container(y):
    np.testing.assert_array_equal(fmvi.Data(y).y, [1.0, 0.0])


def test_columns_follow_an_unsorted_grid():
    curves = fmvi.Curves([[30, 10, 20]], grid=[3, 1, 2])
    assert curves.grid.tolist() == [1, 2, 3]
    assert curves.values.tolist() == [[10, 20, 30]]


@pytest.mark.parametrize(
    "values",
    [[[1, None]], np.ma.array([[1, 99]], mask=[[0, 1]]), pd.DataFrame({"a": [1], "b": [pd.NA]}, dtype="Float64")],
)
def test_every_kind_of_missing_point_is_a_gap(values):
    np.testing.assert_array_equal(fmvi.Curves(values).values, [[1, np.nan]])


def test_a_table_with_no_columns_still_counts_its_subjects():
    assert len(fmvi.Data(scalars=pd.DataFrame(index=range(3)))[1:]) == 2
