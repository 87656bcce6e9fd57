"""One study gives the same subjects in every layout and format, and what had to be assumed is said."""

import contextlib
import gzip
import shutil

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from saving import FILE_FORMATS, FORMATS, LAYOUTS, SCALARS, STUDY, Text, excel, ods, parts

import fmvi
from fmvi import ColumnCurve, FitWarning, InputError, LongCurve, WideCurve
from fmvi.tables.formats import files

quietly = pytest.mark.filterwarnings("ignore::fmvi.FitWarning")


def read(**arguments):
    return fmvi.read_data(**{"y": "y", "scalars": ["age", "farm"], "id": "id", "curves": {"x": "x_*"}} | arguments)


def assert_study(data, study=STUDY):
    wide = parts(study)[0]
    np.testing.assert_allclose(data.y, study["y"])
    np.testing.assert_allclose(data.scalars["age"], study["age"])
    assert list(data.scalars["farm"]) == list(study["farm"])
    np.testing.assert_allclose(data.curves["x"].grid, wide.columns)
    np.testing.assert_allclose(data.curves["x"].values, wide, atol=1e-9)


@pytest.fixture(scope="module")
def probabilities():
    data = fmvi.Data(STUDY["y"], STUDY[["age", "farm"]], {"x": fmvi.Curves(parts(STUDY)[0], [10, 20, 30, 50])})
    return fmvi.Mixture().fit(data).predict_proba(data)


@quietly
@pytest.mark.parametrize(
    ("layout", "write"),
    [*((name, "text") for name in LAYOUTS), *(("wide", name) for name in FILE_FORMATS), ("columns", "open document")],
)
def test_one_study_gives_the_same_probabilities_however_it_is_saved(layout, write, probabilities, tmp_path):
    data = read(**LAYOUTS[layout](STUDY, tmp_path, FILE_FORMATS.get(write, Text())))
    assert_study(data)
    np.testing.assert_allclose(fmvi.Mixture().fit(data).predict_proba(data), probabilities, atol=1e-6)


writers = st.sampled_from([excel, ods]) | st.builds(
    Text,
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "Trial 7\n\n", "# made on Monday\n# by y, age\n", "Instrument: A, B; C\nMode: 3\n"]),
)


@quietly
@settings(derandomize=True, max_examples=200, deadline=None)
@given(layout=st.sampled_from(sorted(LAYOUTS)), write=writers, seed=st.integers(0, 1000))
def test_a_random_study_in_any_layout_is_read_back(layout, write, seed, tmp_path_factory):
    rng = np.random.default_rng(seed)
    n, grid = rng.integers(3, 7), np.sort(rng.choice(90, rng.integers(3, 7), replace=False))
    values = np.where(rng.random((n, len(grid))) < 0.1, np.nan, rng.normal(0, 30, (n, len(grid))).round(2))
    values[0] = rng.normal(size=len(grid)).round(2)
    study = STUDY[SCALARS][:n].assign(y=rng.normal(size=n).round(2))
    study = study.join(pd.DataFrame(values, columns=[f"x_{t}" for t in grid]))
    assert_study(read(**LAYOUTS[layout](study, tmp_path_factory.mktemp("study"), write)), study)


@quietly
@settings(derandomize=True, max_examples=300, deadline=None)
@given(
    layout=st.sampled_from(sorted(LAYOUTS)),
    write=writers,
    changes=st.lists(
        st.tuples(
            st.floats(0, 1),
            st.integers(0, 12),
            st.binary(max_size=2)
            | st.sampled_from([b"#", b"\n", b'"', b",", b";", b"-", b"1e999", b"\n\n#", b":30", b"<"]),
        ),
        min_size=1,
        max_size=3,
    ),
    which=st.integers(0, 9),
)
def test_damage_to_any_layout_gives_only_input_errors(layout, write, changes, which, tmp_path_factory):
    folder = tmp_path_factory.mktemp("damaged")
    arguments = LAYOUTS[layout](STUDY[:4], folder, write)
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    raw = (path := paths[which % len(paths)]).read_bytes()
    for place, lost, junk in changes:
        raw = raw[: int(place * len(raw))] + junk + raw[int(place * len(raw)) + lost :]
    path.write_bytes(raw)
    with contextlib.suppress(InputError):
        assert np.isfinite(read(**arguments).y).all()


@pytest.mark.parametrize("way", ["spss", "stata", "sas", "sas transport", "rds"])
def test_a_damaged_statistical_file_is_refused(way, tmp_path):
    FILE_FORMATS[way](STUDY, path := tmp_path / "a")
    raw = gzip.decompress(path.read_bytes()) if way == "rds" else path.read_bytes()
    path.write_bytes(raw[:60] + b"\xff" * 600 + raw[660 : len(raw) // 2])
    with pytest.raises(InputError, match="damaged"):
        read(path=path)


@pytest.mark.parametrize(
    ("layout", "note"),
    [
        ("replicates", "40 rows of curves repeat an id, so they were averaged"),
        ("long with one id", "written once, so it was given to the empty cells"),
        ("a file each", "Line 2 of export_s00.csv and 39 more were passed over for having no time"),
        ("other rows", "Line 2 of all was passed over as a row of units"),
        ("other rows", "Line 5 of all was passed over as a comment"),
        ("other rows", "Line 6 of all was passed over for repeating"),
    ],
)
def test_what_a_layout_makes_it_assume_is_said(layout, note, tmp_path):
    with pytest.warns(FitWarning) as caught:
        read(**LAYOUTS[layout](STUDY, tmp_path, Text()))
    assert any(note in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "layout",
    [
        "wide",
        "template",
        "patterns",
        "index",
        "joined",
        "columns",
        "long",
        "date and time",
        "stated grid",
        "row of times",
    ],
)
def test_a_clean_layout_needs_no_note(layout, tmp_path):
    assert_study(read(**LAYOUTS[layout](STUDY, tmp_path, Text())))


@pytest.mark.parametrize("layout", ["joined", "columns", "long", "a file each"])
def test_an_id_with_no_partner_is_named_on_either_side(layout, tmp_path):
    arguments = LAYOUTS[layout](STUDY[1:], tmp_path, Text())
    Text()(STUDY[SCALARS][:-1], tmp_path / "lab")
    with pytest.warns(FitWarning) as caught:
        data = read(**arguments)
    notes = " ".join(str(warning.message) for warning in caught)
    assert "lacks the ids 's00' of lab" in notes
    assert "lab lacks the ids 's39'" in notes
    assert list(data.curves["x"].is_observed()[:2]) == [False, True]
    Text()(STUDY[SCALARS].assign(id=range(40)), tmp_path / "lab")
    with pytest.raises(InputError, match="No id in"):
        read(**arguments)


def test_another_name_for_the_id_and_a_row_of_times_are_pointed_out(tmp_path):
    with pytest.raises(InputError, match="pass curve_id='Sample Name'"):
        read(**LAYOUTS["joined"](STUDY, tmp_path, Text()) | {"curve_id": None})
    with pytest.warns(FitWarning, match="grid='row 2'"), pytest.raises(InputError, match="grid='row 2'"):
        read(**LAYOUTS["row of times"](STUDY, tmp_path, Text()) | {"grid": None})


@pytest.fixture
def save(tmp_path):
    def save(text, name="a.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def test_all_of_a_subject_s_curves_share_one_origin(save):
    cows = save("cow,calved,w_2024-03-02,w_2024-05-12\na,2024-03-01,1,\nb,2024-05-09,,2\n")
    milk = LongCurve("date", "kg", save("cow,date,kg\na,2024-03-01,21\nb,2024-05-10,18\nb,2024-05-11,9\n", "m"))
    heat = LongCurve("date", "c", save("cow,date,c\na,2024-03-03,38\nb,2024-05-13,39\n", "h"))
    light = LongCurve("nm", "c", save("cow,nm,c\na,850,1\nb,900,1\nb,910,1\n", "l"))
    curves = {"milk": milk, "heat": heat, "weight": "w_*"}

    def times(origin, **more):
        data = fmvi.read_data(cows, curves=curves | more, id="cow", time_origin=origin)
        return [list(own.points().times) for own in data.curves.values()]

    assert times("first", light=light) == [[0, 0, 1], [2, 3], [1, 2], [0, 0, 10]]
    assert times("calved") == [[0, 1, 2], [2, 4], [1, 3]]
    late = {
        name: LongCurve("date", "v", save(f"cow,date,v\na,2024-03-0{k},1\nb,2024-03-0{k},1\n", name))
        for name, k in (("u", 1), ("v", 4))
    }
    assert [own.grid[0] for own in fmvi.read_data(cows, curves=late, id="cow").curves.values()] == [0, 3]


def test_readings_beyond_an_instrument_s_range_are_named_and_can_be_given_values(save):
    path = save("x_1;x_2\n1,5;Low\n<0,5;high\n>9;2\n")
    with pytest.raises(InputError, match=r"'<0,5'.*Nor is '>9'.*na=.*recode='<\*=limit'"):
        fmvi.read_data(path, curves={"x": "x_*"})
    data = fmvi.read_data(path, curves={"x": "x_*"}, recode={"<*": "half", ">*": "limit", "low": 0.1, "High": None})
    np.testing.assert_array_equal(data.curves["x"].values, [[1.5, 0.1], [0.25, np.nan], [9, 2]])
    for rules, message in (({"*": "limit"}, "states no limit"), ("Low", "should look like")):
        with pytest.raises(InputError, match=message):
            fmvi.read_data(path, curves={"x": "x_*"}, recode=rules)


@pytest.mark.parametrize(
    ("text", "options", "note"),
    [
        ('"y" "z"\n"1" 5 7\n"2" 6 8\n', {}, None),
        ('My title\n"y" "z"\n"a" 5,0 7\n"b" 6,0 8\n', {}, None),
        ("y\tz\n1\t5\t7\n2\t6\t8\n", {}, None),
        ('"y","z","id"\n"1",5,7,\n"2",6,8,\n', {}, "taken for R's row names"),
        ('"y","z","id"\n"1","5,0","7,0",\n"2","6,0","8,0",\n', {}, "taken for R's row names"),
        ('"n","y","z"\n"1","5","7",\n"2","6","8",\n', {}, "If the first is a row's name"),
        ("y,z\na,5,7\nb,6,8\n", {"row_names": True}, None),
        ("y,z\n5,7,\n6,8,\n", {}, None),
        ("# y z\n5.0e+00 7\n6.0e+00 8\n", {}, None),
        ("# y,z\n5,7\n6,8\n", {}, None),
        ("#y\tz\n5\t7\n6\t8\n", {}, None),
        ("# y in mg\n" * 150 + "y z\n5 7\n6 8\n", {}, None),
        ("y,z\n5,7\n# rerun, twice, later\n6,8\n", {}, "Line 3 of a.csv was passed over as a comment"),
        ("id,y,z\na,5,7\n#b,9,9\nc,6,8\n", {"comment": "#"}, None),
        ("id,y,z\na,5,7\n#b,6,8\n", {}, "'#b', and was read as data.*comment='#'"),
        ("id,y,z\n#1,5,7\n#2,6,8\n", {}, None),
        ("y,z\n5,7\nBatch 2\n6,8\nTotal,15\n", {"skip_rows": [3, 5]}, None),
        ("y,z\n5,7\n6,8\n-999,1\n", {"na": -999, "skip_missing_y": True}, None),
    ],
    ids=lambda value: "",
)
def test_row_names_and_comments_shift_no_column(text, options, note, save):
    with pytest.warns(FitWarning, match=note) if note else contextlib.nullcontext():
        data = fmvi.read_data(save(text), "y", "z", **options)
    assert (list(data.y), list(data.scalars["z"])) == ([5, 6], [7, 8])


def test_a_cell_too_many_is_not_taken_for_a_row_name_and_a_code_is_named(save):
    with pytest.raises(InputError, match="has 3 cells.*row_names=True"):
        fmvi.read_data(save("id,y\n1,2,5\n2,3,5\n"), "y")
    with pytest.warns(FitWarning, match="If the first is a row's name.*row_names=True"):
        fmvi.read_data(save("id,y\n1,2,\n2,3,\n"), "y")
    with pytest.warns(FitWarning, match="'z' holds -999 at line 3 of a.csv.*na='-999'"):
        fmvi.read_data(save("z\n4\n-999\n6\n5\n"), scalars="z")


def test_only_a_first_column_with_no_name_is_an_index(save):
    assert list(fmvi.read_data(save(",Unnamed: 0,850,852\n0,0,5,6\n"), curves={"x": "*"}).curves["x"].grid) == [
        850,
        852,
    ]
    with pytest.raises(InputError, match="Column 2 of a.csv has no name"):
        fmvi.read_data(save("y,,852,854\n1,5,6,7\n"), "y", curves={"x": "*"})


def test_a_file_with_no_names_is_read_by_position(save):
    path = save("# made by a script\n5 1 2\n6 3 4\n")
    with pytest.raises(InputError, match="no row of names.*'column 1'"):
        fmvi.read_data(path, "y")
    data = fmvi.read_data(path, "column 1", curves={"x": WideCurve("column 2..column 3", grid="10..30")})
    assert (list(data.y), list(data.curves["x"].grid), data.curves["x"].values.tolist()) == (
        [5, 6],
        [10, 30],
        [[1, 2], [3, 4]],
    )


def test_ranges_patterns_and_templates_choose_columns(save):
    path = save("y,lab_a,lab_b,dose_1,e1_4,e1_8,e1_x_4,e1_x_8,850,852,854\n" + ",".join(map(str, range(11))) + "\n")
    data = fmvi.read_data(path, "y", "lab_*", {"nir": "851..900", "e": "e1_5..9"})
    assert ([*data.scalars], [list(own.grid) for own in data.curves.values()]) == (
        ["lab_a", "lab_b"],
        [[852, 854], [8]],
    )
    with pytest.warns(FitWarning, match="No curve was made of 'dose_1'"):
        data = fmvi.read_data(path, "y", curves="{name}_{t}", grid={"*_x": "1,2"})
    assert {name: (list(own.grid), list(own.values[0])) for name, own in data.curves.items()} == {
        "e1": ([4, 8], [4, 5]),
        "e1_x": ([1, 2], [6, 7]),
    }
    for arguments, message in (
        ({"curves": {"x": "3..9"}}, "Several kinds of column"),
        ({"curves": {"x": "900..950"}}, "No column .* from 900 to 950"),
        ({"curves": "e1_*"}, "curves must map"),
        ({"curves": {"x": "850..854"}, "grid": [1, 2]}, "has 2 times, but a.csv has 3 columns"),
        ({"curves": {"x": "850..854"}, "grid": "soon"}, "should look like"),
        ({"curves": {"x": "850..854"}, "grid": {"z": "1..3"}}, "grid is given for 'z'"),
        ({"curves": {"x": ColumnCurve("nm", path)}}, "needs the column that names each subject"),
        ({"group": "a"}, "Unknown option 'group'. Did you mean 'groups'"),
    ):
        with pytest.raises(InputError, match=message):
            fmvi.read_data(path, **arguments)


def test_r_s_own_kinds_of_column_and_its_choice_of_frames(tmp_path, monkeypatch):
    assert_study(read(path=FORMATS / "rich.rda", id="row names"))
    table = fmvi.read_table(FORMATS / "rich.rda")
    assert (table["born"][2], table["seen"][0]) == (pd.Timestamp(2024, 3, 1), pd.Timestamp("2024-03-01 08:30"))
    assert list(table["dose"].cat.categories) == ["10", "2"]
    assert table.loc[0, ["count", "note"]].isna().all()
    assert list(table.loc[1, ["count", "note"]]) == [2, "é"]
    with pytest.raises(InputError, match="data frames 'study', 'other'.*sheet='study'"):
        read(path=FORMATS / "two_frames.rda")
    assert_study(read(path=f"{FORMATS}/two_frames.rda#study"))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="holds no data frame"):
        read(path=shutil.copy(FORMATS / "function.rds", tmp_path))
    assert [path.name for path in tmp_path.iterdir()] == ["function.rds"]


def test_labels_make_categories_of_scalars_but_leave_a_response_its_numbers(tmp_path):
    labels = {"y": {1: "low", 2: "high"}, "arm": {1: "placebo", 2: "drug"}, "age": {98: "refused"}}
    table = pd.DataFrame({"y": [1, 2, 2], "arm": [2, 1, 2], "age": [30, 98, 41]})
    pyreadstat.write_sav(table, tmp_path / "a", variable_value_labels=labels)
    with pytest.warns(FitWarning, match=r"'age' of a have labels, such as 98 \('refused'\)"):
        data = fmvi.read_data(tmp_path / "a", "y", ["arm", "age"])
    assert (list(data.y), list(data.scalars["arm"].categories)) == ([1, 2, 2], ["placebo", "drug"])


def test_the_limits_on_size_hold_and_a_missing_extra_is_named(tmp_path, monkeypatch):
    cell = 'table:number-columns-repeated="900" office:value-type="float" office:value="1"'
    repeated = f'table:number-rows-repeated="1000000"><table:table-cell {cell}/'
    ods(STUDY, tmp_path / "a", lambda xml: f"{xml}<table:table-row {repeated}></table:table-row>")
    with pytest.raises(InputError, match="at most 50,000,000 cells"):
        read(path=tmp_path / "a")
    empty = 'office:value-type="string" office:string-value=""'
    error = f"<table:table-cell {empty}><text:p>#DIV/0!</text:p></table:table-cell>"
    ods(STUDY, tmp_path / "a", lambda xml: xml.replace("<table:table-cell/>", error, 1))
    with pytest.raises(InputError, match="Cell F5 .* holds '#DIV/0!'"):
        read(path=tmp_path / "a")
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 50)
    with pytest.raises(InputError, match="unpacks to over"):
        read(path=FORMATS / "study.rds")
    monkeypatch.setattr("fmvi.tables.formats.statistical.find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"needs pyreadstat.*pip install (pyreadstat|rdata)"):
        read(path=FORMATS / "study.sas7bdat")
