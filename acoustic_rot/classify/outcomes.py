"""What a system made of a fold's test clips, and choosing among systems by that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.classify.calibration import Calibration, HeldOut
from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.machine import Decisions
from acoustic_rot.classify.presence import ABSENT
from acoustic_rot.classify.ranking import Ranking
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.util.arrays import Bools, Floats, Ints


class Detail(NamedTuple):
    """What is too large to keep for every point of a grid."""

    classes: np.ndarray
    decisions: Decisions
    lookalikes: Ints  # for each clip, the nearest training clip of the class that it was given


class Outcome(NamedTuple):
    """An empty true label counts for nothing; one that was never trained on is an error."""

    predicted: np.ndarray
    truth: np.ndarray
    margins: Floats  # the score of the predicted class minus that of the true one
    detail: Detail | None = None
    probabilities: Floats | None = None  # of the predicted class and of the true one

    @classmethod
    def of(cls, classes: np.ndarray, winners: Ints, scores: Floats, truth: np.ndarray) -> "Outcome":
        own = np.where(classes == truth[:, None], scores, scores.min(axis=1, keepdims=True))
        return cls(classes[winners], truth, scores.max(axis=1) - own.max(axis=1))

    @property
    def accuracy(self) -> float:
        known = self.truth != ""
        return float(np.mean(self.predicted[known] == self.truth[known])) if known.any() else np.nan

    def held_out(self) -> HeldOut:
        """Without the clips whose class the machine did not know."""
        assert self.detail
        classes, decisions, _ = self.detail
        known = np.isin(self.truth, classes)
        kept = Decisions._make(values[known] for values in decisions)
        return HeldOut(kept, np.searchsorted(classes, self.truth[known]))

    def calibrated(self, calibration: Calibration | None) -> "Outcome":
        if not (calibration and self.detail):
            return self
        probabilities = calibration.probabilities(self.detail.decisions)
        own = (probabilities * (self.detail.classes == self.truth[:, None])).sum(axis=1)
        return self._replace(probabilities=np.column_stack([probabilities.max(axis=1), own]))


class Evidence(NamedTuple):
    """The outcome under several labels: windows by classes, and the window's own classes.

    `trained` marks the classes that the machine knew.
    """

    values: Floats
    truth: Bools
    trained: Bools

    @classmethod
    def of(cls, classes: np.ndarray, own: np.ndarray, margins: Floats, truth: Labels) -> "Evidence":
        """`margins` has a column for each of the machine's `own` classes."""
        values, trained = np.full((len(margins), len(classes)), ABSENT), np.isin(classes, own)
        values[:, trained] = margins
        return cls(values, truth.under(classes), trained)

    @property
    def accuracy(self) -> float:
        """What a search compares: the windows' mean average precision."""
        present = np.flatnonzero(self.truth.any(axis=0))
        rankings = [Ranking(self.values[:, k], self.truth[:, k]) for k in present]
        return float(np.mean([each.average_precision for each in rankings] or 0))


def mean_accuracy(outcomes: Sequence[Outcome | Evidence]) -> float:
    """The mean over folds, as the challenge scores it."""
    return float(np.mean([outcome.accuracy for outcome in outcomes]))


def balanced_accuracy(outcomes: Sequence[Outcome]) -> float:
    """The mean over classes. The folds are pooled, since a rare class is absent from some."""
    truth = np.concatenate([outcome.truth for outcome in outcomes])
    hits = np.concatenate([outcome.predicted for outcome in outcomes]) == truth
    _, index = np.unique(truth[truth != ""], return_inverse=True)
    return float(np.mean(np.bincount(index, hits[truth != ""]) / np.bincount(index)))


def merit(outcomes: Sequence[Any], class_weight: object) -> float:
    """What a search maximizes."""
    is_balanced = class_weight == "balanced" and isinstance(outcomes[0], Outcome)
    return balanced_accuracy(outcomes) if is_balanced else mean_accuracy(outcomes)


def best_point(outcomes: dict[Point, list[Any]], class_weight: object = "none") -> Point:
    """The point of most merit. Among equals, the one nearest the middle of the grid."""
    axes = [sorted(set(values)) for values in zip(*outcomes, strict=True)]

    def rank(point: Point) -> tuple[float, float]:
        offsets = (axis.index(x) - (len(axis) - 1) / 2 for axis, x in zip(axes, point, strict=True))
        return round(merit(outcomes[point], class_weight), 12), -sum(x**2 for x in offsets)

    return max(outcomes, key=rank)


def grid_edges(point: Point, grid: Sequence[Point]) -> list[str]:
    """The parameters, of those that vary, whose value is the grid's least or greatest."""
    edges = []
    for name in ("lam", "tau", "C"):
        values = {getattr(other, name) for other in grid}
        ends = {min(values), max(values)} - {0, np.inf}  # nothing lies beyond those
        if len(values) > 1 and getattr(point, name) in ends:
            edges.append(name)
    return edges
