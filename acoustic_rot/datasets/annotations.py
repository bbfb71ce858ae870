"""Audacity label files and Raven selection tables, which lie beside their audio."""

from collections.abc import Iterator
from pathlib import Path

from acoustic_rot._text import read_text
from acoustic_rot.datasets.records import Record, heading, split_records
from acoustic_rot.datasets.rows import Row, seconds
from acoustic_rot.errors import AcousticRotError, some, warn

_SUFFIXES = (".txt", ".tsv", ".csv", ".lab")
_RAVEN_TIMES = ("begintimes", "endtimes")
_RAVEN_LABELS = (
    "annotation",
    "label",
    "class",
    "species",
    "commonname",
    "calltype",
    "type",
    "tags",
)
_LARGEST = 20_000_000


def read_annotations(
    files: list[Path], recordings: list[Path], root: Path, encoding: str | None
) -> dict[Path, list[Row]]:
    """The rows of each of `files` that annotates a recording, with names relative to `root`."""
    by_name = {path.with_suffix(""): path for path in recordings} | {p: p for p in recordings}
    tables, orphans = {}, []
    for path in files:
        if path.suffix.lower() in _SUFFIXES and is_annotation(path):
            recording = _recording_for(path, by_name)
            rows = list(_rows(path, split_records(path, read_text(path, encoding), _is_timed)))
            if recording is None and not all("file" in row.cells for row in rows):
                orphans.append(str(path))
                continue
            for row in rows:
                audio = path.with_name(row.file) if "file" in row.cells else recording or path
                row.cells["file"] = audio.relative_to(root).as_posix()
            tables[path] = rows
    if orphans:
        warn(
            f"left out annotations with no recording of their name beside them: {some(orphans, 3)}"
        )
    return tables


def is_annotation(path: Path) -> bool:
    try:
        if path.stat().st_size > _LARGEST:
            return False
        text = read_text(path, "latin-1")  # times read alike in every code page
        records = split_records(path, text[:4000].replace('"', ""), _is_timed)
    except (AcousticRotError, OSError):
        return False
    return any(_is_timed(cells) for _, cells in records[:5])


def _is_timed(cells: list[str]) -> bool:
    """Whether this is a row of Audacity's or the header of Raven's."""
    filled = [cell for cell in cells if cell]
    return _is_raven(cells) or (len(filled) > 1 and None not in map(seconds, filled[:2]))


def _is_raven(cells: list[str]) -> bool:
    return set(_RAVEN_TIMES) <= set(map(heading, cells))


def _recording_for(path: Path, by_name: dict[Path, Path]) -> Path | None:
    """walk.txt, walk.wav.txt, walk_labels.txt and walk.Table.1.selections.txt mean walk.wav."""
    stem = path.stem
    for ending in ("_labels", "-labels", " labels", "_label"):
        stem = stem if path.with_name(stem) in by_name else stem.removesuffix(ending)
    while stem and path.with_name(stem) not in by_name:
        stem = stem.rpartition(".")[0]
    return by_name[path.with_name(stem)] if stem else None


def _rows(path: Path, records: list[Record]) -> Iterator[Row]:
    columns, has_begun, width = {"start": 0, "end": 1, "label": 2}, False, 3
    for line, cells in records:
        place = f"{path}, line {line}"
        if _is_raven(cells):
            columns, has_begun, width = _raven_columns(cells, place), True, len(cells)
        # After a backslash Audacity gives the frequencies of the label above.
        elif cells[0] != "\\" and (
            has_begun := has_begun or any(seconds(c) is not None for c in cells)
        ):
            if any(cells[width:]):
                raise AcousticRotError(
                    f"{place}: has more than {width} columns; separate them by tabs"
                )
            named = {name: cells[at] for name, at in columns.items() if any(cells[at : at + 1])}
            yield _within_its_file(Row(place, {"start": ""} | named))


def _raven_columns(cells: list[str], place: str) -> dict[str, int]:
    words = list(map(heading, cells))
    if not (labels := [word for word in _RAVEN_LABELS if word in words]):
        raise AcousticRotError(f"{place}: has no column of labels; name it 'Annotation'")
    wanted = dict(zip(("start", "end"), _RAVEN_TIMES, strict=True)) | {"label": labels[0]}
    wanted |= {
        "file": "beginfile" if "beginfile" in words else "beginpath",
        "offset": "fileoffsets",
    }
    return {name: words.index(word) for name, word in wanted.items() if word in words}


def _within_its_file(row: Row) -> Row:
    """Over a sequence of files, Raven's times count from the start of the first."""
    (start, end), cells = row.span or (0, 0), row.cells
    if "file" in cells:
        cells["file"] = cells["file"].replace("\\", "/").rpartition("/")[2] or "?"
        if "offset" in cells:
            cells["start"] = cells.pop("offset")
            cells["end"] = f"{(seconds(cells['start']) or 0) + end - start:.6f}"
    return row
