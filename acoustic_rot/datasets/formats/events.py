"""JSON lists of events, as `detect` writes them."""

import re

from acoustic_rot.datasets.text.columns import named_roles
from acoustic_rot.datasets.text.label_column import named_label_headings
from acoustic_rot.datasets.text.marks import LabelFile
from acoustic_rot.datasets.text.table import Document, Table
from acoustic_rot.errors import AcousticRotError

NAME = "json"
_FIRST_EVENT = re.compile(r"\s*\[\s*\{([^{}]*)")


def recognizes(document: Document) -> bool:
    first = document.is_json and _FIRST_EVENT.match(document.text)
    keys = re.findall(r'"([^"]+)"\s*:', first[1]) if first else []
    return named_roles(keys).keys() >= {"start", "label"}


def read(document: Document) -> LabelFile:
    events = document.items()
    places = [f"{document.path}, event {number}" for number in range(1, len(events) + 1)]
    for place, event in zip(places, events, strict=True):
        if not isinstance(event, dict):
            raise AcousticRotError(f"{place}: must be an object with a start, an end and a label")
    keys = dict.fromkeys(key for event in events for key in event)
    columns = {key: [event.get(key) for event in events] for key in keys}
    table = Table(document.path, columns, places, str(document.path))
    return LabelFile(table, named_roles(keys), named_label_headings(table))
