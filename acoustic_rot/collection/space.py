"""How an index describes a window: as one short vector, under a distance that needs no labels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from acoustic_rot.collection.translation import Translation
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.source import Source, Span
from acoustic_rot.distances.distance import Distance, usual_weights
from acoustic_rot.distances.metric import Metric, label_free_metrics
from acoustic_rot.errors import BadFile, BadFileError
from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.imitations import by_any_recorder
from acoustic_rot.features.reading import read_sounds, sounds_within
from acoustic_rot.features.settings import Windows
from acoustic_rot.features.traits import Flaw
from acoustic_rot.model.classifier import Point
from acoustic_rot.model.scanner import rough_seconds
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.streams.batch import Batch, Extras, Spans, Vectors
from acoustic_rot.streams.conditions import Conditions
from acoustic_rot.streams.recipe import Recipe
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Floats, Ints, concatenated

# The ridge is stronger than `best`'s, since a few examples are soon overfitted. Vectors need no λ.
POINT = Point("hell", lam=30.0, tau=30.0, C=10.0)
# The distance is learned from about so many windows, of at most so many recordings.
SAMPLE_WINDOWS, _SAMPLE_FILES = 4000, 800
_WINDOWS_A_PIECE = 6
_SHRINKAGE, _MOST_DIMENSIONS = 0.2, 48
# So few say little of the nuisance, which is then shrunk by a half.
_FEW_WINDOWS = 200
_IMITATED_EVERY = 3
_LARGEST_STEP = 127


@dataclass(frozen=True)
class Space:
    """All that is fixed when an index is first built.

    Attributes:
        learned_from: How many windows the metrics rest on.
    """

    recipe: Recipe
    windows: Windows
    bands: int
    metrics: dict[str, Metric]
    conditions: Conditions
    translation: Translation
    learned_from: int

    @cached_property
    def distance(self) -> Distance:
        solver = Solver.of(POINT.regularizer, POINT.lam, "auto")
        return Distance(solver, usual_weights(self.metrics), self.metrics)

    @cached_property
    def record(self) -> np.dtype:
        """One window on disk. Its vector is `steps` times `scale`; `length` is that of `steps`."""
        size = sum(metric.projection.shape[1] for metric in self.metrics.values())
        fields = [("bounds", "<f8", 2), ("flaw", "u1"), ("scale", "<f4"), ("length", "<f4")]
        return np.dtype([*fields, ("steps", "i1", size)])

    def packed(self, vectors: np.ndarray, spans: Spans) -> np.ndarray:
        """A record for each of these `flattened` rows."""
        records = np.zeros(len(vectors), self.record)
        records["bounds"], records["flaw"] = spans.bounds, spans.flaws
        records["scale"] = np.maximum(np.abs(vectors).max(axis=1), 1e-6) / _LARGEST_STEP
        steps = np.rint(vectors / records["scale"][:, None])
        records["steps"], records["length"] = steps, np.maximum(np.linalg.norm(steps, axis=1), 1)
        return records

    def unpacked(self, records: np.ndarray, spans: Spans | None = None) -> Batch:
        """As the distance maps them."""
        streams, first = {}, 0
        for name, metric in self.metrics.items():
            steps = records["steps"][:, first : first + metric.projection.shape[1]]
            streams[name] = Vectors(steps * records["scale"][:, None])
            first += steps.shape[1]
        return Batch(dict(streams), spans)


def vectors_of(records: np.ndarray) -> np.ndarray:
    return np.asarray(records["steps"] * records["scale"][:, None])


def directions(records: np.ndarray) -> np.ndarray:
    """Their vectors, at length 1."""
    return np.asarray(records["steps"] / records["length"][:, None])


class _Sampled(NamedTuple):
    """Some windows of one recording, and how imitated recorders move a few of them."""

    batch: Batch
    drifts: dict[str, np.ndarray]


def learn_space(
    clips: Sequence[Clip],
    recipe: Recipe,
    windows: Windows,
    bands: int,
    workers: Workers,
    threads: Workers,
    seed: int,
) -> Space:
    """From a sample of the recordings.

    Whatever differs between neighbouring windows is taken for nuisance, since they mostly hold the
    same sounds.
    """
    rng = np.random.default_rng(seed)
    sampled, bad = _sample(clips, replace(recipe, for_training=True), windows, workers, rng)
    if not sampled:
        raise BadFileError(bad)
    whole = Batch.concatenate([each.batch for each in sampled])
    assert whole.spans
    shrinkage = max(_SHRINKAGE, _FEW_WINDOWS / (_FEW_WINDOWS + len(whole)))
    metrics = label_free_metrics(
        [_evened(whole)], shrinkage, partial(min, _MOST_DIMENSIONS), threads
    )
    translation = Translation.learn(whole, concatenated([each.drifts for each in sampled]), metrics)
    conditions = Conditions.of(whole.spans.traits, robust=False)
    return Space(recipe, windows, bands, metrics, conditions, translation, len(whole))


def _evened(batch: Batch) -> Batch:
    """With all windows and changes about as large, so that the loud do not take the dimensions."""

    def evened(offsets: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        return (
            np.asarray(offsets / (lengths / max(lengths.mean(), 1e-6) + 0.1))
            if len(offsets)
            else offsets
        )

    streams, drifts = {}, {}
    for name, values in batch.streams.items():
        centre, changes = values.points.mean(axis=0), batch.drifts[name]
        streams[name] = Vectors(centre + evened(values.points - centre))
        drifts[name] = replace(changes, points=evened(changes.points))
    return Batch(dict(streams), batch.spans, batch.swings, drifts)


def _sample(
    clips: Sequence[Clip],
    recipe: Recipe,
    windows: Windows,
    workers: Workers,
    rng: np.random.Generator,
) -> tuple[list[_Sampled], list[BadFile]]:
    """It draws again only if nothing that it drew was of use."""
    order, bad = rng.permutation(len(clips)), []
    for first in range(0, len(clips), _SAMPLE_FILES):
        drawn = [clips[at] for at in order[first : first + _SAMPLE_FILES]]
        lengths = np.array([rough_seconds(clip) for clip in drawn])
        pieces = list(_pieces(drawn, lengths, windows, rng))
        seconds = min(SAMPLE_WINDOWS * windows.length / 2, lengths.sum())
        results = {}
        with progress("learning the distance", len(pieces)) as advance:
            work = partial(_describe_pieces, recipe, windows)
            for at, result in recipe.workers_for([seconds], workers).run(work, enumerate(pieces)):
                results[at] = result
                advance(1)
        found = [results[at] for at in sorted(results)]
        bad += [each for each in found if isinstance(each, BadFile)]
        if sampled := [each for each in found if isinstance(each, _Sampled)]:
            return sampled, bad
    return [], bad


def _pieces(
    clips: Sequence[Clip], seconds: Floats, windows: Windows, rng: np.random.Generator
) -> Iterator[tuple[Source, list[Span] | None]]:
    """Each recording's spans, evenly spread over all the time. None is the whole recording."""
    length = _WINDOWS_A_PIECE * windows.length
    share = min(1.0, SAMPLE_WINDOWS * windows.length / 2 / max(seconds.sum(), 1e-9))
    counts = np.maximum(seconds // length, 1).astype(int)
    reached = np.cumsum(np.r_[rng.random(), share * counts]).astype(int)
    for clip, count, wanted in zip(clips, counts.tolist(), np.diff(reached).tolist(), strict=True):
        starts = length * np.sort(rng.permutation(count)[:wanted])
        if wanted:
            spans = [(start, start + length) for start in starts.tolist()]
            yield clip.source.portable(), spans if count > 1 else None


def _describe_pieces(
    recipe: Recipe, windows: Windows, source: Source, spans: list[Span] | None
) -> _Sampled | BadFile:
    try:
        if spans:
            sounds = list(sounds_within(source, spans, recipe.features, windows))
        else:
            found = read_sounds([source], recipe.features, windows)
            sounds = [sound for _, sound in islice(found, SAMPLE_WINDOWS)]
    except BadFileError as error:
        return error.files[0]
    if not (sounds := [each for each in sounds if each.traits.flaw != Flaw.SILENT]):
        return BadFile(str(source.origin), "holds nothing but silence")
    batch = recipe.describe(sounds)
    starts = np.array([sound.start for sound in sounds])
    later = np.searchsorted(starts, starts + 0.75 * windows.length).clip(max=len(starts) - 1)
    is_paired = np.abs(starts[later] - starts - windows.length) <= windows.length / 4
    changes = {
        name: _changes(values.points, later, is_paired) for name, values in batch.streams.items()
    }
    rng = np.random.default_rng(int(abs(sounds[0].log_mel.mean()) * 1e4))
    imitated = [
        sound._replace(
            log_mel=floored(by_any_recorder(sound.log_mel, rng), recipe.features.floor_db)
        )
        for sound in sounds[::_IMITATED_EVERY]
    ]
    drifts = {
        name: values.points - batch.streams[name].points[::_IMITATED_EVERY]
        for name, values in recipe.describe(imitated).streams.items()
    }
    return _Sampled(Batch(batch.streams, batch.spans, batch.swings, changes), drifts)


def _changes(points: np.ndarray, later: Ints, is_paired: np.ndarray) -> Extras:
    """Scaled to the spread of one window."""
    differences = (points[later] - points)[is_paired] / np.float32(2**0.5)
    return Extras(is_paired.astype(int), differences)
