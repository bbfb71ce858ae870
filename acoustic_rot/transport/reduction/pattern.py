"""The entries of a plan that may carry mass. Solvers hold one number for each, row by row."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from acoustic_rot.compiled.jit import kernel
from acoustic_rot.util.arrays import Floats, Ints


class Pattern:
    """The structure of a CSR matrix. A full pattern makes its indices only when asked."""

    def __init__(self, shape: tuple[int, int], entries: tuple[Ints, Ints] | None = None) -> None:
        """`entries` are rows and columns in row-major order; None allows every entry."""
        m, n = self.shape = shape
        self.size = m * n if entries is None else len(entries[0])
        self.full = self.size == m * n
        if entries is None:
            self.starts = np.arange(m + 1, dtype=np.int32) * np.int32(n)
        else:
            self.starts = np.searchsorted(entries[0], np.arange(m + 1)).astype(np.int32)
            self.columns = entries[1].astype(np.int32)

    @cached_property
    def columns(self) -> Ints:
        return np.arange(self.shape[1], dtype=np.int32)[None].repeat(self.shape[0], axis=0).ravel()

    @cached_property
    def rows(self) -> Ints:
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.starts))

    def matrix(self, values: Floats) -> Any:
        """The values as a dense matrix if the pattern is full, else as a sparse one; no copy."""
        if self.full:
            return values.reshape(self.shape)
        return sparse.csr_array((values, self.columns, self.starts), shape=self.shape)

    def outer(self, by_row: Floats, by_column: Floats) -> Floats:
        if self.full:
            return np.outer(by_row, by_column).ravel()
        return by_row[self.rows] * by_column[self.columns]

    def marginal_gaps(self, mass: Floats, p: Floats, q: Floats) -> Floats:
        """The errors of the row sums, then of the column sums."""
        plan = self.matrix(mass)
        return np.concatenate([plan @ np.ones(len(q)) - p, np.ones(len(p)) @ plan - q])

    def marginal_error(self, mass: Floats, p: Floats, q: Floats) -> float:
        return float(np.abs(self.marginal_gaps(mass, p, q)).max())


@kernel
def marginal_error(starts: Ints, columns: Ints, mass: Floats, p: Floats, q: Floats) -> float:
    """`Pattern.marginal_error`, for compiled code."""
    worst, gaps = 0.0, q.copy()
    for i in range(len(p)):
        gap = p[i]
        for entry in range(starts[i], starts[i + 1]):
            gap -= mass[entry]
            gaps[columns[entry]] -= mass[entry]
        worst = max(worst, abs(gap))
    for gap in gaps:
        worst = max(worst, abs(gap))
    return worst
