"""The estimator, in scikit-learn's own tools."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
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
