"""One small reader for each format of label file. To add one, write its module and list it here."""

from collections.abc import Callable
from dataclasses import replace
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
from acoustic_rot.datasets.text.answer_columns import has_answers, has_corrections
from acoustic_rot.datasets.text.marks import LabelFile
from acoustic_rot.datasets.text.table import Document
from acoustic_rot.datasets.text.values import are_shares
from acoustic_rot.datasets.verdicts.reading import merged_text
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.encodings import read_start, read_text
from acoustic_rot.files.known_detections import RecordingDigest
from acoustic_rot.files.ledger import Ledger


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
        text = merged_text(self.path, read_text(self.path, encoding))
        return (self.format or audacity).read(replace(self.start, text=text, is_whole=True))

    def is_detectors(self, ledger: Ledger, digest_of: RecordingDigest) -> bool:
        """Return whether the file holds a detector's results that nobody has checked."""
        if is_ours := ledger.holds_detections(self.path, digest_of):
            return True
        holds_guesses = getattr(self.format, "holds_guesses", None)
        may_be_a_copy = is_ours is None and self.format and "probability" in self.start.text.lower()
        if not (holds_guesses or may_be_a_copy):
            return False
        try:
            label_file = self.read("latin-1")
        except AcousticRotError:  # which is reported if the file is used
            return bool(holds_guesses) and self.format is not events
        if has_answers(label_file.table) or has_corrections(label_file.table):
            return False
        is_a_copy = may_be_a_copy and _has_columns_of_detect(label_file)
        return bool(is_a_copy or (holds_guesses and holds_guesses(label_file)))


def _has_columns_of_detect(label_file: LabelFile) -> bool:
    """A row without a probability was added by a person, who has therefore checked the table."""
    table = label_file.table
    probabilities = table.texts(table.find("probability"))
    return "start" in label_file.roles and are_shares(probabilities)


def identify(path: Path, is_near: Callable[[str], bool] | None = None) -> Found:
    """See `Table` for `is_near`."""
    try:
        start = Document(path, read_start(path), False, is_near)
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
