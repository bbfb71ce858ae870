"""The table on disk, which a spreadsheet or another server may change at any time.

It is read before each change, and replaced whole. A spreadsheet that was opened earlier would
still drop the later verdicts when it saves. So the latest are also kept in a hidden file, and put
back if the table lacks them.
"""

import codecs
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from io import RawIOBase
from itertools import takewhile
from pathlib import Path

from acoustic_rot.collection.table import name_in
from acoustic_rot.errors import AcousticRotError, counted, warn
from acoustic_rot.files.atomic import check_replaceable, locked, write_text
from acoustic_rot.files.encodings import read_text
from acoustic_rot.files.ledger import Ledger
from acoustic_rot.files.verdict_records import latest_beside
from acoustic_rot.review.sheet import Row, Sheet

_VERSION = 1
_MOST_LATEST = 1000


class Verdicts:
    """`locate` finds the recording that a cell names."""

    def __init__(self, path: Path, locate: Callable[[str], Path], encoding: str | None) -> None:
        self.path, self._locate, self._encoding = path, locate, encoding
        self._parsed: tuple[bytes, Sheet] | None = None
        self._latest: list[Row] = []
        if not path.exists():  # whoever deletes a table wants to start again
            latest_beside(path).unlink(missing_ok=True)

    def rows(self) -> list[Row]:
        """With the latest verdicts last, in the order in which they were given."""
        with self.editing() as sheet:
            turns = {row.key: turn for turn, row in enumerate(self._latest, start=1)}
            return sorted(sheet.rows, key=lambda row: turns.get(row.key, 0) if row.verdict else 0)

    @contextmanager
    def editing(self) -> Iterator[Sheet]:
        """Whatever the block changes is on disk when it ends."""
        try:
            with latest_beside(self.path).open("a+b", buffering=0) as file, locked(file):
                data, sheet = self._read()
                self._parsed, before = None, list(sheet.rows)
                self._latest = self._restore(sheet, self._load(file))
                yield sheet
                if sheet.rows != before:
                    data = self._write(sheet, data)
                    self._save(file, sheet, set(before))
                self._parsed = data, sheet
        except OSError as error:
            raise AcousticRotError(f"{self.path}: cannot be changed: {error.strerror}") from error

    def _read(self) -> tuple[bytes, Sheet]:
        data = self.path.read_bytes() if self.path.exists() else b""
        if self._parsed and self._parsed[0] == data:
            return self._parsed
        text = read_text(self.path, self._encoding) if data else ""
        return data, Sheet(self.path, text, self._locate, Ledger().is_unedited(self.path))

    def _write(self, sheet: Sheet, old: bytes) -> bytes:
        """A spreadsheet that wrote a byte order mark needs one to read the file."""
        is_plain = not old.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = ("" if is_plain else "\ufeff") + sheet.text()
        try:
            check_replaceable(self.path)  # or each try would leave a copy beside it
            write_text(self.path, text)
        except AcousticRotError as error:
            raise AcousticRotError(f"{error}. If a spreadsheet has it open, close that") from error
        return text.encode("utf-8", "surrogateescape")

    def _restore(self, sheet: Sheet, latest: list[Row]) -> list[Row]:
        """Only the very last ones, since an earlier one that is missing was removed on purpose."""
        judged = {row.key for row in sheet.rows if row.verdict}
        keys = {row.key for row in latest}

        def is_lost(row: Row) -> bool:
            others = (each for each in sheet.rows if each.verdict and each.key not in keys)
            return row.key not in judged and not any(_is_edit(each, row) for each in others)

        if lost := list(takewhile(is_lost, reversed(latest))):
            for row in reversed(lost):
                sheet.put(row)
            warn(
                f"{self.path}: was saved without its last {counted(len(lost), 'verdict')}, now put "
                "back. Open it again before you edit it. To withdraw a verdict, make it unsure"
            )
        return [row for row in latest if row.key in judged or row in lost]

    def _load(self, file: RawIOBase) -> list[Row]:
        file.seek(0)
        with suppress(ValueError, LookupError, TypeError):  # it is empty, or a kill tore it
            stored = json.loads(file.readall())
            if stored["version"] == _VERSION:
                return [Row(self._locate(name), *others) for name, *others in stored["latest"]]
        return []

    def _save(self, file: RawIOBase, sheet: Sheet, before: set[Row]) -> None:
        judged = {row.key: row for row in sheet.rows if row.verdict}
        kept = [judged[row.key] for row in self._latest if row.key in judged]
        known = {row.key for row in kept}
        new = [row for key, row in judged.items() if row not in before and key not in known]
        self._latest = [*kept, *new][-_MOST_LATEST:]
        rows = [[name_in(self.path, row.path), *row[1:]] for row in self._latest]
        file.truncate(0)
        file.write(json.dumps({"version": _VERSION, "latest": rows}).encode())


def _is_edit(row: Row, old: Row) -> bool:
    """Whether a person may have made this row of the old one, by changing its class or times."""
    if row.path != old.path or row.verdict != old.verdict:
        return False
    if row.label != old.label or not (row.end and old.end):
        return row.place == old.place
    return max(row.start or 0, old.start or 0) < min(row.end, old.end)
