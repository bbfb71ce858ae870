"""A distance matrix that lives in a store as blocks, and need not fit in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.kernels.blocks import Groups, groups_of, partition_fused, solve_fused
from acoustic_rot.mixtures.centroids import AnyMixture, Centroids, picked
from acoustic_rot.mixtures.cost import check_comparable
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays, Store, digest
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.transport.batch.solver import Distances, Solver
from acoustic_rot.util.arrays import Floats, Ints

# For each stream, a mixture for each clip.
Streams: TypeAlias = Sequence[Sequence[AnyMixture]]

_HELD_IN_MEMORY = 2**22
# Up to so many clips, runs hold their mixtures a second time, as the solvers want them.
_MOST_KEPT = 12_000


class Run:
    """Some clips' mixtures in each stream, and where the clips stand in the whole list."""

    def __init__(self, streams: Streams, indices: Ints) -> None:
        self.indices = indices
        self._members = [picked(own, indices) for own in streams]
        # A learned ground cost serves one fold, so its many matrices are kept at half the size.
        # That is still finer than the solvers' tolerance.
        is_learned = isinstance(self._members[0][0], Centroids)
        self.precision = np.float32 if is_learned else np.float64
        groups = list(map(groups_of, self._members))
        self._groups = groups if len(streams[0]) <= _MOST_KEPT else None
        self.key = digest(*(a for own in groups for places, stack in own for a in (places, *stack)))

    def groups(self) -> list[Groups]:
        return self._groups or list(map(groups_of, self._members))


class Side:
    """The rows or the columns of a matrix. A model keeps its own, to compare many clips with."""

    def __init__(self, streams: Streams) -> None:
        self.count, self.examples = len(streams[0]), [own[:1] for own in streams]
        self.runs = [Run(streams, indices) for indices in partition_fused(streams)]


class Block(NamedTuple):
    """Without `columns`, the block lies on the diagonal."""

    rows: Run
    columns: Run | None
    weights: tuple[float, ...]

    @property
    def pairs(self) -> int:
        count = len(self.rows.indices)
        clips = count * len(self.columns.indices) if self.columns else count * (count + 1) // 2
        return clips * len(self.weights)

    def key(self, solver: Solver) -> str:
        return digest(self.rows.key, self.columns and self.columns.key, self.weights, str(solver))

    def task(self, solvers: Sequence[Solver]) -> tuple[Any, ...]:
        """The arguments of `solve_fused`."""
        return self.rows.groups(), self.columns and self.columns.groups(), self.weights, solvers


class Layout:
    """The blocks of rows × columns; without `columns`, of one half of rows × rows."""

    def __init__(self, rows: Side, columns: Side | None, weights: Sequence[float] = (1.0,)) -> None:
        self.symmetric, self.shape = columns is None, (rows.count, (columns or rows).count)
        pairs: list[tuple[Run, Run | None]] = [(run, None) for run in rows.runs]
        pairs += combinations(rows.runs, 2)
        if columns:
            for own, others in zip(rows.examples, columns.examples, strict=True):
                check_comparable(mixtures=own, others=others)
            pairs = list(product(rows.runs, columns.runs))
        self.blocks = [Block(*pair, tuple(map(float, weights))) for pair in pairs]
        # With the small ones last, workers finish together.
        self.blocks.sort(key=lambda block: -block.pairs)
        self.pairs = sum(block.pairs for block in self.blocks)


class Assembly:
    """Puts blocks in their places in some rows and columns of the matrix; by default, in all."""

    def __init__(
        self,
        layout: Layout,
        rows: Ints | None = None,
        columns: Ints | None = None,
        out: Floats | None = None,
    ) -> None:
        self._symmetric = layout.symmetric
        self._down, height = _places(rows, layout.shape[0])
        self._across, width = _places(columns, layout.shape[1])
        self.matrix = np.empty((height, width)) if out is None else out

    def needs(self, block: Block) -> bool:
        return any(self._sides(block))

    def put(self, block: Block, values: Floats) -> None:
        for down, across, mirrored in self._sides(block):
            _put(self.matrix, down, across, values.T if mirrored else values)

    def _sides(self, block: Block) -> Iterator[tuple[Ints, Ints, bool]]:
        """Where the block and its mirror image go, if any part of them is wanted."""
        first, second = block.rows.indices, (block.columns or block.rows).indices
        sides = [(self._down[first], self._across[second], False)]
        if self._symmetric and block.columns:
            sides.append((self._down[second], self._across[first], True))
        return (side for side in sides if side[0].max() >= 0 and side[1].max() >= 0)


@dataclass
class BlockMatrix:
    layout: Layout
    solver: Solver
    store: Store
    unconverged: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape

    @property
    def pairs(self) -> int:
        return self.layout.pairs

    def take(
        self, rows: Ints | None = None, columns: Ints | None = None, precision: Any = np.float64
    ) -> Floats:
        """Assemble the given rows and columns, which must not repeat; by default, all."""
        if math.prod(self.layout.shape) > _HELD_IN_MEMORY:
            return self._assemble(rows, columns, precision)
        part = self._whole if rows is None else self._whole[rows]
        return (part if columns is None else part.take(columns, axis=1)).astype(precision)

    @cached_property
    def _whole(self) -> Floats:
        return self._assemble(None, None, self.layout.blocks[0].rows.precision)

    def _assemble(self, rows: Ints | None, columns: Ints | None, precision: Any) -> Floats:
        sides = zip((rows, columns), self.shape, strict=True)
        shape = [count if chosen is None else len(chosen) for chosen, count in sides]
        assembly = Assembly(self.layout, rows, columns, np.empty(shape, precision))
        for block in filter(assembly.needs, self.layout.blocks):
            assembly.put(block, self._values(block))
        return assembly.matrix

    def _values(self, block: Block) -> Floats:
        stored = self.store.load("distances", block.key(self.solver))
        if stored is None:  # cleared or damaged since it was computed
            with one_blas_thread:
                stored = _entry(block, solve_fused(*block.task([self.solver]))[0])
            self.store.save("distances", block.key(self.solver), stored)
        return stored["values"]


def compute_matrices(
    layout: Layout,
    solvers: Sequence[Solver],
    workers: Workers,
    store: Store,
) -> list[BlockMatrix]:
    """One matrix for each solver. Only blocks that the store lacks are computed."""
    matrices = [BlockMatrix(layout, solver, store) for solver in solvers]
    missing: list[tuple[Block, list[BlockMatrix]]] = []
    for block in layout.blocks:
        lacking = []
        for matrix in matrices:
            if stored := store.load("distances", block.key(matrix.solver)):
                matrix.unconverged += int(stored["unconverged"])
            else:
                lacking.append(matrix)
        if lacking:
            missing.append((block, lacking))

    def tasks() -> Iterator[tuple[tuple[Block, list[BlockMatrix]], tuple[object, ...]]]:
        for block, lacking in missing:
            yield (block, lacking), block.task([matrix.solver for matrix in lacking])

    name = solvers[-1].regularizer.name if solvers[-1].regularizer else "emd"
    with progress(f"{name} distances", sum(block.pairs for block, _ in missing)) as advance:
        for (block, lacking), results in workers.run(solve_fused, tasks()):
            for matrix, result in zip(lacking, results, strict=True):
                store.save("distances", block.key(matrix.solver), _entry(block, result))
                matrix.unconverged += int(result.unconverged.sum())
            advance(block.pairs)
    return matrices


def _put(matrix: Floats, rows: Ints, columns: Ints, values: Floats) -> None:
    """Places below 0 are not wanted."""
    if min(rows.min(), columns.min()) < 0:
        values = values[rows >= 0][:, columns >= 0]
    matrix[_as_index(rows[rows >= 0], columns[columns >= 0])] = values


def _as_index(rows: Ints, columns: Ints) -> tuple[Any, ...]:
    """Slices where they will do, since they are many times as quick."""
    if (np.diff(rows) == 1).all() and (np.diff(columns) == 1).all():
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return np.ix_(rows, columns)


def _entry(block: Block, result: Distances) -> Arrays:
    values = result.values.astype(block.rows.precision, copy=False)
    return {"values": values, "unconverged": np.array(result.unconverged.sum())}


def _places(chosen: Ints | None, count: int) -> tuple[Ints, int]:
    """Where each index goes in the result, or -1, and the result's length."""
    if chosen is None:
        return np.arange(count), count
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    return places, len(chosen)
