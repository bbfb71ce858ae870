"""Which classes a cell of labels names, and how to write a class so that it reads back."""

import json
import re
from collections import Counter
from collections.abc import Collection

from acoustic_rot.datasets.text.values import BLANKS, labels_in
from acoustic_rot.errors import warn

# Under several labels, these stand for no class at all, and for sound that nobody could name.
NOTHING, NOT_KNOWN = ("nothing", "nocall"), ("?", *BLANKS)
_SEPARATOR = re.compile(r"\s*[,;|]\s*")
_IN_A_NAME = re.compile(r"[^,;|]+(?:, [^,;|]+)+")
# What a reader of tables would strip, take for a quote or stop at.
_FRAGILE = re.compile(r"""^[\s"\ufeff\u200b]|[\s\ufeff\u200b]$|[\x00-\x1f\x7f-\x9f]""")


def split(cell: str) -> list[str]:
    return list(filter(None, _SEPARATOR.split(cell)))


def parts_of_cells(cells: Collection[str], classes: Collection[str] = ()) -> dict[str, list[str]]:
    """Each cell's classes. `classes` are known to be whole names.

    A comma with a space after it may lie within a name, as in "Thrush, Song". It separates only
    if some such cell has a part that stands alone, or first in one cell and later in another.
    """
    parts = {cell: [cell] if cell in classes else split(cell) or [cell] for cell in cells}
    alone = {*classes, *(own[0] for own in parts.values() if len(own) == 1)}
    firsts = {own[0] for own in parts.values()}
    doubted = _doubted(parts)
    separates = any(
        not alone.isdisjoint(parts[cell]) or not firsts.isdisjoint(parts[cell][1:])
        for cell in doubted
    )
    counts = Counter([*classes, *(part for own in parts.values() for part in set(own))])
    whole = (c for c in doubted if not separates or all(counts[part] == 1 for part in parts[c]))
    return parts | {cell: [cell] for cell in whole}


def warn_of_doubted_commas(parts: dict[str, list[str]], place: object) -> None:
    """Where cells share a part, and nothing shows whether their commas separate."""
    naive = {cell: split(cell) or [cell] for cell in parts}
    firsts = Counter(own[0] for own in naive.values())
    doubted = _doubted(naive)
    shared = [cell for cell in doubted if firsts[naive[cell][0]] > 1]
    if shared and not any(firsts[part] for cell in doubted for part in naive[cell][1:]):
        cell = shared[0]
        others = [cell] if len(parts[cell]) > 1 else naive[cell]
        kind = "several classes" if len(parts[cell]) > 1 else "one class"
        warn(
            f"{place}: {cell!r} is taken for {kind}, and its like too. If "
            f"that is wrong, write it as {json.dumps(others, ensure_ascii=False)}"
        )


def names_one_class(cell: str, cells: Collection[str]) -> bool:
    """In a detector's table, a row has one class, unless each part of it has rows of its own."""
    parts = split(cell)
    return len(parts) < 2 or not all(part in cells for part in parts)


def cell_of(label: str, classes: Collection[str], *, is_rated: bool) -> str:
    """The label itself if that reads back as one of these classes, and else a list that holds it.

    `is_rated` says that its row has a score too.
    """
    is_split = parts_of_cells({label, *classes})[label] != [label]
    is_word = label.lower() in NOTHING or label in NOT_KNOWN
    if is_rated:
        is_split = not names_one_class(label, classes)
    if is_split or is_word or _FRAGILE.search(label) or labels_in(label) != (label,):
        return json.dumps([label], ensure_ascii=not label.isprintable())
    return label


def _doubted(parts: dict[str, list[str]]) -> list[str]:
    return [cell for cell, own in parts.items() if len(own) > 1 and _IN_A_NAME.fullmatch(cell)]
