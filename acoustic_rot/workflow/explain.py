"""Why a clip got its label: its nearest training clips, and the plans to the nearest."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot import transport
from acoustic_rot.classify.timeline import Timeline
from acoustic_rot.datasets.layouts.reader import named_clip
from acoustic_rot.datasets.source import Source
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.extraction.pieces import by_stream
from acoustic_rot.features.reading import Sound, inspect, read_sounds
from acoustic_rot.features.segments import grouped
from acoustic_rot.features.settings import Windows
from acoustic_rot.kernels.fused import StreamMixtures, apply_metrics
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.mixtures.cost import ground_cost
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.model.parts import ModelParts
from acoustic_rot.model.predict import Batch, Predictor
from acoustic_rot.report.figures import MOST_COLUMNS
from acoustic_rot.report.plan_picture import Flow
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_count


class Neighbour(NamedTuple):
    file: str
    label: str
    distance: float


class Explanation(NamedTuple):
    label: str
    neighbours: list[Neighbour]
    flows: list[Flow]  # one for each stream
    sound: Sound
    nearest_sound: Sound | None


def explain(model: ModelParts, path: Path, count: int, logmel: str | None = None) -> Explanation:
    if path.is_dir():
        raise AcousticRotError(f"{path}: is a folder; explain takes one recording")
    classifier, predictor = model.classifier, Predictor(model, Workers(1), logmel)
    recipe = predictor.recipe
    (batch,) = predictor.batches([named_clip(path)])
    label, row = _verdict(model, batch)
    piece, source = batch.pieces[row], batch.clips[row].source
    mixtures = by_stream([piece])
    sounds = read_sounds([source], recipe.features, model.windows)
    sound = next(sound for _, sound in sounds if sound.start == piece.start)
    matrix = classifier.distances(mixtures, predictor.workers, Store(), anchors_only=False)
    warn_unconverged(matrix.unconverged, matrix.pairs, str(classifier.solver))
    distances, point = matrix.take(), classifier.point
    nearest = np.argsort(distances[0], kind="stable")[: check_count("top", count)]

    found, flows, kind = _training_clip(model, nearest[0]), [], recipe.features.kind
    for name, (own,) in apply_metrics(mixtures, classifier.metrics).items():
        stream, other = STREAMS[name], classifier.clips[name][nearest[0]]
        cost = ground_cost(own, other)
        solution = transport.solve(
            own.weights, other.weights, cost, point.regularizer, classifier.solver.lam
        )
        sources = stream.members(sound.log_mel, kind, mixtures[name][0])
        targets = found and stream.members(found[0].log_mel, kind, found[1][name][0])
        flows.append(Flow(name, stream.meaning, solution.plan, solution.distance, sources, targets))
    neighbours = [Neighbour(model.files[i], model.labels[i], distances[0, i]) for i in nearest]
    return Explanation(label, neighbours, flows, sound, found and found[0])


def _verdict(model: ModelParts, batch: Batch) -> tuple[str, int]:
    """The label, and the piece to explain: under several labels, the window of most evidence."""
    if not (presence := model.classifier.presence):
        return model.classes[batch.decisions.winners[0]], 0
    bounds, evidence = np.array([piece[:2] for piece in batch.pieces]), batch.decisions.evidence
    peaks = presence.probabilities(Timeline.of(bounds, evidence).values).max(axis=0)
    order = np.argsort(-peaks, kind="stable")
    found = [column for column in order if peaks[column] >= presence.thresholds[column]]
    row = int(evidence[:, (found or order)[0]].argmax())
    return ",".join(model.classes[column] for column in found), row


def overview(
    model: ModelParts, path: Path, window: float, seconds: float, logmel: str | None
) -> Floats:
    """A recording's spectrogram with few enough frames to draw, in bounded memory."""
    features, source = Predictor(model, Workers(1), logmel).recipe.features, named_clip(path).source
    source = Source(source.origin, by_ffmpeg=inspect(source, features).by_ffmpeg)
    step = max(window, seconds / MOST_COLUMNS)
    parts = (
        grouped(sound.log_mel.T, max(1, round(MOST_COLUMNS * (sound.end - sound.start) / seconds)))
        for _, sound in read_sounds([source], features, Windows(step))
    )
    return np.hstack(list(parts)).T


def _training_clip(model: ModelParts, index: int) -> tuple[Sound, StreamMixtures] | None:
    """Its sound, if its file is still there and still gives the mixtures that the model holds."""
    source = model.sources[index] if model.sources else Source(Path(model.files[index]))
    try:
        if source and isinstance(source.origin, Path) and source.origin.is_file():
            by_ffmpeg = inspect(source, model.recipe.features).by_ffmpeg
            ((_, sound),) = read_sounds(
                [replace(source, by_ffmpeg=by_ffmpeg)], model.recipe.features
            )
            with one_blas_thread:
                mixtures = {s: [own] for s, own in model.recipe.fit_log_mel(sound.log_mel).items()}
            mapped = apply_metrics(mixtures, model.classifier.metrics)
            pairs = [
                (own.means, model.classifier.clips[s][index].means) for s, (own,) in mapped.items()
            ]
            # A window was resampled with its recording, and is now resampled alone.
            tolerance = 1.0 if model.windows else 0.01
            if all(a.shape == b.shape and np.allclose(a, b, atol=tolerance) for a, b in pairs):
                return sound, mixtures
    except (ValueError, OSError):
        pass
    warn(
        f"{model.files[index]}: this training clip is gone or changed, "
        "so its spectrogram is not drawn"
    )
    return None
