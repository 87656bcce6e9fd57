"""Describe the public interface as JSON's values: every name, argument, flag and settings key."""

import dataclasses
import inspect
from importlib import import_module

from fmvi.cli import main

PACKAGES = ("examples", "extend", "guides", "report", "simulate", "sklearn", "trainers")
MODULES = ("fmvi", *(f"fmvi.{name}" for name in PACKAGES))
# Users get these from fmvi, and never call their constructors.
NOT_CONSTRUCTED = ("fmvi.Fit", "fmvi.Problem")


def arguments(function):
    """Return each argument's name, kind and default. A default that is no plain value is only marked as given."""
    described = []
    for argument in inspect.signature(function).parameters.values():
        default = argument.default
        is_plain = isinstance(default, bool | int | float | str | tuple | None)
        text = "required" if default is argument.empty else repr(default) if is_plain else "given"
        described.append([argument.name, argument.kind.name, text])
    return described


def python_names():
    """Return the arguments of each function, class and method by its full name, and None for other attributes."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            is_error = inspect.isclass(value) and issubclass(value, BaseException)
            found[path] = arguments(value) if callable(value) and not is_error and path not in NOT_CONSTRUCTED else None
            if inspect.isclass(value):
                own = [vars(base) for base in value.__mro__ if base.__module__.startswith("fmvi")]
                for member in {member for members in own for member in members if not member.startswith("_")}:
                    attribute = getattr(value, member)
                    found[f"{path}.{member}"] = arguments(attribute) if inspect.isfunction(attribute) else None
                fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
                found |= {f"{path}.{field.name}": None for field in fields}
    return dict(sorted(found.items()))


def flags():
    """Return each command's flags and arguments. Their names are also the keys of settings.toml."""
    return {
        f"{name} {flag}": {
            "key": parameter.name,
            "type": parameter.type.name,
            "repeats": parameter.multiple,
            "required": parameter.required,
            "choices": list(getattr(parameter.type, "choices", [])),
        }
        for name, command in main.commands.items()
        for parameter in command.params
        for flag in parameter.opts + parameter.secondary_opts
    }
