"""One small reader for each format of label file. To add one, write its module and list it here."""

from pathlib import Path
from typing import NamedTuple, Protocol

from acoustic_rot.datasets.formats import (
    audacity,
    birdnet,
    events,
    kaleidoscope,
    label_studio,
    lists,
    raven,
    unread,
)
from acoustic_rot.datasets.text.marks import LabelFile
from acoustic_rot.datasets.text.table import Document
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.encodings import read_start, read_text


class Format(Protocol):
    """A detector's format also has `holds_guesses(label_file)`: whether nobody has corrected it."""

    NAME: str

    def recognizes(self, document: Document) -> bool:
        """From the start of a file, which may be anything."""

    def read(self, document: Document) -> LabelFile: ...


# The first that recognizes a file reads it.
FORMATS: tuple[Format, ...] = (label_studio, events, birdnet, kaleidoscope, raven, lists, audacity)
LIST_SUFFIXES = (".txt", ".csv", ".tsv")
LABEL_SUFFIXES = (*LIST_SUFFIXES, ".lab", ".ann", ".json", *unread.SUFFIXES)


class Found(NamedTuple):
    """A file that may hold labels, with its first lines. `format` is None if none knows it."""

    start: Document
    format: Format | None
    why_unread: str | None = None

    @property
    def path(self) -> Path:
        return self.start.path

    @property
    def is_blank(self) -> bool:
        return self.start.text.strip() in ("", "[]")

    def read(self, encoding: str | None) -> LabelFile:
        return (self.format or audacity).read(Document(self.path, read_text(self.path, encoding)))

    def is_detectors(self) -> bool:
        if not (holds_guesses := getattr(self.format, "holds_guesses", None)):
            return False
        try:
            return bool(holds_guesses(self.read("latin-1")))
        except AcousticRotError:  # which is reported if the file is used
            return True


def identify(path: Path) -> Found:
    try:
        start = Document(path, read_start(path), is_whole=False)
    except OSError as error:
        raise AcousticRotError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        if start.path.suffix.lower() not in unread.SUFFIXES:
            for each in FORMATS:
                if each.recognizes(start):
                    return Found(start, each)
        return Found(start, None, unread.why_unread(start))
    except AcousticRotError:  # not even a table
        return Found(start, None)
