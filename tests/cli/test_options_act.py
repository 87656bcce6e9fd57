"""Each option does what it says, or is refused."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import FIXTURES, without_rendering
from test_cli import output_of, run

import fmvi

pytestmark = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")

N = 120
RNG = np.random.default_rng(0)
AGE = RNG.normal(size=N)
DIED = RNG.random(N) < 0.7
SCALE = np.array(["None", "Mild", "Bad"])
PAIN = np.digitize(RNG.logistic(3 * (AGE > 0)[:, None], size=(N, 3)), [0.5, 2.5])
TABLE = pd.DataFrame(
    {
        "id": np.arange(N) + 1,
        "days": 100 * RNG.weibull(2, N),
        "age": AGE,
        "status": DIED * 1,
        "status12": DIED + 1,
        "vital": np.where(DIED, "Dead", "Alive"),
        **{f"pain_{item + 1}": SCALE[PAIN[:, item]] for item in range(3)},
    }
)
NUMBERED = "--recode None=0 --recode Mild=1 --recode Bad=2"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    without_rendering(monkeypatch)
    TABLE.to_csv("a.csv", index=False)


@pytest.mark.parametrize(
    "flags",
    [
        "--event status",
        "--event vital=dead",
        "--event status12=2",
        "--event vital --recode Dead=1 --recode Alive=0",
        "--censored vital --recode Dead=0 --recode Alive=1",
    ],
)
def test_the_account_counts_the_events_however_they_are_named(flags):
    assert f"{DIED.sum()} events, {N - DIED.sum()} censored" in run(f"inspect a.csv --y days {flags}").stdout


def test_a_run_keeps_what_marks_an_event():
    said = run("fit a.csv --y days --event vital=Dead --family weibull --classes 1 --folds 0").stdout
    assert f"days has {DIED.sum()} events and {N - DIED.sum()} censored times" in said
    expected = fmvi.Mixture("weibull", 1).fit(fmvi.Data(TABLE["days"], censored=~DIED)).elbo
    assert fmvi.load("run/fit.fmvi").elbo == pytest.approx(expected)
    TABLE[~DIED].to_csv("living.csv", index=False)
    assert "0 events" in run("predict run living.csv").stderr
    assert "0 events" in run("predict run living.csv --event status").stderr
    assert len(output_of("predict run living.csv")) == N - DIED.sum()
    assert f"{DIED.sum()} events" in run("report run").stderr
    assert f"{N - DIED.sum()} events" in run("inspect --config run/settings.toml --censored status").stdout


def test_a_run_allows_for_late_entry_and_new_subjects_need_none():
    TABLE.assign(joined=TABLE["days"] / 2).to_csv("late.csv", index=False)
    run("fit late.csv --y days --event status --entry joined --family weibull --classes 1 --folds 0")
    expected = fmvi.Mixture("weibull", 1).fit(fmvi.Data(TABLE["days"], event=DIED, entry=TABLE["days"] / 2))
    assert fmvi.load("run/fit.fmvi").elbo == pytest.approx(expected.elbo)
    assert len(run("predict run a.csv").stdout.splitlines()) == N + 1


def test_an_event_is_read_by_its_number_or_its_label():
    labels = {"status12": {1: "Alive", 2: "Dead"}}
    pyreadstat.write_sav(TABLE[["days", "status12"]], "a.sav", variable_value_labels=labels)
    for event in ("status12=2", "status12=Dead"):
        np.testing.assert_array_equal(fmvi.read_data("a.sav", "days", event=event).censored, ~DIED)


def test_a_subject_with_no_time_needs_no_status_and_a_third_value_is_pointed_out():
    Path("a.csv").write_text("days,vital\n3,Dead\n,\n4,Alive\n5,Moved\n")
    with pytest.warns(fmvi.FitWarning, match="'Alive', 'Moved' all count as censored"):
        data = fmvi.read_data("a.csv", "days", event="vital=Dead", skip_missing_y=True)
    assert data.censored.tolist() == [False, True, True]


def test_rules_reach_the_status_and_those_of_other_columns_leave_it_whole():
    Path("a.csv").write_text("days,died,vital,pain\n3,Yes,Dead,No\n4,No,Alive,Often\n,,Unknown,No\n")
    rules = {"No": 0, "Often": 2, "Unknown": None}
    for event in ("died", "vital=Dead"):
        with warnings.catch_warnings(action="error", category=fmvi.FitWarning):
            data = fmvi.read_data("a.csv", "days", ["pain"], event=event, recode=rules, skip_missing_y=True)
        assert data.censored.tolist() == [False, True]
    with pytest.warns(fmvi.FitWarning, match="'No' in column 'died' was recoded to 1"):
        fmvi.read_data("a.csv", "days", event="died", recode={"No": 1}, skip_missing_y=True)


def test_an_earlier_fit_at_a_poor_optimum_is_rescued_with_restarts_or_without():
    rng, model = np.random.default_rng(0), fmvi.Mixture(variance="by_class")
    data = fmvi.Data(rng.normal(np.repeat([0, 10, 30], 60)))
    poor = model.fit(fmvi.Data(rng.normal(np.repeat([0, 20], 90), np.repeat([1, 10], 90))))
    best = model.fit(data).elbo
    assert model.fit(data, init=poor).elbo == pytest.approx(best, abs=0.01)
    assert model.fit(data, init=poor, restarts=4).elbo == pytest.approx(best, abs=0.01)


def test_recode_orders_the_levels_of_outcomes_that_a_pattern_names():
    assert "--recode LEVEL=NUMBER" in run("fit a.csv --y 'pain_*' --family ordinal", 2).stderr
    run(f"fit a.csv --y 'pain_*' --family 'pain_*=ordinal' {NUMBERED} --folds 0")
    data = fmvi.Data({f"pain_{item + 1}": PAIN[:, item] for item in range(3)})
    expected = fmvi.Mixture("ordinal").fit(data).responsibilities(data)
    np.testing.assert_allclose(output_of("predict run a.csv")[["r_0", "r_1"]], expected, atol=1e-5)


def test_recode_numbers_whole_columns_and_makes_gaps_in_any():
    rules = {"None": 0, "Mild": 1, "Bad": 2, "Dead": None}
    data = fmvi.read_data("a.csv", "pain_1", ["pain_2", "vital"], categorical=["pain_3"], recode=rules)
    np.testing.assert_array_equal([data.y, data.scalars["pain_2"]], PAIN.T[:2])
    np.testing.assert_array_equal(data.scalars["vital"].isna(), DIED)
    assert [*data.scalars["pain_3"]] == [*TABLE["pain_3"]]
    np.testing.assert_array_equal(fmvi.read_table("a.csv", recode=rules)["pain_3"], PAIN[:, 2])


def test_a_rule_for_readings_leaves_a_category_that_shares_its_word():
    Path("a.csv").write_text("y,risk,x_1,x_2\n1,Low,Low,5\n2,Medium,6,7\n")
    with pytest.warns(fmvi.FitWarning, match="'Medium', which has no rule"):
        data = fmvi.read_data("a.csv", "y", ["risk"], {"x": "x_*"}, recode={"Low": 2})
    assert ([*data.scalars["risk"]], data.curves["x"].values[0, 0]) == (["Low", "Medium"], 2)
    with pytest.warns(fmvi.FitWarning, match="No reading is 'High'"):
        fmvi.read_data("a.csv", "y", curves={"x": "x_*"}, recode={"High": 9}, na="Low")


@pytest.mark.parametrize(
    ("y", "scalars", "outcomes"),
    [
        ("pain_*", [], ["pain_1", "pain_2", "pain_3"]),
        ("pain_2..pain_3", [], ["pain_2", "pain_3"]),
        (["days", "pain_*"], ["pain_2"], ["days", "pain_1", "pain_3"]),
        ("pain_*", ["*"], ["pain_1", "pain_2", "pain_3"]),
        ("da*", [], ["y"]),
    ],
)
def test_y_takes_patterns_and_ranges(y, scalars, outcomes):
    data = fmvi.read_data("a.csv", y, scalars)
    assert [*data.outcomes] == outcomes
    assert not data.scalars.keys() & outcomes


@pytest.mark.parametrize("ids", [[9001 + row for row in range(N)], [f"R_{row}" for row in range(N)]])
@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_surveys_second_row_of_names_is_no_subject(ids, ending):
    def read(first):
        answers = TABLE.filter(like="pain").assign(id=ids)
        table = pd.concat([pd.DataFrame([first], columns=answers.columns), answers])
        getattr(table, "to_csv" if ending == "csv" else "to_excel")(f"b.{ending}", index=False)
        return fmvi.read_data(f"b.{ending}", "pain_*")

    with pytest.warns(fmvi.FitWarning, match="a second row of names"):
        assert len(read(["Response", "Response", "Open-Ended Response", None])) == N
    assert len(read(["Mild", "Bad", "Refused", None])) == N + 1
    assert len(read(["Refused", "Refused", "Refused", ids[0] * 2])) == N + 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--y days --recode Low=40", "--recode has no effect"),
        (f"--y pain_1 {NUMBERED} --recode 9=NA", "'9=NA' names a number"),
        ("--y 'pain_*' --family ordinal --recode Mild=1 --recode Bad=2", "holds 'None', which has no number"),
        ("--y days --event vital=Died", "holds 'Died'. It has"),
        ("--y days --event status12", "as in --event 'status12=VALUE'"),
        ("--y days --event status --censored status", "Pass only one"),
        ("--y status12 --family poisson --event status", "'weibull'"),
        ("--y days --y age --event status", "Any of 'days', 'age' could be the time"),
        ("--y days --subjects status --subjects id", "--subjects is given 2 times"),
        ("--y days --subjects id --time age", "--time has no effect"),
        ("--y days --time-origin first", "--time-origin has no effect"),
        ("--y days --date-order dmy", "--date-order has no effect"),
        ("--y days --time-zone UTC", "--time-zone has no effect"),
        ("--y days --id id --curve-id cow", "--curve-id has no effect"),
        ("--y days --average status", "--average has no effect"),
        ("--y days --sheet first", "--sheet has no effect"),
        ("--y days --subjects id --skip-missing-y", "--skip-missing-y has no effect"),
        ("--y days --family gamma --family lognormal", "--family has no effect"),
        ("--y days --family gamma --family days=lognormal", "--family has no effect"),
        ("--y days --random-covariance by_class", "--random-covariance has no effect"),
        ("--y status --y status12 --family status=poisson --family poisson --variance by_class", "--variance has no"),
        ("--y days --family days=normal,regress=age --regress status", "--regress has no effect"),
        ("--y days --family weibull --threshold 50", "--threshold has no effect"),
    ],
)
def test_fit_refuses_an_option_that_it_would_ignore(flags, cause):
    assert cause in run(f"fit a.csv {flags}", 2).stderr
    assert not Path("run").exists()


@pytest.mark.parametrize(
    "flag", ["--separator ,", "--encoding cp1250", "--header-row 2", "--row-names", "--short-rows"]
)
def test_a_flag_for_text_is_refused_for_parquet(flag):
    TABLE.to_parquet("a.parquet")
    for columns in ("", "--y days"):
        assert f"{flag.split()[0]} has no effect" in run(f"inspect a.parquet {columns} {flag}", 2).stderr


@pytest.mark.parametrize(
    "line",
    [
        "predict run a.csv --groups id",
        "predict run a.csv --distances --intervals",
        "summary run --table importance --hpd",
        "summary run --table odds-ratios --reference 1",
        "summary run --table tests --level 0.9",
        "summary run --part mean",
        "compare run run --test a.csv --folds 3",
        "compare run run --method loo --folds 3",
    ],
)
def test_the_other_commands_refuse_one_too(line):
    Path("run").mkdir()
    shutil.copy(FIXTURES / "version_5.fmvi", "run/fit.fmvi")
    assert "has no effect" in run(line, 2).stderr


def test_python_refuses_one_too_but_new_subjects_need_not_use_a_rule(data):
    for call in (
        lambda: fmvi.Mixture(random_covariance="by_class").prepare(data),
        lambda: fmvi.read_data("a.csv", "days", recode={"Low": 40}),
        lambda: fmvi.read_table("a.csv", sheet="first"),
    ):
        with pytest.raises(fmvi.InputError, match="has no effect"):
            call()
    assert len(fmvi.read_data("a.csv", scalars=["age"], recode={"Low": 40})) == N


def test_a_run_of_format_5_whose_options_were_ignored_still_predicts_reports_and_repeats():
    """Its outcomes are words, though it was given rules for them."""
    shutil.copytree(FIXTURES / "version_5_run", "old")
    then = pd.read_csv("old/classes.csv", dtype={"id": str})
    pd.testing.assert_frame_equal(output_of("predict old old/answers.csv"), then, atol=1e-4)
    run("report old --folds 0")
    said = run("fit --config old/settings.toml").stderr
    assert "Note: --random-covariance has no effect" in said
    assert "Note: --time-origin has no effect" in said
    Path("own.toml").write_text("data = 'a.csv'\ny = 'days'\ntime-origin = 'first'")
    assert "--time-origin has no effect" in run("fit --config own.toml --out other", 2).stderr
