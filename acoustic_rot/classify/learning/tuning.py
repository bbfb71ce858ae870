"""Cross-validating a grid of λ, τ and C. Whatever is learned sees a fold's training clips only."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.classify.calibration import Calibration
from acoustic_rot.classify.classifier import Classifier, Point
from acoustic_rot.classify.learning.class_weights import log_weights
from acoustic_rot.classify.learning.examples import Adaptation, Examples
from acoustic_rot.classify.learning.training import (
    BlendedTrainer,
    ExactTrainer,
    LandmarkTrainer,
    LeastSquaresTrainer,
    Trained,
    Trainer,
    caps_counted,
    choose_landmarks,
)
from acoustic_rot.classify.machine import Decisions, Machine
from acoustic_rot.classify.outcomes import Detail, Evidence, Outcome
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.kernels.fused import (
    Metrics,
    StreamMixtures,
    any_learned,
    apply_metrics,
    exponential_kernel,
    fused_matrices,
    joined,
    select,
    strips,
    typicality,
)
from acoustic_rot.kernels.matrix import BlockMatrix
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.settings.keys import Settings, lam_grid
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Floats, Ints

# With larger kernels, threads share one kernel instead of holding one each.
_LARGE_KERNEL = 2**23
# Of one fold, for calibration.
_MOST_HELD_OUT = 2000
_MOST_SINGLE_C = 300


@dataclass
class Tally:
    """The solves behind one system's results."""

    pairs: dict[float, int] = field(default_factory=dict)
    unconverged: dict[float, int] = field(default_factory=dict)
    capped_machines: int = 0

    def add(self, lam: float, matrix: BlockMatrix) -> None:
        self.pairs[lam] = self.pairs.get(lam, 0) + matrix.pairs
        self.unconverged[lam] = self.unconverged.get(lam, 0) + matrix.unconverged


class _Split(NamedTuple):
    """A fold's distances: its clips' rows in each λ's matrix, and the columns to learn from.

    Attributes:
        owners: The clip of each training row. The fold's own come first, and then their copies.
        mixtures: Those of the training rows, under the metrics.
    """

    fold: Fold
    matrices: dict[float, BlockMatrix]
    rows: Fold
    owners: Ints
    landmarks: Ints | None  # among the training rows
    metrics: Metrics
    mixtures: StreamMixtures

    @property
    def columns(self) -> Ints:
        return self.rows.train if self.landmarks is None else np.arange(len(self.landmarks))


@dataclass
class Tuner:
    """One regularizer on one set of examples. Folds are indices into that set.

    An outcome is an `Outcome` or, under several labels, `Evidence`.
    """

    examples: Examples
    regularizer: str
    settings: Settings
    workers: Workers
    store: Store
    adaptation: Adaptation
    tally: Tally = field(default_factory=Tally)
    _shared: dict[float, BlockMatrix] = field(default_factory=dict)

    @property
    def labels(self) -> Labels:
        return self.examples.labels

    def under(self, **changes: Any) -> "Tuner":
        """With another adaptation, and the same tally."""
        return replace(self, adaptation=self.adaptation._replace(**changes))

    @cached_property
    def grid(self) -> list[Point]:
        values = lam_grid(self.settings, self.regularizer), self.settings.tau, self.settings.C
        return [Point(self.regularizer, *point) for point in product(*values)]

    def validate(self, folds: Sequence[Fold], grid: Sequence[Point]) -> dict[Point, list[Any]]:
        """Each point's outcome on each fold; in detail if there is only one point."""
        outcomes: dict[Point, list[Any]] = {point: [] for point in grid}
        for number, fold in enumerate(folds, start=1):
            split = self._split(fold, sorted({point.lam for point in grid}))
            with progress(f"{self.regularizer} SVMs, fold {number}", len(grid)) as advance:
                for point, outcome in self._outcomes(split, grid):
                    outcomes[point].append(outcome)
                    advance(1)
        return outcomes

    def calibrate(self, folds: Sequence[Fold], point: Point, enough: int) -> Calibration | None:
        """From as many of the folds as it takes to hold out `enough` clips."""
        count = int(np.searchsorted(np.cumsum([len(fold.test) for fold in folds]), enough)) + 1
        used = [
            Fold(train, test[:: -(-len(test) // _MOST_HELD_OUT)]) for train, test in folds[:count]
        ]
        parts = [outcome.held_out() for outcome in self.validate(used, [point])[point]]
        return Calibration.fit([part for part in parts if len(part.targets)])

    def test(self, point: Point, mixtures: StreamMixtures, truth: Labels) -> Any:
        """Train on all the clips, and label others."""
        classifier, order = self.fit(point)
        distances = classifier.distances(mixtures, self.workers, self.store)
        self.tally.add(point.lam, distances)
        kernels = (
            exponential_kernel(distances.take(rows), point.tau) for rows in strips(len(truth))
        )
        anchors = order[: classifier.anchor_count]
        with one_blas_thread:
            parts = [self._decide(classifier.machine, kernel, anchors) for kernel in kernels]
        typical = typicality(mixtures, classifier.metrics)
        return self._outcome(classifier.machine, parts, truth, typical, in_detail=True)

    def fit(self, point: Point) -> tuple[Classifier, Ints]:
        """Train on all the clips. Also returns the clip of each mixture that it keeps."""
        everything = np.arange(len(self.labels))
        split = self._split(Fold(everything, everything[:0]), [point.lam])
        with caps_counted(), one_blas_thread:
            trained = self._fit(self._trainer(split, point.lam, point.tau), split, point.C)
        self.tally.capped_machines += trained.capped
        order = split.landmarks
        if order is None:
            others = np.setdiff1d(np.arange(len(split.owners)), trained.anchors)
            order = np.concatenate([trained.anchors, others])
        clips, weights = select(split.mixtures, order), self.adaptation.weights
        classifier = Classifier(
            point, self.settings.method, split.metrics, trained.machine, clips, weights
        )
        return classifier, split.owners[order]

    def margins_with_and_without_copies(self, fold: Fold, point: Point) -> tuple[Floats, Floats]:
        split = self._split(fold, [point.lam])
        with one_blas_thread:
            trainer = self._trainer(split, point.lam, point.tau)
            assert isinstance(trainer, BlendedTrainer)
            distances = split.matrices[point.lam].take(split.rows.test, split.columns)
            kernel = exponential_kernel(distances, point.tau)
            first, second = (
                machine.decide(kernel[:, anchors]).evidence
                for machine, anchors, _ in trainer.fit_both(point.C)
            )
        return first, second

    def metrics(self, clips: Ints) -> Metrics:
        shrinkage, threads = self.settings.shrinkage, Workers(self.settings.jobs)
        return self.examples.metrics(clips, shrinkage, threads, [self.adaptation.recorders])[0]

    def _split(self, fold: Fold, lams: Sequence[float]) -> _Split:
        examples, count = self.examples, self.settings.landmarks
        fold = Fold(examples.usable(fold.train), fold.test)
        training = select(examples.compared, fold.train)
        if not count and not any_learned(training):
            # Nothing is learned, so all folds read the same matrices.
            if missing := [lam for lam in lams if lam not in self._shared]:
                self._shared.update(self._matrices(examples.mixtures, None, missing))
            return _Split(fold, self._shared, fold, fold.train, None, {}, training)

        metrics, owners = self.metrics(fold.train), fold.train
        parts = [training, select(examples.compared, fold.test)]
        if self.adaptation.copies:
            copies, copied = examples.copies(fold.train)
            parts.insert(1, copies)
            owners = np.concatenate([owners, copied])
        mixtures = joined([apply_metrics(part, metrics) for part in parts])
        rows = Fold(np.arange(len(owners)), len(owners) + np.arange(len(fold.test)))
        landmarks = (
            choose_landmarks(self.labels[fold.train], count, self.settings.seed) if count else None
        )
        matrices = self._matrices(
            mixtures, None if landmarks is None else select(mixtures, landmarks), lams
        )
        return _Split(fold, matrices, rows, owners, landmarks, metrics, mixtures)

    def _matrices(
        self, mixtures: StreamMixtures, others: StreamMixtures | None, lams: Sequence[float]
    ) -> dict[float, BlockMatrix]:
        solvers = [Solver.of(self.regularizer, lam, self.settings.method) for lam in lams]
        weights = self.adaptation.weights
        matrices = fused_matrices(mixtures, others, weights, solvers, self.workers, self.store)
        for lam, matrix in zip(lams, matrices, strict=True):
            self.tally.add(lam, matrix)
        return dict(zip(lams, matrices, strict=True))

    @property
    def _precision(self) -> type[np.floating]:
        """Single is twice as quick, and enough where the ridge 1 / C dwarfs its rounding."""
        settings = self.settings
        has_ridge = settings.loss == "squared" and max(settings.C) <= _MOST_SINGLE_C
        # A narrower kernel would hold denormal numbers, which are slow.
        is_plain = min(settings.tau) >= 1 and not settings.landmarks and self.labels.weights is None
        return np.float32 if settings.adaptive and has_ridge and is_plain else np.float64

    def _trainer(self, split: _Split, lam: float, tau: float) -> Trainer:
        distances = split.matrices[lam].take(split.rows.train, split.columns, self._precision)
        kernel = exponential_kernel(distances, tau)
        if (count := len(split.fold.train)) == len(kernel):
            return self._plain_trainer(kernel, split)
        own = kernel[:count, : count if split.landmarks is None else None].copy()
        trainers = self._plain_trainer(kernel, split), self._plain_trainer(own, split)
        return BlendedTrainer(*trainers, self.adaptation.copies)

    def _plain_trainer(self, kernel: Floats, split: _Split) -> Trainer:
        labels, loss = self.labels[split.owners[: len(kernel)]], self.settings.loss
        balanced = self.settings.class_weight == "balanced"
        if split.landmarks is not None:
            return LandmarkTrainer(kernel, labels, split.landmarks, loss, balanced=balanced)
        if loss == "hinge":
            return ExactTrainer(kernel, labels, balanced=balanced)
        return LeastSquaresTrainer(kernel, labels)

    def _fit(self, trainer: Trainer, split: _Split, C: float) -> Trained:
        trained, factor = trainer.fit(C), self.adaptation.class_factor
        if not factor:
            return trained
        labels, machine = self.labels[split.fold.train], trained.machine
        logs = log_weights(self.settings.class_weight, labels, machine.classes)
        return trained._replace(machine=machine.favouring(factor * logs))

    def _outcomes(self, split: _Split, grid: Sequence[Point]) -> Iterator[tuple[Point, Any]]:
        by_kernel: dict[tuple[float, float], list[Point]] = {}
        for point in grid:
            by_kernel.setdefault((point.lam, point.tau), []).append(point)
        threads, alone = Workers(self.settings.jobs), Workers(1)
        is_large = len(split.rows.train) * len(split.columns) > _LARGE_KERNEL
        outer, inner = (alone, threads) if is_large else (threads, alone)
        if is_large and split.landmarks is not None:
            inner = alone  # LIBLINEAR copies the features for each fit

        def run(points: list[Point]) -> list[tuple[bool, Any]]:
            trainer = self._trainer(split, points[0].lam, points[0].tau)
            machines = inner.map(self._fit, [(trainer, split, point.C) for point in points])
            del trainer  # and its kernel, before the test rows are read
            outcomes = self._test(split, points[0], machines, in_detail=len(grid) == 1)
            return [
                (each.capped, outcome) for each, outcome in zip(machines, outcomes, strict=True)
            ]

        with caps_counted():
            for points, results in outer.run(run, ((each, (each,)) for each in by_kernel.values())):
                for point, (capped, outcome) in zip(points, results, strict=True):
                    self.tally.capped_machines += capped
                    yield point, outcome

    def _test(
        self, split: _Split, point: Point, machines: list[Trained], *, in_detail: bool
    ) -> list[Any]:
        columns = split.owners if split.landmarks is None else split.owners[split.landmarks]
        decided: list[list[tuple[Decisions, Ints]]] = [[] for _ in machines]
        for strip in strips(len(split.rows.test)):
            distances = split.matrices[point.lam].take(split.rows.test[strip], split.columns)
            kernel = exponential_kernel(distances, point.tau)
            for parts, (machine, anchors, _) in zip(decided, machines, strict=True):
                parts.append(self._decide(machine, kernel[:, anchors], columns[anchors]))
        truth = self.labels[split.fold.test]
        is_wanted = in_detail and not self.settings.multi_label
        tested = select(self.examples.compared, split.fold.test)
        typical = typicality(tested, split.metrics) if is_wanted else None
        machine = machines[0].machine
        return [
            self._outcome(machine, each, truth, typical, in_detail=in_detail) for each in decided
        ]

    def _decide(self, machine: Machine, kernel: Floats, anchors: Ints) -> tuple[Decisions, Ints]:
        """The decisions, and each clip's nearest anchor of the class that it was given."""
        decisions = machine.decide(kernel)
        if self.settings.multi_label:
            return decisions, decisions.winners  # nobody asks
        alike = self.labels[anchors].under(machine.classes).T[decisions.winners]
        return decisions, anchors[(kernel + alike).argmax(axis=1)]

    def _outcome(
        self,
        machine: Machine,
        parts: list[tuple[Decisions, Ints]],
        truth: Labels,
        typical: Floats | None,
        *,
        in_detail: bool,
    ) -> Outcome | Evidence:
        decisions = Decisions.joined([part[0] for part in parts]).with_typicality(typical)
        if self.settings.multi_label:
            return Evidence.of(self.labels.classes, machine.classes, decisions.evidence, truth)
        outcome = Outcome.of(machine.classes, decisions.winners, decisions.scores, truth.names)
        detail = Detail(machine.classes, decisions, np.concatenate([part[1] for part in parts]))
        return outcome._replace(detail=detail) if in_detail else outcome
