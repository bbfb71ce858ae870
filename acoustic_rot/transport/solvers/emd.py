"""The earth mover's plan of one problem."""

import numpy as np

from acoustic_rot.transport.reduction.reduced_problem import ReducedProblem
from acoustic_rot.transport.solution import Iterate
from acoustic_rot.transport.solvers import simplex
from acoustic_rot.util.arrays import Floats

# Of the distance: a hundredth of what is promised for any regularizer.
_PRECISION = 1e-8


def solve(problem: ReducedProblem, cost: Floats, max_pivots: int | None = None) -> Iterate:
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


def _run(
    problem: ReducedProblem, cost: Floats, max_pivots: int | None
) -> tuple[Iterate, float, float]:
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
