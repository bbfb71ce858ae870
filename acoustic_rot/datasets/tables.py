"""Lists of files: tab, comma or semicolon separated, with or without a header and a title."""

import csv
import io
import posixpath
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from acoustic_rot._text import UnknownEncodingError, read_text
from acoustic_rot.datasets.files import is_hidden, is_recording, locate
from acoustic_rot.errors import AcousticRotError

# Each column's names in a header, the preferred first.
_HEADINGS = {
    "file": ("file", "filename", "filepath", "path", "audiofile", "audio", "clip", "fname", "name"),
    "label": ("label", "scenelabel", "category", "class", "scene", "classname"),
    "fold": ("fold",),
    "group": ("group", "recording", "identifier", "srcfile", "recordingid"),
    "onset": ("onset", "eventonset", "start"),
    "offset": ("offset", "eventoffset", "end"),
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 850, 866, 874, 932, 936, 949, 950)]
_FILE_LIKE = re.compile(r".+\.[A-Za-z][A-Za-z0-9]{1,3}")
_SPACED = re.compile(r"(.+?\.[A-Za-z][A-Za-z0-9]{1,3}) +(.+)")


class Row(NamedTuple):
    place: str  # the list and line, for messages
    cells: dict[str, str]

    @property
    def file(self) -> str:
        return self.cells["file"]


def read_table(path: Path, root: Path, columns: tuple[str, ...], encoding: str | None) -> list[Row]:
    """The rows by column; `columns` is their order if there is no header.

    File names are relative to `root`, which may settle a legacy code page.
    """
    try:
        return _parse(path, read_text(path, encoding), columns)
    except UnknownEncodingError:
        if encoding is None and (rows := _by_existing_files(path, root, columns)):
            return rows
        raise


def _by_existing_files(path: Path, root: Path, columns: tuple[str, ...]) -> list[Row] | None:
    """The rows, if all code pages under which the listed files exist agree on them."""
    readings = []
    for code_page in _CODE_PAGES:
        try:
            rows = _parse(path, read_text(path, code_page), columns)
        except AcousticRotError:
            continue
        if all(row.file.isascii() or locate(root, row.file).is_file() for row in rows):
            readings.append(rows)
    return readings[0] if readings and all(rows == readings[0] for rows in readings) else None


def _parse(path: Path, text: str, columns: tuple[str, ...]) -> list[Row]:
    positions = {name: index for index, name in enumerate(columns)}
    rows: list[Row] = []
    width = nameless = None
    for line, cells in _records(path, text):
        place = f"{path}, line {line}"
        if header := _header(cells):
            positions, width = header, len(cells)
        elif not rows and width is None and _is_title(cells):
            if sum(map(bool, cells)) > 1 and set(_named_columns(cells)) & {"label", "fold"}:
                nameless = place
        else:
            if nameless and width is None:
                raise AcousticRotError(f"{nameless}: the header has no file column; name it 'file'")
            if width and any(cells[width:]):
                raise AcousticRotError(
                    f"{place}: has more columns than the header; put quotes round text that "
                    "holds the separator"
                )
            named = {
                name: cells[at] for name, at in positions.items() if at < len(cells) and cells[at]
            }
            if not _FILE_LIKE.fullmatch(named.get("file", "")):
                raise AcousticRotError(
                    f"{place}: expected the name of an audio file, found {named.get('file', '')!r}"
                )
            named["file"] = posixpath.normpath(named["file"].replace("\\", "/"))
            if not is_hidden(posixpath.basename(named["file"])):
                rows.append(Row(place, named))
    # Without a header, a third column on some rows only is more likely a remark than a recording.
    ungrouped = [row for row in rows if "group" not in row.cells]
    if width is None and 0 < len(ungrouped) < len(rows):
        raise AcousticRotError(
            f"{ungrouped[0].place}: names no recording, but other rows have a column for it; "
            "fill it in, or add a header such as file,label,remark"
        )
    return rows


def _records(path: Path, text: str) -> list[tuple[int, list[str]]]:
    """The lines that are not blank, split by the separator that isolates most file names."""

    def split(separator: str) -> list[tuple[int, list[str]]]:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            records = [(reader.line_num, [_clean(cell) for cell in cells]) for cells in reader]
        except csv.Error as error:
            raise AcousticRotError(f"{path}, line {reader.line_num}: {error}") from error
        return [(line, cells) for line, cells in records if any(cells) and not _is_comment(cells)]

    def merit(records: list[tuple[int, list[str]]]) -> tuple[int, int]:
        named = [cells for _, cells in records if any(map(is_recording, cells)) or _header(cells)]
        return len(named), sum(len(cells) > 1 for cells in named)

    by_tabs = split("\t")
    by_spaces = [(line, _split_at_spaces(cells)) for line, cells in by_tabs]
    records = max([by_tabs, split(";"), split(","), split("|"), by_spaces], key=merit)
    for line, cells in records:
        if any("\n" in cell for cell in cells):
            raise AcousticRotError(
                f"{path}, line {line}: a cell spans lines; is a quote left open?"
            )
    while records and not any(cells[0] for _, cells in records):
        records = [(line, cells[1:]) for line, cells in records]
    return records


def _split_at_spaces(cells: list[str]) -> list[str]:
    match = _SPACED.fullmatch(cells[0]) if len(cells) == 1 else None
    return [match[1], match[2]] if match else cells


def _clean(cell: str) -> str:
    return unicodedata.normalize("NFC", cell.strip().strip("\ufeff\u200b"))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(map(is_recording, cells)) and not _header(cells)


def _header(cells: list[str]) -> dict[str, int] | None:
    found = _named_columns(cells)
    return found if "file" in found and not any(map(is_recording, cells)) else None


def _named_columns(cells: list[str]) -> dict[str, int]:
    words = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    return {
        name: words.index(heading)
        for name, headings in _HEADINGS.items()
        for heading in reversed(headings)
        if heading in words
    }


def _is_title(cells: list[str]) -> bool:
    has_second_cell = any(cells[1:])
    return not any(map(is_recording, cells)) and not (
        has_second_cell and _FILE_LIKE.fullmatch(cells[0])
    )
