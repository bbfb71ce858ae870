"""Training one model. The command line and `SceneClassifier` both come here."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.classify.calibration import LEAST_CLIPS, Calibration
from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.outcomes import Evidence, best_point, grid_edges, mean_accuracy, merit
from acoustic_rot.classify.presence import Presence
from acoustic_rot.classify.tuning import Tuner
from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.folds import (
    calibration_folds,
    classes_of_one_recording,
)
from acoustic_rot.datasets.in_memory import AnyPath
from acoustic_rot.errors import some, tell, warn
from acoustic_rot.files.atomic import check_writable
from acoustic_rot.model.model import Model, refuse_recording
from acoustic_rot.model.parts import ModelParts
from acoustic_rot.runtime.memory import usable_memory
from acoustic_rot.settings.keys import (
    Settings,
    changed,
    checked_settings,
    point_count,
    recorded_settings,
)
from acoustic_rot.util.version import __version__
from acoustic_rot.workflow.evaluate.warnings import system_name, warn_about, warn_of_unpredicted
from acoustic_rot.workflow.prepare.preparation import Part, prepare
from acoustic_rot.workflow.prepare.run import Run
from acoustic_rot.workflow.tagging import calibrate_presence

# So many held-out clips fix a familiarity to about a hundredth; more would only cost time.
_ENOUGH_HELD_OUT = 1000
_MOST_EXACT_WINDOWS, _LANDMARKS = 8000, 2048


def train(data: Any, settings: Settings | None = None, *, out: AnyPath | None = None) -> Model:
    """Train on all of a dataset, after cross-validating whatever `settings` leaves open.

    `data` is a path, or a DataFrame with the columns of a list. `out` is a file to save the model
    to; it is checked before the work starts.
    """
    outputs = [] if out is None else [Path(out)]
    for path in outputs:
        check_writable(path)
        refuse_recording(path)
    with Run(checked_settings(settings), outputs) as run:
        model = train_on(run, run.read(data, "development"))
        for path in outputs:
            model.save(path)
    return model


def train_on(run: Run, dataset: Dataset) -> Model:
    settings, is_search = run.settings, point_count(run.settings) > 1
    prepared = prepare(run, dataset, needs_folds=is_search)
    dataset = prepared.training.dataset
    training = prepared.training
    folds = training.rows(dataset.folds) if is_search else []

    candidates: list[tuple[Point, Tuner, list[Any]]] = []
    for regularizer in settings.regularizer:
        tuner = make_tuner(run, training, regularizer)
        grid = tuner.validate(folds, tuner.grid)
        point = best_point(grid, settings.class_weight) if folds else tuner.grid[0]
        candidates.append((point, tuner, grid[point]))
    point, tuner, outcomes = max(
        candidates, key=lambda each: merit(each[2], settings.class_weight) if folds else 0
    )

    calibration = presence = None
    if settings.multi_label:
        presence = calibrate_tagger(tuner, training, point)
    else:
        calibration = calibrate(tuner, dataset, point)
    if not (calibration or presence):
        warn(
            f"{dataset.root}: has too few clips to calibrate, so the model gives labels "
            f"and scores, but no probabilities. That takes {LEAST_CLIPS} clips, "
            "and two recordings of a class"
        )
    elif not folds and (lone := classes_of_one_recording(dataset.clips)):
        warn(
            f"{dataset.root}: classes with only one recording may get probabilities that flatter "
            f"them: {some(lone)}. Add other recordings of them"
        )
    classifier, order = tuner.fit(point)
    name = system_name(point.regularizer, settings)
    warn_about(name, tuner.tally, point, grid_edges(point, tuner.grid))
    if settings.multi_label:
        outcomes = []  # of windows, which have no accuracy
        known = np.isin(training.labels.classes, classifier.machine.classes)
        presence = presence and presence.of_classes(known)
    warn_of_unpredicted(name, outcomes, settings.class_weight)
    info = point._asdict() | {
        "cv_accuracy": mean_accuracy(outcomes) if outcomes else None,
        "cv_balanced_accuracy": merit(outcomes, "balanced") if outcomes else None,
        "unconverged": sum(tuner.tally.unconverged.values()),
        "clips": len(dataset.clips),
        "synthetic": dataset.synthetic,
        "skipped": [bad._asdict() for bad in prepared.skipped],
        "settings": recorded_settings(settings),
        "acoustic_rot": __version__,
    }
    windows = training.windows
    clips = [windows.clip(dataset, row) if windows else dataset.clips[row] for row in order]
    parts = ModelParts(
        prepared.recipe,
        prepared.bands,
        replace(classifier, calibration=calibration, presence=presence),
        [clip.name for clip in clips],
        [clip.label or "" for clip in clips],
        prepared.conditions,
        [clip.source.portable() if clip.path else None for clip in clips],
        prepared.windows,
    )
    return Model(parts, info)


def calibrate(tuner: Tuner, dataset: Dataset, point: Point) -> Calibration | None:
    """For a model that is trained on all of the dataset."""
    folds = calibration_folds(dataset, tuner.settings.folds, tuner.settings.seed, LEAST_CLIPS)
    return tuner.calibrate(folds, point, _ENOUGH_HELD_OUT)


def calibrate_tagger(
    tuner: Tuner, training: Part, point: Point, folds: Sequence[Fold] | None = None
) -> Presence:
    """On these folds of its clips; by default, for a model that is trained on all of them."""
    settings = tuner.settings
    if folds is None:
        folds = calibration_folds(training.dataset, settings.folds, settings.seed, least=1)

    def held_out(fold: Fold) -> Evidence:
        (evidence,) = tuner.validate([fold], [point])[point]
        return evidence

    return calibrate_presence(training, folds, held_out, settings.unmarked)


def make_tuner(run: Run, training: Part, regularizer: str) -> Tuner:
    settings, trainable = run.settings, training.windows.trainable if training.windows else None
    if trainable is not None and not settings.landmarks:
        most = min(_MOST_EXACT_WINDOWS, (usable_memory() / 32) ** 0.5)
        if trainable.sum() > most:
            settings = changed(settings, landmarks=_LANDMARKS)
            tell(
                f"{trainable.sum():,} windows are too many for an exact kernel, so {_LANDMARKS} "
                "of them are taken as landmarks; --landmarks N sets how many"
            )
    mixtures, labels = training.mixtures, training.labels
    return Tuner(mixtures, labels, regularizer, settings, run.workers, run.store, trainable)
