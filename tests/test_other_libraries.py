"""scikit-learn's tools, and the objects of Polars, torch and scikit-fda."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from helpers import sample
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import fmvi
from fmvi.sklearn import MixtureEstimator

DATA = sample(200, t=np.arange(10) / 8)[0]
CURVES = DATA.curves["x"]
TABLE = pd.DataFrame(DATA.scalars).join(pd.DataFrame(CURVES.values, columns=[f"x_{t}" for t in CURVES.grid]))


def test_cross_val_score_is_the_held_out_log_density():
    scores = cross_val_score(MixtureEstimator(curves={"x": "x_*"}), TABLE, DATA.y, cv=2)
    expected = [
        fmvi.Mixture().fit(DATA[train]).log_likelihood(DATA[test]).mean() for train, test in KFold(2).split(TABLE)
    ]
    np.testing.assert_allclose(scores, expected)


def test_a_grid_search_over_a_pipeline_finds_two_classes():
    columns = ColumnTransformer(
        [("age", StandardScaler(), ["age"]), ("site", "drop", ["site"])], remainder="passthrough"
    )
    pipeline = make_pipeline(columns, MixtureEstimator(curves={"x": slice(1, None)}, n_basis=6))
    search = GridSearchCV(pipeline, {"mixtureestimator__n_classes": [1, 2]}, cv=2).fit(TABLE, DATA.y)
    assert search.best_estimator_[-1].fit_.n_classes == 2
    direct = fmvi.Mixture(terms={"x": fmvi.Linear(6)}, gate=["age", "x"]).fit(DATA)
    np.testing.assert_array_equal(search.predict(TABLE), direct.predict_proba(DATA).argmax(axis=1))


def test_the_estimator_matches_columns_by_name_and_names_faults():
    estimator = MixtureEstimator(curves={"x": "x_*"})
    with pytest.raises(NotFittedError):
        estimator.predict(TABLE)
    expected = estimator.fit(TABLE, DATA.y).predict_proba(TABLE)
    np.testing.assert_allclose(estimator.predict_proba(pl.from_pandas(TABLE.iloc[:, ::-1])), expected)
    with pytest.raises(fmvi.InputError, match="no column 'age'"):
        estimator.predict(TABLE.iloc[:, 1:])
    with pytest.raises(fmvi.InputError, match="X has 3 features"):
        estimator.predict(np.ones((2, 3)))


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
