"""What every format's reader gives, a label file, and what each of its rows says, a mark."""

from collections.abc import Iterator
from typing import NamedTuple

from acoustic_rot.datasets.source import Span
from acoustic_rot.datasets.text.columns import is_in_seconds
from acoustic_rot.datasets.text.table import Table
from acoustic_rot.datasets.text.values import labels_in, seconds, whole_number
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.tables import as_written


class LabelFile(NamedTuple):
    """A table whose columns are understood.

    Attributes:
        roles: The heading of each of file, start, end, duration, channel, fold, group and device
            that it has. That of the label is added once it is chosen.
        label_headings: The columns that could hold the label.
        first_channel: The number that its tool gives the first channel.
    """

    table: Table
    roles: dict[str, str]
    label_headings: list[str]
    first_channel: int = 0


class Mark(NamedTuple):
    """One row. `labels` is None if its table has no column for them."""

    place: str
    file: str
    labels: tuple[str, ...] | None
    span: Span | None = None
    channel: int | None = None
    fold: int | None = None
    group: str = ""
    device: str = ""
    by_person: bool = True


def marks_of(label_file: LabelFile) -> list[Mark]:
    table, roles = label_file.table, label_file.roles
    if table.fault:
        raise AcousticRotError(table.fault)
    labels: list[tuple[str, ...] | None] = [None] * len(table.places)
    if "label" in roles:
        labels = [labels_in(as_written(cell)) for cell in table.columns[roles["label"]]]
    channels = _whole_numbers(label_file, "channel")
    columns = (
        table.places,
        [as_written(name).replace("\\", "/") for name in table.texts(roles.get("file"))],
        labels,
        spans_of(label_file),
        (None if number is None else number - label_file.first_channel for number in channels),
        _whole_numbers(label_file, "fold"),
        table.texts(roles.get("group")),
        table.texts(roles.get("device")),
    )
    return [Mark(*cells) for cells in zip(*columns, strict=True)]


def spans_of(label_file: LabelFile) -> Iterator[Span | None]:
    """None for a row whose times are blank."""
    table, roles = label_file.table, label_file.roles
    headings = roles.get("start", ""), roles.get("end", roles.get("duration", ""))
    if not all(map(is_in_seconds, headings)):
        raise AcousticRotError(
            f"{table.header_place}: a span needs the columns start and end, in seconds, not "
            f"{' and '.join(headings)}. Rename what is not a span"
        )
    for place, *cells in zip(table.places, *map(table.texts, headings), strict=True):
        if not any(cells):
            yield None
            continue
        start, end = map(seconds, cells)
        if start is not None and end is not None and "duration" in roles:
            end = round(start + end, 9)
        if start is None or end is None or not 0 <= start <= end:
            raise AcousticRotError(
                f"{place}: expected a start and a later end in seconds, found {cells[0]!r} in "
                f"column {headings[0]!r} and {cells[1]!r} in column {headings[1]!r}"
            )
        yield start, end


def _whole_numbers(label_file: LabelFile, role: str) -> Iterator[int | None]:
    table = label_file.table
    for place, cell in zip(table.places, table.texts(label_file.roles.get(role)), strict=True):
        number = whole_number(cell) if cell else None
        if cell and number is None:
            raise AcousticRotError(f"{place}: the {role} {cell!r} is not a whole number")
        yield number
