"""A system's surest errors, with what it takes to see and hear them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Fold
from acoustic_rot.datasets.source import Source
from acoustic_rot.errors import BadFileError, warn
from acoustic_rot.features.frontend import pick_channel
from acoustic_rot.features.reading import cut_spans, read_sounds
from acoustic_rot.features.settings import FeatureSettings
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.fitting import Fitter
from acoustic_rot.learn.outcomes import Outcome
from acoustic_rot.report.pictures.excerpts import EXCERPT_SECONDS, Excerpt, Mistake
from acoustic_rot.report.results import System
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.streams.parallel import indices_by_origin
from acoustic_rot.util.arrays import Floats, Ints
from acoustic_rot.workflow.preparation import Prepared
from acoustic_rot.workflow.run import Run

_MOST_MISTAKES = 8


class _Error(NamedTuple):
    """`fitter` made it, on a row of `examples`, after learning from its rows `trained_on`."""

    examples: Examples
    row: int
    predicted: str
    probability: float | None
    margin: float
    fitter: Fitter
    trained_on: Ints

    @property
    def clip(self) -> Clip:
        return self.examples.clip(self.row)

    def lookalike(self, lam: float) -> Clip:
        """The nearest training clip of the class that it was given."""
        training, distance = self.fitter.examples, self.fitter.distance(self.trained_on, lam)
        alike = self.trained_on[training.labels.names[self.trained_on] == self.predicted]
        own = self.examples.batch.take(np.array([self.row]), distance.map)
        solved = distance.between(own, training.batch.take(alike, distance.map), Workers(1))
        return training.clip(alike[solved.values.argmin()])


def worst_mistakes(
    system: System, fitters: Sequence[Fitter], prepared: Prepared, run: Run
) -> dict[str, list[Mistake]]:
    """Those of cross-validation and of the test set. Each fold has a fitter, and then that set."""
    assert system.tuning
    training, test, lam = prepared.training, prepared.test, system.tuning.point.lam
    errors: dict[str, list[_Error]] = {"cv": [], "test": []}
    for fold, outcome, fitter in zip(training.dataset.folds, system.folds, fitters, strict=False):
        errors["cv"] += _errors(outcome, training, fold, fitter)
    if test and system.test:
        everything = Fold(np.arange(len(training.labels)), np.arange(len(test.labels)))
        errors["test"] += _errors(system.test, test, everything, fitters[-1])
    worst = {part: [(e, e.lookalike(lam)) for e in _surest(own)] for part, own in errors.items()}
    clips = (clip for own in worst.values() for e, alike in own for clip in (e.clip, alike))
    shown = excerpts_of(clips, prepared.recipe.features, audible=run.settings.report_audio)
    return {
        part: [Mistake(shown[e.clip], e.predicted, e.probability, shown[alike]) for e, alike in own]
        for part, own in worst.items()
    }


def _errors(outcome: Outcome, examples: Examples, fold: Fold, fitter: Fitter) -> Iterator[_Error]:
    for at in np.flatnonzero((outcome.predicted != outcome.truth) & (outcome.truth != "")).tolist():
        probability = None if outcome.probabilities is None else outcome.probabilities[at, 0]
        said = outcome.predicted[at], probability, outcome.margins[at]
        yield _Error(examples, fold.test[at], *said, fitter, fold.train)


def _surest(errors: list[_Error]) -> list[_Error]:
    """One of each recording and confusion, since its other clips would tell the same story."""
    distinct: dict[object, _Error] = {}
    for error in sorted(errors, key=lambda each: (-(each.probability or 0), -each.margin)):
        distinct.setdefault((error.clip.group, error.clip.label, error.predicted), error)
    return list(distinct.values())[:_MOST_MISTAKES]


def excerpts_of(
    clips: Iterable[Clip], features: FeatureSettings, *, audible: bool
) -> dict[Clip, Excerpt]:
    distinct, excerpts = list(dict.fromkeys(clips)), {}
    for indices in indices_by_origin([clip.source for clip in distinct]):
        shared = [distinct[index] for index in indices]
        sources = [_start_of(clip.source) for clip in shared]
        is_audible = audible and not sources[0].is_spectrogram
        try:
            pictures = {at: sound.log_mel for at, sound in read_sounds(sources, features)}
            sounds = _samples(sources, features.channel) if is_audible else {}
        except (BadFileError, OSError, ValueError):
            warn(f"{shared[0].file}: can no longer be read, so the report does not show it")
            pictures, sounds = {}, {}
        for at, clip in enumerate(shared):
            excerpts[clip] = Excerpt.of(
                clip.name, clip.label or "", pictures.get(at), sounds.get(at)
            )
    return excerpts


def _start_of(source: Source) -> Source:
    end = min(source.start + EXCERPT_SECONDS, source.span[1] if source.span else np.inf)
    return replace(source, span=(source.start, end), excluded=())


def _samples(sources: list[Source], channel: str) -> dict[int, tuple[Floats, float]]:
    blocks: dict[int, list[Floats]] = {}
    rate = 1.0
    for at, block, _, rate in cut_spans(sources):  # noqa: B007 - all blocks have one rate
        own = sources[at].channel
        blocks.setdefault(at, []).append(pick_channel(block, channel if own is None else own))
    return {at: (np.concatenate(parts), rate) for at, parts in blocks.items()}
