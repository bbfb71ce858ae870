"""Telling the label files that we wrote from those that a person wrote or has edited."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.atomic import write_text

# One line for each file written in its folder: a digest of the name and the content.
_NAME = ".acoustic-rot-written"


class Ledger:
    """Reads each folder's record once."""

    def __init__(self) -> None:
        self._records: dict[Path, set[bytes]] = {}

    def is_unedited(self, path: Path) -> bool:
        with suppress(OSError):
            if record := self._record(path.parent):
                return _line(path, path.read_bytes()) in record
        return False

    def may_write(self, path: Path) -> bool:
        return not os.path.lexists(path) or self.is_unedited(path)

    def write(self, path: Path, text: str) -> None:
        """The record comes first, so that an interrupted run does not disown its file."""
        line = _line(path, text.encode("utf-8", "surrogateescape"))
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if line not in self._record(path.parent):
                with (path.parent / _NAME).open("ab") as record:
                    record.write(line + b"\n")
        except OSError as error:
            raise AcousticRotError(f"{path}: cannot be written: {error.strerror}") from error
        self._record(path.parent).add(line)
        write_text(path, text)

    def _record(self, folder: Path) -> set[bytes]:
        if folder not in self._records:
            path = folder / _NAME
            self._records[folder] = set(path.read_bytes().split()) if path.is_file() else set()
        return self._records[folder]


def _line(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(os.fsencode(path.name) + b"\0" + content).hexdigest().encode()
