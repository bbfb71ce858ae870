"""The disk cache of intermediate results, with least-recently-used eviction.

Entries are `.npz` files. They are written atomically and checksummed, so runs can share a cache.
An entry's modification time is the time of its last use. Each run writes a marker file when it
starts, and no entry that was used since the oldest live run started is evicted.
"""

import io
import json
import math
import os
import re
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs
import psutil

from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.files.atomic import PARTIAL_SUFFIX, atomic_path, why_unwritable
from acoustic_rot.runtime.store import Arrays, Store

# The version of each kind of entry. Raise one when the results of that stage change, so that its
# old entries are never read again.
_VERSIONS = {
    "files": 6,
    "mixtures": 14,
    "spans": 4,
    "summaries": 4,
    "distances": 6,
    "baseline": 5,
    "events": 5,
    "frames": 2,
    "networks": 1,
}
# The name of an entry, or of a partly written one. Files with other names are never deleted.
_OUR_FILE = re.compile(rf"[0-9a-f]{{40}}\.npz|\.[0-9a-f]{{16}}{re.escape(PARTIAL_SUFFIX)}")
# The arrays of an entry under this many bytes are packed into one member of its zip file, because
# a member's overhead outweighs one clip's data. Larger entries are not worth the copy.
_MOST_PACKED_BYTES = 4e6
# During a run, at least this many bytes are written between evictions, since each eviction has to
# list every entry.
_LEAST_BETWEEN_EVICTIONS = 250e6
# A run on another machine cannot be asked whether it is alive, so it counts as such for a week.
_FOREIGN_SECONDS = 7 * 24 * 3600


class Usage(NamedTuple):
    """The number of cache entries of one kind, and their total size in bytes."""

    entries: int
    size: int


def default_folder() -> Path:
    """Return the disk cache's folder: $ACOUSTIC_ROT_CACHE if set, or else the per-user default."""
    chosen = os.environ.get("ACOUSTIC_ROT_CACHE")
    return Path(chosen or platformdirs.user_cache_path("acoustic-rot"))


def open_store(folder: Path | None, limit: float, *, is_needed: bool = True) -> Store:
    """Return the disk cache of computed arrays in `folder`, or in the default folder if None.

    `limit` is its largest size in GB. If the folder cannot be written, this warns and returns a
    cache in memory instead, unless `folder` was given and `is_needed` is true, when it raises.
    """
    cache = Cache(folder or default_folder(), limit)
    if not (cause := why_unwritable(cache.folder)):
        return cache
    message = f"{cache.folder}: the folder cannot hold the cache: {cause}. Use another --cache"
    if folder is not None and is_needed:
        raise AcousticRotError(message)
    warn(f"{message}. Going on without a disk cache")
    return Store()


class Cache(Store):
    """A store that keeps its entries in `folder`, and is cut back to `limit` GB by eviction."""

    def __init__(self, folder: Path, limit: float = math.inf) -> None:
        self.folder, self._limit = folder, limit * 1e9
        self._marker = folder / "runs" / f"{secrets.token_hex(8)}.run"
        self._written = self._written_at_eviction = 0

    def begin_run(self) -> None:
        """Protect the cache entries that are used from now on against eviction, until `end_run`.

        This writes a marker file, so that other processes that share the cache keep them too.
        """
        process = psutil.Process()
        with suppress(OSError):  # A full disk is reported when the first entry is saved.
            self._marker.parent.mkdir(exist_ok=True)
            self._marker.write_text(f"{process.pid} {process.create_time()} {socket.gethostname()}")

    def end_run(self) -> None:
        """Stop protecting the cache entries that this run used against eviction.

        If the run saved anything, the least recently used entries are then deleted, down to the
        cache's size limit.
        """
        with suppress(OSError):
            self._marker.unlink()
        if self._written:
            self._evict()

    def load(self, kind: str, key: str) -> Arrays | None:
        """Return the named arrays cached on disk under `key`, or None if absent or damaged.

        `kind` is the stage that computed them, such as "distances". The entry counts as just used.
        """
        try:
            with (path := self._path(kind, key)).open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
            with suppress(OSError):  # The entry may belong to another user.
                os.utime(path)
            return _unpacked(arrays["packed"]) if "packed" in arrays else arrays
        except Exception:  # A damaged entry can make zipfile or NumPy raise almost anything.
            return None

    def save(self, kind: str, key: str, arrays: Arrays) -> None:
        """Write named arrays to the disk cache under `key`, a hash of what they were computed from.

        `kind` is the stage that computed them, such as "distances". After much has been written,
        the least recently used entries are deleted, down to the cache's size limit.
        """
        path = self._path(kind, key)
        is_small = sum(array.nbytes for array in arrays.values()) < _MOST_PACKED_BYTES
        members: dict[str, Any] = {"packed": _packed(arrays)} if is_small else arrays
        try:
            with atomic_path(path, durable=False) as temporary, temporary.open("wb") as file:
                np.savez(file, **members)
                self._written += file.tell()
        except AcousticRotError as error:
            raise AcousticRotError(
                f"{error}. Make room or choose another --cache; a rerun resumes from here"
            ) from error
        interval = max(self._limit / 4, _LEAST_BETWEEN_EVICTIONS)
        if self._written - self._written_at_eviction > interval:
            self._evict()

    def usage(self) -> dict[str, Usage]:
        """Map each kind of cached result, such as "distances", to (file count, total bytes).

        Files that older versions of the program wrote are included.
        """
        sizes = {kind: [size for _, size, _ in self._files(kind)] for kind in _VERSIONS}
        return {kind: Usage(len(found), sum(found)) for kind, found in sizes.items()}

    def clear(self) -> None:
        """Delete all cached results from the disk, and nothing else that their folder may hold."""
        for kind in _VERSIONS:
            for _, _, path in list(self._files(kind)):
                path.unlink(missing_ok=True)

    def _path(self, kind: str, key: str) -> Path:
        """Return the path of the .npz file that caches a result.

        `kind` is the stage that computes it, such as "distances", and `key` hashes its inputs.
        """
        return self.folder / f"{kind}-v{_VERSIONS[kind]}" / key[:2] / f"{key}.npz"

    def _files(self, kind: str) -> Iterator[tuple[float, int, Path]]:
        """Yield (Unix time of last use, size in bytes, path) for each cache file of one `kind`.

        The kind is the stage that computed the file's content, such as "distances".
        """
        for path in self.folder.glob(f"{kind}-v*/??/*"):
            with suppress(OSError):  # Another run may just have removed it.
                if _OUR_FILE.fullmatch(path.name):
                    yield (status := path.stat()).st_mtime, status.st_size, path

    def _evict(self) -> None:
        """Delete the least recently used files until the cache is within its size limit.

        A file is kept if it has been used since the start of any job that is still running. Older
        half-written files are deleted whatever the cache's size.
        """
        self._written_at_eviction = self._written
        entries = sorted(entry for kind in _VERSIONS for entry in self._files(kind))
        excess = sum(size for _, size, _ in entries) - self._limit
        needed_since = self._oldest_run_start()
        for used, size, path in entries:
            if used < needed_since and (excess > 0 or path.suffix == PARTIAL_SUFFIX):
                with suppress(OSError):
                    if path.stat().st_mtime == used:
                        path.unlink()
                        excess -= size

    def _oldest_run_start(self) -> float:
        """Return the Unix time at which the oldest job still using the cache began, or infinity.

        Each job announces itself with a marker file. Those of jobs that have died are deleted.
        """
        starts = [float("inf")]
        for marker in (self.folder / "runs").glob("*.run"):
            with suppress(OSError):
                if _is_alive(marker):
                    starts.append(marker.stat().st_mtime)
                else:
                    marker.unlink()
        return min(starts)


def _packed(arrays: Arrays) -> np.ndarray:
    """Return the arrays as one byte array: a line of JSON that lists them, and then their data."""
    contents = json.dumps([(name, each.dtype.str, each.shape) for name, each in arrays.items()])
    parts = [contents.encode(), b"\n", *(each.tobytes() for each in arrays.values())]
    return np.frombuffer(b"".join(parts), np.uint8)


def _unpacked(packed: np.ndarray) -> Arrays:
    """Return the named arrays in a byte array that has a line of JSON and then their raw data.

    The JSON lists each array's name, dtype and shape.
    """
    file = io.BytesIO(packed.data)
    arrays = {name: np.empty(shape, kind) for name, kind, shape in json.loads(file.readline())}
    for array in arrays.values():
        file.readinto(array.reshape(-1).view(np.uint8).data)
    return arrays


def _is_alive(marker: Path) -> bool:
    """Return whether the process whose ID, start time and host are in the file may still be alive.

    One on another host cannot be checked, and counts as alive for a week after it wrote the file.
    """
    fields = marker.read_text(errors="replace").split(" ", 2)
    if fields[2:] != [socket.gethostname()]:
        return time.time() - marker.stat().st_mtime < _FOREIGN_SECONDS
    try:
        process = psutil.Process(int(fields[0]))
        return bool(
            abs(process.create_time() - float(fields[1])) < 2
            and process.status() != psutil.STATUS_ZOMBIE
        )
    except (psutil.NoSuchProcess, ValueError):
        return False
    except psutil.AccessDenied:
        return True
