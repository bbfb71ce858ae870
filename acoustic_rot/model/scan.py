"""Following recordings of any length window by window, in one pass and in bounded memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from acoustic_rot.classify.timeline import Timeline
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.source import Span
from acoustic_rot.decoding.audio import AudioReader
from acoustic_rot.errors import BadFile, BadFileError
from acoustic_rot.extraction.pieces import piece_of
from acoustic_rot.features.reading import Sound, read_sounds
from acoustic_rot.features.settings import Windows
from acoustic_rot.features.traits import Flaw, Traits
from acoustic_rot.model.predict import Predictor, Solves
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Floats

# Seconds of windows in one task: enough to make its fixed costs small.
_TASK_SECONDS = 256
# For a model of one label. About this share of the windows of known classes is lost too.
_LEAST_FAMILIARITY = 0.05


class Scan(NamedTuple):
    """What was heard in a clip: each class's probability in time, or why it cannot be used.

    `traits` are those of its loudest sound window.
    """

    clip: Clip
    timeline: Timeline | None
    traits: Traits | None = None
    bad: BadFile | None = None
    remark: str = ""


@dataclass
class _Progress:
    """A clip whose windows are being read, and scored."""

    clip: Clip
    bounds: list[Floats] = field(default_factory=list)
    values: list[Floats] = field(default_factory=list)
    gaps: Sequence[Span] = ()
    traits: Traits | None = None
    bad: BadFile | None = None
    remark: str = ""


class _Task(NamedTuple):
    """Windows with the clips that they are of, and the clips that end with them."""

    sounds: list[Sound]
    owners: list[_Progress]
    finished: list[_Progress]


@dataclass
class Scanner:
    predictor: Predictor
    windows: Windows
    solves: Solves = field(default=Solves(0, 0))

    def scan(self, clips: Sequence[Clip], advance: Callable[[Clip, float], None]) -> Iterator[Scan]:
        """In order. Files are decoded here, and their windows are scored by the workers.

        `advance` is told how many seconds of a clip are done.
        """
        alone = replace(self.predictor, workers=Workers(1), cache=None)
        workers = self.predictor.workers_for(clips)
        tasks = (((number, task), (task.sounds,)) for number, task in enumerate(self._tasks(clips)))
        early: dict[int, tuple[_Task, Floats]] = {}
        wanted = 0
        for (number, task), (values, solves) in workers.run(partial(_score, alone), tasks):
            self.solves = Solves(*map(sum, zip(self.solves, solves, strict=True)))
            early[number] = task, values
            while wanted in early:
                yield from self._collect(*early.pop(wanted), advance)
                wanted += 1

    def _tasks(self, clips: Sequence[Clip]) -> Iterator[_Task]:
        task, size = _Task([], [], []), max(1, round(_TASK_SECONDS / self.windows.length))
        for progress in map(_Progress, clips):
            try:
                for sound in self._sounds(progress):
                    task.sounds.append(sound)
                    task.owners.append(progress)
                    if len(task.sounds) == size:
                        yield task
                        task = _Task([], [], [])
            except BadFileError as error:
                progress.bad = error.files[0]
            task.finished.append(progress)
        yield task

    def _sounds(self, progress: _Progress) -> Iterator[Sound]:
        """Audio is checked as it is read. All else is quick to check first."""
        clip, features, reader = progress.clip, self.predictor.recipe.features, None
        is_audio = clip.path and clip.path.is_file() and not clip.source.is_spectrogram
        if clip.path and is_audio and features.bands == self.predictor.model.bands:
            reader = AudioReader(clip.path)
            progress.gaps = reader.gaps
        else:
            checker = replace(self.predictor, workers=Workers(1), skip_bad=False, cache=None)
            (clip,) = checker.usable([clip], any_length=True)
        for _, sound in read_sounds([clip.source], features, self.windows, reader):
            yield sound
        if reader and not clip.source.span:
            progress.remark = reader.audio.remark

    def _collect(
        self, task: _Task, values: Floats, advance: Callable[[Clip, float], None]
    ) -> Iterator[Scan]:
        rows: dict[int, list[int]] = {}
        for row, owner in enumerate(task.owners):
            rows.setdefault(id(owner), []).append(row)
        for own in rows.values():
            owner, sounds = task.owners[own[0]], [task.sounds[row] for row in own]
            owner.bounds.append(np.array([(sound.start, sound.end) for sound in sounds]))
            owner.values.append(values[own])
            traits = [sound.traits for sound in sounds] + ([owner.traits] if owner.traits else [])
            owner.traits = min(traits, key=lambda each: (each.flaw, -each.level))
            advance(owner.clip, sounds[-1].end)
        for each in task.finished:
            timeline = None if each.bad else self._timeline(each)
            yield Scan(each.clip, timeline, each.traits, each.bad, each.remark)

    def _timeline(self, progress: _Progress) -> Timeline:
        """The last column of the values says how much of a step is digital silence."""
        bounds, scored = np.concatenate(progress.bounds), np.concatenate(progress.values)
        is_silent = Timeline.of(bounds, scored[:, -1:]).values[:, 0] == 1
        if presence := self.predictor.model.classifier.presence:
            edges, evidence = Timeline.of_evidence(bounds, scored[:, :-1], presence.context)
            values = presence.probabilities(evidence)
        else:
            edges, values = Timeline.of(bounds, scored[:, :-1])
            values[values < values.max(axis=1, keepdims=True)] = 0
        values[is_silent] = 0
        return Timeline(edges, values).without([*progress.gaps, *progress.clip.source.excluded])


def _score(predictor: Predictor, sounds: list[Sound]) -> tuple[Floats, Solves]:
    """Each window's evidence or, for a model of one label, its probabilities if it is familiar."""
    if not sounds:
        return np.empty((0, 0)), Solves(0, 0)
    decisions, solves = predictor.decide([piece_of(predictor.recipe, sound) for sound in sounds])
    values = decisions.evidence
    if calibration := predictor.model.classifier.calibration:
        is_familiar = calibration.familiarity(decisions) >= _LEAST_FAMILIARITY
        values = calibration.probabilities(decisions) * is_familiar[:, None]
    is_silent = [sound.traits.flaw == Flaw.SILENT for sound in sounds]
    return np.column_stack([values, is_silent]).astype(np.float32), solves
