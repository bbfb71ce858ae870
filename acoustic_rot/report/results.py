"""What results.json holds. docs/formats.md describes it."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.outcomes import Outcome, balanced_accuracy, mean_accuracy
from acoustic_rot.classify.tuning import Tally
from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.errors import BadFile
from acoustic_rot.report.scores import Scorer
from acoustic_rot.util.version import __version__

RESULTS_VERSION = 1
BASELINE = "gmm"
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "soundfile", "av")


class Tuning(NamedTuple):
    point: Point
    grid: dict[Point, list[Outcome]]
    edges: list[str]
    nested_choices: list[Point] | None
    tally: Tally


class System(NamedTuple):
    name: str
    folds: list[Outcome]
    test: Outcome | None
    tuning: Tuning | None  # the baseline has none


def describe_results(
    systems: Sequence[System],
    dataset: Dataset,
    test: Dataset | None,
    settings: dict[str, Any],
    skipped: Sequence[BadFile],
    warnings: Sequence[str],
) -> dict[str, Any]:
    classes = sorted(
        {*dataset.labels.classes.tolist(), *(test.labels.classes.tolist() if test else ())}
    )
    baseline = next((system for system in systems if system.tuning is None), None)
    folds = Scorer(dataset, [fold.test for fold in dataset.folds], classes, "CV")
    described = []
    for system in systems:
        rival = baseline if system is not baseline else None
        cv = folds.describe(system.folds, rival.folds if rival else None)
        tested: dict[str, Any] = dict.fromkeys(cv)
        if test and system.test:
            scorer = Scorer(test, [np.arange(len(test.clips))], classes, "test")
            tested = scorer.describe([system.test], [rival.test] if rival and rival.test else None)
        described.append(
            {"name": system.name}
            | _describe_tuning(system.tuning)
            | {"fold_accuracies": [outcome.accuracy for outcome in system.folds]}
            | {f"cv_{key}": value for key, value in cv.items()}
            | {f"test_{key}": value for key, value in tested.items()}
        )
    return {
        "format": "acoustic-rot results",
        "version": RESULTS_VERSION,
        "synthetic": dataset.synthetic,
        "classes": classes,
        "systems": described,
        "dataset": _describe_dataset(dataset),
        "test": _describe_dataset(test) if test else None,
        "skipped": [bad._asdict() for bad in skipped],
        "warnings": list(warnings),
        "settings": settings,
        "versions": {"acoustic-rot": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _LIBRARIES},
    }


def _describe_dataset(dataset: Dataset) -> dict[str, Any]:
    tested_in = {i: number for number, fold in enumerate(dataset.folds, start=1) for i in fold.test}
    return {
        "name": dataset.root.resolve().name,
        "layout": dataset.layout,
        "fold_source": dataset.fold_source,
        "summary": list(dataset.summary),
        "columns": dataset.columns,
        "files": dataset.names,
        "labels": [clip.label for clip in dataset.clips],
        "groups": [clip.group for clip in dataset.clips],
        "devices": [clip.device for clip in dataset.clips],
        "folds": [tested_in.get(index) for index in range(len(dataset.clips))],
    }


def _values(point: Point) -> dict[str, Any]:
    return {"lam": point.lam, "tau": point.tau, "C": point.C}


def _describe_tuning(tuning: Tuning | None) -> dict[str, Any]:
    if tuning is None:
        nothing = dict.fromkeys(["regularizer", "lam", "tau", "C", "nested_choices"])
        counts = dict.fromkeys(["pairs", "unconverged", "capped_svms"], 0)
        return nothing | counts | {"grid_edges": [], "solver": [], "grid": []}
    tally, choices = tuning.tally, tuning.nested_choices
    return tuning.point._asdict() | {
        "nested_choices": [_values(point) for point in choices] if choices else None,
        "pairs": sum(tally.pairs.values()),
        "unconverged": sum(tally.unconverged.values()),
        "capped_svms": tally.capped_machines,
        "grid_edges": tuning.edges,
        "solver": [
            {"lam": lam, "pairs": pairs, "unconverged": tally.unconverged[lam]}
            for lam, pairs in tally.pairs.items()
        ],
        "grid": [
            _values(point)
            | {
                "cv_accuracy": mean_accuracy(folds),
                "cv_balanced_accuracy": balanced_accuracy(folds),
            }
            | {"fold_accuracies": [outcome.accuracy for outcome in folds]}
            for point, folds in tuning.grid.items()
        ],
    }
