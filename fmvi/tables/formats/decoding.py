"""From a text file's bytes to its characters."""

import codecs
import re

from fmvi._utils.advice import Remedy
from fmvi._utils.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
SAMPLE_BYTES = 1 << 16
FOREIGN_WORD = re.compile(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]{0,40}")
# What other code pages look like as Western text: runs of accents, or symbols inside words.
NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[^\W\d_][£¥¦©¬¯±³¶¸¹¼½¾¿\ufffd][A-Za-z]|\ufffd|^[À-ÿ]{3}$")


def decode(raw: bytes, name: str, encoding: str | None) -> tuple[str, str, list[str]]:
    """Return the text with Unix line ends, the encoding's name, and any note about it."""
    marked = next((codec for mark, codec in MARKS.items() if raw.startswith(mark)), None)
    codec, notes = marked or encoding or _wide_codec(raw) or "utf-8", []
    try:
        text = raw.decode(codec)
    except UnicodeDecodeError as error:
        if marked or encoding or codec != "utf-8":
            line = raw[: error.start].decode(codec, errors="replace").count("\n") + 1
            raise InputError(f"Line {line:,} of {name} is not {codec} text. Save the file again as UTF-8.") from error
        _refuse_binary(raw.rstrip(b"\0").decode("latin-1"), name)
        codec, notes = "cp1252", [_western_or_refused(raw, name, error.start)]
        text = raw.decode(codec)
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    _refuse_binary(text, name)
    return (
        (text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text),
        codec,
        notes,
    )


def _wide_codec(raw: bytes) -> str | None:
    """Recognise UTF-16 with no byte-order mark, in which every other byte of plain text is zero."""
    head = raw[:SAMPLE_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) < len(head) / 4 or min(even, odd) >= len(head) / 16:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _refuse_binary(text: str, name: str) -> None:
    if "\0" in text:
        raise InputError(f"{name} is not a table that fmvi reads. Save it as CSV, or as a workbook.")


def _western_or_refused(raw: bytes, name: str, first: int) -> str:
    """Return the note that goes with reading the bytes as Windows-1252, or raise if they do not look like it."""
    from charset_normalizer import from_bytes

    start = max(first - 20, 0)
    words = list(dict.fromkeys(FOREIGN_WORD.findall(raw, start)))
    shown = [word.decode("cp1252", errors="replace") for word in words]
    line = raw.count(b"\n", 0, first) + 1
    if any(not word.decode("utf-8", errors="replace").count("\ufffd") for word in words):
        fault, guess = "mixes UTF-8 with another encoding, or is in an Asian one", from_bytes(b" ".join(words)).best()
    elif any(map(NOT_WESTERN.search, shown)):
        fault, guess = "is in neither UTF-8 nor Western Windows text", from_bytes(b" ".join(words)).best()
    else:
        return (
            f"{name} is not UTF-8, so it was read as Western Windows text. If {shown[0]!r} in line {line:,} is "
            f"misspelt, name the right code page, such as {Remedy('encoding', 'cp1250')}."
        )
    raise InputError(
        f"{name} {fault}: see line {line:,}. Save it as UTF-8, or name its code page, such as "
        f"{Remedy('encoding', guess.encoding if guess else 'cp1250')}."
    )
