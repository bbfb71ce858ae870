"""Create an index on disk, and change the recordings that it lists."""

import json
import os
import shutil
import sqlite3
import time
from collections.abc import Collection
from pathlib import Path

import numpy as np

from acoustic_rot.files.atomic import atomic_path, patiently_replace
from acoustic_rot.files.paths import absolute, relative
from acoustic_rot.files.tables import json_text
from acoustic_rot.index.contexts import Contexts, blob_checksum
from acoustic_rot.index.database import (
    DATABASE,
    SCHEMA,
    VERSION,
    WINDOWS,
    Recording,
    connected,
    space_values,
    user_errors,
)
from acoustic_rot.index.space import EmbeddingSpace, checksums
from acoustic_rot.index.storage import StoredIndex

# A writer commits when it is given a recording this many seconds or more after its last commit.
_COMMIT_SECONDS = 1.0
_PLACEHOLDERS = ",".join("?" * len(Recording._fields))


def create(folder: Path, space: EmbeddingSpace) -> None:
    """Write the files of an empty search index into an existing folder.

    They store `space`, the feature settings and projections with which windows will be embedded.
    """
    (folder / WINDOWS).write_bytes(b"")
    with atomic_path(folder / DATABASE) as new:
        new.touch()
        with connected(folder, new, is_writing=True) as base:
            base.executescript(SCHEMA)
            base.executemany("INSERT INTO space VALUES (?, ?)", space_values(folder, space).items())


def take_over(index: StoredIndex, new: Path) -> None:
    """Replace an index by the one in the folder `new`, which lies beside it and is removed.

    Its former recordings, whose sounds the new one must hold, are carried over, as are their paths.
    If the process is killed between the two files, the windows are missing, so the next update
    encodes the recordings again.
    """
    with connected(index.folder, index.folder / DATABASE) as base:
        paths = base.execute("SELECT * FROM former_paths").fetchall()
    with connected(index.folder, new / DATABASE, is_writing=True) as base:
        base.executemany("INSERT OR IGNORE INTO former_paths VALUES (?, ?)", paths)
    with user_errors(index.folder, is_writing=True):
        (index.folder / WINDOWS).unlink()
        for name in (DATABASE, WINDOWS):
            patiently_replace(new / name, index.folder / name)
        shutil.rmtree(new)
    writer = Writer(rebuilt := StoredIndex(index.folder, to_update=True))
    stored, former = {each.content: each for each in rebuilt.recordings}, []
    for each in index.former:
        same = stored.get(each.content, each._replace(windows=0))
        former.append(each._replace(first=same.first, windows=same.windows))
    writer.keep_former(former)
    writer.expect(index.pending)
    writer.commit()


class Writer:
    """A writer that adds, changes and drops the recordings of an index.

    Changes are held in memory until the next `commit`, which `add` also calls now and then. The
    first commit brings an index of format 1 to the current format.
    """

    def __init__(self, index: StoredIndex) -> None:
        self._folder, self._space = index.folder, index.space
        self._changes: dict[str, Recording | None] = {}
        self._former: list[Recording] | None = None
        self._expected: dict[str, bool] = {}
        self._windows: list[np.ndarray] = []
        self._contexts: list[tuple[int, bytes, bytes, int]] = []
        # Tables of verdicts may still name these, after the recordings have moved.
        self._paths = [
            (os.fsencode(path), each.content)
            for each in index.recordings
            for path in index.places_of(each.name)
        ]
        self._committed = time.monotonic()
        # A killed process may have left half a record, which the next one overwrites.
        self._written = index.stored_records()
        with connected(self._folder, self._folder / DATABASE, is_writing=True) as base:
            base.executescript(SCHEMA)
            (self._folder / WINDOWS).open("ab").close()

    def name_of(self, path: Path) -> str:
        """Return the name under which the index lists a file: its path from the index's folder."""
        return relative(path, self._folder).as_posix()

    def add(self, recording: Recording, records: np.ndarray, contexts: Contexts | None) -> None:
        """Add a recording to the index, with `records`, the quantized embeddings of its windows.

        `contexts` holds CLAP's embeddings of it, if the index has those. It replaces any recording
        of the same name. It is saved by the next `commit`, which this calls if the last was over a
        second ago.
        """
        first = self._written + sum(map(len, self._windows))
        if self._space.has_checksums:
            records["checksum"] = checksums(records, first + np.arange(len(records)))
        self._windows.append(records)
        if contexts:
            self._contexts.append((first, *(blobs := contexts.blobs()), blob_checksum(*blobs)))
        self.put(recording._replace(first=first, windows=len(records)))
        if time.monotonic() > self._committed + _COMMIT_SECONDS:
            self.commit()

    def put(self, recording: Recording) -> None:
        """List a recording whose embeddings the index already stores, as after a file was renamed.

        It replaces any recording of the same name, and is saved by the next `commit`.
        """
        self._changes[recording.name] = recording
        self.expect([recording.name], False)

    def drop(self, name: str) -> None:
        """Remove the recording of this name from the index's list, at the next `commit`."""
        self._changes[name] = None

    def keep_former(self, recordings: list[Recording]) -> None:
        """Make these the index's former recordings, oldest first, at the next `commit`."""
        self._former = recordings

    def expect(self, names: Collection[str], is_expected: bool = True) -> None:
        """Note whether the files of these names are yet to be encoded, at the next `commit`.

        While any is, the index is unfinished, and opening it gives a warning.
        """
        self._expected |= dict.fromkeys(names, is_expected)

    def commit(self) -> None:
        """Save the new windows' embeddings, and then all the other changes in one transaction."""
        with user_errors(self._folder, is_writing=True):
            with (self._folder / WINDOWS).open("r+b") as file:
                file.seek(self._written * self._space.record.itemsize)
                file.writelines(records.tobytes() for records in self._windows)
                file.flush()
                os.fsync(file.fileno())
            with connected(self._folder, self._folder / DATABASE, is_writing=True) as base:
                self._update_lists(base)
                self._update_header(base)
        self._written += sum(map(len, self._windows))
        self._changes, self._former, self._expected = {}, None, {}
        self._windows, self._contexts, self._paths = [], [], []
        self._committed = time.monotonic()

    def _update_lists(self, base: sqlite3.Connection) -> None:
        """Store in the database `base` the changes to all of its tables but "space"."""

        def insert(table: str, recording: Recording) -> None:
            values = os.fsencode(recording.name), *recording[1:]
            base.execute(f"INSERT INTO {table} VALUES ({_PLACEHOLDERS})", values)

        for name, recording in self._changes.items():
            base.execute("DELETE FROM recordings WHERE name = ?", [os.fsencode(name)])
            if recording:
                insert("recordings", recording)
        if self._former is not None:
            base.execute("DELETE FROM former_recordings")
            for recording in self._former:
                insert("former_recordings", recording)
        for name, is_expected in self._expected.items():
            base.execute("DELETE FROM pending WHERE name = ?", [os.fsencode(name)])
            if is_expected:
                base.execute("INSERT INTO pending VALUES (?)", [os.fsencode(name)])
        base.executemany("INSERT OR REPLACE INTO contexts VALUES (?, ?, ?, ?)", self._contexts)
        base.executemany("INSERT OR REPLACE INTO former_paths VALUES (?, ?)", self._paths)

    def _update_header(self, base: sqlite3.Connection) -> None:
        """Store in the database `base` the index's format, folder and whether it is finished."""
        (text,) = base.execute("SELECT value FROM space WHERE name = 'header'").fetchone()
        is_unfinished = bool(base.execute("SELECT 1 FROM pending LIMIT 1").fetchone())
        changes = {"version": VERSION, "folder": str(absolute(self._folder))}
        header = json_text(json.loads(text) | changes | {"unfinished": is_unfinished}).encode()
        base.execute("UPDATE space SET value = ? WHERE name = 'header'", [header])
