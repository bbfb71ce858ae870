"""Scoring a system's outcomes on the parts of a dataset: its test folds, or all of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from acoustic_rot.datasets.attributes import values_of
from acoustic_rot.datasets.dataset import Dataset, Fold
from acoustic_rot.datasets.training_record import TrainingRecord
from acoustic_rot.learn.outcomes import Outcome, balanced_accuracy, mean_score
from acoustic_rot.report.uncertainty import Scored, interval, paired_test, warn_if_dominated
from acoustic_rot.util.arrays import Bools, Floats, Ints

_SCORES = (
    *("accuracy", "balanced_accuracy", "majority_share", "interval", "versus_baseline"),
    *("class_accuracy", "class_scores", "confusion", "device_accuracy", "by"),
    *("log_loss", "calibration_error", "reliability", "margins"),
)
_BINS = 10
# For a true class that the model did not know.
_LEAST_PROBABILITY = 1e-15


@dataclass
class Scorer:
    """Scores the test clips of each of the `folds` of a dataset.

    For a test set, there is one fold without training clips, and `trained_on` says what those
    were, if that is known.
    """

    dataset: Dataset
    folds: Sequence[Fold]
    classes: list[str]
    name: str
    by: Sequence[str] = ()
    trained_on: TrainingRecord | None = None

    def describe(self, outcomes: list[Outcome], rival: list[Outcome] | None) -> dict[str, Any]:
        predictions, margins, confidences = np.full((3, len(self.dataset.clips)), None)
        for (_, part), outcome in zip(self.folds, outcomes, strict=True):
            predictions[part], margins[part] = outcome.predicted, outcome.margins.round(4)
            if outcome.probabilities is not None:
                confidences[part] = outcome.probabilities.max(axis=1).round(4)
        described = dict.fromkeys(_SCORES) | {
            "predictions": predictions.tolist(),
            "probabilities": confidences.tolist(),
        }
        truth = np.concatenate([outcome.truth for outcome in outcomes])
        if not (known := truth != "").any():
            return described

        truth, predicted = truth[known], np.concatenate([o.predicted for o in outcomes])[known]
        confusion = np.zeros((len(self.classes),) * 2, dtype=int)
        np.add.at(confusion, tuple(np.searchsorted(self.classes, [truth, predicted])), 1)
        hits, by_class = self._hits(outcomes), _class_scores(confusion, self.classes)
        warn_if_dominated(hits, f"{self.name} accuracy")
        stated = [o.probabilities.max(axis=1) for o in outcomes if o.probabilities is not None]
        if len(stated) == len(outcomes):
            described |= _calibration(np.concatenate(stated)[known], truth == predicted)
            described["log_loss"] = float(np.concatenate([*map(_losses, outcomes)])[known].mean())
        breakdowns = self._breakdowns(outcomes)
        devices = breakdowns.get("device", {})
        return described | {
            "accuracy": mean_score(outcomes),
            "balanced_accuracy": balanced_accuracy(outcomes),
            "majority_share": float(confusion.sum(axis=1).max() / len(truth)),
            "interval": interval(hits),
            "versus_baseline": rival and self._compare(hits, self._hits(rival)),
            "class_accuracy": {label: scores["recall"] for label, scores in by_class.items()},
            "class_scores": by_class,
            "confusion": confusion.tolist(),
            "device_accuracy": {name: own["accuracy"] for name, own in devices.items()} or None,
            "by": breakdowns,
            "margins": margins.tolist(),
        }

    def interval_of(self, outcomes: list[Outcome]) -> list[float]:
        """Return the 95 % interval of the accuracy of these outcomes, one for each fold."""
        return interval(self._hits(outcomes))

    def _hits(self, outcomes: list[Outcome]) -> list[Scored]:
        scored = []
        for (_, part), outcome in zip(self.folds, outcomes, strict=True):
            hits, known = (outcome.predicted == outcome.truth).astype(float), outcome.truth != ""
            scored.append(Scored(hits[known], self.dataset.groups[part][known]))
        return scored

    def _compare(self, own: list[Scored], rival: list[Scored]) -> dict[str, Any]:
        gains = [Scored(a.values - b.values, a.groups) for a, b in zip(own, rival, strict=True)]
        bounds, p_value = paired_test(gains)
        return {
            "difference": float(np.mean([fold.values.mean() for fold in gains])),
            "interval": bounds,
            "p_value": p_value,
        }

    def _breakdowns(self, outcomes: list[Outcome]) -> dict[str, dict[str, Any]]:
        """For each column, each value's scores. The devices are always among them."""
        truth = np.concatenate([each.truth for each in outcomes])
        hits = np.concatenate([each.predicted for each in outcomes]) == truth
        losses = np.concatenate([_losses(each) for each in outcomes])

        def scores(values: np.ndarray, seen: Bools | None) -> dict[str, Any]:
            members = {value: (values == value) & (truth != "") for value in np.unique(values)}
            return {
                str(value): {
                    "accuracy": float(hits[own].mean()),
                    "log_loss": None if np.isnan(loss := losses[own].mean()) else float(loss),
                    "clips": int(own.sum()),
                    "seen": None if seen is None else bool(seen[own].any()),
                }
                for value, own in members.items()
                if value and own.any()
            }

        found = {}
        for column in dict.fromkeys(["device", *self.by]):
            values, seen = self._values(column)
            found[column] = scores(values, seen)
            if (
                column == "device"
                and seen is not None
                and len(set(seen[values != ""].tolist())) > 1
            ):
                kinds = np.where(values == "", "", np.where(seen, "seen", "unseen"))
                found["devices"] = scores(kinds, seen)
        return {column: own for column, own in found.items() if own}

    def _values(self, column: str) -> tuple[np.ndarray, Bools | None]:
        """Each tested clip's, and whether a clip that trained for it has the same, if known."""
        own = np.array(values_of(self.dataset, column))
        if not len(self.folds[0].train):
            return own, self.trained_on.has_seen(column, own) if self.trained_on else None
        values = np.concatenate([own[fold.test] for fold in self.folds])
        seen = [np.isin(own[fold.test], own[fold.train]) for fold in self.folds]
        return values, np.concatenate(seen)


def _losses(outcome: Outcome) -> Floats:
    """NaN without probabilities."""
    if outcome.probabilities is None:
        return np.full(len(outcome.truth), np.nan)
    assert outcome.detail
    is_true = outcome.detail.classes == outcome.truth[:, None]
    of_truth = (outcome.probabilities * is_true).sum(axis=1)
    return np.asarray(-np.log(np.maximum(of_truth, _LEAST_PROBABILITY)))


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


def _calibration(stated: Floats, hits: np.ndarray) -> dict[str, Any]:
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
        "calibration_error": sum(gaps) / len(hits),
        "reliability": reliability,
    }
