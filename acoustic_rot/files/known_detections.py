"""Recognizing what `detect` wrote or printed, wherever it has been copied or redirected to.

The tab-separated and Audacity formats have the same columns as a person's marks, so only their
content can tell. A digest of each output is kept in the user's state folder.
"""

import hashlib
import os
import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import platformdirs

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.encodings import read_text

_AUDACITY_LINE = re.compile(r"[\d.]+\t")
_DIGEST_LENGTH = 16


def remember_detections(text: str, path: Path) -> None:
    """Note that `detect` wrote `text` to `path`. For printed text, `path` is its recording."""
    if not text.strip():  # a person's empty file says that a recording holds nothing
        return
    with suppress(OSError):  # the folder's own record and the columns still tell
        _list_path().parent.mkdir(parents=True, exist_ok=True)
        with _list_path().open("a", encoding="ascii") as file:
            file.write(f"{_content_digest(text, path)} {_place_digest(path)}\n")


class KnownDetections:
    """The outputs that `remember_detections` has noted. The list is read once, when needed."""

    def was_written_at(self, path: Path) -> bool | None:
        """Return whether a known output is at its own path, or None if the file is not one."""
        if not self._places:
            return None
        try:
            places = self._places.get(_content_digest(read_text(path, "latin-1"), path))
        except AcousticRotError:  # which is reported if the file is used
            return None
        return _place_digest(path) in places if places else None

    @cached_property
    def _places(self) -> dict[str, set[str]]:
        places: dict[str, set[str]] = {}
        with suppress(OSError):
            for line in _list_path().read_text("ascii", "replace").splitlines():
                content, _, place = line.partition(" ")
                places.setdefault(content, set()).add(place)
        return places


def _list_path() -> Path:
    return platformdirs.user_state_path("acoustic-rot") / "detections-v1"


def _content_digest(text: str, path: Path) -> str:
    """Audacity's labels do not name their recording, so the file's name counts too."""
    name = path.stem if _AUDACITY_LINE.match(text) else ""
    return _digest(f"{name}\0{text.strip()}".encode("utf-8", "surrogateescape"))


def _place_digest(path: Path) -> str:
    return _digest(os.fsencode(path.resolve()))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]
