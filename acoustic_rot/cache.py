"""The disk cache. Entries are written atomically and checksummed, so runs can share it."""

import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import platformdirs

from acoustic_rot._files import PARTIAL_SUFFIX, atomic_path
from acoustic_rot._store import Arrays, Store
from acoustic_rot.errors import AcousticRotError, AcousticRotWarning

# Raise a number when that stage's results change; its old entries are then never read.
_VERSIONS = {"files": 3, "mixtures": 4, "spans": 1, "summaries": 1, "distances": 1, "baseline": 1}
_OUR_FILE = re.compile(rf"[0-9a-f]{{40}}\.npz|\.[0-9a-f]{{16}}{re.escape(PARTIAL_SUFFIX)}")


class Usage(NamedTuple):
    entries: int
    size: int


def default_folder() -> Path:
    return Path(
        os.environ.get("ACOUSTIC_ROT_CACHE") or platformdirs.user_cache_path("acoustic-rot")
    )


def open_store(folder: Path | None) -> Store:
    """The cache in `folder`, or the default one. If that is read-only, memory stands in."""
    cache = Cache(folder or default_folder())
    try:
        cache.folder.mkdir(parents=True, exist_ok=True)
        cause = None if os.access(cache.folder, os.W_OK) else "it is read-only"
    except OSError as error:
        cause = error.strerror
    if cause is None:
        return cache
    message = f"{cache.folder}: cannot hold the cache: {cause}. Choose a folder with --cache."
    if folder is not None:
        raise AcousticRotError(message)
    warnings.warn(f"{message} Going on without.", AcousticRotWarning, stacklevel=2)
    return Store()


class Cache(Store):
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def load(self, kind: str, key: str) -> Arrays | None:
        try:
            with self._path(kind, key).open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
            # Damage to the zip's directory can hide arrays without failing a checksum.
            return arrays if list(arrays.pop("names")) == list(arrays) else None
        except Exception:  # absent, or damaged in any of the ways that zip and NumPy can notice
            return None

    def save(self, kind: str, key: str, arrays: Arrays) -> None:
        path = self._path(kind, key)
        members: dict[str, Any] = {"names": list(arrays), **arrays}
        try:
            with atomic_path(path, durable=False) as temporary, temporary.open("wb") as file:
                np.savez(file, **members)
        except AcousticRotError as error:
            raise AcousticRotError(
                f"{error}. Make room or choose another --cache; a rerun resumes from here."
            ) from error

    def usage(self) -> dict[str, Usage]:
        """How much each kind of entry takes."""
        sizes = {kind: [path.stat().st_size for path in self._files(kind)] for kind in _VERSIONS}
        return {kind: Usage(len(found), sum(found)) for kind, found in sizes.items()}

    def clear(self) -> None:
        """Delete the entries, and nothing else that the folder may hold."""
        for kind in _VERSIONS:
            for path in list(self._files(kind)):
                path.unlink(missing_ok=True)

    def _path(self, kind: str, key: str) -> Path:
        return self.folder / f"{kind}-v{_VERSIONS[kind]}" / key[:2] / f"{key}.npz"

    def _files(self, kind: str) -> Iterator[Path]:
        return (p for p in self.folder.glob(f"{kind}-v*/??/*") if _OUR_FILE.fullmatch(p.name))
