"""One block of a distance matrix: the unit of parallel work and of caching."""

from collections.abc import Sequence
from itertools import product
from typing import TypeAlias

import numpy as np

from acoustic_rot.compiled.jit import kernel
from acoustic_rot.compiled.lanes import WIDTH
from acoustic_rot.kernels import single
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
    precision = np.result_type(*(own[0][1].means for own in rows))
    totals = np.zeros((len(solvers), *shape), precision)
    of_means, failures = np.zeros(shape, np.float32), np.zeros(len(solvers), dtype=int)
    for stream, weight in enumerate(weights):
        own, others = rows[stream], (columns or rows)[stream]
        if all(single.are_means(stack) for _, stack in [*own, *others]):
            single.add_costs(of_means, own[0][1].means[:, 0], others[0][1].means[:, 0], weight)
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
    totals += of_means
    return list(map(Distances, totals, failures))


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
    are_phases = single.are_phases(rows) and single.are_phases(targets)
    if are_phases and all(map(single.solves_phases, solvers)):
        blocks = [_solve_phases(rows, targets, solver) for solver in solvers]
    else:
        blocks = _solve_tiles(rows, columns, solvers)
    return [_mirrored(block) for block in blocks] if columns is None else blocks


def _solve_phases(rows: Stack, columns: Stack, solver: Solver) -> Distances:
    """A row with a straggler goes to the solvers for any mixtures."""
    values = single.phase_distances(rows.means, columns.means, solver.lam)
    unconverged = np.zeros(values.shape, dtype=bool)
    if len(late := np.flatnonzero(np.isnan(values).any(axis=1))):
        stragglers = Stack(*(part[late] for part in rows))
        ((values[late], unconverged[late]),) = _solve_tiles(stragglers, columns, [solver])
    return Distances(values, unconverged)


def _solve_tiles(rows: Stack, columns: Stack | None, solvers: Sequence[Solver]) -> list[Distances]:
    rows = rows.in_double_precision()
    targets = rows if columns is None else columns.in_double_precision()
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

    return [
        Distances(values.reshape(count, -1)[:, :width], failed.reshape(count, -1)[:, :width])
        for values, failed in results
    ]


def _mirrored(block: Distances) -> Distances:
    values = np.triu(block.values) + np.triu(block.values, 1).T
    return Distances(values, np.triu(block.unconverged))
