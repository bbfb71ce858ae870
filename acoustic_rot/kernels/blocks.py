"""One block of a distance matrix: the unit of parallel work and of caching."""

from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from acoustic_rot.compiled.jit import kernel
from acoustic_rot.compiled.lanes import WIDTH
from acoustic_rot.mixtures.centroids import AnyMixture, Means
from acoustic_rot.mixtures.cost import CostTiles, Stack
from acoustic_rot.transport.batch.solver import Distances, Problems, Solver
from acoustic_rot.util.arrays import Floats, Ints

# One stream's mixtures of some clips: those of each size, with their places among the clips.
Groups: TypeAlias = list[tuple[Ints, Stack]]

_BLOCK_SIDE, _FUSED_SIDE = 256, 512
# Components on each side of a tile of ground costs: enough for BLAS to run near its peak.
_TILE_ROWS, _TILE_COLUMNS = 1024, 1024


def partition(mixtures: Sequence[AnyMixture]) -> list[Ints]:
    """Split the indices into runs of mixtures of one size, which the SIMD solvers need.

    The split depends on the mixtures alone, so results do not depend on the number of workers.
    """
    sizes = np.array([np.count_nonzero(mixture.weights) for mixture in mixtures])
    runs: list[Ints] = []
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        side = WIDTH * -(-len(alike) // (WIDTH * -(-len(alike) // _BLOCK_SIDE)))
        runs += [alike[start : start + side] for start in range(0, len(alike), side)]
    return runs


def partition_fused(streams: Sequence[Sequence[AnyMixture]]) -> list[Ints]:
    """The same for clips with several mixtures each, whose sizes can only be alike."""
    if len(streams) == 1 and not isinstance(streams[0], Means):
        return partition(streams[0])
    totals = np.zeros(len(streams[0]), dtype=int)
    for own in streams:
        if not isinstance(own, Means):
            totals += [len(mixture.weights) for mixture in own]
    count = -(-len(totals) // _FUSED_SIDE)
    return np.array_split(np.argsort(totals, kind="stable"), count) if count else []


def groups_of(mixtures: Sequence[AnyMixture]) -> Groups:
    if isinstance(mixtures, Means):
        count = len(mixtures)
        stack = Stack(np.ones((count, 1)), mixtures.values[:, None], np.empty((count, 1, 0)))
        return [(np.arange(count), stack)]
    sizes = np.array([np.count_nonzero(mixture.weights) for mixture in mixtures])
    alike = (np.flatnonzero(sizes == size) for size in np.unique(sizes))
    return [(places, Stack.of([mixtures[at] for at in places.tolist()])) for places in alike]


def solve_fused(
    rows: Sequence[Groups],
    columns: Sequence[Groups] | None,
    weights: Sequence[float],
    solvers: Sequence[Solver],
) -> list[Distances]:
    """The weighted sum of the streams' blocks. `unconverged` is a count over the streams."""
    shape = [sum(len(places) for places, _ in side[0]) for side in (rows, columns or rows)]
    totals, failures = np.zeros((len(solvers), *shape)), np.zeros(len(solvers), dtype=int)
    of_means = np.zeros(shape, np.float32)
    for stream, weight in enumerate(weights):
        own, others = rows[stream], (columns or rows)[stream]
        if _are_means(own) and _are_means(others):
            _add_costs(of_means, own[0][1].means[:, 0], others[0][1].means[:, 0], weight)
            continue
        for (k, (down, first)), (m, (across, second)) in product(enumerate(own), enumerate(others)):
            if columns is None and m < k:
                continue
            blocks = solve_block(first, None if columns is None and m == k else second, solvers)
            for at, (values, unconverged) in enumerate(blocks):
                _add(totals[at], down, across, values, weight)
                if columns is None and m > k:
                    _add(totals[at].T, down, across, values, weight)
                failures[at] += np.count_nonzero(unconverged)
    if columns is None:
        np.fill_diagonal(of_means, 0)
    return [
        Distances(total + of_means, count) for total, count in zip(totals, failures, strict=True)
    ]


def _are_means(groups: Groups) -> bool:
    means = groups[0][1].means
    return len(groups) == 1 and means.shape[1] == 1 and means.dtype == np.float32


@kernel
def _add_costs(total: np.ndarray, rows: np.ndarray, columns: np.ndarray, weight: float) -> None:
    """Single means need no solver, and no more than single precision."""
    rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
    half, zero, share = np.float32(0.5), np.float32(0), np.float32(weight)
    row_sizes, column_sizes = (
        half * (rows * rows).sum(axis=1),
        half * (columns * columns).sum(axis=1),
    )
    products = np.dot(rows, columns.T)
    for i in range(len(rows)):
        for j in range(len(columns)):
            total[i, j] += share * np.sqrt(
                max(row_sizes[i] + column_sizes[j] - products[i, j], zero)
            )


@kernel
def _add(total: Floats, rows: Ints, columns: Ints, values: Floats, weight: float) -> None:
    for i in range(len(rows)):
        for j in range(len(columns)):
            total[rows[i], columns[j]] += weight * values[i, j]


def solve_block(rows: Stack, columns: Stack | None, solvers: Sequence[Solver]) -> list[Distances]:
    """One matrix for each solver, from ground costs that they share.

    Without `columns` the block lies on the diagonal, and each unordered pair is solved once.
    """
    targets = rows if columns is None else columns
    (count, m), (width, n) = rows.weights.shape, targets.weights.shape
    tile_rows = max(1, _TILE_ROWS // m) if columns is not None else WIDTH * max(1, 8 // m)
    tile_groups, group_count = max(1, _TILE_COLUMNS // (n * WIDTH)), -(-width // WIDTH)
    tiles = CostTiles(rows, targets, tile_rows, tile_groups)
    shape = (count, group_count, WIDTH)
    results = [Distances(np.zeros(shape), np.zeros(shape, dtype=bool)) for _ in solvers]

    for row in range(0, count, tile_rows):
        for group in range(row // WIDTH if columns is None else 0, group_count, tile_groups):
            here = slice(row, row + tile_rows), slice(group, group + tile_groups)
            problems = Problems(
                rows.weights[here[0]], tiles.targets.weights[here[1]], tiles.tile(*here)
            )
            for solver, result in zip(solvers, results, strict=True):
                result.values[here], result.unconverged[here] = solver.solve(problems)

    blocks = [
        Distances(values.reshape(count, -1)[:, :width], failed.reshape(count, -1)[:, :width])
        for values, failed in results
    ]
    return [_mirrored(block) for block in blocks] if columns is None else blocks


def _mirrored(block: Distances) -> Distances:
    values = np.triu(block.values) + np.triu(block.values, 1).T
    return Distances(values, np.triu(block.unconverged))
