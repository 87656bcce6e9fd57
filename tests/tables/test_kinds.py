"""Typed values, several tables in a file, arrays, and measurements that a column tells apart."""

import shlex
import warnings
from contextlib import nullcontext
from pathlib import Path

import deltalake
import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
import xlwt
from click.testing import CliRunner
from scipy.io import savemat

import fmvi
from fmvi.cli import main
from fmvi.tables.formats import conversion, statistical
from fmvi.tables.formats.variables import by_format


@pytest.fixture(autouse=True)
def _in_a_folder_and_in_this_process(tmp_path, monkeypatch):
    """A process for each file would take most of the time. Other tests cover that."""

    def run(command, input, **options):
        name, *request, _ = statistical.json.loads(command[-1])
        with warnings.catch_warnings(action="ignore"):
            table, sink = conversion.convert(input, name, *request), conversion.pa.BufferOutputStream()
        with conversion.pa.ipc.new_stream(sink, table.schema) as stream:
            stream.write_table(table)
        return statistical.subprocess.CompletedProcess(command, 0, sink.getvalue().to_pybytes())

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(statistical.subprocess, "run", run)


def write(name, *lines):
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")


def command(line):
    result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


PACKAGES = {
    "sav": ("1582-10-14", {"ADATE10": 1, "SDATE10": 1}, {"DATETIME20": 1}, ["TIME8", "DTIME11"]),
    "xport": ("1960-01-01", {"WORDDATE18.": 86400, "YYMMDD10.": 86400}, {"DATETIME20.": 1}, ["TIME8.", "HHMM5."]),
    "dta": ("1960-01-01", {"%tdDD/NN/CCYY": 86400, "%td": 86400}, {"%tcCCYY-NN-DD_HH:MM": 1e-3}, []),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("package", PACKAGES)
def test_dates_stamps_and_lengths_of_time_come_back(package, seed):
    rng, (epoch, dates, stamps, clocks) = np.random.default_rng(seed), PACKAGES[package]
    days = np.datetime64("1950-01-01", "s") + 86400 * rng.integers(0, 30000, 6)
    seconds, columns, expected = rng.integers(0, 400_000, 6), {}, {}
    for forms, values in ((dates, days), (stamps, days + seconds)):
        columns |= {form: (values - np.datetime64(epoch)).astype(float) / unit for form, unit in forms.items()}
        expected |= dict.fromkeys(forms, values)
    columns, expected = columns | dict.fromkeys(clocks, seconds * 1.0), expected | dict.fromkeys(clocks, seconds)
    names = {f"v{k}": form for k, form in enumerate(columns)}
    frame = pd.DataFrame({name: [*columns[form], np.nan] for name, form in names.items()}).assign(y=1.0)
    getattr(pyreadstat, f"write_{package}")(frame, "file", variable_format=names)
    table = fmvi.read_table("file")
    for name, form in names.items():
        read = table[name].dt.total_seconds() if form in clocks else pd.to_datetime(table[name])
        assert pd.isna(read.iloc[-1])
        np.testing.assert_array_equal(read[:-1], expected[form])


def test_stata_s_periods_start_on_their_first_days():
    found = [str(by_format([code], form, "Stata")[0]) for code, form in [(769, "%tm"), (-1, "%tq"), (53, "%tw")]]
    assert found == ["2024-02-01", "1959-10-01", "1961-01-08"]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["parquet", "%z", " %Z", " {zone}", "%z[{zone}]"])
def test_zoned_times_keep_their_clock_unless_a_zone_is_named(form, seed):
    rng, zone = np.random.default_rng(seed), ["America/New_York", "Asia/Kolkata", "Europe/Berlin"][seed]
    hours = np.sort(rng.choice(np.arange(6, 18), 3, replace=False))
    stamps = (pd.Timestamp("2024-01-15") + pd.to_timedelta(hours, "h")).tz_localize(zone)
    frame = pd.DataFrame({"id": "a", "stamp": stamps, "hr": 60})
    if form == "parquet":
        frame.to_parquet("file")
    else:
        frame.assign(stamp=stamps.strftime("%Y-%m-%d %H:%M:%S" + form.format(zone=zone))).to_csv("file", index=False)

    def read(**options):
        curves = {"hr": fmvi.LongCurve("stamp", "hr")}
        return (
            24 * fmvi.read_data("file", curves=curves, id="id", time_origin="2024-01-15", **options).curves["hr"].grid
        )

    np.testing.assert_allclose(read(), hours)
    if form == " %Z":
        with pytest.raises(fmvi.InputError, match="one of several"):
            read(time_zone="UTC")
    else:
        np.testing.assert_allclose(read(time_zone="UTC"), hours - stamps[0].utcoffset().total_seconds() / 3600)


@pytest.mark.parametrize("form", ["parquet", "rds", "sav"])
def test_ordered_levels_keep_their_order(form):
    levels = np.random.default_rng(len(form)).permutation(["low", "medium", "high", "extreme"]).tolist()
    frame = pd.DataFrame({"dose": pd.Categorical.from_codes([2, 0, 3, 1], levels, ordered=True)})
    if form == "sav":
        codes = pd.DataFrame({"dose": frame["dose"].cat.codes})
        pyreadstat.write_sav(codes, "file", variable_value_labels={"dose": dict(enumerate(levels))})
    else:
        frame.to_parquet("file") if form == "parquet" else rdata.write_rds("file", frame)
    read = fmvi.read_table("file")["dose"]
    assert ([*read.cat.categories], [*read]) == (levels, [*frame["dose"]])


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("Yes", "no"), (True, False)])
def test_a_yes_or_a_no_is_a_response(words):
    frame = pd.DataFrame({"ill": [words[0], words[1], None, words[0]], "age": 1})
    frame.to_parquet("file") if words[0] is True else frame.to_csv("file", index=False)
    assert fmvi.read_data("file", "ill", skip_missing_y=True).y.tolist() == [1, 0, 1]


def test_an_error_in_an_old_workbook_is_named():
    sheet = (book := xlwt.Workbook()).add_sheet("a")
    for row, column, value in [(0, 0, "y"), (0, 1, "ratio"), (1, 0, 1), (1, 1, 2), (2, 0, 3)]:
        sheet.write(row, column, value)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    book.save("file")
    with pytest.raises(fmvi.InputError, match="Cell B3 .* '#DIV/0!'"):
        fmvi.read_table("file")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["npz", "mat", "turned", "struct", "rds", "rda"])
def test_arrays_make_a_table(form, seed):
    rng = np.random.default_rng(seed)
    n, points = [(7, 4), (5, 9), (12, 3)][seed]
    arrays = {"y": np.r_[0, 9, rng.random(n - 2)], "x": rng.normal(size=(n, points))}
    arrays["wn"] = 2000 - np.sort(rng.choice(900, points, replace=False)) * 1.0
    with open("file", "wb") as file:
        if form == "npz":
            np.savez_compressed(file, **arrays)
        elif form in ("mat", "turned", "struct"):
            savemat(file, {"turned": arrays | {"x": arrays["x"].T}, "struct": {"s": arrays}}.get(form, arrays))
    if form in ("rds", "rda"):
        getattr(rdata, f"write_{form}")("file", arrays)
    data = fmvi.read_data("file", "y", curves={"x": "x_*"})
    np.testing.assert_array_equal(data.y, arrays["y"])
    np.testing.assert_array_equal(data.curves["x"].grid, arrays["wn"][::-1])
    np.testing.assert_array_equal(data.curves["x"].values, arrays["x"][:, ::-1])


def test_an_array_that_fits_nowhere_is_named_and_objects_are_refused():
    np.savez("a.npz", y=[3, 1, 2], x=np.ones((3, 4)), stray=np.ones((5, 2)))
    with pytest.warns(fmvi.FitWarning, match="'stray' in a.npz was not read"):
        assert [*fmvi.read_table("a.npz")] == ["y", "x_1", "x_2", "x_3", "x_4"]
    np.save("b.npy", np.array([{}, 1]))
    with pytest.raises(fmvi.InputError, match="Python objects"):
        fmvi.read_table("b.npy")


@pytest.mark.parametrize("lake", ["lake", "my lake"])
def test_a_delta_table_is_read_by_its_log(lake):
    for y in ([1.0, 2.0, 3.0], [4.0, 5.0]):
        deltalake.write_deltalake(lake, pd.DataFrame({"y": y, "herd": "a"}), mode="overwrite", partition_by="herd")
    assert [batch.y.tolist() for batch in fmvi.Stream.from_parquet(lake, y="y", scalars=["herd"])] == [[4, 5]]


@pytest.mark.parametrize(
    ("name", "text", "is_iceberg"),
    [
        ("samples.metadata.json", '{"format-version": 2}', False),
        ("v1.metadata.json", '{"site": "north"}', False),
        ("v1.metadata.json", '{"format-version": 2}', True),
        ("00003-6f1c-4a0e.metadata.json", '{"format-version": 1}', True),
        ("v2.gz.metadata.json", "", True),
    ],
)
def test_only_icebergs_own_metadata_gets_a_folder_refused(name, text, is_iceberg):
    for folder in ("study/data", "study/metadata"):
        Path(folder).mkdir(parents=True)
    Path("study/metadata", name).write_text(text)
    pd.DataFrame({"y": [1.0, 2.0]}).to_parquet("study/data/a.parquet")
    for folder in ("study", "study/data"):
        with pytest.raises(fmvi.InputError, match="Iceberg") if is_iceberg else nullcontext():
            assert len(fmvi.Stream.from_parquet(folder, y="y")) == 2


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
@pytest.mark.parametrize("titles", [[["Heat"], ["Light"]], [[], []]])
def test_stacked_tables_are_listed_and_chosen(titles, ending):
    rows = [["Run", 7], []]
    for k, title in enumerate(titles):
        rows += [*[title] * bool(title), ["t", "a", "b"], *([t + k / 10, t + 10 * k, 1] for t in range(3)), []]
    frame, file, sheet = pd.DataFrame(rows), f"plate.{ending}", "Sheet1/" * (ending == "xlsx")
    (frame.to_csv if ending == "csv" else frame.to_excel)(file, header=False, index=False)
    write("wells.csv", "id,y", "a,1", "b,2")

    def read(path, **options):
        return fmvi.read_data("wells.csv", "y", id="id", curves={"x": fmvi.ColumnCurve("t", path)}, **options)

    with pytest.raises(fmvi.InputError, match="holds 2 tables"):
        read(file)
    label = sheet + [*titles[1], "2"][0]
    assert f"#{label} " in command(f"inspect {file}")
    for data in (read(f"{file}#{label}"), read(file, sheet=label)):
        assert data.curves["x"].values[0].tolist() == [10, 11, 12]


def test_the_table_that_has_the_columns_is_found_however_far_down():
    write("a.csv", "Summary", "kind,count", *["rest,4"] * 150, "", "Epochs", "id,y,age", "a,1,5", "b,x,6")
    assert fmvi.read_data("a.csv", scalars=["age"]).scalars["age"].tolist() == [5, 6]
    with pytest.raises(fmvi.InputError, match="Line 157"):
        fmvi.read_data("a.csv", "y")


def test_padded_titles_and_further_rows_of_names_are_passed_over():
    write("a.csv", "Made,2024-01-01,by us,", "id,y,age,note", "a,1,5,", "b,2,6,")
    assert fmvi.read_table("a.csv")["age"].tolist() == [5, 6]
    write("b.csv", "id,Q1,Q2", "Id,How old?,How tall?", "{key},{q one},{q two}", "a,1,5", "b,2,6")
    with pytest.warns(fmvi.FitWarning, match="further rows of names"):
        assert fmvi.read_table("b.csv")["Q2"].tolist() == [5, 6]


@pytest.mark.parametrize("layout", ["long", "wide", "columns", "files"])
def test_what_tells_curves_apart_is_named_and_splits_them(layout):
    write("people.csv", "id,y", "a,1", "b,2")
    wide = pd.DataFrame({"id": [*"aabb"], "side": ["left", "right"] * 2, "0": [1, 3, 5, 7], "5": [2, 4, 6, 8]})
    long = wide.melt(["id", "side"], var_name="t")
    Path("folder").mkdir()
    for name, own in long.groupby("id"):
        own.drop(columns="id").to_csv(f"folder/{name}.csv", index=False)
    table = {"long": long, "wide": wide, "columns": wide.T.reset_index()}.get(layout, long)
    table.to_csv("x.csv", index=False, header=layout != "columns")
    curve = {"wide": fmvi.WideCurve("0..5", "x.csv"), "columns": fmvi.ColumnCurve("id", "x.csv")}
    curves = {"x": curve.get(layout, fmvi.LongCurve("t", "value", "folder" if layout == "files" else "x.csv"))}

    def read(**options):
        with warnings.catch_warnings(action="ignore"):
            found = fmvi.read_data("people.csv", "y", id="id", curves=curves, **options).curves
        return {name: own.values.tolist() for name, own in found.items()}

    with pytest.raises(fmvi.InputError, match="differ in 'side'.*split='side'"):
        read()
    assert read(split="side") == {"x_left": [[1, 2], [5, 6]], "x_right": [[3, 4], [7, 8]]}
    assert read(average="side") == {"x": [[2, 3], [6, 7]]}


def test_what_inspect_suggests_runs_and_its_fit_reads_new_subjects():
    rng, events = np.random.default_rng(0), ["baseline_arm_1", "week_4_arm_1", "week_12_arm_1"]
    rows = [(k, event, side) for k in range(40) for event in events for side in ("left", "right")]
    table = pd.DataFrame(rows, columns=["record_id", "event", "side"]).assign(**{"grip (a:b)": rng.normal(size=240)})
    table.assign(lipid=rng.random(40).repeat(6), outcome=rng.normal(np.arange(40) % 2 * 6).repeat(6)).to_csv(
        "my study.csv", index=False
    )
    line = command('inspect "my study.csv"').splitlines()[-1].strip().removeprefix("fmvi ")
    assert "'" not in line
    assert "--y outcome --scalar lipid" in line
    assert "t from 0 to 12" in command(f"{line} --folds 0 --term *=linear,preprocess=snv")
    assert fmvi.load("run/fit.fmvi").curve_names == ["grip (a:b)_left", "grip (a:b)_right"]
    command('predict run "my study.csv" --out same.csv')
    command('predict run "my study.csv" --long-curve "grip (a:b)=event:grip (a:b)" --out again.csv')
    assert Path("same.csv").read_bytes() == Path("again.csv").read_bytes()
    command('predict run "my study.csv" --distances --out far.csv')
    assert pd.read_csv("far.csv").shape == (80, 5)


def test_a_misspelt_channel_is_pointed_out():
    write("a.csv", "id,t,side,x", *(f"a,{t},left,1" for t in range(6)), "a,7,left.,1")
    with pytest.warns(fmvi.FitWarning, match="'left.' is rare in 'side'"):
        fmvi.read_data("a.csv", curves={"x": fmvi.LongCurve("t", "x")}, id="id", split="side")
