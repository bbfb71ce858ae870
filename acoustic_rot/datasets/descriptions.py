"""Reading the classes that a user names in words, with any descriptions of their sounds."""

import os
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from acoustic_rot.datasets.class_names import normalized
from acoustic_rot.datasets.text.cells import split_rows
from acoustic_rot.datasets.text.columns import is_label_heading, slug_of
from acoustic_rot.datasets.text.label_cells import NOT_KNOWN, NOTHING
from acoustic_rot.datasets.text.table import FILE_LIKE
from acoustic_rot.errors import AcousticRotError, inform
from acoustic_rot.files.encodings import read_text

# Each class's label, with one or more descriptions of its sound.
Descriptions: TypeAlias = dict[str, tuple[str, ...]]

_DESCRIPTION_HEADINGS = "description", "text", "prompt", "caption", "meaning"
# A first row with one of these is a header, even if its other headings are not known.
_PLAIN_HEADINGS = "label", "class", *_DESCRIPTION_HEADINGS
# A label and its words, as in "glass=a window breaking".
_LABELLED = re.compile(r"([^=]*)=(.*)", re.DOTALL)


def table_of_classes(classes: Any) -> Path | None:
    """Return the path of the table that `classes` names, or None if it gives the classes itself."""
    if isinstance(classes, str):
        is_file = "," not in classes and FILE_LIKE.fullmatch(classes)
        # Unlike `Path.is_file`, this accepts a list of names that is too long to be a file's name.
        return Path(classes) if is_file or os.path.isfile(classes) else None  # noqa: PTH113
    return Path(classes) if isinstance(classes, PathLike) else None


def read_classes(classes: Any, encoding: str | None = None) -> Descriptions:
    """Return each class's descriptions. A class that is given none is described by its label.

    `classes` is text with commas between the labels, a list of labels, a mapping from each label to
    one or more descriptions, or a table as a path or a DataFrame. `encoding` is that of the table.

    >>> read_classes("dog, sea_waves")
    {'dog': ('dog',), 'sea_waves': ('sea_waves',)}
    >>> read_classes({"alarm": ["a siren", "a car alarm"], "rain": None})
    {'alarm': ('a siren', 'a car alarm'), 'rain': ('rain',)}
    """
    if path := table_of_classes(classes):
        text, guessed = read_text(path, encoding)
        if guessed:
            inform(f"encoding: {path} read as {guessed}")
        return _gathered(_rows(path, text), str(path))
    if hasattr(classes, "columns"):
        return _gathered(_rows(Path("classes"), classes.to_csv(index=False)), "classes")
    if isinstance(classes, str):
        named = (_labelled(each) for each in classes.split(",") if each.strip())
        return _gathered((("classes", *each) for each in named), "classes")
    if not isinstance(classes, Iterable):
        raise AcousticRotError(f"classes: give names, or a table of them, not {classes!r}")
    given = classes.items() if isinstance(classes, Mapping) else ((each, "") for each in classes)
    rows = [
        ("classes", label, each)
        for label, own in given
        for each in (own or [""] if isinstance(own, list | tuple) else [own or ""])
    ]
    return _gathered(rows, "classes")


def read_queries(text: Any) -> Descriptions:
    """Return the classes of a search by text, with their descriptions.

    `text` is one query or a list of them, or a mapping as for `read_classes`. A query is either
    words, which also name the class, or LABEL=WORDS.

    >>> read_queries(["a dog barks", "glass=a window breaks", "glass=a bottle breaks"])
    {'a dog barks': ('a dog barks',), 'glass': ('a window breaks', 'a bottle breaks')}
    """
    rows = [("text", *_labelled(q)) for q in (text if isinstance(text, list | tuple) else [text])]
    found = read_classes(text) if isinstance(text, Mapping) else _gathered(rows, "text")
    if reserved := [label for label in found if label.lower() in (*NOTHING, *NOT_KNOWN)]:
        raise AcousticRotError(
            f"text: in a table of verdicts, {reserved[0]!r} stands for no class. Give the words "
            "another label, as in LABEL=WORDS"
        )
    return found


def _labelled(query: Any) -> tuple[Any, ...]:
    """Return (label, description) for LABEL=WORDS, and (query, "") for anything else."""
    parts = _LABELLED.fullmatch(query) if isinstance(query, str) else None
    return parts.groups() if parts else (query, "")


def _gathered(rows: Iterable[tuple[Any, ...]], source: str) -> Descriptions:
    """Group rows of (place, label, description) by label, or raise an error if one is invalid.

    A row's place, and `source` for all of them, begin the error messages.
    """
    found: dict[str, dict[str, None]] = {}
    for place, label, description in rows:
        if not (isinstance(label, str) and isinstance(description, str)):
            wrong = description if isinstance(label, str) else label
            raise AcousticRotError(f"{place}: a name or description must be text, not {wrong!r}")
        if not (label := normalized(label.strip())):
            raise AcousticRotError(f"{place}: a class has no name")
        if not any(map(str.isalnum, label + description)):
            raise AcousticRotError(f"{place}: {label!r} has no words that describe a sound")
        found.setdefault(label, {})[" ".join(description.split())] = None
    if not found:
        raise AcousticRotError(f"{source}: no class is named")
    return {label: tuple(filter(None, own)) or (label,) for label, own in found.items()}


def _rows(path: Path, text: str) -> list[tuple[str, str, str]]:
    """Return (file and line, label, description) for each description in a table of classes.

    Without a header, the label comes first in each row, and all other cells are descriptions.
    """
    records = split_rows(path, text, _is_header)
    start = next((at for at, (_, cells) in enumerate(records) if _is_header(cells)), -1)
    header = records[start][1] if start >= 0 else []
    if not header and records and any(slug_of(cell) in _PLAIN_HEADINGS for cell in records[0][1]):
        raise AcousticRotError(
            f"{path}, line {records[0][0]}: name the table's columns label and description"
        )
    label = next((at for at, heading in enumerate(header) if _is_label(heading)), 0)
    # Any other named column, such as a number or a note, does not describe the sound.
    unused = {at for at, heading in enumerate(header) if heading and not _is_description(heading)}
    rows = []
    for line, cells in records[start + 1 :]:
        if cells != header:
            own = [cell for at, cell in enumerate(cells) if at not in {label, *unused}]
            name = cells[label] if label < len(cells) else ""
            rows += [(f"{path}, line {line}", name, each) for each in own or [""]]
    return rows


def _is_header(cells: list[str]) -> bool:
    """Return whether a row heads a column of labels, alone or beside one of descriptions."""
    filled = list(filter(None, cells))
    return any(map(_is_label, filled)) and (len(filled) == 1 or any(map(_is_description, filled)))


def _is_label(heading: str) -> bool:
    """Return whether this is the heading of a column of labels, such as "class" or "name"."""
    return is_label_heading(heading) or slug_of(heading) == "name"


def _is_description(heading: str) -> bool:
    """Return whether this is the heading of a column of descriptions, such as "Description 2"."""
    return slug_of(heading).startswith(_DESCRIPTION_HEADINGS)
