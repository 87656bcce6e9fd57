"""When two pieces of text name the same thing."""

import re
import unicodedata

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u00ad\u200e\u200f"))
WHOLE_NUMBER = re.compile(r"'?0*(\d+)(?:[.,]0{1,2})?")


def tidy(text: str) -> str:
    """Return the text with single spaces, composed accents, and nothing invisible."""
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text.translate(INVISIBLE))).split())


def folded(text: str) -> str:
    """Return tidy text whose letter case does not matter."""
    return tidy(text).casefold()


def key_of(text: str, keep_case: bool = False) -> str:
    """Return what an id or a category is matched by. Spreadsheets turn 007 into 7, and pandas 7 into 7.0."""
    text = tidy(text) if keep_case else folded(text)
    return number[1] if (number := WHOLE_NUMBER.fullmatch(text)) else text
