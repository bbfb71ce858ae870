"""The table that `find`, `suggest` and `review` write."""

import csv
from collections.abc import Iterable
from pathlib import Path

from acoustic_rot.collection.hits import Hit
from acoustic_rot.datasets.text.label_cells import cell_of
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.atomic import check_writable, write_text
from acoustic_rot.files.encodings import read_text
from acoustic_rot.files.paths import absolute
from acoustic_rot.files.tables import csv_line

COLUMNS = ["file", "start", "end", "label", "score", "verdict"]


def check_replaceable(table: Path) -> None:
    """Only an earlier table that nobody has filled in may be replaced."""
    check_writable(table)
    if not table.is_file():
        return
    header, *rows = [*csv.reader(read_text(table, "latin-1").splitlines())] or [COLUMNS]
    if header != COLUMNS or any(map(_is_filled_in, rows)):
        raise AcousticRotError(f"{table}: exists, and may hold your labels; choose another --out")


def write_hits(table: Path, hits: Iterable[Hit]) -> None:
    check_replaceable(table)  # again, since the work took a while
    hits = list(hits)
    classes = {hit.label for hit in hits}
    rows = (
        [
            name_in(table, Path(file)),
            *map(time_text, (start, end)),
            label and cell_of(label, classes, is_rated=True),
            score,
            "",
        ]
        for file, start, end, label, score in hits
    )
    write_text(table, csv_line(COLUMNS) + "".join(map(csv_line, rows)))
    latest_beside(table).unlink(missing_ok=True)


def latest_beside(table: Path) -> Path:
    """Where `review` keeps a table's latest verdicts."""
    return table.with_name(f".{table.name}.latest")


def name_in(table: Path, recording: Path) -> str:
    """Relative if it lies below the table's folder, so that the two can be moved together."""
    folder, file = absolute(table.parent), absolute(recording)
    return (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()


def time_text(seconds: float) -> str:
    return f"{seconds:.6f}".rstrip("0").rstrip(".")


def _is_filled_in(row: list[str]) -> bool:
    label, score, *others = (cell.strip() for cell in [*row[3:], "", ""])
    return any(others) or bool(label and not score)
