"""Splitting text into cells, whatever separates them."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from acoustic_rot.errors import AcousticRotError

Record: TypeAlias = tuple[int, list[str]]  # a line's number and cells

# A separator is chosen on this many characters from the start.
_TRIAL = 20_000
# Audacity and Raven do not quote, so a label may hold a quotation mark that is never closed.
_LABEL_LINE = re.compile(r'^\d[\d.,]*\t.*".*', re.MULTILINE)
_ERROR_CELL = re.compile(r"#(?:[A-Z/0]+[!?]|N/A)")
_SPACED = re.compile(r"(.+?\.[A-Za-z][A-Za-z0-9]{1,3}) +(.+)")
_SPACED_TIMES = re.compile(r"(?:(.+?\.\w{2,4}) +)?(\d+[.,]?\d*) +(\d+[.,]?\d*)(?: +(.+))?")


# One cell of a Label Studio export holds all of a recording's regions.
csv.field_size_limit(max(csv.field_size_limit(), 2**24))


def split_records(path: Path, text: str, is_wanted: Callable[[list[str]], bool]) -> list[Record]:
    """The lines that are not blank, split by the separator that gives most wanted rows."""
    quoted = not any(line.count('"') % 2 for line in _LABEL_LINE.findall(text))

    def merit(separator: str) -> tuple[int, int, int]:
        rows = [cells for _, cells in _split(path, text[:_TRIAL], separator, quoted)]
        wanted = list(filter(is_wanted, rows))
        return len(wanted), _count_split(wanted), _count_split(rows)

    separator = max("\t;,| ", key=merit)
    records = _split(path, text, separator, quoted)
    records = [r for r in records if not _is_comment(r[1]) or is_wanted(r[1])]
    # A note may have several lines, but those must not look like rows.
    for line, cells in records if '"' in text else ():
        later = (each.split(separator) for cell in cells for each in cell.split("\n")[1:])
        if any(
            len(own) >= max(2, len(records[0][1])) or (own[1:] and is_wanted(own)) for own in later
        ):
            raise AcousticRotError(
                f"{path}, line {line}: a cell spans lines; is a quote left open?"
            )
    while records and not any(cells[0] for _, cells in records):
        records = [(line, cells[1:]) for line, cells in records]
    return records


def _count_split(rows: list[list[str]]) -> int:
    return sum(len(cells) > 1 for cells in rows)


def _split(path: Path, text: str, separator: str, quoted: bool) -> list[Record]:
    if separator == " ":
        return [(line, _split_at_spaces(cells)) for line, cells in _split(path, text, "\t", quoted)]
    quote = '"' if quoted else None
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, quotechar=quote, skipinitialspace=True
    )
    clean = str.strip if text.isascii() else _clean
    try:
        records = [(reader.line_num, list(map(clean, cells))) for cells in reader]
    except csv.Error as error:
        raise AcousticRotError(f"{path}, line {reader.line_num}: {error}") from error
    return [record for record in records if any(record[1])]


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's error, such as #REF!, starts a row that is damaged."""
    return cells[0].startswith("#") and not _ERROR_CELL.fullmatch(cells[0])


def _split_at_spaces(cells: list[str]) -> list[str]:
    """A space ends a file's name or a time, but not a label."""
    match = len(cells) == 1 and (_SPACED_TIMES.fullmatch(cells[0]) or _SPACED.fullmatch(cells[0]))
    return list(filter(None, match.groups())) if match else cells


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))
