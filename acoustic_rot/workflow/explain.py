"""Explaining a clip's label by its nearest training clips, and transport plans to the nearest."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot import transport
from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.layouts.reader import named_clip
from acoustic_rot.encoders.batch import Batch
from acoustic_rot.encoders.catalogue import CLAP_STREAMS, STREAMS
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.stream import AnyMixture
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.features.reading import Sound, inspect, read_sounds
from acoustic_rot.features.settings import Windows
from acoustic_rot.kernels.distance import warn_unconverged
from acoustic_rot.kernels.ground_cost import ground_cost
from acoustic_rot.model.classifier import ModelParts
from acoustic_rot.model.scanner import Scanner
from acoustic_rot.report.pictures.figures import MAX_COLUMNS, Spectrogram, max_pool_frames
from acoustic_rot.report.pictures.plan_picture import StreamPlan
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import Floats, Ints
from acoustic_rot.util.checks import check_count

# The plans of at most this many streams are drawn.
_MOST_DRAWN = 5
# `overview` reads the audio for this many columns of its picture at a time, to bound its memory.
_COLUMNS_AT_ONCE = 20


class _ExplainedSound(NamedTuple):
    """A sound with its features.

    `traces` holds each stream's vectors over time, with the mixture that is fitted to them.
    `mapped` holds the mixtures as a batch of one row, after the model's learned metrics.
    """

    sound: Sound
    traces: dict[str, tuple[Floats, AnyMixture]]
    mapped: Batch

    @classmethod
    def of(cls, sound: Sound, encoder: CombinedEncoder, model: ModelParts) -> "_ExplainedSound":
        """Return a sound with the mixture that `encoder` fits to each kind of its features.

        The result holds those mixtures both before and after the model's learned projections.
        """
        with one_blas_thread:
            traces = encoder.trace(encoder.preprocessed(sound))
        streams, _ = encoder.stacked([{name: mixture for name, (_, mixture) in traces.items()}])
        return cls(sound, traces, model.classifier.distance.map(Batch(streams)))

    def members(self, stream: str) -> Ints:
        """Return, for each time step of one kind of feature, the index of its mixture component."""
        return STREAMS[stream].members(*self.traces[stream])


class Neighbour(NamedTuple):
    """A training clip, with its distance from the clip that is explained."""

    file: str
    label: str
    distance: float


class Explanation(NamedTuple):
    """What `explain` finds out about one clip.

    Attributes
    ----------
    label
        The predicted label. Those of a multi-label model are joined by commas.
    neighbours
        The nearest training clips, nearest first.
    plans
        The transport plan to the nearest clip, for each stream that is drawn.
    sound
        The part of the recording that is explained.
    nearest_sound
        The nearest training clip's sound, or None if its file was not found.
    """

    label: str
    neighbours: list[Neighbour]
    plans: list[StreamPlan]
    sound: Sound
    nearest_sound: Sound | None


def explain(
    model: ModelParts,
    path: Path,
    count: int,
    logmel: str | None = None,
    places: Sequence[Path] = (),
) -> Explanation:
    """Classify one recording, and return its label with the `count` nearest training clips.

    The result also holds the optimal-transport plans to the nearest clip, for up to five kinds of
    feature, and both spectrograms. For a multi-label model, the highest-scoring window is
    explained. `logmel` is the scale, such as "db", if `path` is a .npy spectrogram. The training
    audio is looked for in the folders `places`.
    """
    if path.is_dir():
        raise AcousticRotError(f"{path}: this is a folder, but `explain` takes one recording")
    if not model.files:
        raise AcousticRotError(
            "explain: this model was made from names alone, so it has no training clip to show. "
            "`predict --top` gives the score of each class"
        )
    classifier, scanner = model.classifier, Scanner(model, Workers(1), logmel)
    ((clip, answer),), encoder = scanner.answers([named_clip(path)]), scanner.encoder
    sounds = read_sounds([clip.source], encoder.features, model.windows)
    sound = encoder.focused(next(sound for _, sound in sounds if sound.start == answer.peak_start))
    own, distance = _ExplainedSound.of(sound, encoder, model), classifier.distance
    (distances,), (unconverged,) = distance.between(own.mapped, classifier.clips, scanner.threads)
    warn_unconverged(unconverged, distance.pairs(1, len(distances)), str(distance.solver))
    rows = unaugmented_rows(model)
    nearest = rows[np.argsort(distances[rows], kind="stable")[: check_count("top", count)]]

    _, found = find_training_clip(model, nearest[0], places) or (None, None)
    if not found:
        warn(
            f"{model.files[nearest[0]]}: this training clip is gone or changed, so its spectrogram "
            "is not drawn. If the training data is elsewhere, give it with --data"
        )
    plans = []
    for name in _streams_to_draw(model):
        first = own.mapped.streams[name].as_mixtures().mixture(0)
        second = classifier.clips.streams[name].as_mixtures().mixture(nearest[0])
        problem = first.weights, second.weights, ground_cost(first, second)
        solution = transport.solve(*problem, classifier.point.regularizer, distance.solver.lam)
        members = own.members(name), found.members(name) if found else None
        plans.append(
            StreamPlan(name, STREAMS[name].meaning, solution.plan, solution.distance, *members)
        )
    label = ",".join(model.classes[column] for column in answer.columns)
    neighbours = [Neighbour(model.files[i], model.labels[i], distances[i]) for i in nearest]
    return Explanation(label, neighbours, plans, sound, found.sound if found else None)


def unaugmented_rows(model: ModelParts) -> Ints:
    """Return the indices of the model's training clips, in order, without the augmented ones."""
    # Augmented clips come after their original, and have its name.
    firsts = {name: index for index, name in reversed(list(enumerate(model.files)))}
    return np.array(sorted(firsts.values()))


def data_folders(model: ModelParts, *files: Path) -> list[Path]:
    """Return candidate folders in which to look for a model's training audio. They need not exist.

    They are the current folder and the three above each of `files`, each preceded by its subfolder
    with the name of the model's training folder.
    """
    near = [Path(), *(parent for file in files for parent in file.absolute().parents[:3])]
    return [place for folder in near for place in (folder / model.folder.name, folder)]


def _streams_to_draw(model: ModelParts) -> list[str]:
    """Return the names of up to five kinds of feature whose transport plans are to be drawn.

    Those with components ordered in time come first, and then those of most weight in the model's
    distance. Features that are compared only by their means have no plan, and are left out.
    """
    weights = model.classifier.distance.weights
    ranked = sorted(weights, key=lambda name: (not STREAMS[name].is_ordered, -weights[name]))
    return [name for name in ranked if name not in model.encoder.averaged][:_MOST_DRAWN]


def overview(model: ModelParts, path: Path, seconds: float, logmel: str | None) -> Spectrogram:
    """Return a recording's log-mel spectrogram, max-pooled in time to few enough frames to draw.

    `seconds` is the recording's duration, and the analysis is the model's. `logmel` is the scale,
    such as "db", if `path` is a .npy spectrogram.
    """
    features = Scanner(model, Workers(1), logmel).encoder.features
    frames = math.ceil(seconds * features.frames_per_second / MAX_COLUMNS)
    windows, parts = Windows(_COLUMNS_AT_ONCE * frames / features.frames_per_second), []
    for _, sound in read_sounds([named_clip(path).source], features, windows):
        parts.append(max_pool_frames(sound.log_mel, max(1, round(len(sound.log_mel) / frames))))
    return Spectrogram.of(sound._replace(log_mel=np.concatenate(parts), start=0.0), features)


def find_training_clip(
    model: ModelParts, index: int, places: Sequence[Path]
) -> tuple[Source, _ExplainedSound] | None:
    """Find the audio file of the model's training clip number `index`, or return None.

    The result is (its source, its spectrogram and features). It is looked for under `places` and
    the folder that the model was trained on. A file counts only if it still gives the features that
    the model holds.
    """
    source = model.sources[index]
    if source and isinstance(name := source.origin, Path):
        # A list's folder may be above or below its recordings' folder.
        folders = [place.parent if place.is_file() else place for place in (*places, model.folder)]
        tails = [model.folder.name / name, *(Path(*name.parts[k:]) for k in range(len(name.parts)))]
        for path in dict.fromkeys(folder / tail for tail in tails for folder in folders):
            with suppress(ValueError, OSError):
                if path.is_file() and (found := read_if_same(model, index, source, path)):
                    return found
    return None


def read_if_same(
    model: ModelParts, index: int, source: Source, path: Path
) -> tuple[Source, _ExplainedSound] | None:
    """Read the file `path`, and check that it holds the model's training clip number `index`.

    `source` gives the interval and channel to read. Return (that source in `path`, its spectrogram
    and features) if the features match those that the model holds, and otherwise None.
    """
    encoder = replace(model.encoder, imputer=None)  # Training clips are encoded without imputation.
    source = replace(source, origin=path)
    source = replace(source, by_ffmpeg=inspect(source, encoder.features).by_ffmpeg)
    ((_, sound),) = read_sounds([source], encoder.features)
    found = _ExplainedSound.of(sound, encoder, model)
    stored = model.classifier.clips[[index]].streams

    def agrees(stream: str) -> bool:
        own, kept = found.mapped.streams[stream].points, stored[stream].points
        if stream in CLAP_STREAMS and encoder.features.in_context:
            # The network heard the window within its recording, and now hears it alone.
            return True
        # A window was resampled with its recording and is now resampled alone, so it differs more.
        # So do CLAP's vectors if they are computed on another processor.
        tolerance = 1.0 if model.windows or stream in CLAP_STREAMS else 0.01
        return own.shape == kept.shape and np.allclose(own, kept, atol=tolerance)

    is_same = all(map(agrees, stored))
    return (source, found) if is_same else None
