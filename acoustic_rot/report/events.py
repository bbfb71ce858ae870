"""Events as text, in formats that other tools open and that read back as training labels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from acoustic_rot.datasets.text.label_cells import cell_of
from acoustic_rot.features.settings import SAMPLE_RATE
from acoustic_rot.files.tables import csv_line, json_text, tab_line
from acoustic_rot.model.detect import Detections
from acoustic_rot.model.prediction import Event

_RAVEN = ["Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)"]
_RAVEN += ["High Freq (Hz)", "Annotation", "Probability"]


class Style(NamedTuple):
    """`ending` follows a recording's stem in the name of its own file."""

    ending: str
    lines: Callable[[Sequence[Detections]], Iterator[str]]


def _events(found: Sequence[Detections], *, is_rated: bool | None) -> Iterator[Event]:
    """With each label as a cell that reads back; see `cell_of`. None leaves them as they are."""
    for each in found:
        labels = {*each.classes, *(event.label for event in each.events)}
        cells = {
            label: label if is_rated is None else cell_of(label, labels, is_rated=is_rated)
            for label in {event.label for event in each.events}
        }
        for event in each.events:
            yield event._replace(label=cells[event.label], probability=round(event.probability, 4))


def _tsv(found: Sequence[Detections]) -> Iterator[str]:
    """sed_eval would misread a fifth column."""
    events = _events(found, is_rated=False)
    return (tab_line([e.file, f"{e.start:.3f}", f"{e.end:.3f}", e.label]) for e in events)


def _tsv_with_header(found: Sequence[Detections]) -> Iterator[str]:
    yield tab_line(["filename", "onset", "offset", "event_label"])
    yield from _tsv(found)


def _csv(found: Sequence[Detections]) -> Iterator[str]:
    return map(csv_line, [Event._fields, *_events(found, is_rated=True)])


def _json(found: Sequence[Detections]) -> Iterator[str]:
    yield json_text([event._asdict() for event in _events(found, is_rated=None)])


def _audacity(found: Sequence[Detections]) -> Iterator[str]:
    return (
        tab_line([f"{e.start:.6f}", f"{e.end:.6f}", e.label])
        for e in _events(found, is_rated=False)
    )


def _raven(found: Sequence[Detections]) -> Iterator[str]:
    """Over several files Raven's times run on, and two more columns say where each event is."""
    names_files = (
        any(each.clip.file != Path(each.clip.file).name for each in found) or len(found) > 1
    )
    yield tab_line(_RAVEN + (["Begin Path", "File Offset (s)"] if names_files else []))
    number, elapsed = 0, 0.0
    for each in found:
        highest = (each.traits and each.traits.rate) or SAMPLE_RATE
        for event in _events([each], is_rated=True):
            number += 1
            times = f"{elapsed + event.start:.3f}", f"{elapsed + event.end:.3f}"
            cells = [number, "Spectrogram 1", 1, *times, 0, f"{highest / 2:g}", *event[3:]]
            place = [(each.clip.path or Path(event.file)).absolute(), f"{event.start:.3f}"]
            yield tab_line(cells + (place if names_files else []))
        elapsed += each.seconds


STYLES = {
    "tsv": Style(".tsv", _tsv_with_header),
    "csv": Style(".csv", _csv),
    "json": Style(".json", _json),
    "audacity": Style(".txt", _audacity),
    "raven": Style(".Table.1.selections.txt", _raven),
}


def as_text(found: Iterable[Detections], style: str, suffix: str = "") -> str:
    """sed_eval needs a header in a .csv file, and refuses one in a .txt. It opens no .tsv."""
    is_bare = style == "tsv" and suffix.lower() not in (".tsv", ".csv")
    lines = _tsv if is_bare else STYLES[style].lines
    return "".join(lines([each for each in found if not each.bad]))
