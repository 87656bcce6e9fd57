"""Bad input raises `InputError`, and names the cause."""

import numpy as np
import pandas as pd
import pytest

import fmvi
from fmvi import Curves, Data, Mixture

Y = [0.0, 1.0, 2.0, 9.0]
WITH_CURVE = Data(Y, curves={"x": Curves(np.eye(4))})
STRICT = Mixture(missing="refuse")
FAULTS = {
    "y has 4 rows, but scalar 'z' has 3": lambda: Data(Y, {"z": [1, 2, 3]}),
    "y has 4 rows, but curve 'x' has 2": lambda: Data(Y, curves={"x": Curves(np.ones((2, 5)))}),
    r"y is missing \(NaN\) at row 1": lambda: Data([0, np.nan]),
    "y is infinite at row 2": lambda: Data([0, 1, -np.inf]),
    "y is too large": lambda: Data([0, 1e200]),
    "y holds 'x' at row 1": lambda: Data([1, "x"]),
    "y must be a list of single values": lambda: Data(np.ones((3, 2))),
    "y must be an array of real numbers": lambda: Data([1j, 2j]),
    "at least one of y": lambda: Data(),
    r"'z' is missing \(NaN\) at row 0 \(and 1 more\)": lambda: STRICT.fit(Data(Y, {"z": [None, np.nan, 1, 2]})),
    r"'g' is missing \(NaN\) at row 1": lambda: STRICT.fit(Data(Y, {"g": ["a", np.nan, "b", "a"]})),
    r"'h' is missing \(NaN\) at row 1": lambda: STRICT.fit(Data(Y, pd.DataFrame({"h": ["a", None, "b", "a"]}))),
    "'z' mixes numbers with text: '3,5' at row 1": lambda: Data(scalars={"z": [1.0, "3,5"]}),
    "'day' must be an array of real numbers": lambda: Data(scalars={"day": pd.date_range("2020", periods=2)}),
    "Two scalars are named 'a'": lambda: Data(scalars=pd.DataFrame([[1, 2]], columns=["a", "a"])),
    "scalars must be a DataFrame or a dict": lambda: Data(scalars=np.ones((2, 2))),
    "'a' names both": lambda: Data(scalars={"a": [1]}, curves={"a": Curves([[1, 2]])}),
    "Curve 'x' is a ndarray": lambda: Data(curves={"x": np.ones((2, 2))}),
    "infinite at row 1, point 0": lambda: Curves([[1, np.nan], [np.inf, 2]]),
    "unequal lengths": lambda: Curves([[1, 2], [1]]),
    "grid has 3 points, but each curve has 2": lambda: Curves([[1, 2]], [1, 2, 3]),
    "repeats the point 1": lambda: Curves([[1, 2, 3]], [1, 2, 1]),
    r"shape \(subjects, points\)": lambda: Curves([1, 2, 3]),
    "no row 4": lambda: Data(Y)[[4]],
    "mask has 2 entries": lambda: Data(Y)[[True, False]],
    r"y is negative \(-1.0\) at row 1": lambda: Mixture("zimp").fit(Data([0, -1, 2])),
    r"y is fractional \(2.5\) at row 2": lambda: Mixture("zimp").fit(Data([0, 1, 2.5])),
    "y is constant: every value is 3": lambda: Mixture().fit(Data([3, 3, 3])),
    "y is constant: every value is 0": lambda: Mixture("zimp").fit(Data([0, 0, 0])),
    "too few to fit 5 classes": lambda: Mixture(n_classes=5).fit(Data(Y)),
    "Fitting needs the response": lambda: Mixture().fit(Data(scalars={"z": Y})),
    "Expected fmvi.Data, not list": lambda: Mixture().fit(Y),
    "'x' has no observed value": lambda: Mixture().fit(Data(Y, curves={"x": Curves(np.full((4, 3), np.nan))})),
    "widest term is 'id'": lambda: Mixture().fit(Data(range(6000), {"id": np.arange(6000).astype(str)})),
    "Unknown curve in terms: 'x'": lambda: Mixture(terms={"x": fmvi.Linear()}).fit(Data(Y)),
    "Unknown family 'gauss'. Choose one of: normal, zimp": lambda: Mixture("gauss"),
    "Unknown prior 'flat'": lambda: Mixture(prior="flat"),
    "Unknown link 'log'": lambda: Mixture(link="log"),
    "Unknown method 'em'": lambda: Mixture().fit(Data(Y), method="em"),
    "zimp family must be a whole number of at least 2": lambda: Mixture("zimp", 1),
    "n_basis must be a whole number of at least 4": lambda: fmvi.Linear(3),
    "scale must be a finite number above zero": lambda: fmvi.NormalPrior(0),
    "batch_size must be": lambda: Mixture().fit(Data(Y), batch_size=0),
    "batch_size is not an option of method='cavi'": lambda: Mixture().fit(Data(Y), "cavi", batch_size=2),
    "chains is not an option of method='svi'": lambda: Mixture().fit(Data(Y), "svi", chains=2),
    "Unknown bound 'tight'": lambda: Mixture().fit(Data(Y), bound="tight"),
    "no factor for the class": lambda: Mixture().fit(Data(Y), bound="paper", guide="joint_gaussian"),
    "is too coarse": lambda: Mixture().fit(Data(Y), precision="16-true"),
    "clipping is not supported": lambda: Mixture().fit(Data(Y), gradient_clip_val=1.0),
    "needs a file": lambda: Mixture().fit(Data(Y), checkpoint_every=1),
    "covariance is too large": lambda: Mixture(n_classes=64).fit(
        Data(range(200), {"id": [*map(str, range(200))]}), "cavi"
    ),
    "seed must be": lambda: Mixture().fit(Data(Y), seed=-1),
    "Unknown option 'draw'.*Did you mean 'draws'": lambda: Mixture().fit(Data(Y), "gibbs", draw=10),
    "Unknown option 'sed'.*Did you mean 'seed'": lambda: Mixture().fit(Data(Y), chains=2, sed=1),
    "Unknown option 'epochs'": lambda: Mixture().fit(Data(Y), epochs=3),
    "Lightning refused": lambda: Mixture().fit(Data(Y), accelerator="abacus"),
    "optimizer must make a torch optimiser": lambda: Mixture().fit(Data(Y), optimizer="adam"),
    r"weights is negative \(-1\) at row 1": lambda: Data(Y, weights=[1, -1, 1, 1]),
    "survey's as sampling_weights": lambda: Mixture().fit(Data(Y, weights=[0.25] * 4)),
    "weights that are whole numbers": lambda: Mixture().fit(Data(Y, weights=[1.5] * 4), "gibbs"),
    "exposure is for counts": lambda: Mixture().fit(Data(Y, exposure=[1] * 4)),
    "labels holds 2 at row 3, but the classes are 0 to 1": lambda: Mixture().fit(Data(Y, labels=[0, 1, None, 2])),
    "Labels are the classes' numbers": lambda: Data(Y, labels=list("abab")),
    "label 0 at row 1 is impossible": lambda: Mixture("zimp").fit(Data(Y, labels=[0, 0, None, None])),
    "variance is its mean": lambda: Mixture("zimp", variance="by_class"),
    "Unknown covariate in regress: 'z'": lambda: Mixture(regress=["z"]).fit(Data(Y)),
    "Unknown covariate in gate: 'z'": lambda: Mixture(gate=["z"]).fit(Data(Y)),
    "Unknown name in parameter_priors: 'mu.2.'": lambda: Mixture(parameter_priors={"mu[2]": (0, 1)}).fit(Data(Y)),
    "prior mean of 'sigma' must be above zero": lambda: Mixture(parameter_priors={"sigma": (0, 1)}).fit(Data(Y)),
    "add up to 1": lambda: fmvi.ProbabilityPrior({}, [0.5, 0.6]),
    "Unknown basis 'cosine'": lambda: fmvi.Linear(basis="cosine"),
    "must be a power of 2": lambda: Mixture(terms={"x": fmvi.Linear(5, basis="haar")}).fit(WITH_CURVE),
    "knot 9 is outside": lambda: Mixture(terms={"x": fmvi.Linear(knots=[1, 9])}).fit(WITH_CURVE),
    "Smooth is for numeric scalars": lambda: Mixture(terms={"x": fmvi.Smooth()}).fit(WITH_CURVE),
    "row 1 has 2 values, but 1 times": lambda: Curves.from_ragged([[1], [1, 2]], [[1], [1]]),
    "no column 'day'": lambda: Curves.from_long({"id": [1], "value": [1]}, t="day"),
    "both are text, or both numbers": lambda: Curves.from_long({"id": [1], "t": [0], "value": [1]}, ids=["1"]),
    "do not compare": lambda: fmvi.compare([Mixture(), Mixture("zimp")], Data(Y)),
    "validation set: The fit needs the scalar 'z'": lambda: Mixture().fit(Data(Y, {"z": Y}), validation=Data(Y)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_fault_is_named(message):
    with pytest.raises(fmvi.InputError, match=message):
        FAULTS[message]()


def test_faults_at_prediction_are_named(data, fit):
    new = data[:2]
    faults = {
        "'site' has the unknown category 'z' at row 1": (new.scalars | {"site": ["a", "z"]}, new.curves),
        "needs the scalar 'age'": ({"site": ["a", "b"]}, new.curves),
        "'age' was numeric in training": (new.scalars | {"age": ["1", "2"]}, new.curves),
        "'age' at row 1 is absurdly far": (new.scalars | {"age": [1, 1e140]}, new.curves),
        r"needs the curve 'x', but the data has only \['X'\]": (new.scalars, {"X": new.curves["x"]}),
        "Most times of curve 'x', which run from 0 to 29": (new.scalars, {"x": Curves(new.curves["x"].values)}),
    }
    for message, (scalars, curves) in faults.items():
        with pytest.raises(fmvi.InputError, match=message):
            fit.predict_proba(Data(None, scalars, curves))


def test_faults_in_questions_to_a_fit_are_named(data, fit):
    faults = {
        "log_likelihood needs the response": lambda: fit.log_likelihood(Data(None, data.scalars, data.curves)),
        "Unknown curve 'y'. Choose one of: x": lambda: fit.weight_function("y"),
        "no weight at t = 2": lambda: fit.weight_function("x", t=[0.5, 2]),
        "See it with fit.weight_function": lambda: fit.surface("x"),
        "reference is 2, but the classes are 0 to 1": lambda: fit.summary(reference=2),
        "For new subjects, use method='test'": lambda: fmvi.compare([fit], data[:50], "loo"),
        "level must lie between 0 and 1": lambda: fit.summary(level=95),
    }
    for message, call in faults.items():
        with pytest.raises(fmvi.InputError, match=message):
            call()


def test_a_fractional_count_is_refused_at_prediction():
    fit = Mixture("zimp", 2).fit(Data([0, 0, 3, 5, 4]))
    with pytest.raises(fmvi.InputError, match="fractional"):
        fit.responsibilities(Data([0.5]))
