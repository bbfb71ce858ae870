"""Distances between clips that have one mixture for each stream."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from acoustic_rot.datasets.labels import Labels
from acoustic_rot.kernels.matrix import BlockMatrix, compute_matrices
from acoustic_rot.mixtures.metric import LearnedCost, Metric
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Floats, Ints

# For each stream, a mixture of that stream's kind for each clip.
StreamMixtures: TypeAlias = Mapping[str, Sequence[Any]]
Metrics: TypeAlias = Mapping[str, Metric]

ROWS_AT_ONCE = 1024


def count_clips(mixtures: StreamMixtures) -> int:
    return len(next(iter(mixtures.values())))


def select(mixtures: StreamMixtures, indices: Ints | Sequence[int]) -> StreamMixtures:
    return {stream: [own[i] for i in indices] for stream, own in mixtures.items()}


def any_learned(streams: Iterable[str]) -> bool:
    return any(STREAMS[stream].cost for stream in streams)


def learn_metrics(
    mixtures: StreamMixtures, labels: Labels, shrinkage: float, threads: Workers
) -> Metrics:
    costs = {stream: cost for stream in mixtures if (cost := STREAMS[stream].cost)}
    tasks = [(cost, mixtures[stream], labels.rows, shrinkage) for stream, cost in costs.items()]
    return dict(zip(costs, threads.map(LearnedCost.learn, tasks), strict=True))


def apply_metrics(mixtures: StreamMixtures, metrics: Metrics) -> StreamMixtures:
    with one_blas_thread:
        return dict(mixtures) | {s: metric.apply(mixtures[s]) for s, metric in metrics.items()}


def typicality(mixtures: StreamMixtures, metrics: Metrics) -> Floats | None:
    """How like the training clips each clip is, by what learned ground costs do not see."""
    oddness = [list(map(metric.oddness, mixtures[stream])) for stream, metric in metrics.items()]
    return -np.log(np.mean(oddness, axis=0) + 1e-12) if metrics else None


def exponential_kernel(distances: Floats, tau: float) -> Floats:
    """exp(-d / τ), written over the distances."""
    return np.exp(np.divide(distances, -tau, out=distances), out=distances)


@dataclass(frozen=True)
class FusedMatrix:
    """The mean of the streams' distances, which makes the kernel a product of theirs."""

    parts: tuple[BlockMatrix, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].layout.shape

    @property
    def pairs(self) -> int:
        return sum(part.layout.pairs for part in self.parts)

    @property
    def unconverged(self) -> int:
        return sum(part.unconverged for part in self.parts)

    def take(self, rows: Ints | None = None, columns: Ints | None = None) -> Floats:
        total = self.parts[0].take(rows, columns)
        for part in self.parts[1:]:
            for strip in strips(len(total)):
                total[strip] += part.take(strip if rows is None else rows[strip], columns)
        total /= len(self.parts)
        return total


def strips(count: int) -> list[Ints]:
    """The indices below `count`, a few rows at a time."""
    return [np.arange(at, min(at + ROWS_AT_ONCE, count)) for at in range(0, count, ROWS_AT_ONCE)]


def fused_matrices(
    mixtures: StreamMixtures,
    others: StreamMixtures | None,
    solvers: Sequence[Solver],
    workers: Workers,
    store: Store,
) -> list[FusedMatrix]:
    """One matrix for each solver."""
    by_stream = [
        compute_matrices(own, None if others is None else others[stream], solvers, workers, store)
        for stream, own in mixtures.items()
    ]
    return [FusedMatrix(parts) for parts in zip(*by_stream, strict=True)]
