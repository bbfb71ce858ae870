"""Read an index from disk. `database.py` has its layout, and `writing.py` changes it."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.errors import AcousticRotError, first_few, warn
from acoustic_rot.features.traits import Flaw
from acoustic_rot.files.ledger import sampled_digest
from acoustic_rot.files.paths import absolute
from acoustic_rot.index.contexts import Contexts, blob_checksum
from acoustic_rot.index.database import (
    DATABASE,
    WINDOWS,
    Recording,
    checked_header,
    connected,
    damaged_vectors,
    file_stamp,
    recordings_in,
    stored_space,
    user_errors,
)
from acoustic_rot.index.space import EmbeddingSpace
from acoustic_rot.model.file import stored_network
from acoustic_rot.util.arrays import Bools, Ints

# A pass over the whole index reads this many windows at a time.
_CHUNK_ROWS = 32_768
# About this many recordings are looked for, to find out where the collection is now.
_ORIGIN_PROBES = 20


def is_index(path: object) -> TypeGuard[AnyPath]:
    """Return whether `path` names a folder that holds a search index, that is, an index.db.

    Raise an error if the folder cannot be looked into, as for lack of permission.
    """
    try:
        return isinstance(path, str | os.PathLike) and Path(path, DATABASE).is_file()
    except OSError as error:
        raise AcousticRotError(f"{path}: the folder cannot be read: {error.strerror}") from error


class StoredIndex:
    """A read-only view of an index, as it was when it was opened.

    A recording's *number* is its position in `recordings`. A *row* is a window's position among all
    windows, ordered by recording and then by time. The length of an index is its number of windows.

    Parameters
    ----------
    folder : Path
        The index's folder.
    embed : optional
        Its embedding function, or where its network is now, as for `Model.load`.
    to_update : bool, default False
        Whether it is opened for building. If not, an empty index is an error, and an unfinished one
        gives a warning.

    Attributes
    ----------
    space : EmbeddingSpace
        How its windows were embedded. Any network is not loaded; see `space_with_network`.
    recordings : list of Recording
        Its recordings, sorted by name.
    former : list of Recording
        Those that were replaced or have gone, oldest first. Their windows are kept, but not
        searched.
    pending : list of str
        The names of the files that an interrupted build has yet to encode.
    edges : ndarray of int, shape (recordings + 1,)
        Each recording's first row, followed by the number of rows.
    """

    def __init__(self, folder: Path, embed: Any = None, *, to_update: bool = False) -> None:
        if not is_index(folder):
            cause = "this is not an index" if folder.exists() else "there is no such file or folder"
            raise AcousticRotError(f"{folder}: {cause}. `acoustic-rot index` builds an index")
        self.folder, self._embed = folder, embed
        self.former, self.pending = list[Recording](), list[str]()
        self._changed: set[str] = set()
        self._digests: dict[tuple[Path, tuple[int, int]], str] = {}
        with connected(folder, folder / DATABASE) as base:
            base.execute("BEGIN")  # All the tables are read as of one moment.
            stored = dict(base.execute("SELECT name, value FROM space"))
            self._header = checked_header(folder, json.loads(stored.pop("header")))
            self.space = stored_space(self._header, stored)
            self.recordings = recordings_in(base.execute("SELECT * FROM recordings ORDER BY name"))
            self._former_paths = dict(base.execute("SELECT * FROM former_paths"))
            if self._header["version"] > 1:
                self.former = recordings_in(base.execute("SELECT * FROM former_recordings"))
                self.pending = [os.fsdecode(n) for (n,) in base.execute("SELECT * FROM pending")]
            self._firsts = np.array([each.first for each in self.recordings], dtype=int)
            self.edges = np.cumsum([0, *(each.windows for each in self.recordings)])
            is_cut = self._firsts + np.diff(self.edges) > self.stored_records()
        if is_cut.any() and not to_update:
            raise damaged_vectors(folder, self.path(int(is_cut.argmax())))
        if embed is not None and not self._header["network"]:
            raise AcousticRotError(f"{folder}: the index uses no network, so leave out --embed")
        if not (to_update or len(self)):
            raise AcousticRotError(f"{folder}: the index is empty. Run `acoustic-rot index` again")
        if not to_update:
            self.warn_if_unfinished()

    def __len__(self) -> int:
        return int(self.edges[-1])

    @cached_property
    def space_with_network(self) -> EmbeddingSpace:
        """The index's feature extractor and projections, with any pretrained network loaded.

        The network is needed only to embed new audio, so `space` leaves it out.
        """
        if not (entry := self._header["network"]):
            return self.space
        network = stored_network(self.folder, entry, self._embed)
        return replace(self.space, encoder=replace(self.space.encoder, network=network))

    @cached_property
    def origin(self) -> str:
        """The folder that the stored paths of the indexed recordings are relative to.

        This is the index's own folder or, if it has been moved without its recordings, its old one.
        """
        probes = self.recordings[:: max(1, len(self.recordings) // _ORIGIN_PROBES)]

        def holds_any(origin: str) -> bool:
            return any(Path(_joined(origin, each.name)).exists() for each in probes)

        origins = [str(self.folder), os.path.realpath(self.folder)]
        # If an index still stands in the old folder, this one is a copy with its own recordings.
        if not is_index(old := self._header["folder"]):
            origins.append(old)
        return next(filter(holds_any, origins), origins[0])

    @cached_property
    def contexts(self) -> Contexts:
        """CLAP's embeddings of all that was indexed. It is an error if the index has none."""
        if not self.space.has_contexts:
            raise without_network(self)
        parts = self._stored_contexts()
        for number, recording in enumerate(self.recordings):
            if not parts.get(recording.first):
                raise damaged_vectors(self.folder, self.path(number))
        return Contexts.of_blobs([parts[each.first] for each in self.recordings])

    def warn_if_unfinished(self) -> None:
        """Warn if an interrupted build has left recordings that the index should hold undone."""
        if self._header["unfinished"]:
            lacking = first_few((str(self.path_of(name)) for name in self.pending), 3)
            warn(
                f"{self.folder}: the index is unfinished{lacking and ', and lacks ' + lacking}. "
                "Run `acoustic-rot index` again, on all of its folders, to add the rest"
            )

    def path(self, number: int) -> Path:
        """Return the path of the audio file at position `number` in the index's `recordings`."""
        return self.path_of(self.recordings[number].name)

    def path_of(self, name: str) -> Path:
        """Return the path of an audio file, given the `name` under which the index lists it."""
        path = _joined(self.origin, name)
        return absolute(path) if path.startswith(os.pardir) else Path(path)

    def clip(self, number: int) -> Clip:
        """Return the recording at position `number` in `recordings`, as an unlabelled clip."""
        return Clip(str(path := self.path(number)), Source(path))

    def clips(self) -> list[Clip]:
        """Return all the recordings as unlabelled clips."""
        return list(map(self.clip, range(len(self.recordings))))

    def number_of(self, path: Path) -> int | None:
        """Return the position of the file `path` among the indexed recordings, or None if absent.

        An existing file matches a recording with the same content, so a copy matches and a changed
        file does not. A missing file matches the recording that used to be at that path.
        """
        number = self._by_path.get(str(absolute(path)))
        if number is not None and not self.has_changed(number):
            return number
        with suppress(OSError):
            if path.is_file():
                # The digest of some pieces is quick, and rules out nearly all other files.
                is_like = sampled_digest(path) in self._samples
                return self.number_with(self.digest_of(path)) if is_like else None
        return self._by_former_path.get(os.fsencode(absolute(path)))

    def number_with(self, content: str) -> int | None:
        """Return the position of a recording whose file has this SHA-256, or None if none has."""
        return self._by_content.get(content, [None])[-1]

    def versions_at(self, path: Path) -> list[Recording]:
        """Return the recordings that were indexed at `path`, oldest first, even if it is gone."""
        number = self._by_path.get(place := str(absolute(path)))
        former = self._former_by_path.get(place, [])
        return former if number is None else [*former, self.recordings[number]]

    def digest_of(self, path: Path) -> str:
        """Return the SHA-256 of a file's content, which is read again only once it has changed."""
        if (key := (path, file_stamp(path))) not in self._digests:
            with path.open("rb") as file:
                self._digests[key] = hashlib.file_digest(file, "sha256").hexdigest()
        return self._digests[key]

    def copies_of(self, number: int) -> list[int]:
        """Return the positions in `recordings` of all files identical to the one at `number`.

        `number` itself is included.
        """
        return self._by_content[self.recordings[number].content]

    def places_of(self, name: str) -> set[str]:
        """Return a recording's absolute path now, and the one when the index was last written.

        `name` is its stored path, relative to the index's folder. The two differ only after a move.
        """
        origins = self.origin, self._header["folder"]
        return {_joined(str(absolute(origin)), name) for origin in origins}

    def has_changed(self, number: int) -> bool:
        """Return whether the file of recording `number` has changed since it was indexed.

        The result is False for a file that cannot be read.
        """
        recording, path = self.recordings[number], self.path(number)
        with suppress(OSError):
            if file_stamp(path) != recording.stamp and (
                sampled_digest(path) != recording.sample
                or self.digest_of(path) != recording.content
            ):
                self._changed.add(str(path))
                return True
        return False

    def warn_of_changed(self) -> None:
        """Warn of the files that `has_changed` has found since this was last called, if any."""
        changed, self._changed = self._changed, set()
        if changed:
            warn(
                f"{self.folder}: some recordings have changed since they were indexed, so they "
                f"were not searched: {first_few(changed, 3)}. Run `acoustic-rot index` again"
            )

    def is_as_indexed(self, number: int) -> bool:
        """Return whether the file of recording `number` exists, and has not changed."""
        return os.path.isfile(self.path(number)) and not self.has_changed(number)  # noqa: PTH113

    def rows_of(self, number: int) -> Ints:
        """Return the positions in the index of recording `number`'s windows, in time order."""
        return np.arange(self.edges[number], self.edges[number + 1])

    def owners(self, rows: Ints) -> Ints:
        """Return, for each window, the position in `recordings` of the recording that it is from.

        `rows` holds the windows' positions among all those of the index.
        """
        return np.searchsorted(self.edges, rows, side="right") - 1

    def take(self, rows: Ints) -> np.ndarray:
        """Read from disk the windows at the positions `rows` of the index, in the order given.

        The result is a structured array with each one's times, audio fault and 8-bit embedding.
        """
        owners = self.owners(rows)
        records, is_intact = self._read(self._firsts[owners] + rows - self.edges[owners])
        if not is_intact.all():
            raise damaged_vectors(self.folder, self.path(owners[is_intact.argmin()]))
        return records

    def windows_of(self, recording: Recording) -> np.ndarray:
        """Read all the windows of a present or former recording, as `take` returns them."""
        records, is_intact = self._read(recording.first + np.arange(recording.windows))
        if not is_intact.all():
            raise damaged_vectors(self.folder, self.path_of(recording.name))
        return records

    def damaged(self) -> set[int]:
        """Read the whole index, and return the `first` of each recording whose vectors are damaged.

        Former recordings are checked too.
        """
        stored, found = self.stored_records(), set()
        contexts = self._stored_contexts() if self.space.has_contexts else None
        for each in (*self.recordings, *self.former):
            places = each.first + np.arange(each.windows)
            is_whole = each.first + each.windows <= stored and self._read(places)[1].all()
            if not is_whole or (contexts is not None and not contexts.get(each.first)):
                found.add(each.first)
        return found

    def stored_records(self) -> int:
        """Return the number of whole records in the file of windows, or 0 if that is missing."""
        with suppress(FileNotFoundError):
            return (self.folder / WINDOWS).stat().st_size // self.space.record.itemsize
        return 0

    def chunks(self) -> Iterator[tuple[Ints, np.ndarray]]:
        """Yield (positions in the index, stored windows) for all windows, 32,768 at a time.

        The second is a structured array with each window's times, audio fault and 8-bit embedding.
        """
        for first in range(0, len(self), _CHUNK_ROWS):
            rows = np.arange(first, min(first + _CHUNK_ROWS, len(self)))
            yield rows, self.take(rows)

    def sample(self, count: int, seed: int) -> tuple[Ints, np.ndarray]:
        """Draw up to `count` distinct windows at random, and return the non-silent ones.

        The result is (their positions in the index, a structured array with their times, audio
        faults and 8-bit embeddings).
        """
        rows = np.random.default_rng(seed).choice(len(self), min(count, len(self)), replace=False)
        records = self.take(rows)
        has_sound = records["flaw"] != Flaw.SILENT
        return rows[has_sound], records[has_sound]

    def _read(self, places: Ints) -> tuple[np.ndarray, Bools]:
        """Return the records at these places in the file of windows, and a mask of intact ones."""
        records = np.zeros(len(places), self.space.record)
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1).tolist()
        # The file is read and not memory-mapped, since mapped pages would count as memory in use.
        with user_errors(self.folder), (self.folder / WINDOWS).open("rb", buffering=0) as file:
            for first, last in zip(starts, [*starts[1:], len(places)], strict=False):
                _read_into(records[first:last], file, int(places[first]))
        return records, self.space.are_intact(records, places)

    def _stored_contexts(self) -> dict[int, tuple[bytes, bytes]]:
        """Return the intact rows of the table of contexts, by their recording's `first`."""
        with connected(self.folder, self.folder / DATABASE) as base:
            rows = base.execute("SELECT * FROM contexts")
            return {f: (a, b) for f, a, b, checksum in rows if blob_checksum(a, b) == checksum}

    @cached_property
    def _former_by_path(self) -> dict[str, list[Recording]]:
        """A map from an absolute path to the former recordings that were there, oldest first."""
        found: dict[str, list[Recording]] = {}
        for each in self.former:
            for place in self.places_of(each.name):
                found.setdefault(place, []).append(each)
        return found

    @cached_property
    def _by_path(self) -> dict[str, int]:
        """A map from each indexed file's absolute path to its position in `recordings`."""
        origin = str(absolute(self.origin))
        return {_joined(origin, each.name): at for at, each in enumerate(self.recordings)}

    @cached_property
    def _by_former_path(self) -> dict[bytes, int]:
        """A map from each file's present and past absolute paths to its place in `recordings`."""
        numbers, former = self._by_content, self._former_paths.items()
        found = {path: numbers[content][-1] for path, content in former if content in numbers}
        for at, each in enumerate(self.recordings):
            found |= dict.fromkeys(map(os.fsencode, self.places_of(each.name)), at)
        return found

    @cached_property
    def _by_content(self) -> dict[str, list[int]]:
        """A map from a file's SHA-256 to the positions in `recordings` of files that have it."""
        numbers: dict[str, list[int]] = {}
        for number, recording in enumerate(self.recordings):
            numbers.setdefault(recording.content, []).append(number)
        return numbers

    @cached_property
    def _samples(self) -> set[str]:
        """The digests of sampled pieces of the indexed files."""
        return {each.sample for each in self.recordings}


def without_network(index: StoredIndex) -> AcousticRotError:
    """Return the error for an index that is asked for something which needs CLAP's embeddings."""
    return AcousticRotError(
        f"{index.folder}: this index was built without the network that knows words. Build another "
        "that has it: acoustic-rot index RECORDINGS --preset pretrained --out NEW.index"
    )


def _joined(origin: str, name: str) -> str:
    """Return the path `origin`/`name`, with ".." resolved as text and not through links."""
    return os.path.normpath(os.path.join(origin, name))  # noqa: PTH118


def _read_into(records: np.ndarray, file: Any, place: int) -> None:
    """Fill the structured array `records` with consecutive items from an open binary `file`.

    `place` is the number of items, not bytes, before the first. Those beyond the end of the file
    are left as they are.
    """
    file.seek(place * records.itemsize)
    rest = records.view(np.uint8).data
    while rest and (count := file.readinto(rest)):
        rest = rest[count:]
