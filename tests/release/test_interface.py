"""Every name that the release's README and docs show still works, with its arguments, and so does every flag."""

import json

import interface
import pytest
from helpers import FIXTURES

from fmvi.cli import fit as fit_command
from fmvi.cli.settings import read_settings

NAMES, FLAGS = (json.loads((FIXTURES / f"release/{name}.json").read_text()) for name in ("python_names", "flags"))


def breaks(then, now):
    """Return how a call that suited the arguments `then` could fail, or change its meaning, under those of `now`."""
    positional = [argument for argument in then if argument[1].startswith("POSITIONAL")]
    faults = ["the positional arguments moved"] * ([a[0] for a in positional] != [a[0] for a in now[: len(positional)]])
    kinds, defaults = ({argument[0]: argument[part] for argument in now} for part in (1, 2))
    for name, kind, default in then:
        if kinds.get(name) not in (kind, "POSITIONAL_OR_KEYWORD") or default not in ("required", defaults[name]):
            faults.append(f"{name} changed")
    known = {argument[0] for argument in then}
    added = [name for name, kind, default in now if name not in known and default == "required" and "VAR" not in kind]
    return faults + [f"{name} is required" for name in added]


def test_every_python_name_takes_the_arguments_that_it_took():
    now = interface.python_names()
    assert not NAMES.keys() - now.keys()
    assert not {name: faults for name, then in NAMES.items() if then and (faults := breaks(then, now[name]))}


@pytest.mark.parametrize(
    "changed", [lambda b, a=1: 0, lambda a: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0]
)
def test_the_comparison_notices_each_kind_of_break(changed):
    then = interface.arguments(lambda a, b=1: 0)
    assert breaks(then, interface.arguments(changed))
    assert not breaks(then, interface.arguments(lambda a, b=1, c=2, *, d=3: 0))


def test_every_flag_takes_the_values_that_it_took():
    now = interface.flags()
    for flag, then in FLAGS.items():
        if now[flag]["type"] == "text" and then["choices"]:  # any text takes in the choices that it had
            continue
        assert set(then["choices"]) <= set(now[flag]["choices"]), flag
        assert now[flag]["repeats"] >= then["repeats"], flag
        assert now[flag] | {key: then[key] for key in ("choices", "repeats")} == then, flag


def test_every_settings_key_is_read(tmp_path):
    flags = {then["key"]: then for flag, then in FLAGS.items() if flag.startswith("fit ")}
    keys = flags.keys() - {"config", "overwrite"}
    values = {key: (flags[key]["choices"] or ["2"])[0] for key in keys} | {"long_curve": "milk=day:litres"}
    values |= {key: "true" for key in keys if flags[key]["type"] == "boolean"}
    (tmp_path / "settings.toml").write_text("\n".join(f"{key.replace('_', '-')} = '{values[key]}'" for key in keys))
    assert read_settings(tmp_path / "settings.toml", fit_command).keys() == keys
