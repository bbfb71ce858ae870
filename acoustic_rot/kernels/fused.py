"""Distances between clips that have one mixture for each stream."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from acoustic_rot.kernels.matrix import BlockMatrix, Layout, Side, compute_matrices
from acoustic_rot.mixtures.centroids import concatenated, picked
from acoustic_rot.mixtures.metric import Metric
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Floats, Ints

# For each stream, a mixture of that stream's kind for each clip.
StreamMixtures: TypeAlias = Mapping[str, Sequence[Any]]
Metrics: TypeAlias = Mapping[str, Metric]
# Each stream's share of a distance.
Weights: TypeAlias = Mapping[str, float]

ROWS_AT_ONCE = 1024


def select(mixtures: StreamMixtures, indices: Ints | Sequence[int]) -> StreamMixtures:
    return {stream: picked(own, np.asarray(indices, dtype=int)) for stream, own in mixtures.items()}


def any_learned(streams: Iterable[str]) -> bool:
    return any(STREAMS[stream].cost for stream in streams)


def usual_weights(streams: Collection[str]) -> Weights:
    total = sum(STREAMS[stream].weight for stream in streams)
    return {stream: STREAMS[stream].weight / total for stream in streams}


def joined(parts: Sequence[StreamMixtures]) -> StreamMixtures:
    return {stream: concatenated([part[stream] for part in parts]) for stream in parts[0]}


def apply_metrics(mixtures: StreamMixtures, metrics: Metrics) -> StreamMixtures:
    with one_blas_thread:
        return dict(mixtures) | {s: metric.apply(mixtures[s]) for s, metric in metrics.items()}


def typicality(mixtures: StreamMixtures, metrics: Metrics) -> Floats | None:
    """How like the training clips each clip is, by what learned ground costs do not see."""
    with one_blas_thread:
        oddness = [metric.oddness(mixtures[stream]) for stream, metric in metrics.items()]
    return -np.log(np.mean(oddness, axis=0) + 1e-12) if metrics else None


def exponential_kernel(distances: Floats, tau: float) -> Floats:
    """exp(-d / τ), written over the distances."""
    return np.exp(np.divide(distances, -tau, out=distances), out=distances)


def strips(count: int) -> list[Ints]:
    """The indices below `count`, a few rows at a time."""
    return [np.arange(at, min(at + ROWS_AT_ONCE, count)) for at in range(0, count, ROWS_AT_ONCE)]


def side_of(mixtures: StreamMixtures, weights: Weights) -> Side:
    return Side([mixtures[stream] for stream in weights])


def fused_matrices(
    rows: StreamMixtures,
    columns: StreamMixtures | Side | None,
    weights: Weights,
    solvers: Sequence[Solver],
    workers: Workers,
    store: Store,
) -> list[BlockMatrix]:
    """For each solver, the weighted mean of the streams' distances: a product of their kernels."""
    others = side_of(columns, weights) if isinstance(columns, Mapping) else columns
    layout = Layout(side_of(rows, weights), others, list(weights.values()))
    return compute_matrices(layout, solvers, workers, store)
