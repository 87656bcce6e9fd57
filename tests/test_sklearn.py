"""The estimator, in scikit-learn's own tools."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from helpers import sample
from scipy import sparse
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fmvi
from fmvi.sklearn import MixtureEstimator, cross_val_probabilities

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


def test_cross_val_predict_is_refused_where_it_would_fit_ranks_and_the_other_way_is_right():
    estimator = MixtureEstimator(curves={"x": "x_*"})
    for wrapped in (estimator, make_pipeline(estimator)):
        with pytest.raises(fmvi.InputError, match="ranks.*cross_val_probabilities"):
            cross_val_predict(wrapped, TABLE, DATA.y, cv=2, method="predict_proba")
    folds, expected = KFold(2, shuffle=True, random_state=0), np.empty((len(DATA), 2))
    for train, test in folds.split(TABLE):
        expected[test] = fmvi.Mixture().fit(DATA[train]).predict_proba(DATA[test])
    np.testing.assert_allclose(cross_val_probabilities(estimator, TABLE, DATA.y, cv=folds), expected, atol=1e-9)
    np.testing.assert_array_equal(cross_val_predict(estimator, TABLE, DATA.y, cv=folds), expected.argmax(axis=1))


NO_CLASSIFIER = "The check takes whatever has predict_proba for a classifier of y, and reads tags that only those have."
EXCUSED = {
    "check_estimator_sparse_array": NO_CLASSIFIER,
    "check_estimator_sparse_matrix": NO_CLASSIFIER,
    "check_estimators_empty_data_messages": "X may have no columns: that is a mixture with no covariates.",
    "check_dtype_object": "A cell that is no number raises InputError, which is a ValueError and no TypeError.",
    "check_sample_weight_equivalence_on_dense_data": "The fits agree as closely as each converges, not to 1e-7.",
    "check_sample_weight_equivalence_on_sparse_data": "The same.",
}


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_s_own_checks_pass_or_are_excused():
    results = check_estimator(MixtureEstimator(), expected_failed_checks=EXCUSED, on_fail=None)
    assert not {result["check_name"]: result["exception"] for result in results if result["status"] == "failed"}
    assert sum(result["status"] == "passed" for result in results) >= 35


def test_what_the_excused_checks_are_about_holds():
    x, counts = CURVES.values[:, ::3].clip(min=0), np.arange(len(DATA)) % 3
    expected = MixtureEstimator().fit(x.repeat(counts, axis=0), DATA.y.repeat(counts)).predict_proba(x)
    weighted = MixtureEstimator().fit(sparse.csr_array(x), DATA.y, sample_weight=counts)
    np.testing.assert_allclose(weighted.predict_proba(sparse.csr_matrix(x)), expected, atol=1e-3)


def test_groups_reach_the_fits_under_metadata_routing(monkeypatch):
    rng, seen, fit = np.random.default_rng(0), [], fmvi.Mixture.fit
    monkeypatch.setattr(
        fmvi.Mixture, "fit", lambda self, data, *rest: seen.append(data.groups) or fit(self, data, *rest)
    )
    x, y, groups = rng.normal(size=(200, 1)), rng.normal(np.arange(200) % 2 * 6), np.arange(200) // 4
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = MixtureEstimator().set_fit_request(groups=True)
        for options in ({"groups": groups}, {"params": {"groups": groups}}):
            assert cross_val_probabilities(estimator, x, y, cv=GroupKFold(2), **options).shape == (200, 2)
    assert [len(set(own)) for own in seen] == [25] * 4
