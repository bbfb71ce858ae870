"""Sorting a folder's files into recordings and label files."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

from acoustic_rot.datasets.formats import LABEL_SUFFIXES, Found, identify, lists
from acoustic_rot.datasets.layouts.finder import RecordingIndex, names_near
from acoustic_rot.datasets.layouts.walk import files_in, recordings_among
from acoustic_rot.datasets.names import is_recording
from acoustic_rot.datasets.text.columns import names_a_span
from acoustic_rot.files.ledger import Ledger

_PROSE = re.compile("readme|licen[cs]e|attribution|credits", re.IGNORECASE)
# Bare numbers are in any file.
_WORD = re.compile(r"(?<![\w.-])(?![\d.-]+(?![\w.-]))[\w.-]+")


class Survey(NamedTuple):
    """What a folder holds.

    Attributes:
        annotations: Label files that their tools write, or that describe one recording each.
        lists: Other lists of files.
        blanks: Empty files with the name of a recording.
        guesses: A detector's results.
        unread: Label files in other formats.
        others: Files that speak of the recordings, and in which no labels were found.
    """

    recordings: list[Path]
    by_name: RecordingIndex
    annotations: list[Found]
    lists: list[Found]
    blanks: list[Found]
    guesses: list[Found]
    unread: list[Found]
    others: list[Found]

    @classmethod
    def of(cls, folder: Path, *, unusual_audio: bool = True) -> "Survey":
        files = files_in(folder)
        usual = (path for path in files if is_recording(path.name))
        recordings = recordings_among(files) if unusual_audio else list(usual)
        survey = cls(recordings, RecordingIndex(recordings), [], [], [], [], [], [])
        # A search's predictions look like lists.
        results = {path.parent / "predictions" for path in files if path.name == "results.json"}
        ledger = Ledger()
        for path in files:
            if path.suffix.lower() in LABEL_SUFFIXES and path.parent not in results:
                survey.add(identify(path, names_near(path, survey.by_name)), ledger)
        return survey

    def add(self, found: Found, ledger: Ledger) -> None:
        if found.why_unread:
            self.unread.append(found)
        elif found.is_detectors(ledger, partial(self.by_name.digest_of, found.path)):
            self.guesses.append(found)
        elif found.is_blank and (self.has_namesake(found) or not self.recordings):
            self.blanks.append(found)
        elif found.format is lists and not _is_of_one_recording(found):
            self.lists.append(found)
        elif found.format:
            self.annotations.append(found)
        elif _PROSE.match(found.path.name):
            return
        elif self.has_namesake(found) or any(
            map(self.by_name.has, _WORD.findall(found.start.text))
        ):
            self.others.append(found)

    def has_namesake(self, found: Found) -> bool:
        return self.by_name.has_namesake(found.path)

    @property
    def is_mostly_annotated(self) -> bool:
        """A table that names its files is taken to cover them."""
        own = sum(map(self.has_namesake, self.annotations)) + len(self.blanks)
        return 2 * own >= len(self.recordings) or any(map(_names_files, self.annotations))

    def annotations_for(self, layout: str | None) -> list[Found]:
        """All, or those of one format. A detector's are taken only if there are no others."""
        people, detectors = (
            [each for each in found if layout in ("annotations", each.format and each.format.NAME)]
            for found in (self.annotations, self.guesses)
        )
        return sorted(people + self.blanks, key=lambda each: each.path) if people else detectors


def _is_of_one_recording(found: Found) -> bool:
    table = found.start.table
    roles = table.roles
    is_timed = names_a_span(roles) or (not table.header_place and len(table.columns) > 3)
    names = set(table.texts(roles.get("file", "1")))
    return is_timed and all(Path(name).stem in found.path.name for name in names)


def _names_files(found: Found) -> bool:
    table = found.start.table
    names = table.texts(table.roles.get("file"))
    return found.start.is_json or len(set(names)) > 1
