"""A scikit-learn estimator. It needs the `sklearn` extra."""

import inspect
import traceback
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.model_selection import cross_val_predict
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted

from fmvi._utils.errors import InputError, look_up
from fmvi.data.arrays import as_array
from fmvi.data.curves import Curves
from fmvi.data.data import Data, relative_weights
from fmvi.data.foreign import as_pandas, is_functional
from fmvi.data.name_times import in_time_order
from fmvi.data.wide import listed, matching_columns
from fmvi.design.linear import Linear
from fmvi.mixture import Mixture

__all__ = ["MixtureEstimator", "cross_val_probabilities"]

OF_TRAINING = ("groups", "sampling_weights")


class MixtureEstimator(BaseEstimator):
    """Learns classes from a response y, and predicts them from X. Its score is the mean log density of y.

    X is a table or an array, whose columns are scalars unless `curves` claims them. A sample of scikit-fda's is the
    one curve "x".

    Args:
        curves: for each curve, a pattern of names such as "milk_*", a list of names or positions, or a slice.
        grids: a curve's points. The default is the numbers in a pattern's names, and otherwise 0, 1, ….
        n_basis: for the curves that `terms` does not name.
        exposure, groups, sampling_weights: the columns of X that hold these parts of `Data`. The last two may be given
            to `fit` instead, and predictions do not need them.
        method, random_state, fit_options: `Mixture.fit`'s method, seed and further options.
        family, n_classes, link, prior, terms, variance, regress, model_options: `Mixture`'s arguments.

    Attributes:
        fit_: the `Fit`, for summaries and plots.

    With groups, also give scikit-learn a splitter that respects them, such as `GroupKFold`.

    >>> from fmvi.sklearn import MixtureEstimator
    >>> from sklearn.model_selection import GridSearchCV
    >>> data = fmvi.examples.geyser()
    >>> search = GridSearchCV(MixtureEstimator(curves={"wait": slice(0, 6)}), {"n_basis": [4, 6]}, cv=2)
    >>> search.fit(data.curves["wait"].values, data.y).best_estimator_.fit_.n_classes
    2
    """

    def __init__(
        self,
        family: str = "normal",
        n_classes: int | None = None,
        *,
        curves: Mapping[str, Any] | None = None,
        grids: Mapping[str, Any] | None = None,
        n_basis: int | None = None,
        exposure: str | int | None = None,
        link: str = "logit",
        prior: Any = "adaptive",
        terms: Mapping[str, Any] | None = None,
        variance: str = "shared",
        regress: Sequence[str] = (),
        method: str = "auto",
        random_state: Any = 0,
        model_options: Mapping[str, Any] | None = None,
        fit_options: Mapping[str, Any] | None = None,
        groups: str | int | None = None,
        sampling_weights: str | int | None = None,
    ) -> None:
        self.family, self.n_classes, self.link, self.prior = family, n_classes, link, prior
        self.curves, self.grids, self.n_basis, self.exposure = curves, grids, n_basis, exposure
        self.terms, self.variance, self.regress, self.model_options = terms, variance, regress, model_options
        self.method, self.random_state, self.fit_options = method, random_state, fit_options
        self.groups, self.sampling_weights = groups, sampling_weights

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, sampling_weights: Any = None) -> Self:
        """Fit the mixture. `sample_weight` counts subjects. `groups` and `sampling_weights` are those of `Data`."""
        if y is None:
            raise InputError("MixtureEstimator requires y to be passed, but the target y is None.")
        _refuse_encoded_y()
        if getattr(getattr(y, "dtype", None), "kind", "") == "c":
            raise InputError("Complex data not supported. Give y as real numbers.")
        self._learn_columns(X)
        data = self._data(X, y, weights=sample_weight, groups=groups, sampling_weights=sampling_weights)
        if len(data) == 1 and sample_weight is None:
            raise InputError("A mixture cannot be fitted to 1 sample. Give it more subjects.")
        if len(data) and not relative_weights(data).any():
            raise InputError("Every weight is zero, so there is no subject to fit.")
        plain = {} if self.n_basis is None else dict.fromkeys(data.curves, Linear(self.n_basis))
        model = Mixture(
            *(self.family, self.n_classes, self.link, self.prior, plain | dict(self.terms or {})),
            variance=self.variance,
            regress=self.regress,
            **self.model_options or {},
        )
        state = self.random_state
        seed = state.randint(1 << 31) if isinstance(state, np.random.RandomState) else state or 0
        self.fit_ = model.fit(data, self.method, seed, **self.fit_options or {})
        self.classes_ = np.arange(self.fit_.n_classes)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return class probabilities from X alone, (n, L)."""
        check_is_fitted(self, "fit_")
        return self.fit_.predict_proba(self._data(X))

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest class, (n,)."""
        return self.predict_proba(X).argmax(axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None, sampling_weights: Any = None) -> float:
        """Return the mean log predictive density of y, in nats."""
        check_is_fitted(self, "fit_")
        data = self._data(X, y, weights=sample_weight, sampling_weights=sampling_weights)
        return float(np.average(self.fit_.log_likelihood(data), weights=relative_weights(data)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.allow_nan = tags.input_tags.categorical = True
        tags.input_tags.sparse = True  # it is made dense
        return tags

    def _learn_columns(self, X: Any) -> None:
        if hasattr(self, "feature_names_in_"):
            delattr(self, "feature_names_in_")
        if is_functional(X):
            return
        table, grids = _table(X), self.grids or {}
        self._names, self.n_features_in_ = list(table.columns), table.shape[1]
        if isinstance(as_pandas(X), pd.DataFrame):
            self.feature_names_in_ = np.array(self._names, dtype=object)
        for name in grids:
            look_up(self.curves or {}, name, "curve in grids:")
        self._curves = {}
        for name, chosen in (self.curves or {}).items():
            columns, grid = self._columns(chosen), grids.get(name)
            is_pattern = isinstance(chosen, str)
            self._curves[name] = in_time_order(columns, chosen.split("*")[0], grid) if is_pattern else (columns, grid)
        parts = {part: getattr(self, part) for part in ("exposure", *OF_TRAINING)}
        self._vectors = {part: self._columns([column])[0] for part, column in parts.items() if column is not None}

    def _columns(self, chosen: Any) -> list[str]:
        if isinstance(chosen, str | slice):
            return matching_columns(chosen, self._names) if isinstance(chosen, str) else self._names[chosen]
        known = dict(enumerate(self._names)) | dict(zip(self._names, self._names, strict=True))
        if absent := [column for column in chosen if column not in known]:
            raise InputError(f"X has no column {absent[0]!r}. Its columns are {listed(self._names)}.")
        return [known[column] for column in chosen]

    def _data(self, X: Any, y: Any = None, **given: Any) -> Data:
        if is_functional(X):
            return Data(y, curves={"x": X}, **given)
        table = _table(X)
        if not (hasattr(self, "feature_names_in_") and isinstance(as_pandas(X), pd.DataFrame)):
            if table.shape[1] != self.n_features_in_:
                raise InputError(
                    f"X has {table.shape[1]} features, but MixtureEstimator is expecting {self.n_features_in_} "
                    "features as input."
                )
            table = table.set_axis(self._names, axis=1)
        columns = {part: name for part, name in self._vectors.items() if part not in OF_TRAINING or y is not None}
        claimed = {*self._vectors.values(), *(column for own, _ in self._curves.values() for column in own)}
        unneeded = {*self._vectors.values()} - {*columns.values()}
        if absent := [name for name in self._names if name not in table and name not in unneeded]:
            raise InputError(f"X has no column {absent[0]!r}, which the fit needs.")
        if twice := [part for part in columns if given.get(part) is not None]:
            raise InputError(f"{twice[0]} is both a column of X and an argument. Give it once.")
        return Data(
            y,
            table[[name for name in self._names if name not in claimed]],
            {name: Curves(table[own], grid) for name, (own, grid) in self._curves.items()},
            **given | {part: table[name] for part, name in columns.items()},
        )


def cross_val_probabilities(estimator: Any, X: Any, y: Any, **options: Any) -> np.ndarray:
    """Return each subject's class probabilities, (n, L), under the fit to the folds that it is not in.

    scikit-learn's `cross_val_predict(method="predict_proba")` cannot do that, since it takes y for labels of classes.

    Args:
        estimator: a `MixtureEstimator`, or a pipeline that ends with one.
        options: for `cross_val_predict`, such as `cv`, `groups`, `params` and `n_jobs`.
    """
    if get_config()["enable_metadata_routing"] and options.get("groups") is not None:  # it takes them in params then
        options["params"] = {"groups": options.pop("groups"), **(options.get("params") or {})}
    return cross_val_predict(_Probabilities(estimator), X, y, **options)


class _Probabilities(BaseEstimator):
    """Gives another estimator's probabilities as its predictions."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any, **parameters: Any) -> Self:
        self.estimator_ = clone(self.estimator).fit(X, y, **parameters)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self.estimator_.predict_proba(X)

    def get_metadata_routing(self) -> MetadataRouter:
        mapping = MethodMapping().add(caller="fit", callee="fit")
        return MetadataRouter(owner=type(self).__name__).add(estimator=self.estimator, method_mapping=mapping)


def _refuse_encoded_y() -> None:
    """Ranks look like counts, so only the caller shows that y was replaced by them."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code.co_name == "_fit_and_predict" and frame.f_locals.get("method", "predict") != "predict":
            raise InputError(
                f"cross_val_predict(method={frame.f_locals['method']!r}) takes y for labels, and replaces it by its "
                "ranks. Use fmvi.sklearn.cross_val_probabilities(estimator, X, y, cv=...) instead."
            )


def _table(X: Any) -> pd.DataFrame:
    if isinstance(X := as_pandas(X), pd.DataFrame):
        return X.rename(columns=str)
    array = as_array(X.toarray() if hasattr(X, "toarray") else X, "X")
    if array.ndim != 2:
        raise InputError(f"X must have a row for each subject, but has shape {array.shape}. Reshape your data.")
    return pd.DataFrame(array, columns=[f"x{position}" for position in range(array.shape[1])])
