"""Recognizing what a model has written or printed, wherever it has been copied or redirected to.

The tab-separated and Audacity formats have the same columns as a person's marks, so only their
content can tell. Digests of each output are kept in the user's state folder.
"""

import hashlib
import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import platformdirs

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.encodings import read_text

_AUDACITY_LINE = re.compile(r"[\d.]+\t")
_TAB_LINE = re.compile(r"([^\t]+)\t[\d.]+\t[\d.]+\t")
_DIGEST_LENGTH = 16


def remember_detections(text: str, recording: Path, written_to: Path | None = None) -> None:
    """Note an output. `recording` names the sound, which Audacity's labels leave unsaid."""
    if not text.strip():  # a person's empty file says that a recording holds nothing
        return
    name = recording.stem if _AUDACITY_LINE.match(text) else ""
    with suppress(OSError):  # the folder's own record and the columns still tell
        lines = [f"{_digest(name, text)} {_identity(written_to) if written_to else ''}"]
        lines += (_digest("", part) for part in _by_recording(text))
        _list_path().parent.mkdir(parents=True, exist_ok=True)
        with _list_path().open("a", encoding="ascii") as file:
            file.write("".join(f"{line}\n" for line in lines))


class KnownDetections:
    """The outputs that `remember_detections` has noted. The list is read once, when needed."""

    def is_copy(self, path: Path, *, may_be_joined: bool) -> bool | None:
        """Return True for a copy of known outputs, False for the very file that was written.

        None is returned for any other file. If it `may_be_joined` of several outputs, as by a
        shell loop, each recording's rows are looked up too.
        """
        if not self._identities:
            return None
        try:
            text, identity = read_text(path, "latin-1"), _identity(path)
        except (AcousticRotError, OSError):  # which is reported if the file is used
            return None
        names = [""]
        if _AUDACITY_LINE.match(text):  # dawn.txt and dawn_labels.txt are both of dawn.wav
            names = [path.name[: end.start()] for end in re.finditer(r"[-_. ]|$", path.name)]
        for digest in (_digest(name, text) for name in names):
            if digest in self._identities:
                return identity not in self._identities[digest]
        parts = _by_recording(text) if may_be_joined else []
        return True if parts and all(_digest("", p) in self._identities for p in parts) else None

    @cached_property
    def _identities(self) -> dict[str, set[str]]:
        identities: dict[str, set[str]] = {}
        with suppress(OSError):
            for line in _list_path().read_text("ascii", "replace").splitlines():
                content, _, identity = line.partition(" ")
                identities.setdefault(content, set()).add(identity)
        return identities


def _list_path() -> Path:
    return platformdirs.user_state_path("acoustic-rot") / "detections-v1"


def _by_recording(text: str) -> list[str]:
    """Return the lines of each recording in `detect`'s tsv format, or nothing for other text."""
    lines: dict[str, list[str]] = {}
    for line in text.strip().split("\n"):
        if match := _TAB_LINE.match(line):
            lines.setdefault(match[1], []).append(line)
        elif not line.startswith("filename\tonset\t"):
            return []
    return list(map("\n".join, lines.values()))


def _identity(path: Path) -> str:
    """Return what a file keeps when its folder is moved, and no copy of it has."""
    status = path.stat()
    return _digest("", f"{path.parent.stat().st_ino} {status.st_ino} {status.st_mtime_ns}")


def _digest(name: str, text: str) -> str:
    data = f"{name}\0{text.strip()}".encode("utf-8", "surrogateescape")
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]
