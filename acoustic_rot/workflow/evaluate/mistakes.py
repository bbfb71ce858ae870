"""A system's surest errors, with what it takes to see and hear them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from acoustic_rot.classify.outcomes import Outcome
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.source import Source
from acoustic_rot.errors import BadFileError, warn
from acoustic_rot.extraction.parallel import indices_by_origin
from acoustic_rot.features.frontend import pick_channel
from acoustic_rot.features.reading import cut_spans, read_sounds
from acoustic_rot.features.settings import FeatureSettings
from acoustic_rot.report.pictures.excerpts import EXCERPT_SECONDS, Excerpt, Mistake
from acoustic_rot.report.results import System
from acoustic_rot.util.arrays import Floats
from acoustic_rot.workflow.prepare.preparation import Prepared
from acoustic_rot.workflow.prepare.run import Run

_MOST_MISTAKES = 8


class _Error(NamedTuple):
    clip: Clip
    predicted: str
    probability: float | None
    margin: float
    lookalike: Clip


def worst_mistakes(system: System, prepared: Prepared, run: Run) -> dict[str, list[Mistake]]:
    """Those of cross-validation and of the test set."""
    dataset, test = prepared.training.dataset, prepared.test
    training = dataset.clips
    errors: dict[str, list[_Error]] = {"cv": [], "test": []}
    for fold, outcome in zip(dataset.folds, system.folds, strict=True):
        errors["cv"] += _errors(outcome, [training[i] for i in fold.test], training)
    if test and system.test:
        errors["test"] += _errors(system.test, test.dataset.clips, training)
    worst = {part: _surest(found) for part, found in errors.items()}
    clips = (c for found in worst.values() for e in found for c in (e.clip, e.lookalike))
    shown = excerpts_of(clips, prepared.recipe.features, audible=run.settings.report_audio)
    return {
        part: [
            Mistake(shown[e.clip], e.predicted, e.probability, shown[e.lookalike]) for e in found
        ]
        for part, found in worst.items()
    }


def _errors(outcome: Outcome, clips: Sequence[Clip], training: Sequence[Clip]) -> Iterator[_Error]:
    assert outcome.detail
    for at in np.flatnonzero((outcome.predicted != outcome.truth) & (outcome.truth != "")).tolist():
        probability = None if outcome.probabilities is None else outcome.probabilities[at, 0]
        lookalike = training[outcome.detail.lookalikes[at]]
        yield _Error(clips[at], outcome.predicted[at], probability, outcome.margins[at], lookalike)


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
