"""The earth mover's plan of one problem."""

import numpy as np

from acoustic_rot._arrays import Floats
from acoustic_rot.transport import simplex
from acoustic_rot.transport.problem import Problem
from acoustic_rot.transport.solution import Iterate

_PRECISION = 1e-8


def solve(problem: Problem, cost: Floats, max_pivots: int | None = None) -> Iterate:
    """The simplex method's tolerance follows the dearest entry, which may be a stand-in for ∞.

    If that is too coarse, costs are capped: a plan that avoids the capped entries is optimal.
    """
    iterate, distance, doubt = _run(problem, cost, max_pivots)
    while iterate.converged and doubt > _PRECISION * distance > 0:
        cap = cost.max() * max(_PRECISION * distance / doubt / 2, 1e-6)
        capped = np.minimum(cost, cap)
        finer, distance, doubt = _run(problem, capped, max_pivots)
        if (finer.mass[cost > cap] > 0).any():
            break
        iterate, cost = finer, capped
    return iterate


def _run(problem: Problem, cost: Floats, max_pivots: int | None) -> tuple[Iterate, float, float]:
    pattern, total = problem.pattern, problem.total
    tree, max_pivots = simplex.empty_tree(*pattern.shape), max_pivots or 100 * pattern.size
    _, pivots, doubt = simplex.optimize(
        problem.p / total,
        problem.q / total,
        pattern.starts,
        pattern.columns,
        cost,
        tree,
        max_pivots,
    )
    entries, flows = tree.entry[:-1], tree.flow[:-1]
    used = (entries >= 0) & (flows > 4e-16)  # less is rounding
    mass = np.zeros(pattern.size)
    mass[entries[used]] = flows[used] * total
    return Iterate(mass, pivots < max_pivots, pivots), float(mass @ cost) / total, doubt
