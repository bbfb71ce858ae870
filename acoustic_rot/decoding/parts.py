"""A stretch of a file's bytes that one decoder can read on its own."""

import io
from pathlib import Path
from typing import Any, NamedTuple


class DamageError(Exception):
    """Why a file cannot be read whole. The caller knows which file."""


class Part(NamedTuple):
    """The bytes from `start` to `end`.

    Attributes:
        raw: They are bare samples, in the encoding that the file's header names.
        needs_ffmpeg: libsndfile would stop early.
    """

    start: int
    end: int
    raw: bool = False
    needs_ffmpeg: bool = False


class Survey(NamedTuple):
    """What a file's structure says, without decoding it. `remark` is for the user."""

    parts: list[Part]
    remark: str = ""


class PartFile(io.RawIOBase):
    """A part as a file of its own. A decoder that is given one never learns its place on disk."""

    def __init__(self, path: Path, part: Part) -> None:
        self.name = f"sound{path.suffix if path.suffix.isascii() else ''}"
        self._part, self._file = part, path.open("rb")
        self._file.seek(part.start)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(memoryview(buffer)[: max(0, self._part.end - self._file.tell())])

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = (self._part.start, self._file.tell(), self._part.end)[whence]
        return self._file.seek(max(origin + offset, self._part.start)) - self._part.start

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()
