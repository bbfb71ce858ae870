"""Finding the checkpoint that a name or a folder stands for, on disk or on the hub."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from acoustic_rot.encoders.networks import hub
from acoustic_rot.encoders.networks.checkpoint import (
    HUB_LIBRARIES,
    Checkpoint,
    read_checkpoint,
    require_libraries,
)
from acoustic_rot.encoders.networks.fingerprint import difference, fingerprint_of
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.runtime.cache import Cache, default_folder
from acoustic_rot.runtime.store import Store


def full_name(embed: str | os.PathLike[str]) -> str:
    """Return a network's name in standard form: a folder's absolute path, or a Hugging Face name.

    `embed` counts as a folder if it is a path object, exists, or begins with ".", "~" or "/".
    Otherwise it is returned unchanged.
    """
    text = os.fspath(embed)
    is_path = not isinstance(embed, str) or text.startswith((".", "~", "/"))
    if is_path or os.path.exists(text):  # noqa: PTH110 - Path.exists raises for a long name
        return os.path.realpath(os.path.expanduser(text))  # noqa: PTH111 - and this for `~nobody`
    return text


def find_checkpoint(
    name: str, wanted: str | None, store: Store | None = None
) -> tuple[Checkpoint, str]:
    """Find a pretrained network, downloading it if need be; return its files and its fingerprint.

    `name` is a Hugging Face name or a folder's absolute path. A fingerprint is a text that
    identifies the weights and settings. If one is `wanted`, the first version of the network that
    matches it is returned, and an error says how the last one differs if none does. `store` caches
    the hashes of weight files; None means the default cache.
    """
    require_libraries(name, HUB_LIBRARIES)
    store = store or Cache(default_folder())
    fault = None
    try:
        for checkpoint in _candidates(name):
            found = fingerprint_of(checkpoint, store)
            fault = None if wanted is None else difference(checkpoint, found, wanted, store)
            if fault is None:
                return checkpoint, found
    except AcousticRotError:
        if fault is None:
            raise
    raise AcousticRotError(f"{name}: {fault}")


def _candidates(name: str) -> Iterator[Checkpoint]:
    """Yield the settings and weight files of each available version of a pretrained network.

    `name` is a folder's absolute path, which has one version, or a Hugging Face name. Versions on
    disk come first, and the current one is downloaded only if the iteration goes past them.
    """
    folder = Path(name)
    if folder.is_absolute():
        if not os.path.isdir(folder):  # noqa: PTH112 - Path.is_dir raises for a long name
            raise AcousticRotError(f"{name}: there is no such folder. Give the network's folder")
        yield read_checkpoint(name, folder)
        return
    for snapshot in hub.snapshots_on_disk(name):
        with suppress(AcousticRotError):  # A download may have been interrupted.
            yield read_checkpoint(name, snapshot)
    yield read_checkpoint(name, hub.download(name))
