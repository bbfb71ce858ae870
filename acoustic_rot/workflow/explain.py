"""Why a clip got its label: its nearest training clips, and the plans to the nearest."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot import transport
from acoustic_rot.classify.classifier import Classifier
from acoustic_rot.classify.timeline import Timeline
from acoustic_rot.datasets.layouts.reader import named_clip
from acoustic_rot.datasets.source import Source
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.extraction.pieces import by_stream
from acoustic_rot.extraction.recipe import Mixtures
from acoustic_rot.features.descriptions.analysis import Analysis
from acoustic_rot.features.descriptions.segments import slowed
from acoustic_rot.features.reading import Sound, inspect, read_sounds
from acoustic_rot.features.settings import Windows
from acoustic_rot.kernels.fused import apply_metrics
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.mixtures.cost import ground_cost
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.model.parts import ModelParts
from acoustic_rot.model.predict import Batch, Predictor
from acoustic_rot.report.pictures.figures import MOST_COLUMNS
from acoustic_rot.report.pictures.plan_picture import Flow
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_count

_MOST_DRAWN = 5


class _Original(NamedTuple):
    sound: Sound
    analysis: Analysis
    mixtures: Mixtures


class Neighbour(NamedTuple):
    file: str
    label: str
    distance: float


class Explanation(NamedTuple):
    label: str
    neighbours: list[Neighbour]
    flows: list[Flow]  # one for each stream that is drawn
    sound: Sound
    nearest_sound: Sound | None


def explain(
    model: ModelParts,
    path: Path,
    count: int,
    logmel: str | None = None,
    places: Sequence[Path] = (),
) -> Explanation:
    """The training data is looked for in `places`."""
    if path.is_dir():
        raise AcousticRotError(f"{path}: is a folder; explain takes one recording")
    classifier, predictor = model.classifier, Predictor(model, Workers(1), logmel)
    recipe = predictor.recipe
    (batch,) = predictor.batches([named_clip(path)])
    label, row = _verdict(model, batch)
    piece, source = batch.pieces[row], batch.clips[row].source
    mixtures = by_stream([piece])
    sounds = read_sounds([source], recipe.features, model.windows)
    sound = recipe.focused(next(sound for _, sound in sounds if sound.start == piece.start))
    matrix = classifier.distances(mixtures, predictor.workers, Store(), anchors_only=False)
    warn_unconverged(matrix.unconverged, matrix.pairs, str(classifier.solver))
    distances, point = matrix.take(), classifier.point
    # A clip's imitated copies come after it, under its name.
    firsts = {name: index for index, name in reversed(list(enumerate(model.files)))}
    originals = np.array(sorted(firsts.values()))
    nearest = originals[
        np.argsort(distances[0, originals], kind="stable")[: check_count("top", count)]
    ]

    found, flows = _training_clip(model, nearest[0], [*places, model.folder]), []
    with one_blas_thread:
        analysis, mapped = recipe.analyse(sound), apply_metrics(mixtures, classifier.metrics)
    for name in _streams_to_draw(classifier):
        stream, (own,), other = STREAMS[name], mapped[name], classifier.clips[name][nearest[0]]
        cost = ground_cost(own, other)
        solution = transport.solve(
            own.weights, other.weights, cost, point.regularizer, classifier.solver.lam
        )
        sources = stream.members(analysis, mixtures[name][0])
        targets = stream.members(found.analysis, found.mixtures[name]) if found else None
        flows.append(Flow(name, stream.meaning, solution.plan, solution.distance, sources, targets))
    neighbours = [Neighbour(model.files[i], model.labels[i], distances[0, i]) for i in nearest]
    return Explanation(label, neighbours, flows, sound, found.sound if found else None)


def usual_places(model: ModelParts, *files: Path) -> list[Path]:
    """Where the training data may be: here, or near these files."""
    near = [Path(), *(parent for file in files for parent in file.absolute().parents[:3])]
    return [place for folder in near for place in (folder / model.folder.name, folder)]


def _streams_to_draw(classifier: Classifier) -> list[str]:
    """Of those under transport: the phases, which show most, and then those that count most."""
    weights, averaged = (
        classifier.weights,
        {s for s, m in classifier.metrics.items() if m.is_averaged},
    )
    ranked = sorted(weights, key=lambda name: (not STREAMS[name].is_ordered, -weights[name]))
    return [name for name in ranked if name not in averaged][:_MOST_DRAWN]


def _verdict(model: ModelParts, batch: Batch) -> tuple[str, int]:
    """The label, and the piece to explain: under several labels, the window of most evidence."""
    if not (presence := model.classifier.presence):
        return model.classes[batch.decisions.winners[0]], 0
    bounds, evidence = np.array([piece[:2] for piece in batch.pieces]), batch.decisions.evidence
    peaks = presence.probabilities(
        Timeline.of_evidence(bounds, evidence, presence.context).values
    ).max(axis=0)
    order = np.argsort(-peaks, kind="stable")
    found = [column for column in order if peaks[column] >= presence.thresholds[column]]
    row = int(evidence[:, (found or order)[0]].argmax())
    return ",".join(model.classes[column] for column in found), row


def overview(
    model: ModelParts, path: Path, window: float, seconds: float, logmel: str | None
) -> Floats:
    """A recording's spectrogram with few enough frames to draw, in bounded memory."""
    features, source = Predictor(model, Workers(1), logmel).recipe.features, named_clip(path).source
    step = max(window, seconds / MOST_COLUMNS)
    parts = (
        slowed(sound.log_mel, max(1, round(MOST_COLUMNS * (sound.end - sound.start) / seconds)))
        for _, sound in read_sounds([source], features, Windows(step))
    )
    return np.concatenate(list(parts))


def _training_clip(model: ModelParts, index: int, places: Sequence[Path]) -> _Original | None:
    """If its file is to be found, and still gives the mixtures that the model holds."""
    source = model.sources[index] if model.sources else Source(Path(model.files[index]))
    if source and isinstance(name := source.origin, Path):
        # A list's folder may be above or below its recordings' folder.
        folders = [place.parent if place.is_file() else place for place in places]
        tails = [model.folder.name / name, *(Path(*name.parts[k:]) for k in range(len(name.parts)))]
        for path in dict.fromkeys(folder / tail for tail in tails for folder in folders):
            with suppress(ValueError, OSError):
                if path.is_file() and (
                    found := _if_same(model, index, replace(source, origin=path))
                ):
                    return found
    warn(
        f"{model.files[index]}: this training clip is gone or changed, so its spectrogram is not "
        "drawn. If the training data is elsewhere, give it with --data"
    )
    return None


def _if_same(model: ModelParts, index: int, source: Source) -> _Original | None:
    recipe, classifier = model.recipe, model.classifier
    source = replace(source, by_ffmpeg=inspect(source, recipe.features).by_ffmpeg)
    ((_, sound),) = read_sounds([source], recipe.features)
    with one_blas_thread:
        analysis = recipe.analyse(sound)
        mixtures = recipe.fit(analysis)
    mapped = apply_metrics({stream: [own] for stream, own in mixtures.items()}, classifier.metrics)
    pairs = [
        (own.means, classifier.clips[stream][index].means) for stream, (own,) in mapped.items()
    ]
    # A window was resampled with its recording, and is now resampled alone.
    tolerance = 1.0 if model.windows else 0.01
    is_same = all(a.shape == b.shape and np.allclose(a, b, atol=tolerance) for a, b in pairs)
    return _Original(sound, analysis, mixtures) if is_same else None
