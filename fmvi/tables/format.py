"""What a user may state about how a table was saved."""

import codecs
from collections.abc import Sequence
from dataclasses import dataclass

from fmvi._utils.errors import InputError, look_up, whole_number

SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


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
        marks = [self.na] if isinstance(self.na, str | int | float) else self.na
        object.__setattr__(self, "na", tuple(str(mark).strip() for mark in marks))

    @classmethod
    def of(cls, options: dict[str, object]) -> "Format":
        """Return the format that keyword arguments state."""
        for name in options:
            look_up(cls.__dataclass_fields__, name, "option")
        return cls(**options)  # type: ignore[arg-type]
