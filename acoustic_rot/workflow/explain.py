"""Why a clip got its label: its nearest training clips, and the plan to the nearest."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot import transport
from acoustic_rot._checks import check_count
from acoustic_rot._parallel import Workers, one_blas_thread
from acoustic_rot._store import Store
from acoustic_rot.datasets.layouts import named_clip
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.features.reading import listen
from acoustic_rot.kernels.fused import apply_metrics, exponential_kernel
from acoustic_rot.kernels.pairwise import warn_unconverged
from acoustic_rot.mixtures.cost import ground_cost
from acoustic_rot.report.plots import PlanPicture
from acoustic_rot.workflow.model import Model


class Neighbour(NamedTuple):
    file: str
    label: str
    distance: float


class Explanation(NamedTuple):
    label: str
    neighbours: list[Neighbour]
    plans: list[PlanPicture]  # one for each stream


def explain(model: Model, path: Path, count: int, logmel: str | None = None) -> Explanation:
    if path.is_dir():
        raise AcousticRotError(f"{path}: is a folder; explain takes one recording")
    classifier, recipe, workers = model._classifier, model._recipe_for(logmel), Workers(1)
    (clip,) = model._usable([named_clip(path)], recipe, workers, skip_bad=False, windowed=False)
    with one_blas_thread:
        ((_, sound),) = listen([clip.source], recipe.features)
        views = recipe.views([recipe.fit_log_mel(sound.log_mel)])
    model._warn_of([clip.name], [sound.traits])
    matrix = classifier.distances(views, workers, Store(), anchors_only=False)
    warn_unconverged(matrix.unconverged, matrix.pairs, str(classifier.solver))
    distances = matrix.take()
    kernel = exponential_kernel(
        distances[:, : classifier.anchor_count].copy(), classifier.point.tau
    )
    label = model.classes[classifier.machine.decide(kernel).winners[0]]
    nearest = np.argsort(distances[0], kind="stable")[: check_count("top", count)]

    plans = []
    for stream, (own,) in apply_metrics(views, classifier.metrics).items():
        other = classifier.clips[stream][nearest[0]]
        cost, point = ground_cost(own, other), classifier.point
        solution = transport.solve(own.weights, other.weights, cost, point.regularizer, point.lam)
        plans.append(PlanPicture(stream, cost, solution.plan, solution.distance))
    neighbours = [Neighbour(model._files[i], model._labels[i], distances[0, i]) for i in nearest]
    return Explanation(label, neighbours, plans)
