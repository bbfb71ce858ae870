"""Writing tables in which users' text stays text."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable
from typing import Any

# What a spreadsheet would run; also behind apostrophes, so that those read back.
_FORMULA = re.compile(r"'*\s*[=@+-]")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


def csv_line(cells: Iterable[Any]) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    line = io.StringIO()
    csv.writer(line).writerow(map(guarded, cells))
    return line.getvalue().removesuffix("\r\n") + "\n"


def as_written(cell: Any) -> Any:
    """Without the apostrophe that `csv_line` put in front."""
    is_guarded = isinstance(cell, str) and cell[:1] == "'" and _FORMULA.match(cell)
    return cell[1:] if is_guarded else cell


def tab_line(cells: Iterable[Any]) -> str:
    """The challenge's format, which has no quoting; control characters are spelled out.

    As in `csv_line`, a formula gets an apostrophe in front.
    """
    return "\t".join(printable(str(guarded(cell))) for cell in cells) + "\n"


def guarded(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def printable(text: str) -> str:
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def json_text(value: Any) -> str:
    """Strict JSON, which has no infinity: that is written as the text "inf"."""
    return json.dumps(_finite(value), indent=1, allow_nan=False) + "\n"


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return "inf" if isinstance(value, float) and value == math.inf else value
