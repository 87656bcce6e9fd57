"""What a user may state about how a table was saved."""

import codecs
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

from fmvi._utils.errors import InputError, did_you_mean, look_up, whole_number
from fmvi.data.wide import fits_pattern, listed

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
RULE = re.compile(r".+=\s*(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|limit|half|na|nan|none)\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Format:
    """None means "find it out". `fmvi.read_table` says what each option does."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    na: Sequence[str] = ()
    date_order: str | None = None
    short_rows: bool = False
    keep_case: bool = False
    comment: str | None = None
    skip_rows: Sequence[int] = ()
    row_names: bool = False
    recode: Any = ()
    time_zone: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                b"fmvi".decode(codecs.lookup(self.encoding).name, errors="ignore")
            except (LookupError, TypeError, UnicodeError) as error:
                raise InputError(f"Unknown encoding {self.encoding!r}. Name one such as cp1250 or utf-8.") from error
        if self.separator is not None:
            separator = SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
                raise InputError(f"The separator must be one character, 'tab' or 'space', not {self.separator!r}.")
            object.__setattr__(self, "separator", separator)
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.header_row is not None:
            whole_number(self.header_row, "header_row", least=1)
        if self.date_order is not None:
            look_up(dict.fromkeys(("dmy", "mdy")), self.date_order, "date order")
        if self.time_zone is not None and zone_named(self.time_zone) is None:
            raise InputError(f"Unknown time zone {self.time_zone!r}. Name one such as UTC or America/New_York.")
        marks = [self.na] if isinstance(self.na, str | int | float) else self.na
        object.__setattr__(self, "na", tuple(str(mark).strip() for mark in marks))
        if self.comment is not None and not (isinstance(self.comment, str) and self.comment.strip()):
            raise InputError(f"The comment mark must be text such as '#', not {self.comment!r}.")
        rows = self.skip_rows if isinstance(self.skip_rows, Iterable) else [self.skip_rows]
        object.__setattr__(self, "skip_rows", tuple(whole_number(row, "skip_rows", least=1) for row in rows))
        object.__setattr__(self, "recode", _rules(self.recode))

    def rule_for(self, text: str) -> str | None:
        """Return the last rule of `recode` that fits a text, if any does."""
        return next((rule for rule in reversed(self.recode) if fits_pattern(rule.rpartition("=")[0])(text)), None)

    def for_other_files(self) -> "Format":
        """Return it without what describes the subjects' own table alone."""
        return replace(self, sheet=None, header_row=None, skip_rows=())

    @classmethod
    def of(cls, options: dict[str, object], others: Iterable[str] = ()) -> "Format":
        """Return the format that keyword arguments state. A misspelt one may have been meant for one of `others`."""
        for name in options.keys() - cls.__dataclass_fields__.keys():
            known = [*cls.__dataclass_fields__, *(other for other in others if other != "options")]
            raise InputError(
                f"Unknown option {name!r}. {did_you_mean(name, known) or f'Choose from: {listed(known, 30)}.'}"
            )
        return cls(**options)  # type: ignore[arg-type]


def zone_named(name: str) -> ZoneInfo | None:
    """Return the zone of a name such as Europe/London, if there is one."""
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, TypeError, ValueError):
        return None


def _rules(recode: Any) -> tuple[str, ...]:
    """Return a mapping, or one rule or several, as rules such as "Low=40"."""
    if isinstance(recode, Mapping):
        recode = [f"{text}={value}" for text, value in recode.items()]
    rules = tuple(map(str, recode if isinstance(recode, list | tuple) else [recode]))
    for rule in rules:
        if not RULE.fullmatch(rule):
            raise InputError(f"The rule {rule!r} should look like 'Low=40', 'Low=NA', '<*=limit' or '<*=half'.")
    return rules
