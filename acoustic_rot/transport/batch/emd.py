"""The earth mover's distance of many small problems. The simplex method takes them one by one."""

import math

import numpy as np

from acoustic_rot.compiled.jit import kernel
from acoustic_rot.compiled.lanes import WIDTH
from acoustic_rot.transport.solvers.simplex import Tree, optimize
from acoustic_rot.util.arrays import Floats

# Of the distance. Beyond it the general solver takes over, which can cap huge costs.
_TOLERANCE = 1e-8


@kernel
def solve_all(p: Floats, q: Floats, cost: Floats, tree: Tree, out: Floats) -> None:
    """Fill `out` with the distances of `Problems`; NaN where they need a closer look."""
    m, n = p.shape[1], q.shape[1]
    starts, columns = np.empty(m + 1, np.int32), np.empty(m * n, np.int32)
    for i in range(m + 1):
        starts[i] = i * n
    for entry in range(m * n):
        columns[entry] = entry % n
    target, entries, max_pivots = np.empty(n), np.empty(m * n), 100 * m * n
    for source in range(len(p)):
        for group in range(len(q)):
            for lane in range(WIDTH):
                for j in range(n):
                    target[j] = q[group, j, lane]
                for i in range(m):
                    for j in range(n):
                        entries[np.uintp(i * n + j)] = cost[source, i, group, j, lane]
                distance, pivots, doubt = optimize(
                    p[source], target, starts, columns, entries, tree, max_pivots
                )
                trusted = pivots < max_pivots and (distance == 0 or doubt < _TOLERANCE * distance)
                out[source, group, lane] = distance if trusted else math.nan
