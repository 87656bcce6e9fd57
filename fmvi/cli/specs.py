"""The small languages of the flags' values."""

import re
from typing import Any

from fmvi._utils.errors import InputError


def split_pair(spec: str, flag: str, example: str) -> tuple[str, str]:
    """Return NAME and VALUE. The name may start with an equals sign."""
    name, equals, value = spec[1:].partition("=")
    if not equals or not value.strip():
        raise InputError(f"{flag} {spec!r} should look like {example!r}.")
    return (spec[0] + name).strip(), value.strip()


def split_curve(spec: str) -> tuple[str, str]:
    """Return a wide curve's name and its columns. A pattern alone names its own curve."""
    if "=" not in spec[1:] and (name := spec.replace("*", "").strip(" _-.")) and "*" in spec:
        return name, spec
    return split_pair(spec, "--curve", "milk=milk_*")


def split_long_curve(spec: str) -> tuple[str, str | None, str, str]:
    """Return the name, any file, and the columns of t and of the value."""
    example = "milk=milkings.csv:day:kg"
    name, rest = split_pair(spec, "--long-curve", example)
    parts = rest.rsplit(":", 2)
    if len(parts) < 2 or not all(parts):
        raise InputError(f"--long-curve {spec!r} should look like {example!r}.")
    return name, parts[0] if len(parts) == 3 else None, parts[-2], parts[-1]


def split_options(spec: str, flag: str, allowed: dict[str, list[str]]) -> tuple[str, dict[str, Any]]:
    """Return KIND and the options of KIND,KEY=VALUE,…. A key alone is true, and several values make a list."""
    kind, *pairs = (part.strip() for part in spec.split(","))
    if kind not in allowed:
        raise InputError(f"{flag} {spec!r} has the unknown kind {kind!r}. Choose one of: {', '.join(allowed)}.")
    options = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if (key := key.strip().replace("-", "_")) not in allowed[kind]:
            raise InputError(f"{flag} {spec!r} has the unknown key {key!r}. Choose from: {', '.join(allowed[kind])}.")
        values = [*map(literal, text.split())] if equals else [True]
        options[key] = values if len(values) != 1 or key == "knots" else values[0]
    return kind, options


def numbers(text: str, flag: str) -> list[float]:
    """Return numbers that commas set apart."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError as error:
        raise InputError(f"{flag} needs numbers with commas between them, not {text!r}.") from error


def literal(text: str) -> Any:
    """Return a whole number, a number or a truth value if the text is one."""
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
