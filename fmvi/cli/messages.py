"""What the command says, with Python's arguments put as flags."""

import os
import re
import sys
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    import pandas as pd

ARGUMENTS = "|".join(
    (
        "encoding|separator|decimal|header_row|sheet|na|date_order|short_rows|keep_case|categorical|id|time_origin",
        "skip_missing_y|family|link|method|guide|bound|variance|missing|cache_dir|precision|groups|part|resolution",
        "grid|curve_id|comment|skip_rows|row_names|recode",
    )
)
ASSIGNMENT = re.compile(rf"(?<![\w'=-])({ARGUMENTS})=(True|\d+(?:\.\d+)?|'[^']*'|\"[^\"]*\")")
PHRASES = {
    "See fmvi.choose_classes": "Try --classes auto",
    "See fmvi.choose_model": "Try --choose-model",
    "the option grid": "--grid",
    "the option na": "--na",
    "n_classes=1": "--classes 1",
    "n_classes": "--classes",
    "in regress": "in --regress",
    "as limits": "as --limits",
    "max_classes": "--max-classes",
    "time_origin": "--time-origin",
    "header_row": "--header-row",
    "batch_size": "--batch-size",
    "Pass Data(exposure=...)": "Name its column with --exposure",
    "as groups": "as --groups",
    "with groups": "with --groups",
    "Pass groups": "Pass --groups",
    "sampling_weights": "--sampling-weights",
    "a RandomEffect": "a random effect with --term NAME=random",
    "Use fmvi.Linear()": "Use the kind linear",
    "Use fmvi.Smooth()": "Use the kind smooth",
    "fit(..., cache_dir='some/folder')": "--cache-dir FOLDER",
}


def in_flags(message: str) -> str:
    """Return a message of the library's as the command's user would act on it."""
    for phrase, flag in PHRASES.items():
        message = re.sub(rf"(?<![\w']){re.escape(phrase)}(?![\w='])", flag, message)

    message = re.sub(
        r"limits=\((\S+), (\S+)\)", lambda found: f"--limits={found[1]},{found[2]}".replace("None", ""), message
    )

    def flag_of(found: re.Match[str]) -> str:
        value = found[2][1:-1] if re.fullmatch(r"'\w[\w:-]*'", found[2]) else found[2]
        return f"--{found[1].replace('_', '-')}" + f" {value}" * (found[2] != "True")

    return ASSIGNMENT.sub(flag_of, message)


def say(*lines: str, err: bool = True) -> None:
    """Print lines, with nothing in them that would steer a terminal, or that it cannot show."""
    encoding = getattr(sys.stderr if err else sys.stdout, "encoding", None) or "utf-8"
    for line in lines:
        line = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", line)
        click.echo(line.encode(encoding, "backslashreplace").decode(encoding), err=err)


def print_table(table: "pd.DataFrame", form: str | None, verbatim: bool) -> None:
    """Print CSV, or by default in a terminal an aligned table."""
    from fmvi.results.printing import number
    from fmvi.tables.export import write_csv

    if form == "table" or (form is None and sys.stdout.isatty()):
        say(table.to_string(float_format=lambda value: number(value, 4), index=table.index.name is not None), err=False)
    else:
        write_csv(table, sys.stdout.buffer, verbatim)
    sys.stdout.flush()


def give_up_output() -> None:
    """Keep Python from failing again, as it exits, on output that could not be written."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
