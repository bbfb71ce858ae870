"""Events as text, in formats that other tools open and that read back as training labels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from acoustic_rot.datasets.text.label_cells import cell_of
from acoustic_rot.features.settings import SAMPLE_RATE
from acoustic_rot.files.tables import csv_line, json_text, tab_line
from acoustic_rot.model.detect import Detections
from acoustic_rot.model.prediction import Event

_RAVEN = ["Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)"]
_RAVEN += ["High Freq (Hz)", "Annotation", "Probability"]
_TIME = "datetime"


class Style(NamedTuple):
    """`ending` follows a recording's stem in the name of its own file. `lines` may add a clock."""

    ending: str
    lines: Callable[[Sequence[Detections], bool], Iterator[str]]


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


def _times(found: Sequence[Detections], has_clock: bool) -> Iterator[list[str]]:
    """Each event's further cells: none, or its date and time, which are blank if unknown."""
    for each in found:
        for event in each.events:
            time = each.started and each.started + timedelta(seconds=event.start)
            yield [time.isoformat(timespec="milliseconds") if time else ""] * has_clock


def _tsv(found: Sequence[Detections], has_clock: bool) -> Iterator[str]:
    """sed_eval would misread a fifth column."""
    for e, time in zip(_events(found, is_rated=False), _times(found, has_clock), strict=True):
        yield tab_line([e.file, f"{e.start:.3f}", f"{e.end:.3f}", e.label, *time])


def _tsv_with_header(found: Sequence[Detections], has_clock: bool) -> Iterator[str]:
    yield tab_line(["filename", "onset", "offset", "event_label", *[_TIME] * has_clock])
    yield from _tsv(found, has_clock)


def _rows(found: Sequence[Detections], has_clock: bool, is_rated: bool | None) -> list[list[Any]]:
    """The header first."""
    pairs = zip(_events(found, is_rated=is_rated), _times(found, has_clock), strict=True)
    return [[*Event._fields, *[_TIME] * has_clock], *([*event, *time] for event, time in pairs)]


def _csv(found: Sequence[Detections], has_clock: bool) -> Iterator[str]:
    return map(csv_line, _rows(found, has_clock, is_rated=True))


def _json(found: Sequence[Detections], has_clock: bool) -> Iterator[str]:
    header, *rows = _rows(found, has_clock, is_rated=None)
    yield json_text([dict(zip(header, row, strict=True)) for row in rows])


def _audacity(found: Sequence[Detections], has_clock: bool) -> Iterator[str]:
    return (
        tab_line([f"{e.start:.6f}", f"{e.end:.6f}", e.label])
        for e in _events(found, is_rated=False)
    )


def _raven(found: Sequence[Detections], has_clock: bool) -> Iterator[str]:
    """Over several files Raven's times run on, and two more columns say where each event is."""
    names_files = (
        any(each.clip.file != Path(each.clip.file).name for each in found) or len(found) > 1
    )
    yield tab_line(_RAVEN + ["Begin Path", "File Offset (s)"] * names_files + [_TIME] * has_clock)
    number, elapsed = 0, 0.0
    for each in found:
        highest = (each.traits and each.traits.rate) or SAMPLE_RATE
        timed = zip(_events([each], is_rated=True), _times([each], has_clock), strict=True)
        for event, time in timed:
            number += 1
            times = f"{elapsed + event.start:.3f}", f"{elapsed + event.end:.3f}"
            cells = [number, "Spectrogram 1", 1, *times, 0, f"{highest / 2:g}", *event[3:]]
            place = [(each.clip.path or Path(event.file)).absolute(), f"{event.start:.3f}"]
            yield tab_line(cells + place * names_files + time)
        elapsed += each.seconds


STYLES = {
    "tsv": Style(".tsv", _tsv_with_header),
    "csv": Style(".csv", _csv),
    "json": Style(".json", _json),
    "audacity": Style(".txt", _audacity),
    "raven": Style(".Table.1.selections.txt", _raven),
}


def as_text(
    found: Iterable[Detections], style: str, suffix: str = "", has_clock: bool = False
) -> str:
    """sed_eval needs a header in a .csv file, and refuses one in a .txt. It opens no .tsv."""
    is_bare = style == "tsv" and suffix.lower() not in (".tsv", ".csv")
    lines = _tsv if is_bare and not has_clock else STYLES[style].lines
    return "".join(lines([each for each in found if not each.bad], has_clock))
