"""A run's settings as a TOML file, whose keys are the flags. Its paths are relative to its own folder."""

import os
import tomllib
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import click
import tomli_w

from fmvi._utils.errors import InputError, did_you_mean
from fmvi._utils.idle import excused
from fmvi.cli.messages import say
from fmvi.cli.specs import CURVE_FLAGS, with_file
from fmvi.tables.formats.decoding import decode

Settings = dict[str, Any]  # the flags that were given, by their names in Python
SETTINGS_FILE = "settings.toml"
HEADING = f"# Repeat this run: fmvi fit --config {SETTINGS_FILE} --out FOLDER"
STATUS = ("event", "censored")  # a flag for either replaces both keys
PATHS = ("data", "test", "cache_dir", "out")
NOT_SETTINGS = ("config", "overwrite", "help")


def given(flags: dict[str, Any]) -> Settings:
    """Return the flags that have a value."""
    lists = {name: list(value) if isinstance(value, tuple) else value for name, value in flags.items()}
    lists |= {name: own[0] for name in ("y", "family") if isinstance(own := lists.get(name), list) and len(own) == 1}
    return {name: value for name, value in lists.items() if value is not None and value is not False and value != []}


def each_of(settings: Settings, name: str) -> list[str]:
    """Return the values of a flag that is usually given once, but may be repeated."""
    return [value] if isinstance(value := settings.get(name, []), str) else value


@contextmanager
def settings_of(config: Path | None, flags: dict[str, Any], command: click.Command) -> Iterator[Settings]:
    """Yield a file's settings, overruled by the flags.

    A run's own file must repeat that run, also with other flags or data. So a key of it that has no effect gets only a
    note, where any other option would be refused.
    """
    stated = given(flags)
    if config is None:
        yield stated
        return
    kept = read_settings(config, command)
    if stated.keys() & STATUS:
        kept = {name: value for name, value in kept.items() if name not in STATUS}
    is_a_runs = HEADING.encode() in config.read_bytes()
    with only_noted(kept.keys() - stated.keys() if is_a_runs else ()):
        yield kept | stated


def only_noted(keys: Collection[str]) -> AbstractContextManager[None]:
    """Return a block in which these options get one note if they have no effect, and are not refused."""
    return excused(keys, cache(lambda message: say(f"Note: {message}")))


def read_settings(path: Path, command: click.Command) -> Settings:
    """Return a file's settings, checked as the command's flags are."""
    try:
        document = tomllib.loads(decode(path.read_bytes(), path.name, None)[0])
    except OSError as error:
        raise InputError(f"Cannot open the settings {path}: {error.strerror}.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not TOML: {error}. Put text in 'single quotes'.") from error
    flags = {flag.name: flag for flag in command.params if flag.name and flag.name not in NOT_SETTINGS}
    settings: Settings = {}
    for key, value in document.items():
        name = key.strip().lower().replace("-", "_")
        if name not in flags:
            hint = did_you_mean(name, flags).replace("_", "-") or "The keys are the flags of fmvi fit."
            raise InputError(f"{path} has the unknown setting {key!r}. {hint}")
        if name in settings:
            raise InputError(f"{path} sets {key!r} twice. Delete one.")
        settings[name] = _checked(flags[name], value, f"{key!r} in {path}")
    return with_paths(given(settings), lambda file: os.path.normpath(path.resolve().parent / file))


def as_toml(settings: Settings, folder: Path) -> str:
    """Return the file that repeats a run which is kept in `folder`."""

    def relative(file: str) -> str:
        try:
            return Path(os.path.relpath(Path(file).resolve(), folder.resolve())).as_posix()
        except ValueError:  # it is on another drive
            return str(Path(file).resolve())

    own = {name.replace("_", "-"): value for name, value in with_paths(settings, relative).items() if name != "out"}
    return f"{HEADING}\n{tomli_w.dumps(own)}"


def _checked(flag: click.Parameter, value: Any, what: str) -> Any:
    values = value if isinstance(value, list) and flag.multiple else [value]
    if any(isinstance(entry, list | dict) for entry in values):
        raise InputError(f"{what} must be {'a list of values' if flag.multiple else 'one value'}, as its flag takes.")
    try:
        converted = [flag.type.convert(str(entry), None, None) for entry in values]
    except click.BadParameter as error:
        raise InputError(f"{what}: {error.message}") from error
    return converted if flag.multiple else converted[0]


def with_paths(settings: Settings, change: Callable[[str], str]) -> Settings:
    """Return the settings with the path of each file changed."""
    changed = {name: change(settings[name]) for name in PATHS if settings.get(name, "-") != "-"}
    curves = {flag: [with_file(flag, spec, change) for spec in settings.get(flag, [])] for flag in CURVE_FLAGS}
    return settings | changed | given(curves)
