"""Audacity label files and Raven selection tables, which lie beside their audio."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from acoustic_rot.datasets.names import is_recording
from acoustic_rot.datasets.records import Record, heading, split_records
from acoustic_rot.datasets.rows import Row, seconds
from acoustic_rot.datasets.tables import column_positions, time_columns
from acoustic_rot.errors import AcousticRotError, some, warn
from acoustic_rot.files.encodings import read_text

_SUFFIXES = (".txt", ".tsv", ".csv", ".lab")
_LABELS = ("annotation", "label", "class", "species", "commonname", "calltype", "type", "tags")
_AUDACITY_TIME = re.compile(r"\d+[.,]\d{6}")
_LARGEST = 20_000_000


def read_annotations(
    files: list[Path], recordings: list[Path], root: Path, encoding: str | None
) -> dict[Path, list[Row]]:
    """The rows of each of `files` that annotates a recording, with names relative to `root`."""
    by_name = {path.with_suffix(""): path for path in recordings} | {p: p for p in recordings}
    tables, orphans = {}, []
    for path in files:
        if path.suffix.lower() in _SUFFIXES and is_annotation(path):
            records, recording = (
                _records(path, read_text(path, encoding)),
                _recording_for(path, by_name),
            )
            if recording is None and not any("file" in _header(cells) for _, cells in records[:5]):
                orphans.append(str(path))
                continue
            tables[path] = list(_rows(path, records))
            for row in tables[path]:
                audio = _named_audio(path, row.file) if "file" in row.cells else recording or path
                row.cells["file"] = Path(os.path.relpath(audio, root)).as_posix()
    if orphans:
        warn(
            f"left out annotations with no recording of their name beside them: {some(orphans, 3)}"
        )
    return tables


def is_annotation(path: Path) -> bool:
    """Logs, coordinates and lists of files hold numbers too, so the form must be right."""
    try:
        if path.stat().st_size > _LARGEST:
            return False
        text = read_text(path, "latin-1")[:4000]  # times read alike in every code page
        rows = [cells for _, cells in _records(path, text.replace('"', "")) if any(cells[1:])]
    except (AcousticRotError, OSError):
        return False
    if not rows or "file" in column_positions(rows[0]):
        return False
    if header := _header(rows[0]):
        return "label" in header or "selection" in map(heading, rows[0])
    if all(seconds(cell) is None for cell in rows[0]) or is_recording(rows[0][0]):
        return False  # the header of something else
    timed = [cells for cells in rows if _is_timed(cells) and not any(map(is_recording, cells))]
    has_fractions = any(not cell.isdigit() for cells in timed for cell in cells[:2])
    has_text = any(seconds(cells[2]) is None for cells in timed if any(cells[2:3]))
    # Speech corpora have transcripts after two counts of samples, with spaces between.
    is_transcript = (
        not has_fractions and not set(text) & set("\t;") and bool(re.match(r"\d+ ", text))
    )
    return (has_text and not is_transcript) or any(
        _AUDACITY_TIME.fullmatch(c[1]) and "\t" in text for c in timed
    )


def _records(path: Path, text: str) -> list[Record]:
    # Audacity does not quote, so a label may begin with a quotation mark that is never closed.
    has_stray_quote = any("\t" in line and line.count('"') % 2 for line in text.splitlines())
    return split_records(
        path,
        text,
        lambda cells: _is_timed(cells) or bool(_header(cells)),
        quoted=not has_stray_quote,
    )


def _is_timed(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and None not in map(seconds, filled[:2])


def _header(cells: list[str]) -> dict[str, int]:
    """The columns, if this row names a start and an end."""
    words = list(map(heading, cells))
    if len(columns := time_columns(words)) < 2:
        return {}
    others = {"label": _LABELS, "file": ("beginpath", "beginfile"), "offset": ("fileoffsets",)}
    return columns | {
        name: words.index(word)
        for name, each in others.items()
        for word in each[::-1]
        if word in words
    }


def _recording_for(path: Path, by_name: dict[Path, Path]) -> Path | None:
    """walk.txt, walk.wav.txt, walk_labels.txt and walk.Table.1.selections.txt mean walk.wav."""
    stem = path.stem
    for ending in ("_labels", "-labels", " labels", "_label"):
        stem = stem if path.with_name(stem or "?") in by_name else stem.removesuffix(ending)
    while stem and path.with_name(stem) not in by_name:
        stem = stem.rpartition(".")[0]
    return by_name[path.with_name(stem)] if stem else None


def _named_audio(table: Path, name: str) -> Path:
    """Raven's paths are those of the machine that made the table, so their ends are tried."""
    parts = name.replace("\\", "/").split("/")
    places = [table.parent / "/".join(parts[first:]) for first in range(len(parts))]
    return next(filter(os.path.isfile, reversed(places)), places[-1])


def _rows(path: Path, records: list[Record]) -> Iterator[Row]:
    columns, width, has_begun = {"start": 0, "end": 1, "label": 2}, 3, False
    first_file = None
    for line, cells in records:
        place = f"{path}, line {line}"
        if header := _header(cells):
            if "label" not in header:
                raise AcousticRotError(f"{place}: has no column of labels; name it 'Annotation'")
            columns, width, has_begun = header, len(cells), True
            continue
        has_begun = has_begun or any(cells[1:])
        # Skip a title. After a backslash, Audacity gives the frequencies of the label above.
        if not has_begun or cells[0] == "\\":
            continue
        if any(cells[width:]):
            raise AcousticRotError(f"{place}: has more than {width} columns; separate them by tabs")
        named = {"start": ""} | {
            key: cells[at] for key, at in columns.items() if any(cells[at : at + 1])
        }
        start, end = Row(place, named).span or (0, 0)
        # Over a sequence of files, Raven's times count from the start of the first.
        if "file" in named and "offset" in named:
            named["start"] = named["offset"]
            named["end"] = f"{(seconds(named['offset']) or 0) + end - start:.6f}"
        elif named.get("file") != (first_file := first_file or named.get("file")):
            raise AcousticRotError(
                f"{place}: a table of several files needs Raven's column 'File Offset (s)'"
            )
        yield Row(place, named)
