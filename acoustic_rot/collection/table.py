"""The table that `find`, `suggest` and `review` write."""

from collections.abc import Iterable
from pathlib import Path

from acoustic_rot.collection.hits import Hit
from acoustic_rot.datasets.text.label_cells import cell_of
from acoustic_rot.files.ledger import HITS, Ledger
from acoustic_rot.files.paths import absolute
from acoustic_rot.files.tables import csv_line

COLUMNS = ["file", "start", "end", "label", "score", "verdict"]


def write_hits(table: Path, hits: Iterable[Hit]) -> None:
    """Write the hits as open rows, unless that would replace a table that someone has changed."""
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
    Ledger(HITS).write(table, csv_line(COLUMNS) + "".join(map(csv_line, rows)))


def name_in(table: Path, recording: Path) -> str:
    """Relative if it lies below the table's folder, so that the two can be moved together."""
    folder, file = absolute(table.parent), absolute(recording)
    return (file.relative_to(folder) if file.is_relative_to(folder) else file).as_posix()


def time_text(seconds: float) -> str:
    return f"{seconds:.6f}".rstrip("0").rstrip(".")
