"""From a name or a folder to the checkpoint with the right weights."""

import hashlib
import importlib.util
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.networks import hub
from acoustic_rot.networks.checkpoint import Checkpoint, read_checkpoint
from acoustic_rot.runtime.cache import Cache, default_folder
from acoustic_rot.runtime.store import Store, digest

_LIBRARIES = ("torch", "transformers", "huggingface_hub", "safetensors")


def full_name(embed: str | os.PathLike[str]) -> str:
    """A folder's absolute path, or else a name on the hub."""
    text = os.fspath(embed)
    is_path = not isinstance(embed, str) or text.startswith((".", "~", "/"))
    if is_path or os.path.exists(text):  # noqa: PTH110 - Path.exists raises for a long name
        return os.path.realpath(os.path.expanduser(text))  # noqa: PTH111 - and this for `~nobody`
    return text


def find_checkpoint(
    name: str, wanted: str | None, store: Store | None = None
) -> tuple[Checkpoint, str]:
    """The checkpoint under a full name, and its fingerprint, which must be `wanted` if given."""
    _require_libraries()
    found = None
    try:
        for checkpoint in _candidates(name):
            found = fingerprint_of(checkpoint.weights, store)
            if wanted in (None, found):
                return checkpoint, found
    except AcousticRotError:
        if found is None:
            raise
    raise AcousticRotError(
        f"{name}: has other weights than those that the model was trained with (fingerprint "
        f"{found!s:.12}, not {wanted!s:.12}). Restore those weights, or train again"
    )


def _candidates(name: str) -> Iterator[Checkpoint]:
    """What is on disk comes first, so that the hub is asked only if none of it will do."""
    folder = Path(name)
    if folder.is_absolute():
        if not os.path.isdir(folder):  # noqa: PTH112 - Path.is_dir raises for a long name
            raise AcousticRotError(f"{name}: is no folder. Give the one with the network's files")
        yield read_checkpoint(name, folder)
        return
    for snapshot in hub.snapshots_on_disk(name):
        with suppress(AcousticRotError):  # a download may have been interrupted
            yield read_checkpoint(name, snapshot)
    yield read_checkpoint(name, hub.download(name))


def _require_libraries() -> None:
    if not all(importlib.util.find_spec(library) for library in _LIBRARIES):
        raise AcousticRotError(
            "Hugging Face networks need PyTorch and transformers, which come with the extra "
            "acoustic-rot[embed]. In the checkout of acoustic-rot, run: pip install '.[embed]'"
        )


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
