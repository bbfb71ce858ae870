"""A trained system: what it measures, whom it compares a clip with, and how it decides."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from acoustic_rot.classify.calibration import Calibration
from acoustic_rot.classify.machine import Decisions, Machine
from acoustic_rot.classify.presence import Presence
from acoustic_rot.kernels.fused import (
    Metrics,
    StreamMixtures,
    Weights,
    apply_metrics,
    exponential_kernel,
    fused_matrices,
    select,
    side_of,
    strips,
    typicality,
)
from acoustic_rot.kernels.matrix import BlockMatrix, Side
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.transport.batch.solver import Solver


class Point(NamedTuple):
    """One point of the grid."""

    regularizer: str
    lam: float
    tau: float
    C: float


@dataclass(frozen=True)
class Classifier:
    """Works on mixtures. `clips` holds the training clips under the metrics, anchors first."""

    point: Point
    method: str
    metrics: Metrics
    machine: Machine
    clips: StreamMixtures
    weights: Weights
    calibration: Calibration | None = None
    presence: Presence | None = None  # in place of the calibration, under several labels

    @property
    def solver(self) -> Solver:
        return Solver.of(self.point.regularizer, self.point.lam, self.method)

    @property
    def anchor_count(self) -> int:
        return int(self.machine.coefficients.shape[1])

    @cached_property
    def _anchors(self) -> Side:
        return side_of(select(self.clips, range(self.anchor_count)), self.weights)

    def distances(
        self, mixtures: StreamMixtures, workers: Workers, store: Store, *, anchors_only: bool = True
    ) -> BlockMatrix:
        rows, columns = (
            apply_metrics(mixtures, self.metrics),
            self._anchors if anchors_only else self.clips,
        )
        return fused_matrices(rows, columns, self.weights, [self.solver], workers, store)[0]

    def decide(self, mixtures: StreamMixtures, distances: BlockMatrix) -> Decisions:
        """From some clips and their distances to the anchors."""
        with one_blas_thread:
            parts = [
                self.machine.decide(exponential_kernel(distances.take(rows), self.point.tau))
                for rows in strips(distances.shape[0])
            ]
        return Decisions.joined(parts).with_typicality(typicality(mixtures, self.metrics))
