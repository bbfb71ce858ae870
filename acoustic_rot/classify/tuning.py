"""Cross-validating a grid of λ, τ and C. Whatever is learned sees a fold's training clips only."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from acoustic_rot._arrays import Floats, Ints
from acoustic_rot._parallel import Workers, one_blas_thread
from acoustic_rot._progress import progress
from acoustic_rot._store import Store
from acoustic_rot.classify.classifier import Classifier, Point
from acoustic_rot.classify.machine import Decisions
from acoustic_rot.classify.training import (
    ExactTrainer,
    LandmarkTrainer,
    LeastSquaresTrainer,
    Trained,
    Trainer,
    caps_counted,
    choose_landmarks,
)
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.kernels.fused import (
    FusedMatrix,
    Metrics,
    Views,
    any_learned,
    apply_metrics,
    exponential_kernel,
    fused_matrices,
    learn_metrics,
    select,
    strips,
)
from acoustic_rot.settings import Settings
from acoustic_rot.transport.batch.solver import Solver

# With larger kernels, threads share one kernel instead of holding one each.
_LARGE_KERNEL = 2**23


class Outcome(NamedTuple):
    """What one machine made of some clips."""

    predicted: np.ndarray
    margins: Floats  # the score of the predicted class minus that of the true one
    accuracy: float


def judge(classes: np.ndarray, winners: Ints, scores: Floats, truth: np.ndarray) -> Outcome:
    """An empty true label counts for nothing; one that was never trained on is an error."""
    predicted, known = classes[winners], truth != ""
    true_scores = np.where(classes == truth[:, None], scores, scores.min(axis=1, keepdims=True))
    accuracy = float(np.mean(predicted[known] == truth[known])) if known.any() else np.nan
    return Outcome(predicted, scores.max(axis=1) - true_scores.max(axis=1), accuracy)


@dataclass
class Tally:
    """The solves behind one system's results."""

    pairs: dict[float, int] = field(default_factory=dict)
    unconverged: dict[float, int] = field(default_factory=dict)
    capped_machines: int = 0

    def add(self, lam: float, matrix: FusedMatrix) -> None:
        self.pairs[lam] = self.pairs.get(lam, 0) + matrix.pairs
        self.unconverged[lam] = self.unconverged.get(lam, 0) + matrix.unconverged


class _Split(NamedTuple):
    """A fold's distances: its clips' rows in each λ's matrix, and the columns to learn from."""

    fold: Fold
    matrices: dict[float, FusedMatrix]
    rows: Fold
    columns: Ints
    landmarks: Ints | None  # among the training clips
    metrics: Metrics


@dataclass
class Tuner:
    """One regularizer on one set of clips. Folds are indices into that set."""

    views: Views
    labels: np.ndarray
    regularizer: str
    settings: Settings
    workers: Workers
    store: Store
    tally: Tally = field(default_factory=Tally)
    _shared: dict[float, FusedMatrix] = field(default_factory=dict)

    @cached_property
    def grid(self) -> list[Point]:
        values = self.settings._lam_grid(self.regularizer), self.settings.tau, self.settings.C
        return [Point(self.regularizer, *point) for point in product(*values)]

    def validate(self, folds: Sequence[Fold], grid: Sequence[Point]) -> dict[Point, list[Outcome]]:
        """Each point's outcome on each fold."""
        outcomes: dict[Point, list[Outcome]] = {point: [] for point in grid}
        for number, fold in enumerate(folds, start=1):
            split = self._split(fold, sorted({point.lam for point in grid}))
            with progress(f"{self.regularizer} SVMs, fold {number}", len(grid)) as advance:
                for point, outcome in self._outcomes(split, grid):
                    outcomes[point].append(outcome)
                    advance(1)
        return outcomes

    def fit(self, point: Point) -> tuple[Classifier, Ints]:
        """Train on all the clips. Also returns the order in which the classifier keeps them."""
        everything = np.arange(len(self.labels))
        split = self._split(Fold(everything, everything[:0]), [point.lam])
        with caps_counted(), one_blas_thread:
            trained = self._trainer(split, point.lam, point.tau).fit(point.C)
        self.tally.capped_machines += trained.capped
        if split.landmarks is None:
            order = np.concatenate([trained.anchors, np.setdiff1d(everything, trained.anchors)])
        else:
            order = split.landmarks
        clips = apply_metrics(select(self.views, order), split.metrics)
        return Classifier(point, self.settings.method, split.metrics, trained.machine, clips), order

    def _split(self, fold: Fold, lams: Sequence[float]) -> _Split:
        if not self.settings.landmarks and not any_learned(self.views):
            # Nothing is learned, so all folds read the same matrices.
            if missing := [lam for lam in lams if lam not in self._shared]:
                self._shared.update(self._matrices(self.views, None, missing))
            return _Split(fold, self._shared, fold, fold.train, None, {})

        labels, count = self.labels[fold.train], len(fold.train)
        training, threads = select(self.views, fold.train), Workers(self.settings.jobs)
        metrics = learn_metrics(training, labels, self.settings.shrinkage, threads)
        views = apply_metrics(select(self.views, np.concatenate(fold)), metrics)
        rows = Fold(np.arange(count), count + np.arange(len(fold.test)))
        if not self.settings.landmarks:
            return _Split(fold, self._matrices(views, None, lams), rows, rows.train, None, metrics)
        landmarks = choose_landmarks(labels, self.settings.landmarks, self.settings.seed)
        matrices = self._matrices(views, select(views, landmarks), lams)
        return _Split(fold, matrices, rows, np.arange(len(landmarks)), landmarks, metrics)

    def _matrices(
        self, views: Views, others: Views | None, lams: Sequence[float]
    ) -> dict[float, FusedMatrix]:
        solvers = [Solver.of(self.regularizer, lam, self.settings.method) for lam in lams]
        matrices = fused_matrices(views, others, solvers, self.workers, self.store)
        for lam, matrix in zip(lams, matrices, strict=True):
            self.tally.add(lam, matrix)
        return dict(zip(lams, matrices, strict=True))

    def _trainer(self, split: _Split, lam: float, tau: float) -> Trainer:
        kernel = exponential_kernel(split.matrices[lam].take(split.rows.train, split.columns), tau)
        labels = self.labels[split.fold.train]
        if split.landmarks is not None:
            return LandmarkTrainer(kernel, labels, split.landmarks, self.settings.loss)
        return (ExactTrainer if self.settings.loss == "hinge" else LeastSquaresTrainer)(
            kernel, labels
        )

    def _outcomes(self, split: _Split, grid: Sequence[Point]) -> Iterator[tuple[Point, Outcome]]:
        by_kernel: dict[tuple[float, float], list[Point]] = {}
        for point in grid:
            by_kernel.setdefault((point.lam, point.tau), []).append(point)
        threads, alone = Workers(self.settings.jobs), Workers(1)
        is_large = len(split.rows.train) * len(split.columns) > _LARGE_KERNEL
        outer, inner = (alone, threads) if is_large else (threads, alone)
        if is_large and split.landmarks is not None:
            inner = alone  # LIBLINEAR copies the features for each fit

        def run(points: list[Point]) -> list[tuple[Trained, Outcome]]:
            trainer = self._trainer(split, points[0].lam, points[0].tau)
            machines = inner.map(trainer.fit, [(point.C,) for point in points])
            del trainer  # and its kernel, before the test rows are read
            return list(zip(machines, self._test(split, points[0], machines), strict=True))

        with caps_counted():
            for points, results in outer.run(run, ((each, (each,)) for each in by_kernel.values())):
                for point, (trained, outcome) in zip(points, results, strict=True):
                    self.tally.capped_machines += trained.capped
                    yield point, outcome

    def _test(self, split: _Split, point: Point, machines: list[Trained]) -> list[Outcome]:
        decisions: list[list[Decisions]] = [[] for _ in machines]
        for strip in strips(len(split.rows.test)):
            distances = split.matrices[point.lam].take(split.rows.test[strip], split.columns)
            kernel = exponential_kernel(distances, point.tau)
            for parts, trained in zip(decisions, machines, strict=True):
                parts.append(trained.machine.decide(kernel[:, trained.anchors]))
        truth, classes = self.labels[split.fold.test], machines[0].machine.classes
        return [judge(classes, *Decisions.joined(parts), truth) for parts in decisions]


def mean_accuracy(outcomes: Sequence[Outcome]) -> float:
    """The mean over folds, as the challenge scores it."""
    return float(np.mean([outcome.accuracy for outcome in outcomes]))


def best_point(outcomes: dict[Point, list[Outcome]]) -> Point:
    """The most accurate point. Among equals, the one nearest the middle of the grid."""
    axes = [sorted(set(values)) for values in zip(*outcomes, strict=True)]

    def merit(point: Point) -> tuple[float, float]:
        offsets = (axis.index(x) - (len(axis) - 1) / 2 for axis, x in zip(axes, point, strict=True))
        return round(mean_accuracy(outcomes[point]), 12), -sum(offset**2 for offset in offsets)

    return max(outcomes, key=merit)


def grid_edges(point: Point, grid: Sequence[Point]) -> list[str]:
    """The parameters, of those that vary, whose value is the grid's least or greatest."""
    edges = []
    for name in ("lam", "tau", "C"):
        values = {getattr(other, name) for other in grid}
        ends = {min(values), max(values)} - {0, np.inf}  # nothing lies beyond those
        if len(values) > 1 and getattr(point, name) in ends:
            edges.append(name)
    return edges
