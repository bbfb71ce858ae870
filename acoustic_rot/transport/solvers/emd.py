"""The earth mover's plan of one problem."""

import numpy as np

from acoustic_rot.transport.reduction.reduced_problem import ReducedProblem
from acoustic_rot.transport.solution import Iterate
from acoustic_rot.transport.solvers import simplex
from acoustic_rot.util.arrays import Floats

# Of the distance: a hundredth of what is promised for any regularizer.
_PRECISION = 1e-8
# A plan is called optimal while savings of this share of its rivals' costs would still be seen.
# Few lie within so narrow a band, so the error is about its square.
_COARSEST = 1e-3
# Of the total, for each node: what rounding may leave on an edge that should carry nothing.
_STRAY_FLOW = 2e-16


def solve(problem: ReducedProblem, cost: Floats, max_pivots: int | None = None) -> Iterate:
    """The simplex method's tolerance follows the dearest entry, which may be a stand-in for ∞.

    If that is too coarse, costs are capped: a plan that avoids the capped entries is optimal.
    """
    iterate, distance, doubt = _run(problem, cost, max_pivots)
    least_cap = 0.0
    while iterate.converged and doubt > _PRECISION * distance > 0:
        fine_enough = cost.max() * max(_PRECISION * distance / doubt / 2, 1e-6)
        cap = max(fine_enough, least_cap, 4 * cost[iterate.mass > 0].max())
        if cap > cost.max() / 2:  # the plan needs entries about as dear as the dearest
            rival = cost.min(where=(iterate.mass == 0) & (cost > 0), initial=cost.max())
            return iterate._replace(converged=doubt <= _COARSEST * max(distance, rival))
        capped = np.minimum(cost, cap)
        finer, *measures = _run(problem, capped, max_pivots)
        if (finer.mass[cost > cap] > 0).any():
            least_cap = 100 * cap
        else:
            iterate, cost, (distance, doubt) = finer, capped, measures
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
    nodes = np.flatnonzero(tree.entry[:-1] >= 0)
    flows, ends = tree.flow[nodes], np.concatenate([problem.p, problem.q]) / total
    # A huge cost would magnify stray flow. What is a fair part of its row or column is none.
    lighter = np.minimum(ends[nodes], ends[tree.parent[nodes]])
    used = flows > (1e-6 * lighter).clip(2 * _STRAY_FLOW, _STRAY_FLOW * len(ends))
    mass = np.zeros(pattern.size)
    mass[tree.entry[nodes[used]]] = flows[used] * total
    return Iterate(mass, pivots < max_pivots, pivots), float(mass @ cost) / total, doubt
