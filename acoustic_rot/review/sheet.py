"""A table of verdicts as text. What a person has added to it stays as it is."""

import csv
import io
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from acoustic_rot.collection.table import COLUMNS, name_in, time_text
from acoustic_rot.datasets.text.columns import RATINGS, is_in_seconds, named_roles, word_of
from acoustic_rot.datasets.text.label_cells import NOTHING, cell_of
from acoustic_rot.datasets.text.values import YES, answer_in, labels_in, seconds
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.paths import absolute
from acoustic_rot.files.tables import as_written, guarded

_DELIMITERS = ",", ";", "\t"


class Row(NamedTuple):
    """A row without times speaks of its whole file."""

    path: Path
    start: float | None
    end: float | None
    label: str
    score: float | None = None
    verdict: str = ""

    @property
    def place(self) -> tuple[object, ...]:
        """A spreadsheet may round the times."""
        return self.path, *(time and round(time, 2) for time in (self.start, self.end))

    @property
    def key(self) -> tuple[object, ...]:
        return *self.place, self.label


class Sheet:
    """`rows` says what each line of cells means."""

    def __init__(
        self, path: Path, text: str, locate: Callable[[str], Path], are_guesses: bool
    ) -> None:
        """`are_guesses` says that a detector wrote the labels, even if it gave no scores."""
        self._path, self._locate = path, locate
        self._delimiter, self._header, lines = _split(path, text)
        self._columns = _columns(path, self._header)
        for role in COLUMNS:
            if role not in self._columns:
                self._columns[role] = len(self._header)
                self._header.append(role)
        self._cells = [cells + [""] * (len(self._header) - len(cells)) for cells in lines.values()]
        self.rows = list(map(self._row, lines, self._cells))
        if not (are_guesses or any(row.verdict or row.score is not None for row in self.rows)):
            # They are a person's labels, which beside any verdict would pass for open rows.
            for at, row in enumerate(self.rows):
                if row.label:
                    self.rows[at] = row._replace(verdict=YES)
                    self._cells[at][self._columns["verdict"]] = YES

    def put(self, row: Row) -> Row | None:
        """In the line of its span and class, or else of its span alone. Returns what was there."""
        places = self._lines_of(row) or self._lines_of(row._replace(label=""), only_open=True)[:1]
        before = self.rows[places[0]] if places else None
        if not places:
            places = [len(self.rows)]
            self.rows.append(row._replace(label=""))
            self._cells.append(self._new_cells(row))
        for at in places:
            self._set(at, row)
        return before

    def revert(self, row: Row, before: Row | None) -> None:
        """Undo `put`, unless someone has given another verdict since."""
        for at in reversed(self._lines_of(row)):
            if self.rows[at].verdict == row.verdict and before:
                self._set(at, before)
            elif self.rows[at].verdict == row.verdict:
                del self.rows[at], self._cells[at]

    def text(self) -> str:
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._delimiter, lineterminator="\r\n")
        writer.writerows([self._header, *self._cells])
        return text.getvalue().replace("\r\n", "\n")

    def _lines_of(self, row: Row, *, only_open: bool = False) -> list[int]:
        return [
            at
            for at, each in enumerate(self.rows)
            if each.label == row.label and not (only_open and each.verdict)
            if each.path == row.path and each.place == row.place
        ]

    def _set(self, at: int, row: Row) -> None:
        if row.label != self.rows[at].label:
            classes = {each.label for each in self.rows}
            is_plain = row.label in ("", NOTHING[0])
            cell = row.label if is_plain else cell_of(row.label, classes, is_rated=True)
            self._cells[at][self._columns["label"]] = guarded(cell)
        self._cells[at][self._columns["verdict"]] = row.verdict
        self.rows[at] = self.rows[at]._replace(label=row.label, verdict=row.verdict)

    def _new_cells(self, row: Row) -> list[str]:
        cells = [""] * len(self._header)
        cells[self._columns["file"]] = guarded(name_in(self._path, row.path))
        for role in ("start", "end", "score"):
            if (value := getattr(row, role)) is not None:
                cells[self._columns[role]] = time_text(value)
        return cells

    def _row(self, line: int, cells: list[str]) -> Row:
        """It also renames a file that was named from elsewhere, so that `train` finds them all."""
        file, first, last, label, score, verdict = (
            cells[self._columns[c]].strip() for c in COLUMNS
        )
        start, end, answer = seconds(first), seconds(last), answer_in(verdict)
        if not file:
            raise AcousticRotError(f"{self._path}, line {line}: names no file")
        if (first or last) and (start is None or end is None or not 0 <= start <= end):
            raise AcousticRotError(
                f"{self._path}, line {line}: expected a start and a later end in seconds, found "
                f"{first!r} and {last!r}"
            )
        if answer is None:
            raise AcousticRotError(
                f"{self._path}, line {line}: {verdict!r} is no verdict. Write yes, no or unsure, "
                "or leave it empty"
            )
        name = as_written(file).replace("\\", "/")
        if (path := self._locate(name)) != absolute(self._path.parent / name):
            cells[self._columns["file"]] = guarded(name_in(self._path, path))
        return Row(path, start, end, ",".join(labels_in(as_written(label))), seconds(score), answer)


def _split(path: Path, text: str) -> tuple[str, list[str], dict[int, list[str]]]:
    """The delimiter, the header, and the cells of each line that has any, by its number."""
    text = text if text.strip() else ",".join(COLUMNS)
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter)
        try:
            lines = [(reader.line_num, cells) for cells in reader if any(map(str.strip, cells))]
        except csv.Error as error:
            raise AcousticRotError(f"{path}, line {reader.line_num}: {error}") from error
        if not lines or "file" not in named_roles(header := lines[0][1]):
            continue
        for line, cells in lines:
            if any(cells[len(header) :]):
                raise AcousticRotError(f"{path}, line {line}: has more columns than the header")
            if _swallows(cells, delimiter):
                raise AcousticRotError(f"{path}, line {line}: a quote was left open above")
        # Tables that were joined repeat their header.
        return delimiter, header, {line: cells for line, cells in lines if cells != header}
    raise AcousticRotError(
        f"{path}: must begin with a header such as {','.join(COLUMNS)}. Have `detect` write "
        "--format csv, or give other labels as --examples beside a new table"
    )


def _swallows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell has run on over whole rows."""
    return any(cell.partition("\n")[2].count(delimiter) >= 3 for cell in cells)


def _columns(path: Path, header: list[str]) -> dict[str, int]:
    roles, words = named_roles(header), list(map(word_of, header))
    times = [roles[role] for role in ("start", "end") if role in roles]
    if len(times) == 1 or not all(map(is_in_seconds, times)) or "selection" in words:
        raise AcousticRotError(
            f"{path}: needs the columns start and end, in seconds from each file's start. Give it "
            "as --examples beside a new table, or have `detect` write --format csv"
        )
    columns = {role: header.index(roles[role]) for role in COLUMNS if role in roles}
    for role, names in {"score": RATINGS, "verdict": ("verdict",)}.items():
        if found := [words.index(name) for name in names if name in words]:
            columns[role] = found[0]
    return columns
