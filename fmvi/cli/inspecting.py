"""`fmvi inspect`: what a file holds, and what would be read from it. It imports no torch."""

import re

import numpy as np
import pandas as pd

from fmvi._utils.errors import InputError
from fmvi.cli.account import MOST_LINES, account
from fmvi.cli.inputs import NAMED, format_of, layout_of
from fmvi.cli.messages import in_quotes, say
from fmvi.cli.settings import Settings
from fmvi.cli.specs import CURVE_FLAGS
from fmvi.data.wide import fits_pattern, listed
from fmvi.tables.assembly.idle import refuse_idle_format, refuse_idle_reading
from fmvi.tables.assembly.reading import Reading, read_subjects
from fmvi.tables.assembly.repeats import REPLICATES
from fmvi.tables.cells.categories import distinct_texts
from fmvi.tables.cells.format import Format
from fmvi.tables.formats.files import open_table, split_sheet
from fmvi.tables.formats.sections import SeveralTables
from fmvi.tables.overview import Part, parts_of

SHOWN_SUBJECTS, SHOWN_POINTS, SHOWN_CURVES = 3, 5, 8
MOST_CATEGORIES = 20  # of a text column that is suggested as a scalar
GUESS = "A start, with the first column of numbers as a guess at the response, unless a name says otherwise:"
RESPONSE = re.compile(r"y|outcome|response|target", re.IGNORECASE)
SUBJECTS = ["SUBJECTS.csv", "--id", "ID", "--y", "COLUMN"]  # for a file that holds only curves


def run_inspect(settings: Settings) -> None:
    """Print what the flags would read, or if they name no column, what the file holds."""
    if "data" not in settings:
        raise InputError("fmvi inspect needs a table: fmvi inspect cows.csv.")
    if settings.keys() & {*NAMED, *CURVE_FLAGS, "y", "visits", "scalar", "categorical", "regress", "common"}:
        reading = read_subjects(settings["data"], layout_of(settings), format_of(settings))
        refuse_idle_reading(reading, settings, is_training=bool(reading.outcomes))
        say(*account(reading), "", *_first_values(reading), err=False)
        _tell([*reading.notes, *reading.slips()])
        if reading.layout.y is not None:
            reading.with_y(settings.get("skip_missing_y", False))
        return
    try:
        sections = (table := open_table(settings["data"], format_of(settings))).sections
    except SeveralTables as error:
        if "sheet" in settings or split_sheet(settings["data"])[1]:
            raise
        sections, table = error.sections, None
    if sections is not None and len(sections.found) > 1:
        say(
            f"{sections.file} holds {len(sections.found):,} tables. End its name in one of these to choose it:",
            err=False,
        )
        pairs = zip(sections.labels[:MOST_LINES], sections.found, strict=False)
        say(*(f"  #{label}  from row {own.header:,}: {listed(own.names, 6)}" for label, own in pairs), "", err=False)
        if table is None:
            settings = settings | {"data": f"{settings['data']}#{sections.labels[0]}"}
    table = table or open_table(settings["data"], format_of(settings))
    refuse_idle_format([table], settings)
    parts = parts_of(table)
    width = min(max(len(part.name) for part in parts), 32)
    say(f"{table.name}: {len(table):,} rows of {len(table.columns):,} columns ({table.kind})", err=False)
    say(*(f"  {part.name:{width}}  {part.kind:7}  {part.description}" for part in parts[:MOST_LINES]), err=False)
    say(*([f"  and {len(parts) - MOST_LINES:,} more"] if len(parts) > MOST_LINES else []), err=False)
    _tell(table.notes)
    advice, words = _suggestion(settings["data"], parts)
    say("", advice, f"  fmvi fit {' '.join(map(in_quotes, words + _format_flags(settings)))}", err=False)


def _tell(notes: list[str]) -> None:
    say(*(f"Note: {note}" for note in dict.fromkeys(notes)), err=False)


def _first_values(reading: Reading) -> list[str]:
    data, ids, lines = reading.covariates[:SHOWN_SUBJECTS], reading.subjects.ids, ["The first subjects"]
    ids = ids if data.subjects is None else data.subjects
    points = {name: curves.points() for name, curves in [*data.curves.items()][:SHOWN_CURVES]}
    for row in range(len(data)):
        values = dict([*reading.outcomes.items()][:SHOWN_CURVES] + [*data.scalars.items()][:SHOWN_CURVES])
        cells = ", ".join(f"{name} = {_text(column[row])}" for name, column in values.items())
        lines.append(f"  {reading.subjects.table.place(reading.rows[row]) if ids is None else ids[row]}: {cells}")
        for name, every in points.items():
            own = every.of(np.array([row]))
            pairs = [f"{value:g} at {t:g}" for t, value in zip(own.times[:SHOWN_POINTS], own.values, strict=False)]
            lines.append(f"    {name}: {', '.join(pairs) or 'none'}{', ...' if len(own.times) > SHOWN_POINTS else ''}")
    return lines


def _text(value: object) -> str:
    return "missing" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def _suggestion(file: str, parts: list[Part]) -> tuple[str, list[str]]:
    """Return a sentence, and the arguments of `fmvi fit`."""
    curves, table = [part for part in parts if part.kind in ("curve", "lists")], parts[0].columns[0].table
    label = next((part for part in parts if part.may_be_id), None)
    times = [part for part in parts if part.may_be_time and part is not label]
    numbers = [part for part in parts if part.kind == "numbers" and part is not label]
    values, t = (
        [part for part in numbers if not (part.may_be_time or REPLICATES.search(part.name))],
        times[0].name if times else "",
    )
    t = f"{t}+{times[1].name}" if [part.kind for part in times[:2]] == ["date", "clock"] else t
    origin = ["--time-origin", "first"] if times and times[0].kind == "date" else []
    apart = "To fit it, name the table that has each subject's response:"
    if times and values and label is not None and not curves and 2 * label.n_distinct <= len(table):
        own = [
            part
            for part in parts
            if part.kind in ("numbers", "text") and part is not label and _is_of_subjects(part, label)
        ]
        measured = [part for part in values if part not in own]
        is_whole = bool(measured) and any(part in values for part in own)
        source = "" if is_whole and ":" not in t + "".join(part.name for part in measured) else f"{file}:"
        long = [
            word for part in (measured or values) for word in ("--long-curve", f"{part.name}={source}{t}:{part.name}")
        ]
        long += origin + _splits([part for part in parts if part.kind == "text" and part not in own], label, times)
        if is_whole:
            return f"It has a row for each measurement. {GUESS}", [file, "--id", label.name, *_singles(own), *long]
        return f"It has a row for each measurement. {apart}", [*_subjects(label), *long]
    if times and label is None and times[0].n_distinct == times[0].n_given:
        if (
            times[0] is parts[0]
            and all(part.kind in ("numbers", "curve") for part in parts[1:])
            and len(table.columns) > 3
        ):
            if table.joins_sections:
                file += f"#{table.sections.labels[0]}"
            return f"It may have a column for each subject. {apart}", [*SUBJECTS, "--column-curve", f"x={file}:{t}"]
        if values and origin and not curves:
            files, value = re.sub(r"[^/\\.]+(?=\.[^/\\]*$)", "*", file, count=1), values[-1].name
            return f"It may be one subject's record. {apart}", [
                *SUBJECTS,
                "--long-curve",
                f"{value}={files}:{t}:{value}",
                *origin,
            ]
    if curves and not numbers and label is not None:
        return f"It has curves, but no response. {apart}", [*_subjects(label), *_curve_flags(curves, f"{file}:")]
    words = [file, *(["--id", label.name] if label else []), *_singles([part for part in parts if part is not label])]
    return GUESS, words + _curve_flags(curves, "")


def _singles(parts: list[Part]) -> list[str]:
    """Return the flags of the response and the scalars."""
    numbers = [part for part in parts if part.kind == "numbers"]
    texts = [part for part in parts if part.kind in ("text", "events") and part.n_distinct <= MOST_CATEGORIES]
    y = next((part for part in numbers if RESPONSE.fullmatch(part.name)), numbers[0] if numbers else None)
    scalars = [word for part in numbers + texts if part is not y for word in ("--scalar", part.name)]
    return ["--y", "COLUMN" if y is None else y.name, *scalars]


def _codes(part: Part) -> np.ndarray:
    return distinct_texts(part.columns[0].present())[0]


def _is_of_subjects(part: Part, label: Part) -> bool:
    """Say whether a column has no more than one value for each id."""
    codes = _codes(part)
    return bool((pd.Series(codes[codes >= 0]).groupby(_codes(label)[codes >= 0]).nunique() == 1).all())


def _splits(texts: list[Part], label: Part, times: list[Part]) -> list[str]:
    """Return the flags for the texts that differ between rows of one id and time."""
    keys = pd.DataFrame([*map(_codes, [label, *times])]).T
    n_keys = len(keys.drop_duplicates())
    found = [part for part in texts if len(keys.assign(own=_codes(part)).drop_duplicates()) >= 1.5 * n_keys]
    return [word for part in found if not REPLICATES.search(part.name) for word in ("--split", part.name)]


def _subjects(label: Part) -> list[str]:
    return [label.name if word == "ID" else word for word in SUBJECTS]


def _curve_flags(curves: list[Part], file: str) -> list[str]:
    if len(curves) > 2 and all(len(part.stem) > 1 and part.stem.endswith("_") for part in curves):
        return ["--curves", f"{file}{{name}}_{{t}}"]
    words = []
    for part in curves:
        pattern, names = f"{part.stem}*", part.columns[0].table.names
        is_enough = part.stem and sum(map(bool, map(fits_pattern(pattern), names))) == len(part.columns)
        name = part.name if part.kind == "lists" else part.stem.strip(" _-.") or "x"
        words += ["--curve", f"{name}={file}{pattern if is_enough else part.name}"]
    return words


def _format_flags(settings: Settings) -> list[str]:
    words = []
    for name in filter(settings.__contains__, Format.__dataclass_fields__):
        for value in settings[name] if isinstance(settings[name], list) else [settings[name]]:
            words += [f"--{name.replace('_', '-')}" + (f"={value}" if value is not True else "")]
    return words
