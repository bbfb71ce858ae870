"""Telling the tables and pictures that we wrote from those that a person wrote or has changed.

One rule holds for them all: a file is replaced only if it was written as the same kind of output,
and is still as it was then. docs/formats.md describes the record that each folder keeps for this.
"""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from io import RawIOBase
from pathlib import Path
from typing import NamedTuple

from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.files.atomic import (
    PARTIAL_SUFFIX,
    append_text,
    atomic_path,
    check_writable,
    locked,
    partial_beside,
    patiently_replace,
)
from acoustic_rot.files.known_detections import KnownDetections, RecordingDigest
from acoustic_rot.files.verdict_records import has_recorded_verdicts, retire_records

# The kinds of output.
DETECTIONS, HITS, SUMMARY, COMPARISON, PICTURE = (
    "detections",
    "hits",
    "summary",
    "comparison",
    "picture",
)
EDITED = "may hold a person's labels, since `detect` did not write it or it was edited"
OF_OTHERS = (
    "holds the events of a recording that is not in this run, or has changed since. "
    "Choose another --out, or delete the file if you no longer need it"
)
_NOT_OURS = (
    "exists and may hold your own work, since this command did not write it or it has been "
    "changed. Choose another name, or delete the file if you no longer need it"
)
_NAME = ".acoustic-rot-written"
_REPLACED = ".acoustic-rot-replaced"
_LINE = re.compile(
    r"([23]) (\w{16}) (\w{64}) (\.\w{16}" + re.escape(PARTIAL_SUFFIX) + r") ([\w ]*);"
)
_DIGEST_LENGTH = 64
_PIECES, _PIECE_BYTES = 8, 32_768


class EditedError(AcousticRotError):
    """The file to be replaced is a person's."""


class _Write(NamedTuple):
    number: int  # of its line
    digest: str
    partial: str = ""
    recordings: Sequence[str] | None = None  # version 1 does not tell
    kind: str = DETECTIONS


class _Record:
    """One folder's writes."""

    def __init__(self) -> None:
        self._clear()

    def _clear(self) -> None:
        self._by_name: dict[str, list[_Write]] = {}
        self._bare: dict[str, _Write] = {}
        self._count, self._size, self._last = 0, 0, b""

    def catch_up(self, file: RawIOBase) -> None:
        """Reads only what is new, or a folder of many files would take quadratic time."""
        file.seek(self._size - len(self._last))
        if self.is_torn or file.read(len(self._last)) != self._last:
            self._clear()
        file.seek(self._size)
        for line in file.readall().splitlines(keepends=True):
            self._add(line.decode("ascii", "replace").strip())
            self._size += len(line)
            self._last = line

    @property
    def is_torn(self) -> bool:
        return bool(self._last) and not self._last.endswith(b"\n")

    def _add(self, line: str) -> None:
        self._count += 1
        if match := _LINE.fullmatch(line):
            version, name, digest, partial, rest = match.groups()
            write = _Write(self._count, digest, partial, rest.split())
            if version == "3":
                write = write._replace(recordings=[], kind=rest)
            self._by_name.setdefault(name, []).append(write)
        else:
            digest = line[-_DIGEST_LENGTH:]  # version 1 appends to a torn line
            self._bare[digest] = _Write(self._count, digest)

    def may_list(self, path: Path) -> bool:
        """Return whether something was written under this name. Version 1 kept no names."""
        return _name_digest(path) in self._by_name or bool(self._bare)

    def write_of(self, path: Path) -> _Write | None:
        """The last write under this name, if the file still holds it."""
        writes = self._by_name.get(_name_digest(path), [])
        # A spreadsheet may have saved the very same bytes over a table with verdicts.
        if not (writes or self._bare) or not path.is_file() or has_recorded_verdicts(path):
            return None
        done = (each for each in reversed(writes) if not path.with_name(each.partial).exists())
        last = next(done, _Write(0, ""))
        digest = _digest(path, path.read_bytes())
        if digest == last.digest:
            return last
        bare = self._bare.get(digest)
        return bare if bare and bare.number > last.number else None


class Ledger:
    """Checks and writes outputs of one kind. It reads a folder's record once, and again to write.

    Only detections have `recordings`: the fingerprints of those whose events a file holds.
    """

    def __init__(self, kind: str = DETECTIONS) -> None:
        self._kind = kind
        self._records: dict[Path, _Record] = {}
        self._known = KnownDetections()

    def is_unedited(self, path: Path) -> bool:
        """Return whether the folder's record lists the file as it is now, and as of this kind."""
        write = self._write_of(path)
        return write is not None and write.kind == self._kind

    def holds_detections(self, path: Path, digest_of: RecordingDigest) -> bool | None:
        """Return whether the file is an output of `detect` that nobody has checked.

        It is False if `detect` wrote to this path, and a person has since edited the file or
        deleted the folder's record, which says that all are checked. It is None if nothing is
        known of the file, so that only its columns can tell.
        """
        if self.is_unedited(path):
            return True
        if has_recorded_verdicts(path):
            return False
        was_written = False
        with suppress(OSError):
            was_written = self._record(path.parent).may_list(path)
        # What is left after a person has deleted one recording's rows would pass for joined runs.
        is_copy = self._known.is_copy(path, digest_of, may_be_joined=not was_written)
        return False if is_copy is None and was_written else is_copy

    def may_write(self, path: Path) -> bool:
        return not os.path.lexists(path) or self.is_unedited(path)

    def holds_others(self, path: Path, recordings: Sequence[str]) -> bool:
        write = self._write_of(path)
        return bool(write and Counter(write.recordings) - Counter(recordings))

    def check(self, path: Path, recordings: Sequence[str] = ()) -> None:
        """Raise an error now, and not after the work, if `write` would refuse or fail."""
        check_writable(path)
        self._require_replaceable(path, recordings)

    def write(self, path: Path, content: str | bytes, recordings: Sequence[str] = ()) -> None:
        """Check and write under a lock, so that no other run comes between the two."""
        data = content.encode("utf-8", "surrogateescape") if isinstance(content, str) else content
        record = self._records.setdefault(path.parent, _Record())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with (path.parent / _NAME).open("a+b", buffering=0) as file, locked(file):
                record.catch_up(file)
                self._require_replaceable(path, recordings)
                last = record.write_of(path)
                is_same = last and last.digest == _digest(path, data)
                if last and is_same and last.recordings == list(recordings):
                    return
                if last and not is_same and last.recordings is None:
                    _keep_copy(path)
                if record.is_torn:
                    append_text(file, "\n")
                retire_records(path)
                _replace(path, data, self._kind, recordings, file)
                record.catch_up(file)
        except OSError as error:
            raise AcousticRotError(f"{path}: cannot be written: {error.strerror}") from error

    def remove(self, path: Path) -> None:
        """Delete an earlier output that would mislead beside a new one, unless it was changed."""
        if self.is_unedited(path):
            path.unlink()

    def _require_replaceable(self, path: Path, recordings: Sequence[str]) -> None:
        if not self.may_write(path):
            cause = f"{EDITED}. Choose another --out" if self._kind == DETECTIONS else _NOT_OURS
            raise EditedError(f"{path}: {cause}")
        if self.holds_others(path, recordings):
            raise AcousticRotError(f"{path}: {OF_OTHERS}")

    def _write_of(self, path: Path) -> _Write | None:
        with suppress(OSError):
            return self._record(path.parent).write_of(path)
        return None

    def _record(self, folder: Path) -> _Record:
        if folder not in self._records:
            record = self._records[folder] = _Record()
            if (folder / _NAME).is_file():
                with (folder / _NAME).open("rb", buffering=0) as file:
                    record.catch_up(file)
        return self._records[folder]


def sampled_digest(path: Path) -> str:
    """A path would not do: folders move, and each recorder's card is mounted at the same place."""
    size = path.stat().st_size
    digest = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for piece in range(_PIECES):
            file.seek(max(0, size - _PIECE_BYTES) * piece // (_PIECES - 1))
            digest.update(file.read(_PIECE_BYTES))
    return digest.hexdigest()


def digest_if_readable(path: Path | None) -> str:
    """Return the file's `sampled_digest`, or "" if there is no such file."""
    with suppress(OSError):
        if path and path.is_file():
            return sampled_digest(path)
    return ""


def _replace(
    path: Path, content: bytes, kind: str, recordings: Sequence[str], record: RawIOBase
) -> None:
    """A line counts once its partial file is gone, so one rename changes both file and record."""
    partial = partial_beside(path)
    version, rest = ("2", " ".join(recordings)) if kind == DETECTIONS else ("3", kind)
    fields = [version, _name_digest(path), _digest(path, content), partial.name, rest]
    size = record.seek(0, os.SEEK_END)
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        append_text(record, " ".join(fields) + ";\n")
        os.fsync(record.fileno())
        patiently_replace(partial, path)
    finally:
        with suppress(OSError):
            if partial.exists():
                record.truncate(size)
                partial.unlink()


def _keep_copy(path: Path) -> None:
    with atomic_path(path.parent / _REPLACED / path.name) as copy:
        copy.write_bytes(path.read_bytes())
    warn(
        f"{path.parent}: replaced files of an earlier release, which did not note whose events "
        f"they hold. Copies are in {path.parent / _REPLACED}"
    )


def _name_digest(path: Path) -> str:
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]


def _digest(path: Path, content: bytes) -> str:
    return hashlib.sha256(os.fsencode(path.name) + b"\0" + content).hexdigest()
