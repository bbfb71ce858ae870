"""One small reader for each format of label file. To add one, write its module and list it here."""

from pathlib import Path
from typing import NamedTuple, Protocol

from acoustic_rot.datasets.formats import audacity, lists, raven
from acoustic_rot.datasets.text.marks import LabelFile
from acoustic_rot.datasets.text.table import Document
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.encodings import read_start


class Format(Protocol):
    NAME: str

    def recognizes(self, document: Document) -> bool:
        """From the start of a file, which may be anything."""

    def read(self, document: Document) -> LabelFile: ...


# The first that recognizes a file reads it.
FORMATS: tuple[Format, ...] = (raven, lists, audacity)
LIST_SUFFIXES = (".txt", ".csv", ".tsv")
LABEL_SUFFIXES = (*LIST_SUFFIXES, ".lab", ".ann", ".json")


class Found(NamedTuple):
    """A file that may hold labels, with its first lines. `format` is None if none knows it."""

    start: Document
    format: Format | None

    @property
    def path(self) -> Path:
        return self.start.path

    @property
    def is_blank(self) -> bool:
        return not self.start.text.strip()


def identify(path: Path) -> Found:
    try:
        start = Document(path, read_start(path), is_whole=False)
    except OSError as error:
        raise AcousticRotError(f"{path}: cannot be read: {error.strerror}") from error
    try:
        return Found(start, next((each for each in FORMATS if each.recognizes(start)), None))
    except AcousticRotError:  # not even a table
        return Found(start, None)
