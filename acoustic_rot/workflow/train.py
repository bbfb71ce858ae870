"""Training one model."""

from dataclasses import replace
from pathlib import Path

from acoustic_rot import __version__
from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.tuning import Tuner, best_point, grid_edges, mean_accuracy
from acoustic_rot.datasets.folds import require_classes, with_folds
from acoustic_rot.kernels.fused import Views
from acoustic_rot.settings import Settings
from acoustic_rot.workflow.diagnostics import warn_about
from acoustic_rot.workflow.model import AnyPath, Model
from acoustic_rot.workflow.stages import Data, Stages


def train(data: AnyPath, settings: Settings | None = None) -> Model:
    """Train on all of a dataset, after cross-validating whatever `settings` leaves open."""
    settings = settings or Settings()
    with Stages(settings) as stages:
        dataset = stages.read(Path(data), "development")
        require_classes(dataset)
        stages.require_room(len(dataset.clips), settings._lam_count)
        (checked,) = stages.check_files(dataset)
        return _train_on(stages, checked)


def _train_on(stages: Stages, data: Data) -> Model:
    settings, dataset = stages.settings, data.dataset
    is_search = settings._is_search
    require_classes(dataset)
    folds = with_folds(dataset, settings.folds, settings.seed).folds if is_search else ()
    stages.require_room(len(dataset.clips), settings._lam_count)
    views, conditions = stages.training_mixtures(data)

    best: tuple[float, Point, Tuner] | None = None
    for regularizer in settings.regularizer:
        tuner = make_tuner(stages, views, data, regularizer)
        accuracy, point = 0.0, tuner.grid[0]
        if is_search:
            outcomes = tuner.validate(folds, tuner.grid)
            point = best_point(outcomes)
            accuracy = mean_accuracy(outcomes[point])
        if best is None or accuracy > best[0]:
            best = accuracy, point, tuner
    assert best is not None
    accuracy, point, tuner = best

    classifier, order = tuner.fit(point)
    warn_about(point.regularizer, tuner.tally, point, grid_edges(point, tuner.grid))
    info = point._asdict() | {
        "cv_accuracy": accuracy if is_search else None,
        "unconverged": sum(tuner.tally.unconverged.values()),
        "clips": len(dataset.clips),
        "synthetic": dataset.synthetic,
        "skipped": [bad._asdict() for bad in data.skipped],
        "settings": settings._as_json(),
        "acoustic_rot": __version__,
    }
    files, labels = [dataset.clips[index].name for index in order], dataset.labels[order].tolist()
    return Model(
        replace(stages.recipe, robust=False),
        data.bands,
        classifier,
        files,
        labels,
        info,
        conditions,
    )


def make_tuner(stages: Stages, views: Views, data: Data, regularizer: str) -> Tuner:
    labels = data.dataset.labels
    return Tuner(views, labels, regularizer, stages.settings, stages.workers, stages.store)
