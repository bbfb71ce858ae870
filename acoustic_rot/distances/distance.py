"""A distance between clips: it maps a batch under its metrics, and compares two mapped batches."""

import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from acoustic_rot.distances.blocks import Solved, blocks_of, put, solve_block
from acoustic_rot.distances.metric import Metric
from acoustic_rot.errors import ConvergenceWarning
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.streams.batch import Batch
from acoustic_rot.streams.catalogue import STREAMS
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Floats


@dataclass(frozen=True)
class Distance:
    """The weighted mean of the streams' rot mover's distances.

    Attributes:
        weights: Each stream's share.
        metrics: Those of the streams whose ground cost is learned; see `metric.learn_metrics`.
    """

    solver: Solver
    weights: Mapping[str, float]
    metrics: Mapping[str, Metric] = field(default_factory=dict)

    def map(self, batch: Batch) -> Batch:
        """To where the ground costs are plain. A window of `best` then takes 2 kB."""
        with one_blas_thread:
            mapped = {
                name: metric.map(batch.streams[name]) for name, metric in self.metrics.items()
            }
        return Batch(batch.streams | mapped, batch.spans)

    def between(
        self, rows: Batch, columns: Batch | None, workers: Workers, out: Floats | None = None
    ) -> Solved:
        """Of two mapped batches; without `columns`, of `rows` with itself."""
        shape = len(rows), len(rows if columns is None else columns)
        solved = Solved(np.empty(shape) if out is None else out, np.zeros(len(rows), dtype=int))
        tasks = (
            (block, (*block.sides(rows, columns), self.weights, [self.solver]))
            for block in blocks_of(rows, columns)
        )
        for block, ((values, unconverged),) in workers.run(solve_block, tasks):
            for down, across, is_mirrored in block.places(columns is None):
                put(solved.values, down, across, values.T if is_mirrored else values)
            solved.unconverged[block.rows] += unconverged
        return solved

    def pairs(self, rows: int, columns: int | None) -> int:
        """How many pairs of one stream's values `between` compares."""
        return len(self.weights) * (rows * (rows + 1) // 2 if columns is None else rows * columns)

    def typicality(self, batch: Batch) -> Floats | None:
        """How like the training clips each unmapped row is, even in what the metrics drop."""
        oddness = [metric.oddness(batch.streams[name]) for name, metric in self.metrics.items()]
        return -np.log(np.mean(oddness, axis=0, dtype=float) + 1e-12) if oddness else None

    def of_stream(self, name: str) -> "Distance":
        return replace(self, weights={name: 1.0})


def usual_weights(streams: Collection[str]) -> dict[str, float]:
    total = sum(STREAMS[stream].weight for stream in streams)
    return {stream: STREAMS[stream].weight / total for stream in streams}


def exponential_kernel(distances: Floats, tau: float) -> Floats:
    """The paper's kernel, exp(-d / τ), written over the distances."""
    return np.exp(np.divide(distances, -tau, out=distances), out=distances)


def warn_unconverged(count: int, pairs: int, what: str) -> None:
    if count:
        warnings.warn(
            f"{what}: {count:,} of {pairs:,} pairs ({count / pairs:.1%}) hit the iteration cap "
            "before converging",
            ConvergenceWarning,
            stacklevel=3,
        )
