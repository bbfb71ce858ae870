"""The surest false alarms and the plainest misses, with what it takes to see and hear them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.learn.outcomes import Heard
from acoustic_rot.report.event_scores import touching
from acoustic_rot.report.pictures.excerpts import EventMistake
from acoustic_rot.workflow.evaluate.mistakes import excerpts_of
from acoustic_rot.workflow.preparation import Prepared
from acoustic_rot.workflow.run import Run

_MOST_OF_A_KIND = 6
_CONTEXT = 0.5  # seconds on each side


class _Error(NamedTuple):
    is_miss: bool
    label: str
    probability: float
    clip: Clip
    span: tuple[float, float]


def worst_events(
    heard: Sequence[Heard], dataset: Dataset, prepared: Prepared, run: Run
) -> list[EventMistake]:
    errors = [
        e for each in heard for e in _errors(each, dataset.clips[each.clip], run.settings.unmarked)
    ]
    worst: list[_Error] = []
    for is_miss in (False, True):
        distinct: dict[object, _Error] = {}  # a recording's other errors tell the same story
        for error in sorted(errors, key=lambda each: each.probability, reverse=not is_miss):
            if error.is_miss == is_miss:
                distinct.setdefault((error.clip.group, error.label), error)
        worst += list(distinct.values())[:_MOST_OF_A_KIND]
    clips = list(map(_with_context, worst))
    shown = excerpts_of(clips, prepared.recipe.features, audible=run.settings.report_audio)
    return [
        EventMistake(shown[clip], error.is_miss, error.label, error.probability)
        for error, clip in zip(worst, clips, strict=True)
    ]


def _errors(heard: Heard, clip: Clip, unmarked: str) -> Iterator[_Error]:
    if clip.labels is None:
        return
    timeline, events = heard.timeline, heard.events
    whole = float(timeline.edges[0]), float(timeline.edges[-1])
    for column, label in enumerate(heard.classes.tolist()):
        marks = [(event.start, event.end) for event in clip.events if label in event.labels]
        marks = [whole] if label in clip.untimed_labels else marks
        found = [event for event in events if event.column == column]
        for event, is_right in zip(found, touching([e[:2] for e in found], marks), strict=True):
            if not (is_right or (unmarked == "ignore" and clip.events)):
                yield _Error(False, label, event.peak, clip, event[:2])
        for span in marks:
            peak = float(timeline.values[timeline.steps_in(*span), column].max())
            if peak < heard.thresholds[column]:
                yield _Error(True, label, peak, clip, span)


def _with_context(error: _Error) -> Clip:
    (start, end), clip = error.span, error.clip
    near = [e for e in clip.events if e.start < end and e.end > start]
    labels = clip.untimed_labels.union(*(event.labels for event in near))
    source = replace(
        clip.source, span=(round(max(0, start - _CONTEXT), 3), round(end + _CONTEXT, 3))
    )
    return clip._replace(source=source, labels=tuple(sorted(labels)), events=())
