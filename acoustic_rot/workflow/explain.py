"""Why a clip got its label: its nearest training clips, and the plans to the nearest."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot import transport
from acoustic_rot.datasets.layouts import named_clip
from acoustic_rot.datasets.source import Source
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.features.reading import Sound, inspect, listen
from acoustic_rot.features.segments import grouped
from acoustic_rot.kernels.fused import Views, apply_metrics, exponential_kernel
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.mixtures.cost import ground_cost
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.report.figures import MOST_COLUMNS
from acoustic_rot.report.plan_picture import Flow
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_count
from acoustic_rot.workflow.model_parts import ModelParts
from acoustic_rot.workflow.recipe import Recipe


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
    classifier, recipe, workers = model.classifier, model.recipe_for(logmel), Workers(1)
    (clip,) = model.usable([named_clip(path)], recipe, workers, skip_bad=False, windowed=False)
    sound, views = _heard(clip.source, recipe)
    model.warn_of([clip.name], [sound.traits])
    matrix = classifier.distances(views, workers, Store(), anchors_only=False)
    warn_unconverged(matrix.unconverged, matrix.pairs, str(classifier.solver))
    distances, point = matrix.take(), classifier.point
    kernel = exponential_kernel(distances[:, : classifier.anchor_count].copy(), point.tau)
    label = model.classes[classifier.machine.decide(kernel).winners[0]]
    nearest = np.argsort(distances[0], kind="stable")[: check_count("top", count)]

    found, flows, kind = _training_clip(model, nearest[0]), [], recipe.features.kind
    for name, (own,) in apply_metrics(views, classifier.metrics).items():
        stream, other = STREAMS[name], classifier.clips[name][nearest[0]]
        cost = ground_cost(own, other)
        solution = transport.solve(
            own.weights, other.weights, cost, point.regularizer, classifier.solver.lam
        )
        sources = stream.members(sound.log_mel, kind, views[name][0])
        targets = found and stream.members(found[0].log_mel, kind, found[1][name][0])
        flows.append(Flow(name, stream.meaning, solution.plan, solution.distance, sources, targets))
    neighbours = [Neighbour(model.files[i], model.labels[i], distances[0, i]) for i in nearest]
    return Explanation(label, neighbours, flows, sound, found and found[0])


def overview(
    model: ModelParts, path: Path, window: float, seconds: float, logmel: str | None
) -> Floats:
    """A recording's spectrogram with few enough frames to draw, in bounded memory."""
    features, source = model.recipe_for(logmel).features, named_clip(path).source
    source = Source(source.origin, by_ffmpeg=inspect(source, features).by_ffmpeg)
    step = max(window, seconds / MOST_COLUMNS)
    parts = (
        grouped(sound.log_mel.T, max(1, round(MOST_COLUMNS * (sound.end - sound.start) / seconds)))
        for _, sound in listen([source], features, step)
    )
    return np.hstack(list(parts)).T


def _heard(source: Source, recipe: Recipe) -> tuple[Sound, Views]:
    with one_blas_thread:
        ((_, sound),) = listen([source], recipe.features)
        return sound, recipe.views([recipe.fit_log_mel(sound.log_mel)])


def _training_clip(model: ModelParts, index: int) -> tuple[Sound, Views] | None:
    """Its sound, if its file is still there and still gives the mixtures that the model holds."""
    source = model.sources[index] if model.sources else Source(Path(model.files[index]))
    try:
        if source and isinstance(source.origin, Path) and source.origin.is_file():
            by_ffmpeg = inspect(source, model.recipe.features).by_ffmpeg
            sound, views = _heard(replace(source, by_ffmpeg=by_ffmpeg), model.recipe)
            mapped = apply_metrics(views, model.classifier.metrics)
            pairs = [
                (own.means, model.classifier.clips[s][index].means) for s, (own,) in mapped.items()
            ]
            if all(a.shape == b.shape and np.allclose(a, b, atol=0.01) for a, b in pairs):
                return sound, views
    except (ValueError, OSError):
        pass
    warn(
        f"{model.files[index]}: this training clip is gone or changed, "
        "so its spectrogram is not drawn"
    )
    return None
