"""A digest of weight files, which reads each file at most once."""

import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.runtime.cache import Cache, default_folder
from acoustic_rot.runtime.store import Store, digest


def fingerprint_of(weights: Sequence[Path], store: Store | None) -> str:
    """The same for the same bytes, whether in a folder or in Hugging Face's cache."""
    store = store or Cache(default_folder())
    try:
        return digest(*(_sha256(path.resolve(), store) for path in weights))
    except OSError as error:
        raise AcousticRotError(f"{error.filename}: cannot be read: {error.strerror}") from error


def _sha256(path: Path, store: Store) -> str:
    # Hugging Face's cache names a large file by its SHA-256.
    if "blobs" in path.parts and re.fullmatch("[0-9a-f]{64}", path.name):
        return path.name
    status = path.stat()
    # A copy can keep the old modification time, but not the time of the change of status.
    key = digest("weights", str(path), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    if known := store.load("files", key):
        return str(known["sha256"])
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    with suppress(AcousticRotError):  # a read-only cache only costs time
        store.save("files", key, {"sha256": np.array(sha256)})
    return sha256
