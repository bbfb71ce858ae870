"""What one cell holds. A file's cells are text; a DataFrame's may be anything."""

import math
import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np

_NUMBER = r"(?:\d+[.,]?\d*|[.,]\d+)"
_CLOCK = re.compile(
    rf"(?:(\d+) days?,? )?(?:(?:(\d+):)?(\d+):)?([+-]?{_NUMBER}(?:e[+-]?\d\d?)?)(?: ?s(?:ecs?)?)?"
)
_WITH_UNITS = re.compile(
    rf"(?:p(?:(\d+)d)?t)?(?:(\d+) ?h ?)?(?:(\d+) ?m(?:in)? ?)?(?:({_NUMBER}) ?s)?"
)
_DATE = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d")
_COLLECTION = list | tuple | set | np.ndarray
_UNIT_SECONDS = (86_400, 3600, 60, 1)


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, _COLLECTION):
        return False
    return cell is None or str(cell).lower() in ("nan", "<na>", "nat")


def text_of(cell: Any) -> str:
    """pandas makes floats of whole numbers that stand beside a missing one."""
    if isinstance(cell, str):
        return cell.strip()
    if is_missing(cell):
        return ""
    if isinstance(cell, _COLLECTION):
        return ",".join(labels_in(cell))
    return str(int(cell) if isinstance(cell, float | np.floating) and cell.is_integer() else cell)


def labels_in(cell: Any) -> tuple[str, ...]:
    cells = cell if isinstance(cell, _COLLECTION) else [cell]
    return tuple(filter(None, map(text_of, cells)))


def seconds(cell: Any) -> float | None:
    """Reads 90.5, 90,5, 1:30.5, 1m30.5s and 0 days 00:01:30.5 alike."""
    if isinstance(cell, Real):
        return float(cell) if math.isfinite(cell) else None
    text = unicodedata.normalize("NFKC", str(cell)).lower()
    match = _CLOCK.fullmatch(text) or _WITH_UNITS.fullmatch(text)
    if not match or not any(match.groups()):
        return None
    amounts = (float(part.replace(",", ".")) for part in match.groups("0"))
    return sum(amount * unit for amount, unit in zip(amounts, _UNIT_SECONDS, strict=True))


def is_date(cell: Any) -> bool:
    return bool(_DATE.match(str(cell)))


def is_words(cell: Any) -> bool:
    """Neither blank, nor a number, nor a time."""
    return not is_missing(cell) and seconds(cell) is None and not is_date(cell)


def whole_number(cell: str) -> int | None:
    """Reads 1, 01, 1.0 and fold1 alike."""
    match = re.fullmatch(r"(?:fold[ _]?)?([+-]?\d{1,9})(?:[.,]0*)?", cell.lower())
    return int(match[1]) if match else None
