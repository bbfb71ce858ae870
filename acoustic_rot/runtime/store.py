"""Arrays kept under a key that is made from everything they depend on."""

import hashlib
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]


def digest(*parts: Any) -> str:
    """A key from arrays, and from other values whose `repr` tells them apart."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(repr((part.dtype.str, part.shape)).encode())
            state.update(np.ascontiguousarray(part).data)
        else:
            state.update(ascii(part).encode() + b"\0")
    return state.hexdigest()[:40]


class Store:
    """Keeps arrays in memory. `cache.Cache` keeps them on disk."""

    def __init__(self) -> None:
        self._entries: dict[tuple[str, str], Arrays] = {}

    def load(self, kind: str, key: str) -> Arrays | None:
        return self._entries.get((kind, key))

    def save(self, kind: str, key: str, arrays: Arrays) -> None:
        self._entries[kind, key] = arrays

    def begin_run(self) -> None:
        """What is used from now on is kept until `end_run`. In memory, everything is."""

    def end_run(self) -> None:
        """See `begin_run`."""
