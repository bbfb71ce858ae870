"""What results.json holds. docs/formats.md describes it."""

import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot import __version__
from acoustic_rot._arrays import Ints
from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.tuning import Outcome, Tally, mean_accuracy
from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.errors import BadFile
from acoustic_rot.report.uncertainty import Scored, interval, paired_p_value

RESULTS_VERSION = 1
BASELINE = "gmm"
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "librosa", "soundfile")
_SCORES = ("accuracy", "interval", "versus_baseline", "class_accuracy", "confusion")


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

    @property
    def accuracy(self) -> float:
        return mean_accuracy(self.folds)


def describe_results(
    systems: Sequence[System],
    dataset: Dataset,
    test: Dataset | None,
    settings: dict[str, Any],
    skipped: Sequence[BadFile],
    warnings: Sequence[str],
) -> dict[str, Any]:
    classes = sorted({*dataset.labels.tolist(), *(test.labels.tolist() if test else ())} - {""})
    baseline = next((system for system in systems if system.tuning is None), None)
    folds = _Scorer(dataset, [fold.test for fold in dataset.folds], classes, settings["seed"])
    described = []
    for system in systems:
        rival = baseline if system is not baseline else None
        cv = folds.describe(system.folds, rival.folds if rival else None)
        tested: dict[str, Any] = dict.fromkeys(cv)
        if test and system.test:
            scorer = _Scorer(test, [np.arange(len(test.clips))], classes, settings["seed"])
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
        "files": [clip.name for clip in dataset.clips],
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
            | {"cv_accuracy": mean_accuracy(folds), "fold_accuracies": [f.accuracy for f in folds]}
            for point, folds in tuning.grid.items()
        ],
    }


class _Scorer:
    """Scores outcomes on the parts of a dataset: its test folds, or all of it."""

    def __init__(self, dataset: Dataset, parts: list[Ints], classes: list[str], seed: int) -> None:
        self.labels, self.groups = dataset.labels, dataset.groups
        self.parts, self.classes, self.seed = parts, classes, seed

    def describe(self, outcomes: list[Outcome], rival: list[Outcome] | None) -> dict[str, Any]:
        predictions, margins = np.full((2, len(self.labels)), None)
        confusion = np.zeros((len(self.classes),) * 2, dtype=int)
        for part, outcome in zip(self.parts, outcomes, strict=True):
            predictions[part], margins[part] = outcome.predicted, outcome.margins.round(4)
            known = self.labels[part] != ""
            cells = np.searchsorted(
                self.classes, [self.labels[part][known], outcome.predicted[known]]
            )
            np.add.at(confusion, tuple(cells), 1)
        labelled = {"predictions": predictions.tolist(), "margins": margins.tolist()}
        if not confusion.any():
            return dict.fromkeys(_SCORES) | labelled | {"margins": None}

        hits, totals = self._hits(outcomes), confusion.sum(axis=1)
        return {
            "accuracy": mean_accuracy(outcomes),
            "interval": interval(hits, self.seed),
            "versus_baseline": rival and self._compare(hits, self._hits(rival)),
            "class_accuracy": {
                label: float(confusion[k, k] / totals[k])
                for k, label in enumerate(self.classes)
                if totals[k]
            },
            "confusion": confusion.tolist(),
        } | labelled

    def _hits(self, outcomes: list[Outcome]) -> list[Scored]:
        scored = []
        for part, outcome in zip(self.parts, outcomes, strict=True):
            truth = self.labels[part]
            hits = (outcome.predicted == truth).astype(float)
            scored.append(Scored(hits[truth != ""], self.groups[part][truth != ""]))
        return scored

    def _compare(self, own: list[Scored], rival: list[Scored]) -> dict[str, Any]:
        gains = [Scored(a.values - b.values, a.groups) for a, b in zip(own, rival, strict=True)]
        return {
            "difference": float(np.mean([fold.values.mean() for fold in gains])),
            "interval": interval(gains, self.seed),
            "p_value": paired_p_value(gains, self.seed),
        }
