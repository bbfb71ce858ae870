"""Recognizing what a model has written or printed, wherever it has been copied or redirected to.

The tab-separated and Audacity formats have the same columns as a person's marks, so only their
content can tell. Digests of each output are kept in the user's state folder.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import platformdirs

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.encodings import read_text

_AUDACITY_LINE = re.compile(r"[\d.]+\t")
_TAB_LINE = re.compile(r"([^\t]+)\t[\d.]+\t[\d.]+\t")
_DIGEST_LENGTH = 16

# Gives the digest of the recording that a label file names, or "" if that cannot be read. The name
# is "" for the one recording of a file that names none.
RecordingDigest = Callable[[str], str]


def remember_detections(
    text: str, digest_of: RecordingDigest, written_to: Path | None = None
) -> None:
    """Note an output. `digest_of` is asked about the recordings that its lines name."""
    if not text.strip():  # a person's empty file says that a recording holds nothing
        return

    def line(part: str, identity: str = "") -> str:
        name = _first_recording(part)
        recording = digest_of(name) if name is not None else ""
        return f"{_digest(part)} {recording[:_DIGEST_LENGTH]} {identity}\n"

    with suppress(OSError):  # the folder's own record and the columns still tell
        lines = [line(text, _identity(written_to) if written_to else "")]
        lines += map(line, _by_recording(text))
        _list_path().parent.mkdir(parents=True, exist_ok=True)
        with _list_path().open("a", encoding="ascii") as file:
            file.write("".join(lines))


class KnownDetections:
    """The outputs that `remember_detections` has noted. The list is read once, when needed."""

    def is_copy(
        self, path: Path, digest_of: RecordingDigest, *, may_be_joined: bool
    ) -> bool | None:
        """Return True for a copy of known outputs, False for the very file that was written.

        None is returned for any other file. If it `may_be_joined` of several outputs, as by a
        shell loop, each recording's rows are looked up too.
        """
        if not self._known:
            return None
        try:
            text, identity = read_text(path, "latin-1"), _identity(path)
        except (AcousticRotError, OSError):  # which is reported if the file is used
            return None
        if identities := self._identities_of(text, digest_of):
            return identity not in identities
        parts = _by_recording(text) if may_be_joined else []
        return True if parts and all(self._identities_of(p, digest_of) for p in parts) else None

    def _identities_of(self, text: str, digest_of: RecordingDigest) -> set[str]:
        """A person may mark the same round times in another recording of the same name."""
        known, name = self._known.get(_digest(text), ()), _first_recording(text)
        own = digest_of(name)[:_DIGEST_LENGTH] if known and name is not None else ""
        return {identity for other, identity in known if not (own and other) or own == other}

    @cached_property
    def _known(self) -> dict[str, set[tuple[str, str]]]:
        known: dict[str, set[tuple[str, str]]] = {}
        with suppress(OSError):
            for line in _list_path().read_text("ascii", "replace").splitlines():
                text, recording, identity, *_ = [*line.split(" "), "", ""]
                known.setdefault(text, set()).add((recording, identity))
        return known


def _first_recording(text: str) -> str | None:
    """Return its name in the tsv format, "" in Audacity's, and None where probabilities tell."""
    if _AUDACITY_LINE.match(text):
        return ""
    matches = map(_TAB_LINE.match, text.split("\n", 2)[:2])
    return next((match[1] for match in matches if match), None)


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
    return _digest(f"{path.parent.stat().st_ino} {status.st_ino} {status.st_mtime_ns}")


def _digest(text: str) -> str:
    data = text.strip().encode("utf-8", "surrogateescape")
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]
