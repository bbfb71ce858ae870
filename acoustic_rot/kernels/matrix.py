"""A distance matrix that lives in a store as blocks, and need not fit in memory."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from acoustic_rot.kernels.blocks import partition, solve_block
from acoustic_rot.mixtures.centroids import AnyMixture, Centroids
from acoustic_rot.mixtures.cost import Stack, check_comparable
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Arrays, Store, digest
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.transport.batch.solver import Distances, Solver
from acoustic_rot.util.arrays import Floats, Ints

_HELD_IN_MEMORY = 2**22


class Run:
    """Mixtures of one size, and where they stand in the whole list."""

    def __init__(
        self, mixtures: Sequence[AnyMixture], indices: Ints, *, keep: bool = False
    ) -> None:
        """`keep` holds the stack, for a run that is used again and again."""
        self.indices = indices
        self._members = [mixtures[index] for index in indices]
        # A learned ground cost serves one fold, so its many matrices are kept at half the size.
        # That is still finer than the solvers' tolerance.
        self.precision = np.float32 if isinstance(self._members[0], Centroids) else np.float64
        self._stack = Stack.of(self._members) if keep else None
        self.key = digest(*self.stack())

    def stack(self) -> Stack:
        return self._stack or Stack.of(self._members)


class Columns(list[AnyMixture]):
    """Mixtures that many others will be compared with, such as a model's. They must not change."""

    @cached_property
    def runs(self) -> list[Run]:
        return [Run(self, indices, keep=True) for indices in partition(self)]


class Block(NamedTuple):
    """Without `columns`, the block lies on the diagonal."""

    rows: Run
    columns: Run | None

    @property
    def pairs(self) -> int:
        count = len(self.rows.indices)
        return count * len(self.columns.indices) if self.columns else count * (count + 1) // 2

    def key(self, solver: Solver) -> str:
        return digest(self.rows.key, self.columns and self.columns.key, str(solver))

    def stacks(self) -> tuple[Stack, Stack | None]:
        return self.rows.stack(), self.columns.stack() if self.columns else None


class Layout:
    """The blocks of mixtures × others; without `others`, of one half of mixtures × mixtures."""

    def __init__(self, mixtures: Sequence[AnyMixture], others: Sequence[AnyMixture] | None) -> None:
        checked = others[:1] if isinstance(others, Columns) else others
        check_comparable(mixtures=mixtures, **({} if checked is None else {"others": checked}))
        self.symmetric = others is None
        rows = [Run(mixtures, indices) for indices in partition(mixtures)]
        if others is None:
            self.shape = len(mixtures), len(mixtures)
            self.blocks = [Block(run, None) for run in rows]
            self.blocks += [
                Block(run, later) for k, run in enumerate(rows) for later in rows[k + 1 :]
            ]
        else:
            self.shape = len(mixtures), len(others)
            if isinstance(others, Columns):
                columns = others.runs
            else:
                columns = [Run(others, indices) for indices in partition(others)]
            self.blocks = [Block(row, column) for row in rows for column in columns]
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
            part = (values.T if mirrored else values)[down >= 0][:, across >= 0]
            self.matrix[np.ix_(down[down >= 0], across[across >= 0])] = part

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

    def take(self, rows: Ints | None = None, columns: Ints | None = None) -> Floats:
        """Assemble the given rows and columns, which must not repeat; by default, all."""
        if math.prod(self.layout.shape) > _HELD_IN_MEMORY:
            return self._assemble(rows, columns)
        part = self._whole if rows is None else self._whole[rows]
        return (part if columns is None else part.take(columns, axis=1)).astype(np.float64)

    @cached_property
    def _whole(self) -> Floats:
        return self._assemble(None, None).astype(self.layout.blocks[0].rows.precision, copy=False)

    def _assemble(self, rows: Ints | None, columns: Ints | None) -> Floats:
        assembly = Assembly(self.layout, rows, columns)
        for block in filter(assembly.needs, self.layout.blocks):
            assembly.put(block, self._values(block))
        return assembly.matrix

    def _values(self, block: Block) -> Floats:
        stored = self.store.load("distances", block.key(self.solver))
        if stored is None:  # cleared or damaged since it was computed
            with one_blas_thread:
                stored = _entry(block, solve_block(*block.stacks(), [self.solver])[0])
            self.store.save("distances", block.key(self.solver), stored)
        return stored["values"]


def compute_matrices(
    mixtures: Sequence[AnyMixture],
    others: Sequence[AnyMixture] | None,
    solvers: Sequence[Solver],
    workers: Workers,
    store: Store,
) -> list[BlockMatrix]:
    """One matrix for each solver. Only blocks that the store lacks are computed."""
    layout = Layout(mixtures, others)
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
            yield (block, lacking), (*block.stacks(), [matrix.solver for matrix in lacking])

    name = solvers[-1].regularizer.name if solvers[-1].regularizer else "emd"
    with progress(f"{name} distances", sum(block.pairs for block, _ in missing)) as advance:
        for (block, lacking), results in workers.run(solve_block, tasks()):
            for matrix, result in zip(lacking, results, strict=True):
                store.save("distances", block.key(matrix.solver), _entry(block, result))
                matrix.unconverged += int(result.unconverged.sum())
            advance(block.pairs)
    return matrices


def _entry(block: Block, result: Distances) -> Arrays:
    values = result.values.astype(block.rows.precision)
    return {"values": values, "unconverged": np.array(result.unconverged.sum())}


def _places(chosen: Ints | None, count: int) -> tuple[Ints, int]:
    """Where each index goes in the result, or -1, and the result's length."""
    if chosen is None:
        return np.arange(count), count
    places = np.full(count, -1)
    places[chosen] = np.arange(len(chosen))
    return places, len(chosen)
