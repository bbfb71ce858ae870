"""Scoring a system's outcomes on the parts of a dataset: its test folds, or all of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.learn.outcomes import Outcome, balanced_accuracy, mean_score
from acoustic_rot.report.uncertainty import Scored, interval, paired_test, warn_if_dominated
from acoustic_rot.util.arrays import Floats, Ints

_SCORES = (
    *("accuracy", "balanced_accuracy", "majority_share", "interval", "versus_baseline"),
    *("class_accuracy", "class_scores", "confusion", "device_accuracy"),
    *("log_loss", "calibration_error", "reliability", "margins"),
)
_BINS = 10
# For a true class that the model did not know.
_LEAST_PROBABILITY = 1e-15


class Scorer:
    def __init__(self, dataset: Dataset, parts: list[Ints], classes: list[str], name: str) -> None:
        self._dataset, self._parts, self._classes, self._name = dataset, parts, classes, name

    def describe(self, outcomes: list[Outcome], rival: list[Outcome] | None) -> dict[str, Any]:
        predictions, margins, confidences = np.full((3, len(self._dataset.clips)), None)
        for part, outcome in zip(self._parts, outcomes, strict=True):
            predictions[part], margins[part] = outcome.predicted, outcome.margins.round(4)
            if outcome.probabilities is not None:
                confidences[part] = outcome.probabilities[:, 0].round(4)
        described = dict.fromkeys(_SCORES) | {
            "predictions": predictions.tolist(),
            "probabilities": confidences.tolist(),
        }
        truth = np.concatenate([outcome.truth for outcome in outcomes])
        if not (known := truth != "").any():
            return described

        truth, predicted = truth[known], np.concatenate([o.predicted for o in outcomes])[known]
        confusion = np.zeros((len(self._classes),) * 2, dtype=int)
        np.add.at(confusion, tuple(np.searchsorted(self._classes, [truth, predicted])), 1)
        hits, by_class = self._hits(outcomes), _class_scores(confusion, self._classes)
        warn_if_dominated(hits, f"{self._name} accuracy")
        stated = [o.probabilities for o in outcomes if o.probabilities is not None]
        if len(stated) == len(outcomes):
            described |= _calibration(np.concatenate(stated)[known], truth == predicted)
        return described | {
            "accuracy": mean_score(outcomes),
            "balanced_accuracy": balanced_accuracy(outcomes),
            "majority_share": float(confusion.sum(axis=1).max() / len(truth)),
            "interval": interval(hits),
            "versus_baseline": rival and self._compare(hits, self._hits(rival)),
            "class_accuracy": {label: scores["recall"] for label, scores in by_class.items()},
            "class_scores": by_class,
            "confusion": confusion.tolist(),
            "device_accuracy": self._by_device(
                np.concatenate(self._parts)[known], truth == predicted
            ),
            "margins": margins.tolist(),
        }

    def _hits(self, outcomes: list[Outcome]) -> list[Scored]:
        scored = []
        for part, outcome in zip(self._parts, outcomes, strict=True):
            hits, known = (outcome.predicted == outcome.truth).astype(float), outcome.truth != ""
            scored.append(Scored(hits[known], self._dataset.groups[part][known]))
        return scored

    def _compare(self, own: list[Scored], rival: list[Scored]) -> dict[str, Any]:
        gains = [Scored(a.values - b.values, a.groups) for a, b in zip(own, rival, strict=True)]
        bounds, p_value = paired_test(gains)
        return {
            "difference": float(np.mean([fold.values.mean() for fold in gains])),
            "interval": bounds,
            "p_value": p_value,
        }

    def _by_device(self, indices: Ints, hits: np.ndarray) -> dict[str, float] | None:
        devices = np.array([self._dataset.clips[index].device or "" for index in indices])
        named = sorted(set(devices.tolist()) - {""})
        return {device: float(hits[devices == device].mean()) for device in named} or None


def _class_scores(confusion: Ints, classes: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A class that is never predicted has a precision of 0."""
    counts = zip(
        *(x.tolist() for x in (confusion.diagonal(), confusion.sum(1), confusion.sum(0))),
        strict=True,
    )
    return {
        label: {
            "precision": right / max(said, 1),
            "recall": right / clips,
            "f1": 2 * right / (clips + said),
            "clips": clips,
        }
        for label, (right, clips, said) in zip(classes, counts, strict=True)
        if clips
    }


def _calibration(probabilities: Floats, hits: np.ndarray) -> dict[str, Any]:
    stated, of_truth = probabilities.T
    bins = np.minimum((stated * _BINS).astype(int), _BINS - 1)
    reliability = [
        {
            "probability": float(stated[inside].mean()),
            "accuracy": float(hits[inside].mean()),
            "clips": int(inside.sum()),
        }
        for inside in (bins == number for number in np.unique(bins))
    ]
    gaps = (each["clips"] * abs(each["probability"] - each["accuracy"]) for each in reliability)
    return {
        "log_loss": float(-np.log(np.maximum(of_truth, _LEAST_PROBABILITY)).mean()),
        "calibration_error": sum(gaps) / len(hits),
        "reliability": reliability,
    }
