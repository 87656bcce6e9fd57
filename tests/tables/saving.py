"""Ways to save one study. Each writes files in a folder, and returns the arguments that read them."""

import zipfile
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pyreadstat
from helpers import FIXTURES

from fmvi import ColumnCurve, LongCurve, WideCurve

FORMATS = FIXTURES / "formats"
STUDY = pd.read_csv(FORMATS / "study.csv")
SCALARS = ["id", "y", "age", "farm"]


def parts(study):
    wide = study.set_index("id").filter(like="x_").rename(columns=lambda name: int(name[2:]))
    return wide, wide.reset_index().melt("id", var_name="t").sort_values(["id", "t"])


def apart(study, folder, write, table, curve, **options):
    write(study[SCALARS], folder / "lab")
    write(table, folder / "curves")
    return {"path": folder / "lab", "curves": {"x": curve(folder / "curves")}, **options}


def one_table(change, curves=None, **options):
    def save(study, folder, write):
        write(change(study), folder / "all")
        return {"path": folder / "all", "curves": curves or {"x": "x_*"}, **options}

    return save


def joined(study, folder, write):
    table = parts(study)[0][::-1].reset_index().rename(columns={"id": "Sample Name"})
    return apart(study, folder, write, table, lambda path: WideCurve("*", path), curve_id="Sample Name")


def replicates(study, folder, write, id_once=False):
    wide = parts(study)[0]
    table = pd.concat([wide - 0.5, wide + 0.5]).sort_index(kind="stable").round(6).reset_index()
    table["id"] = table["id"].mask(table["id"].duplicated() & id_once)
    return apart(study, folder, write, table, lambda path: WideCurve("0..999", path))


def columns(study, folder, write):
    table = parts(study)[0].T[::-1].rename_axis("nm").reset_index()
    return apart(study, folder, write, table, lambda path: ColumnCurve("nm", path))


def long(study, folder, write, id_once=False):
    table = parts(study)[1]
    table["id"] = table["id"].mask(table["id"].duplicated() & id_once)
    return apart(study, folder, write, table, lambda path: LongCurve("t", "value", path))


def date_and_time(study, folder, write):
    table = parts(study)[1]
    stamps = pd.Timestamp("2024-02-01 22:30") + pd.to_timedelta(table.pop("t").astype(int), unit="D")
    table = table.assign(Date=stamps.dt.strftime("%Y-%m-%d"), Time=stamps.dt.strftime("%H:%M"))
    origin = "2024-02-01 22:30"
    return apart(study, folder, write, table, lambda path: LongCurve("Date+Time", "value", path), time_origin=origin)


def file_each(study, folder, write):
    (folder / "sensor").mkdir(exist_ok=True)
    for old in (folder / "sensor").iterdir():
        old.unlink()
    for name, own in parts(study)[1].groupby("id"):
        device = pd.DataFrame({"kind": ["Device"]})
        write(pd.concat([device, own.drop(columns="id").assign(kind="Reading")]), folder / f"sensor/export_{name}.csv")
    write(study[SCALARS], folder / "lab")
    return {"path": folder / "lab", "curves": {"x": LongCurve("t", "value", folder / "sensor/export_*.csv")}}


def channels(study):
    names = [*study.filter(like="x_")]
    return study.rename(columns={name: f"ch_{k}" for k, name in enumerate(names, start=1)}), [int(n[2:]) for n in names]


def stated_grid(study, folder, write):
    table, grid = channels(study)
    return one_table(lambda _: table, {"x": WideCurve("ch_*", grid=grid)})(study, folder, write)


def row_of_times(study, folder, write):
    table, grid = channels(study)
    times = pd.DataFrame([grid], columns=table.filter(like="ch_").columns)
    write(pd.concat([times, table])[table.columns], folder / "all")
    return {"path": folder / "all", "curves": {"x": "ch_*"}, "grid": f"row {write.lines_above + 2}"}


def with_other_rows(study):
    units = pd.DataFrame([["", "mg", "years", "", *["AU"] * (study.shape[1] - 4)]], columns=study.columns)
    comment, names = pd.DataFrame({"id": ["# second batch"]}), pd.DataFrame([study.columns], columns=study.columns)
    return pd.concat([units, study[:2], comment, names, study[2:]]).astype(object)


LAYOUTS = {
    "wide": one_table(lambda study: study),
    "template": one_table(lambda study: study, "{name}_{t}"),
    "patterns": one_table(lambda study: study, scalars=["*"]),
    "index": one_table(
        lambda study: (
            study.rename(columns=lambda name: name.removeprefix("x_")).reset_index(drop=True).reset_index(names="")
        ),
        {"x": "*"},
    ),
    "joined": joined,
    "replicates": replicates,
    "replicates with one id": lambda *arguments: replicates(*arguments, id_once=True),
    "columns": columns,
    "long": long,
    "long with one id": lambda *arguments: long(*arguments, id_once=True),
    "date and time": date_and_time,
    "a file each": file_each,
    "stated grid": stated_grid,
    "row of times": row_of_times,
    "other rows": one_table(with_other_rows),
}


class Text:
    def __init__(self, separator=",", decimal=".", encoding="utf-8", title=""):
        self.separator, self.decimal, self.encoding, self.title = separator, decimal, encoding, title
        self.lines_above = title.count("\n")

    def __call__(self, table, path):
        def text(cell):
            return f"{cell:.10g}".replace(".", self.decimal) if isinstance(cell, float) and cell == cell else cell

        path.write_bytes((self.title + table.map(text).to_csv(sep=self.separator, index=False)).encode(self.encoding))


def excel(table, path):
    with path.open("wb") as file:
        table.to_excel(file, index=False, engine="openpyxl")


def ods_cell(cell):
    if pd.isna(cell):
        return "<table:table-cell/>"
    if isinstance(cell, str):
        return f'<table:table-cell office:value-type="string"><text:p>{escape(cell)}</text:p></table:table-cell>'
    return f'<table:table-cell office:value-type="float" office:value="{cell}"/>'


def ods(table, path, change=lambda xml: xml):
    rows = [[*table.columns], *table.to_numpy(dtype=object).tolist()]
    body = "".join(f"<table:table-row>{''.join(map(ods_cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    sheet = f'<office:body><office:spreadsheet><table:table table:name="one">{change(body)}</table:table>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        closing = "</office:spreadsheet></office:body></office:document-content>"
        archive.writestr("content.xml", f"<office:document-content {spaces}>{sheet}{closing}")


excel.lines_above = ods.lines_above = 0


def coded(table):
    """Return the table as a statistician keeps it, with codes for the farms, and their labels."""
    labels = {"variable_value_labels": {"farm": {1: "north", 2: "south"}}}
    return table.assign(farm=table["farm"].map({"north": 1, "south": 2})), labels


def spss(table, path):
    table, labels = coded(table)
    pyreadstat.write_sav(table.fillna({"age": -9}), path, missing_ranges={"age": [-9]}, **labels)


def stata(table, path):
    table, labels = coded(table)
    pyreadstat.write_dta(table, path, **labels)


def savetxt(table, path):
    rows = table.to_numpy(dtype=object)
    np.savetxt(path, rows, fmt="%s", header="A study of y\n" + " ".join(table.columns), footer="the end")


def copied(name):
    return lambda _, path: path.write_bytes((FORMATS / name).read_bytes())


FILE_FORMATS = {
    "excel": excel,
    "open document": ods,
    "parquet": lambda table, path: table.to_parquet(path),
    "savetxt": savetxt,
    "write.table": copied("write_table.txt"),
    "spss": spss,
    "stata": stata,
    "old stata": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "sas": copied("study.sas7bdat"),
    "sas transport": lambda table, path: pyreadstat.write_xport(table, path),
    "rds": copied("study.rds"),
}
