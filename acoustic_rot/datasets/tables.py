"""Lists of files or spans, with or without a header and a title."""

import posixpath
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from acoustic_rot.datasets.files import Finder
from acoustic_rot.datasets.names import is_hidden, is_recording
from acoustic_rot.datasets.records import Record, heading, split_records
from acoustic_rot.datasets.rows import Row, fold_number, seconds
from acoustic_rot.errors import AcousticRotError, some, warn
from acoustic_rot.files.encodings import UnknownEncodingError, read_text

LIST_COLUMNS = ("file", "label", "fold", "group")
DCASE_COLUMNS = ("file", "label", "group")

# Each column's names in a header, the preferred first.
_HEADINGS = {
    "file": (
        *("file", "filename", "filepath", "path", "audiofile", "filenameaudio", "slicefilename"),
        *("audio", "clip", "fname", "name"),
    ),
    "label": ("label", "scenelabel", "category", "class", "scene", "classname", "eventlabel"),
    "fold": ("fold",),
    "group": ("group", "recording", "identifier", "srcfile", "recordingid", "fsid"),
    "device": ("device",),
}
_TIME_HEADING = re.compile(
    r"(?:event|segment|clip|time|t)?(?:(?P<start>onset|start|begin|from)|(?P<end>offset|end|stop|to))"
    r"(?:time|offset)?(?:in)?"
    r"(?:s|secs?|seconds?|(?P<unit>ms|msecs?|milliseconds|min|minutes|samples?|frames?))?"
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 850, 866, 874, 932, 936, 949, 950)]
_FILE_LIKE = re.compile(r".+\.[A-Za-z][A-Za-z0-9]{1,3}")
_MOST_UNNAMED_FOLDS = 20


def read_table(path: Path, root: Path, columns: tuple[str, ...], encoding: str | None) -> list[Row]:
    """The rows by column; `columns` is their usual order if there is no header.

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
    readings, finder = [], Finder(root)
    for code_page in _CODE_PAGES:
        try:
            rows = _parse(path, read_text(path, code_page), columns)
        except AcousticRotError:
            continue
        if all(row.file.isascii() or finder.locate(row.file).is_file() for row in rows):
            readings.append(rows)
    return readings[0] if readings and all(rows == readings[0] for rows in readings) else None


def _parse(path: Path, text: str, columns: tuple[str, ...]) -> list[Row]:
    records = split_records(path, text, lambda cells: _names_a_file(cells) or _is_header(cells))
    return parse_records(f"{path}, line", records, columns)


def parse_records(where: str, records: Sequence[Record], columns: tuple[str, ...]) -> list[Row]:
    """`where`, before a record's number, says where it is."""
    rows: list[Row] = []
    positions: list[tuple[str, int]] = []
    width = nameless = None
    first_cells: dict[str, list[str]] = {}
    repeated = set()
    for line, cells in records:
        place = f"{where} {line}"
        if not (rows and is_recording(cells[0])) and _is_header(cells):
            positions, width = (
                list(_header(cells, place, (each for _, each in records)).items()),
                len(cells),
            )
        elif not rows and width is None and _is_title(cells):
            if sum(map(bool, cells)) > 1 and set(column_positions(cells)) & {"label", "fold"}:
                nameless = place
        else:
            if nameless and width is None:
                raise AcousticRotError(f"{nameless}: the header has no file column; name it 'file'")
            if width and any(cells[width:]):
                raise AcousticRotError(
                    f"{place}: has more columns than the header; put quotes round text that "
                    "holds the separator"
                )
            if not positions:
                columns = _unnamed_columns(
                    [c for _, c in records if _names_a_file(c)], columns, place
                )
                positions = [(name, at) for at, name in enumerate(columns)]
            named = {name: cells[at] for name, at in positions if at < len(cells) and cells[at]}
            if not (is_recording(file := named.get("file", "")) or _FILE_LIKE.fullmatch(file)):
                raise AcousticRotError(
                    f"{place}: expected the name of an audio file, found {file!r}"
                )
            named["file"] = file = posixpath.normpath(file.replace("\\", "/"))
            if not is_hidden(file.rpartition("/")[2]):
                rows.append(Row(place, named))
                if "start" not in named and first_cells.setdefault(file, cells) != cells:
                    repeated.add(file)
    if repeated and len({(row.file, row.cells.get("label")) for row in rows}) == len(first_cells):
        warn(
            f"{rows[0].place}: files in several rows count once, whole: {some(repeated, 3)}. "
            "If the rows are spans, name their columns start and end"
        )
    # Without a header, a third column on some rows only is more likely a remark than a recording.
    ungrouped = [row for row in rows if "group" not in row.cells]
    if width is None and 0 < len(ungrouped) < len(rows):
        raise AcousticRotError(
            f"{ungrouped[0].place}: names no recording, but other rows have a column for it; "
            "fill it in, or add a header such as file,label,remark"
        )
    return rows


def _unnamed_columns(rows: list[list[str]], usual: tuple[str, ...], place: str) -> tuple[str, ...]:
    """What the columns of a list without a header are, judged by what they hold."""
    if "start" in usual:
        return usual
    width = max((at + 1 for cells in rows for at, cell in enumerate(cells) if cell), default=0)
    if _hold_times(rows, 1, even_if_whole=width > 3):
        if width > 4:
            raise AcousticRotError(f"{place}: add a header, such as file,start,end,label,group")
        return "file", "start", "end", "label"
    if _hold_times(rows, 2, even_if_whole=False):
        if width > 4:
            raise AcousticRotError(
                f"{place}: add a header, such as file,scene_type,start,end,label"
            )
        return "file", "label", "start", "end"
    numbers = [fold_number(cell) for cell in {cells[2] for cells in rows if any(cells[2:3])}]
    small = sum(number is not None and number <= _MOST_UNNAMED_FOLDS for number in numbers)
    looks_like_folds = small > 0 and small + numbers.count(None) == len(numbers)
    return DCASE_COLUMNS if width == 3 and not looks_like_folds else usual


def _hold_times(rows: list[list[str]], at: int, *, even_if_whole: bool) -> bool:
    """Whether two columns are a start and an end, and not numbered classes, folds or groups."""
    timed = [
        (cells, seconds(cells[at]), seconds(cells[at + 1])) for cells in rows if cells[at + 1 :]
    ]
    ordered = [cells for cells, start, end in timed if start is not None and end and start < end]
    if not ordered or 2 * len(ordered) < len(rows):
        return False
    if even_if_whole and all(a is not None and b is not None and a <= b for _, a, b in timed):
        # Unless the fourth column is a group: each of those lies in one fold, and they are many.
        groups, folds = (
            {tuple(cells[3:4]) for cells in rows},
            {tuple(cells[2:3]) for cells in rows},
        )
        if not 1 < len(folds) < len(groups) == len({tuple(cells[2:4]) for cells in rows}):
            return True
    if len({cells[0] for cells in ordered}) < len({tuple(cells) for cells in ordered}):
        return True  # a file has several rows
    # A fold may be written 1.0, but hardly its class or group as well.
    written = [cell for cells in ordered for cell in cells[at : at + 2]]
    return any(fold_number(cell) is None for cell in written) or not any(map(str.isdigit, written))


def _names_a_file(cells: list[str]) -> bool:
    return any(map(is_recording, cells))


def _is_header(cells: list[str]) -> bool:
    return not _names_a_file(cells) and "file" in column_positions(cells)


def _header(cells: list[str], place: str, rows: Iterable[list[str]]) -> dict[str, int]:
    words, found = list(map(heading, cells)), column_positions(cells)
    sides = time_columns(words, any_unit=True)
    # UrbanSound8K's times are places in recordings that it does not hold, and dates are no spans.
    if "fsid" in words or all(
        seconds(c) is None for r in rows for at in sides.values() for c in r[at : at + 1]
    ):
        return found
    has_length = any(word.startswith(("duration", "length")) for word in words)
    if sides != time_columns(words) or (len(sides) == 1 and has_length):
        raise AcousticRotError(
            f"{place}: a span needs the columns start and end, in seconds, not "
            f"{' and '.join(cells[at] for at in sides.values())}. Rename what is not a span"
        )
    return found | (sides if len(sides) == 2 else {})


def time_columns(words: list[str], *, any_unit: bool = False) -> dict[str, int]:
    """Where the start and the end are among some headings. Those in seconds are preferred."""
    matches = [
        (at, match) for at, word in enumerate(words) if (match := _TIME_HEADING.fullmatch(word))
    ]
    matches.sort(key=lambda each: (not each[1]["unit"], -each[0]))
    return {
        "start" if match["start"] else "end": at
        for at, match in matches
        if any_unit or not match["unit"]
    }


def column_positions(cells: list[str]) -> dict[str, int]:
    words = list(map(heading, cells))
    return {
        name: words.index(word)
        for name, headings in _HEADINGS.items()
        for word in reversed(headings)
        if word in words
    }


def _is_title(cells: list[str]) -> bool:
    return not _names_a_file(cells) and not (any(cells[1:]) and _FILE_LIKE.fullmatch(cells[0]))
