"""What searches leave in an index's folder: which sounds were heard, and which words were used.

The notes are a file of JSON lines that only grows. They are kept apart from the database, so that a
search neither waits for a build nor changes an index's format. docs/formats.md describes them.
"""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from acoustic_rot.datasets.descriptions import Descriptions
from acoustic_rot.errors import warn
from acoustic_rot.files.atomic import append_text, locked

NOTES = "notes.jsonl"


class Notes:
    """The notes of the index in `folder`, as of when they were opened.

    Attributes
    ----------
    words : dict of str to tuple of str
        The latest descriptions with which each class was searched for.
    """

    def __init__(self, folder: Path) -> None:
        self._path, self._heard, self.words = folder / NOTES, set[tuple[str, str]](), Descriptions()
        self._size = 0
        self.refresh()

    def refresh(self) -> None:
        """Read what any process has added since the file was last read."""
        with suppress(FileNotFoundError), self._path.open("rb") as file:
            file.seek(self._size)
            for line in file.read().split(b"\n")[:-1]:
                self._size += len(line) + 1
                # A killed process may have left a line incomplete.
                with suppress(ValueError, LookupError, TypeError, AttributeError):
                    self._apply(json.loads(line))

    def has_heard(self, content: str, place: str) -> bool:
        """Return whether a `place` in the recording with this SHA-256 was offered or judged."""
        return (content, place) in self._heard

    def add_heard(self, pairs: Iterable[tuple[str, str]]) -> None:
        """Note that these (SHA-256 of a recording, place in it) were offered or judged."""
        new: dict[str, list[str]] = {}
        for content, place in sorted(set(pairs) - self._heard):
            new.setdefault(content, []).append(place)
        if new:
            self._add({"heard": new})

    def add_words(self, words: Descriptions) -> None:
        """Note the descriptions with which these classes were searched for."""
        if new := {label: own for label, own in words.items() if self.words.get(label) != own}:
            self._add({"words": new})

    def _apply(self, note: dict[str, Any]) -> None:
        """Take in one line of the file."""
        self._heard |= {(own, p) for own, places in note.get("heard", {}).items() for p in places}
        self.words |= {label: tuple(own) for label, own in note.get("words", {}).items()}

    def _add(self, note: dict[str, Any]) -> None:
        """Take in a new note, and append it to the file, or warn if that is read-only."""
        self._apply(note)
        try:
            with self._path.open("a+b", buffering=0) as file, locked(file):
                file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
                start = "" if file.read(1) in (b"", b"\n") else "\n"
                append_text(file, f"{start}{json.dumps(note)}\n")
        except OSError as error:
            warn(
                f"{self._path}: the file cannot be written: {error.strerror}. If a recording is "
                "replaced later, only the files' dates will tell which sound a verdict is about"
            )
