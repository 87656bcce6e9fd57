"""Every ordinary way of saving a table gives the clean result, or a message that names the cause."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fmvi
from fmvi import InputError, LongCurve
from fmvi.tables.export import write_csv
from fmvi.tables.formats import files, workbook

WIDE = "cow,days,age,farm,m_10,m_2\n007,1.5,3,Süd,1250.5,2\n08,7,,nord,,-4.25\nA9,0,4.125,Süd,3,0.001\n"
LONG = "cow,day,kg\n08,2,-4.25\n007,10,1250.5\nA9,2,0.001\n007,2,2\nA9,10,3\n"
HERD = "cow,days,born\n007,1.5,2024-02-28\n08,7,2024-05-01\nA9,0,2023-12-25\n"
VALUES = [[2, 1250.5], [-4.25, np.nan], [0.001, 3]]


@pytest.fixture
def save(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def wide(path, **options):
    return fmvi.read_data(path, "days", ["age", "farm"], {"m": "m_*"}, id="cow", **options)


def assert_clean(data):
    np.testing.assert_array_equal(data.y, [1.5, 7, 0])
    np.testing.assert_array_equal(data.curves["m"].grid, [2, 10])
    np.testing.assert_array_equal(data.curves["m"].values, VALUES)
    if data.scalars:
        np.testing.assert_array_equal(data.scalars["age"], [3, np.nan, 4.125])
        assert list(data.scalars["farm"].categories) == ["nord", "Süd"]
        assert list(data.scalars["farm"].codes) == [1, 0, 1]


def european(text):
    return text.replace(",", ";").replace(".", ",")


def zipped(text):
    with zipfile.ZipFile(raw := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
        archive.writestr("__MACOSX/._a.csv", "junk")
    return raw.getvalue()


def excel(*sheets, change=lambda sheet: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, text in enumerate(sheets):
        sheet = book.create_sheet(f"s{number}")
        for row in csv.reader(io.StringIO(text)):
            sheet.append(
                [float(cell) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", cell) else cell or None for cell in row]
            )
    change(sheet)
    book.save(raw := io.BytesIO())
    return raw.getvalue()


SAVED = {
    "plain": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": european,
    "thousands": lambda text: european(text).replace("1250", "1.250"),
    "thin spaces": lambda text: european(text).replace("1250", "1\u202f250").replace("-", "−"),
    "quoted": lambda text: re.sub(r"[^,\n]+", r'"\g<0>"', text).replace("1250", "1,250"),
    "declared": lambda text: "sep=;\n" + european(text),
    "windows": lambda text: (text.replace("\n", "\r\n") + "\x1a").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r")[:-1],
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "unmarked utf-16": lambda text: text.encode("utf-16-be"),
    "title": lambda text: "Trial 7, by days, 2024\n\n" + text,
    "padded title": lambda text: "days,,,,,\n,,,,,\n" + text,
    "blank rows": lambda text: text.replace("\n", "\n\n , ,\n"),
    "spaces": lambda text: text.replace(",", " ,\u00a0 "),
    "upper-case names": lambda text: text.partition("\n")[0].upper() + "\n" + text.partition("\n")[2],
    "NA": lambda text: text.replace(",,", ",NA,"),
    "dots": lambda text: text.replace(",,", ", .,"),
    "empty last column": lambda text: text.replace("\n", ",\n"),
    "index": lambda text: "".join(f"{k or ''},{line}\n" for k, line in enumerate(text.splitlines())),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
    "zip": zipped,
    "excel": excel,
    "excel with notes and a title": lambda text: excel("Read me\nfirst", "Trial 7\n\n" + text),
    "parquet": lambda text: pd.read_csv(io.StringIO(text), dtype={"cow": str}).to_parquet(),
}


@pytest.mark.parametrize("way", SAVED)
def test_wide_and_long_tables_give_the_clean_result(way, save):
    assert_clean(wide(save(SAVED[way](WIDE))))
    curves = {"m": LongCurve("day", "kg", save(SAVED[way](LONG), "long"))}
    assert_clean(fmvi.read_data(save(HERD), "days", curves=curves, id="cow"))


FAULTS = {
    "Line 4 of a.csv, column 'age', holds '4.l25', which is not a number.*categorical='age'": WIDE.replace(
        "4.1", "4.l"
    ),
    "Line 3 of a.csv, column 'days', is empty.*skip_missing_y": WIDE.replace(",7,", ",,"),
    "Line 2 .* holds '1,5', but the decimal mark is '.'": WIDE.replace(",", ";")
    .replace("1.5", "1,5")
    .replace(";7;", ";7.5;"),
    "'1.234', which may have decimals or thousands.*decimal=": "cow;days;age;farm;m_1;m_2\n1;1.234;3;a;1;2\n",
    "'1,234', which may have decimals or thousands": WIDE.replace(",7,", ',"1,234",'),
    "Line 3 of a.csv has 7 cells, but the header has 6": WIDE.replace("-4.25", "-4,25"),
    "Line 4 of a.csv ends after 5 of 6 cells.*short_rows": WIDE[:-7],
    "Line 2 of a.csv opens a quote": WIDE.replace(",2\n", ',"2\n'),
    "holds 'Total', which looks like a row of totals": WIDE + "Total,8.5,,,,\n",
    "Columns 2 and 5 of a.csv are both named 'days'": WIDE.replace("m_10", "days"),
    "no column 'days'. Did you mean 'day'": WIDE.replace("days", "day"),
    "'m_2', 'm_2.0' of a.csv have the same time|'m_2.0', 'm_2'": WIDE.replace("m_10", "m_2.0"),
    "'m_sum' does not hold its time": WIDE.replace("m_10", "m_sum"),
    "'inf', which is too large": WIDE.replace("1250.5", "inf"),
    "'3%', which is a number with a unit": WIDE.replace(",3,S", ",3%,S").replace("4.125", "4%"),
    "no row of names|no column": WIDE.partition("\n")[2],
    "is empty": "",
    "names but no rows": WIDE.partition("\n")[0],
    "neither UTF-8 nor Western.*line 2.*encoding=": WIDE.replace("Süd", "Москва").encode("cp1251"),
    "mixes UTF-8": WIDE.encode() + "B1,1,1,Süd,1,1\n".encode("cp1252"),
    "not a table that fmvi reads": bytes(range(256)),
    "damaged, cut short": gzip.compress(WIDE.encode())[:-12],
    "damaged": excel(WIDE)[:-200],
    r"Cell C3 of a.csv \(column 'age'\) holds '#DIV/0!'": excel(WIDE, change=lambda sheet: sheet.cell(3, 3, "#DIV/0!")),
    r"Cell F4 .* holds '=A1\+1'": excel(WIDE, change=lambda sheet: sheet.cell(4, 6, "=A1+1")),
    "has the sheets 's0', 's1'.*sheet='s0'": excel(WIDE, WIDE),
    "spans A1 to XFD1048576": excel(WIDE, change=lambda sheet: sheet.cell(1 << 20, 1 << 14, 1)),
    "100,001 columns, but at most 100,000": "x," * 100_000 + "x\n1\n",
}


@pytest.mark.parametrize("message", FAULTS, ids=range(len(FAULTS)))
def test_a_fault_is_named_with_its_cell(message, save):
    with pytest.raises(InputError, match=message):
        wide(save(FAULTS[message]))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (WIDE.replace(",,", ",-999.0,"), {"na": "-999"}),
        (WIDE.replace(",,", ",lost,"), {"na": ["lost"]}),
        (WIDE.encode("cp850"), {"encoding": "cp850"}),
        (WIDE.replace(",", ":"), {"separator": ":"}),
        (WIDE.replace(",,", ",NA,").replace(",", "  "), {"separator": "space"}),
        ("cow,days,age,farm,m_1\n" + WIDE, {"header_row": 2}),
        (excel(WIDE.replace("7", "9"), WIDE), {"sheet": "S1"}),
        (WIDE + "B1,,1\n", {"short_rows": True, "skip_missing_y": True}),
    ],
    ids=lambda value: "".join(value) if isinstance(value, dict) else "",
)
def test_an_option_settles_what_the_file_does_not(content, options, save):
    assert_clean(wide(save(content), **options))


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        (WIDE.encode("cp1252"), "If 'Süd' in line 2 is misspelt"),
        (WIDE.replace("4.125,Süd", "4.125,SÜD"), "'SÜD' and 'Süd' .* one category"),
        (WIDE.replace("A9", "08"), "'08', as an earlier row does"),
    ],
)
def test_what_is_assumed_is_said(content, doubt, save):
    with pytest.warns(fmvi.FitWarning, match=doubt):
        assert_clean(wide(save(content)))


def test_letter_case_and_codes_can_be_categories(save):
    data = fmvi.read_data(save("g,n\nAA,10\nAa,2\naa,3+\n"), scalars="g", categorical="n", keep_case=True)
    assert [list(column.categories) for column in data.scalars.values()] == [["AA", "Aa", "aa"], ["2", "10", "3+"]]


def test_unpacked_sizes_are_limited(save, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNPACKED_BYTES", 50)
    monkeypatch.setattr(workbook, "MAX_WORKBOOK_BYTES", 50)
    for way in ("gzip", "zip", "excel"):
        with pytest.raises(InputError, match="unpacks to over"):
            wide(save(SAVED[way](WIDE)))


def long_curve(save, times, **options):
    """Read LONG with other spellings of the times 2 and 10, which may depend on the cow."""
    rows = [line.split(",") for line in LONG.splitlines()[1:]]
    text = "cow;day;kg\n" + "".join(f"{cow};{times(cow, int(day))};{kg}\n" for cow, day, kg in rows)
    return fmvi.read_data(
        save(HERD), "days", curves={"m": LongCurve("day", "kg", save(text, "b"))}, id="cow", **options
    )


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d", "%Y-%m-%dT00:00:00Z"]
)
def test_dates_count_in_days(form, save):
    def date(_, day):
        return (datetime.date(2024, 2, 22) + datetime.timedelta(day)).strftime(form)

    assert_clean(long_curve(save, date, time_origin="2024-02-22"))
    assert list(long_curve(save, date).curves["m"].grid) == [0, 8]


def test_dates_that_could_be_read_two_ways_need_their_order(save):
    with pytest.raises(InputError, match="Line 2 of b, column 'day', holds '02/03/2024'.*date_order"):
        long_curve(save, lambda _, day: f"{day:02}/03/2024")
    assert_clean(long_curve(save, lambda _, day: f"{day:02}/03/2024", date_order="dmy", time_origin="2024-02-29"))
    with pytest.raises(InputError, match="'2024-02-30', which is not a date"):
        long_curve(save, lambda _, day: f"2024-02-{20 + day}")


def test_subjects_with_calendars_of_their_own_need_an_origin(save):
    born = {line.split(",")[0]: pd.Timestamp(line[-10:]) for line in HERD.splitlines()[1:]}

    def date(cow, day):
        return born[cow] + pd.Timedelta(days=day)

    with pytest.raises(InputError, match="different periods.*time_origin='first'"):
        long_curve(save, date)
    assert_clean(long_curve(save, date, time_origin="born"))
    np.testing.assert_array_equal(long_curve(save, date, time_origin="first").curves["m"].values, VALUES)


def test_a_spreadsheet_s_serial_dates_are_pointed_out(save):
    with pytest.warns(fmvi.FitWarning, match="such as 45002, were read as plain numbers"):
        long_curve(save, lambda _, day: 45000 + day)
    assert_clean(long_curve(save, lambda _, day: 45000 + day, time_origin="45000"))


def test_clock_times_count_in_hours(save):
    assert_clean(long_curve(save, lambda _, hour: f"{hour}:00"))
    assert_clean(long_curve(save, lambda _, hour: f"{hour}:30:00 PM", time_origin="12:30"))
    night = save("y,hr_22:00,hr_23:30,hr_01:00\n1,5,6,7\n")
    with pytest.raises(InputError, match="past midnight.*time_origin='22:00'"):
        fmvi.read_data(night, curves={"hr": "hr_*"})
    curves = fmvi.read_data(night, curves={"hr": "hr_*"}, time_origin="22:00").curves["hr"]
    assert (list(curves.grid), list(curves.values[0])) == ([0, 1.5, 3], [5, 6, 7])


def test_excel_s_own_dates_and_a_range_of_columns(save):
    def dated(sheet):
        sheet["E1"], sheet["F1"] = datetime.date(2024, 3, 10), datetime.date(2024, 3, 2)

    curves = {"m": "2024-03-10..2024-03-02"}
    assert_clean(fmvi.read_data(save(excel(WIDE, change=dated)), "days", curves=curves, time_origin="2024-02-29"))


def test_ids_match_across_files_that_lost_their_zeros(save):
    def read(text):
        return fmvi.read_data(save(HERD), "days", curves={"m": LongCurve("day", "kg", save(text, "b"))}, id="cow")

    assert_clean(read(LONG.replace("007", "7").replace("08", "8.0").replace("A9", "a9")))
    with pytest.warns(fmvi.FitWarning, match="Part of b was not used.*lacks the ids 'B2'"):
        assert_clean(read(LONG + "B2,2,1\n"))
    with pytest.warns(fmvi.FitWarning, match="Line 7 of b was passed over for having no time"):
        assert_clean(read(LONG + "08,,1\n"))
    with pytest.raises(InputError, match="Line 7 of b, column 'cow', is empty"):
        read(LONG + ",2,1\n")


def test_one_long_table_holds_everything(save):
    text = "cow,days,day,kg\n007,1.5,10,1250.5\n08,7,2,-4.25\n007,,2,2\nA9,0,2,0.001\nA9,0,10,3\n"
    assert_clean(fmvi.read_data(save(text), "days", curves={"m": LongCurve("day", "kg")}, id="cow"))
    with pytest.raises(InputError, match="Line 4 .* holds '2', but an earlier row of that subject"):
        fmvi.read_data(save(text.replace("007,,", "007,2,")), "days", curves={"m": LongCurve("day", "kg")}, id="cow")


def test_read_table_types_each_column(save):
    table = fmvi.read_table(save("id;born;at;kg;farm\n007;31.12.2023;8:30;1,5;x\n12;01.02.2024;;NA;y\n"))
    assert list(table["id"]) == ["007", "12"]
    assert list(table["born"]) == [pd.Timestamp(2023, 12, 31), pd.Timestamp(2024, 2, 1)]
    assert (table["at"][0], table["kg"][0], list(table["farm"])) == (pd.Timedelta(hours=8.5), 1.5, ["x", "y"])
    assert table.iloc[1, 2:4].isna().all()
    with pytest.raises(InputError, match=r"holds 'l2'.*text=\['n'\]"):
        fmvi.read_table(save("n\n1\nl2\n"))
    assert list(fmvi.read_table(save("n\n1\nl2\n"), text="n")["n"]) == ["1", "l2"]


@pytest.mark.filterwarnings("ignore:.*looks like a code for missing")
@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    rows=st.lists(
        st.tuples(
            st.floats(-1e9, 1e9),
            st.none() | st.floats(-1e4, 1e4).map(lambda x: round(x, 3)),
            st.text('ab é;,"\t|', max_size=6),
        ),
        min_size=1,
        max_size=8,
    ),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.sampled_from(["", "My data\n", "A, b; c\n\n"]),
)
def test_any_table_is_read_exactly_or_called_ambiguous(rows, separator, decimal, encoding, title, tmp_path_factory):
    path, table = (
        tmp_path_factory.getbasetemp() / "any",
        pd.DataFrame(rows, columns=["y", "z", "note"]).astype({"z": float}),
    )
    path.write_bytes((title + table.to_csv(sep=separator, decimal=decimal, index=False)).encode(encoding))
    try:
        data = fmvi.read_data(path, "y", "z")
    except InputError as error:
        assert "decimals or thousands" in str(error)  # noqa: PT017
        data = fmvi.read_data(path, "y", "z", decimal=decimal)
    np.testing.assert_array_equal([data.y, data.scalars["z"]], table[["y", "z"]].T)


@pytest.mark.filterwarnings("ignore::fmvi.FitWarning")
@settings(derandomize=True, max_examples=300, deadline=None)
@given(way=st.sampled_from(sorted(SAVED)), place=st.floats(0, 1), junk=st.binary(max_size=3), lost=st.integers(0, 3))
def test_a_damaged_file_never_gives_another_kind_of_error(way, place, junk, lost, tmp_path_factory):
    raw, path = SAVED[way](WIDE), tmp_path_factory.getbasetemp() / "damaged"
    raw = raw if isinstance(raw, bytes) else raw.encode()
    cut = int(place * len(raw))
    path.write_bytes(raw[:cut] + junk + raw[cut + lost :])
    try:
        assert np.isfinite(wide(path).y).all()
    except InputError as error:
        assert "damaged" in str(error) or "column" in str(error)  # noqa: PT017


def test_text_that_a_spreadsheet_would_run_is_escaped():
    table = pd.DataFrame({"=1+1": ["@a", "-5", " +b", "x;=2"], "n": [-1.5, 2, 3, 4]}).set_index("=1+1")

    def cells(verbatim):
        write_csv(table, file := io.BytesIO(), verbatim)
        assert b'"x;=2"' in file.getvalue()
        return [*zip(*csv.reader(io.StringIO(file.getvalue().decode())), strict=True)]

    assert cells(False) == [("'=1+1", "'@a", "-5", "' +b", "x;=2"), ("n", "-1.5", "2.0", "3.0", "4.0")]
    assert cells(True)[0] == ("=1+1", "@a", "-5", " +b", "x;=2")
