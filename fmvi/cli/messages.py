"""What the command says, with Python's arguments put as flags."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING

import click

from fmvi._utils.advice import Remedy

if TYPE_CHECKING:
    import pandas as pd

# The flags that are not named as their arguments are.
FLAGS = {"n_classes": "--classes", "choose_classes": "--classes auto", "terms": "--term", "compare": "fmvi compare"}
FLAGS |= {"distances": "fmvi predict --distances", "order": "--recode LEVEL=NUMBER for each"}


def as_flag(remedy: Remedy) -> str:
    """Spell a remedy as the command's user would type it."""
    flag, value = FLAGS.get(remedy.argument, f"--{remedy.argument.replace('_', '-')}"), remedy.value
    if value is None or value is True:
        return flag
    if isinstance(value, tuple):  # the equals sign lets it start with a minus
        return f"{flag}={','.join('' if end is None else f'{end:.12g}' for end in value)}"
    if isinstance(value, list):
        return " ".join(f"{flag} {_quoted(name)}" for name in value)
    if isinstance(value, Mapping):
        return " ".join(f"{flag} {_quoted(f'{name}={kind}')}" for name, kind in value.items())
    return (
        f"{flag} {value}"
        if re.fullmatch(r"\w[\w:./-]*", str(value))
        else f"{flag} {in_quotes(str(value)) if os.name == 'nt' else repr(value)}"
    )


def in_quotes(word: str) -> str:
    """Return a word of a command as any shell will take it. Only double quotes quote on Windows too."""
    if re.fullmatch(r"[\w./:=+-]+", word):
        return word
    if not re.search(r'["$`!\\]', word):
        return f'"{word}"'
    return '"' + subprocess.list2cmdline([word + " "])[1:-2] + '"' if os.name == "nt" else shlex.quote(word)


def _quoted(word: str) -> str:
    return in_quotes(word) if os.name == "nt" else shlex.quote(word)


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
