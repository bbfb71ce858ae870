"""One block of a distance matrix: the unit of parallel work and of caching."""

from collections.abc import Sequence

import numpy as np

from acoustic_rot.compiled.lanes import WIDTH
from acoustic_rot.mixtures.centroids import AnyMixture
from acoustic_rot.mixtures.cost import CostTiles, Stack
from acoustic_rot.transport.batch.solver import Distances, Problems, Solver
from acoustic_rot.util.arrays import Ints

_BLOCK_SIDE = 256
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


def solve_block(rows: Stack, columns: Stack | None, solvers: Sequence[Solver]) -> list[Distances]:
    """One matrix for each solver, from ground costs that they share.

    Without `columns` the block lies on the diagonal, and each unordered pair is solved once.
    """
    targets = rows if columns is None else columns
    (count, m), (width, n) = rows.weights.shape, targets.weights.shape
    tile_rows = max(1, _TILE_ROWS // m) if columns is not None else WIDTH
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
