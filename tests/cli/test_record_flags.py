"""Visits, several outcomes, events and truncation, from files and by the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from people import people
from test_cli import output_of, run

import fmvi

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_real_trial_gives_one_fit_from_its_long_and_its_wide_table():
    run("example depression")
    model = "--regress month --random intercept --scalar treatment --folds 0"
    run(f"fit depression.csv --y bdi --subjects patient {model} --out long")
    run(f"fit depression_wide.csv --id patient --visits 'bdi=bdi_*' --time month {model} --out wide")
    expected = fmvi.Mixture(regress=["month"], random=["intercept"], gate=["treatment"]).fit(
        data := fmvi.examples.depression()
    )
    for name, table in (("long", "depression.csv"), ("wide", "depression_wide.csv")):
        found = output_of(f"predict {name} {table}")
        assert found["patient"].tolist() == data.subject_ids.tolist()
        np.testing.assert_allclose(found[["r_0", "r_1"]], expected.responsibilities(data), atol=0.02)
    assert (
        len(output_of("predict wide depression_wide.csv --response").query("month == 8 and y_lower < y_upper")) == 100
    )
    pd.DataFrame({"patient": ["new"], "treatment": ["TAU"]}).to_csv("new.csv", index=False)
    for name in ("long", "wide"):
        assert [*output_of(f"predict {name} new.csv")] == ["patient", "p_0", "p_1", "class"]
    assert output_of("compare long wide")["difference"].abs().max() < 1
    run("report wide")
    assert "course of bdi along month" in Path("report.html").read_text()


def test_outcomes_events_and_a_curve_in_its_own_file():
    data = people({"time": "cure_weibull", "gait": "categorical", "fever": "normal"}, 80, 2)[0]
    words = np.where(data.censored, "yes", "no")
    pd.DataFrame(data.outcomes | data.scalars | {"id": data.subjects, "well": words}).to_csv("visits.csv", index=False)
    curves = pd.DataFrame(data.curves["x"].values).add_prefix("x_").assign(id=data.subjects)
    curves.drop_duplicates().to_csv("curves.csv", index=False)
    families = (
        "--family time=cure_weibull --family gait=categorical --family fever=normal,regress=week,random=intercept"
    )
    run(
        f"fit visits.csv --subjects id --y time --y gait --y fever --censored well {families} --curve "
        "'x=curves.csv:x_*' --folds 2"
    )
    own = {
        "time": "cure_weibull",
        "gait": "categorical",
        "fever": fmvi.Response(regress=["week"], random=["intercept"]),
    }
    expected = fmvi.Mixture(own, gate=["x"]).fit(data).elbo
    assert fmvi.load("run/fit.fmvi").elbo == pytest.approx(expected, abs=0.01)
    run("fit --config run/settings.toml --folds 0 --out again")
    assert fmvi.load("again/fit.fmvi").elbo == pytest.approx(expected, abs=0.01)
    assert {"time_median", "gait=a", "fever_mean"} <= {*output_of("predict run visits.csv --response")}
    assert output_of("summary run --table importance --part mean:fever")["covariate"].tolist() == ["week"]
    pd.read_csv("visits.csv").drop(columns="well").to_csv("bare.csv", index=False)
    assert "'well'" in run("predict run bare.csv", 2).stderr


def test_python_reads_the_same_layouts():
    pd.DataFrame({"id": ["a", "b"], "age": [3, 4], "s_0": [1, 2], "s_6": [3, None], "k_6": [7, 8]}).assign(
        k_9=9
    ).to_csv("a.csv", index=False)
    data = fmvi.read_data("a.csv", {"score": "s_*", "kilos": "k_*"}, ["age"], id="id", time="month")
    assert (data.subjects.tolist(), data.scalars["month"].tolist()) == ([*"aaabbb"], [0, 6, 9] * 2)
    np.testing.assert_array_equal(
        [*data.outcomes.values()], [[1, 3, np.nan, 2, np.nan, np.nan], [np.nan, 7, 9, np.nan, 8, 9]]
    )
    assert [*fmvi.read_data("a.csv", ["s_6", "id"]).outcomes["id"]] == ["a", "b"]


def test_truncation_is_a_flag():
    y = np.random.default_rng(0).poisson(1.0, 2000)
    pd.DataFrame({"days": y[y > 0]}).to_csv("a.csv", index=False)
    run("fit a.csv --y days --family poisson --classes 1 --truncated 1, --folds 0")
    assert fmvi.load("run/fit.fmvi").summary().at["rate[0]", "mean"] == pytest.approx(1, abs=0.07)
