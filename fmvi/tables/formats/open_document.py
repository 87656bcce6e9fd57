"""What Calamine does not tell of an OpenDocument workbook: its sheets' sizes, and the errors that it leaves out."""

import zipfile
from typing import NamedTuple
from xml.etree import ElementTree

CONTENT = "content.xml"


class Sheet(NamedTuple):
    """The rectangle that the values span, and each error's row, column and text."""

    n_rows: int
    width: int
    errors: list[tuple[int, int, str]]


def scan(archive: zipfile.ZipFile) -> dict[str, Sheet]:
    """Return the sheets by their titles. One cell of the file may stand for any number of like ones."""
    sheets, sheet, row, column = {}, Sheet(0, 0, []), 0, 0
    is_filled = False
    with archive.open(CONTENT) as content:
        for _, element in ElementTree.iterparse(content):
            tag, given = _local(element.tag), {_local(key): value for key, value in element.items()}
            if tag.endswith("table-cell"):
                text = "".join(element.itertext())
                if given.get("value-type") == "error" or (given.get("string-value") == "" and text.startswith("#")):
                    sheet.errors.append((row, column, text))
                column += int(given.get("number-columns-repeated", 1))
                if text or "value-type" in given:
                    sheet, is_filled = sheet._replace(width=max(sheet.width, column)), True
            elif tag == "table-row":
                row, column = row + int(given.get("number-rows-repeated", 1)), 0
                sheet, is_filled = sheet._replace(n_rows=row) if is_filled else sheet, False
                element.clear()
            elif tag == "table":
                sheets[given.get("name", "")], sheet, row = sheet, Sheet(0, 0, []), 0
    return sheets


def _local(name: str) -> str:
    return name.rpartition("}")[2]
