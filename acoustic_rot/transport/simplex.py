"""The exact earth mover's distance, by the network simplex method.

Rows and columns are the nodes of a spanning tree whose edges carry all the flow. A root joins
what the allowed entries cannot; flow from the root to a column is too dear to stay in a feasible
problem. Every edge without flow points toward the root, which rules out cycling.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot._arrays import Floats, Ints
from acoustic_rot.compiled.jit import inline, kernel

_NONE = -1
_ROUNDING = 2e-15
_PLACE_BITS = np.uint64(2**28 - 1)
# Hot loops count with unsigned integers, which spare Numba the check for negative indices.
_signed: Any = np.intp

# Each node is a record. `entry`, `flow` and `drop` describe the edge to its parent.
_NODE = np.dtype(
    [
        ("parent", np.intp),
        ("depth", np.intp),
        ("first_child", np.intp),
        ("next_sibling", np.intp),
        ("previous_sibling", np.intp),
        ("entry", np.intp),
        ("flow", np.float64),
        ("drop", np.float64),  # the node's potential minus its parent's
    ]
)


class Tree(NamedTuple):
    """Rows come first, then columns, then the root. An edge runs from a row to a column."""

    nodes: np.ndarray
    potential: Floats  # on the tree's edges, cost = potential[row] - potential[column]
    column_bias: Floats
    urgency: Floats


def empty_tree(m: int, n: int) -> Tree:
    return Tree(np.zeros(m + n + 1, _NODE), np.zeros(m + n + 1), np.zeros(n), np.zeros(m))


@kernel
def optimize(
    p: Floats, q: Floats, starts: Ints, columns: Ints, cost: Floats, tree: Tree, max_pivots: int
) -> tuple[float, int, float]:
    """Leave the optimal flow in `tree`; the entries are those of a CSR matrix.

    Returns the distance, the number of pivots and how far rounding may leave the distance above
    the optimum. After `max_pivots` pivots the flow need not be optimal.
    """
    m, n, nodes, potential = len(p), len(q), tree.nodes, tree.potential
    tolerance = _ROUNDING * _start_greedily(p, q, starts, columns, cost, tree)
    block = max(48, int(math.sqrt(len(cost))))
    pivots = row = fruitless_rows = 0
    while fruitless_rows < m and pivots < max_pivots:
        # Take the best entry of the next block of rows that has a good one.
        best, best_entry, best_row, seen = -tolerance, _NONE, _NONE, 0
        while fruitless_rows < m and (seen < block or best_entry == _NONE):
            first, end = starts[row], starts[row + 1]
            if end - first == n:
                entry = first + _cheapest(cost[first:end], potential[m:], potential[row])
            else:
                entry = _cheapest_of(cost, columns, first, end, potential[m:])
            reduced = cost[entry] + potential[m + columns[entry]] - potential[row]
            if reduced < best and end > first:
                best, best_entry, best_row = reduced, entry, row
            seen += starts[row + 1] - starts[row]
            fruitless_rows += 1
            row = row + 1 if row + 1 < m else 0
        if best_entry != _NONE:
            _pivot(tree, m, best_row, m + columns[best_entry], best_entry, cost[best_entry])
            pivots += 1
            fruitless_rows = 0

    distance = 0.0
    for node in range(len(nodes) - 1):
        if nodes[node].entry != _NONE:
            distance += nodes[node].flow * cost[nodes[node].entry]
    return distance, pivots, tolerance


@inline
def _cheapest(costs: Floats, prices: Floats, threshold: float) -> int:
    """About where costs + prices falls furthest below the threshold, if it does anywhere.

    As unsigned integers, negative numbers are the greatest, and grow with their size. With the
    place written over the last bits, one maximum finds it, and that the compiler can vectorize.
    """
    greatest = np.uint64(0)
    for j in range(np.uint64(len(costs))):
        bits = np.float64(costs[j] + prices[j] - threshold).view(np.uint64)
        greatest = max(greatest, bits & ~_PLACE_BITS | j)
    return _signed(greatest & _PLACE_BITS)


@inline
def _cheapest_of(cost: Floats, columns: Ints, first: int, end: int, prices: Floats) -> int:
    """The entry, from `first` to `end`, whose cost and column's price are least."""
    least, cheapest = math.inf, 0
    for entry in range(np.uintp(first), np.uintp(end)):
        price = cost[entry] + prices[np.uintp(columns[entry])]
        cheapest = _signed(entry) if price < least else cheapest
        least = price if price < least else least
    return cheapest


@inline
def _start_greedily(
    p: Floats, q: Floats, starts: Ints, columns: Ints, cost: Floats, tree: Tree
) -> float:
    """Let each row fill the columns that suit it best. Returns the price of the root's flow."""
    m, n, nodes, bias = len(p), len(q), tree.nodes, tree.column_bias
    root, dearest = m + n, 0.0
    for node in range(m + n + 1):
        nodes[node].parent = nodes[node].first_child = _NONE
    for j in range(n):
        nodes[m + j].flow, bias[j] = q[j], 0.0
    # A column that is dear for every row should not be left for last.
    for i in range(m):
        for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            bias[np.uintp(columns[entry])] += p[i] * cost[entry]
            dearest = max(dearest, cost[entry])

    # Rows with a clear favourite choose first, which saves a third of the pivots.
    for i in range(m):
        lowest, mean, weight = math.inf, 0.0, 1e-300
        for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
            place = np.uintp(columns[entry])
            price = cost[entry] - bias[place]
            lowest = price if price < lowest else lowest
            mean, weight = mean + q[place] * price, weight + q[place]
        tree.urgency[i] = lowest - mean / weight
    for i in np.argsort(tree.urgency):
        supply = p[i]
        while nodes[i].parent == _NONE:
            best, best_entry = math.inf, _NONE
            for entry in range(np.uintp(starts[i]), np.uintp(starts[i + 1])):
                price = cost[entry] - bias[np.uintp(columns[entry])]
                best_entry = _signed(entry) if price < best else best_entry
                best = price if price < best else best
            if best_entry == _NONE:
                _attach(nodes, i, root, _NONE, supply, 0.0)
                continue
            column = m + columns[best_entry]
            demand = nodes[column].flow
            if demand <= supply:
                _attach(nodes, column, i, best_entry, demand, -cost[best_entry])
                supply -= demand
                bias[column - m] = -math.inf
            else:
                _attach(nodes, i, column, best_entry, supply, cost[best_entry])
                nodes[column].flow = demand - supply

    penalty = dearest * (m + n) if dearest > 0 else 1.0
    for column in range(m, root):
        if nodes[column].parent == _NONE:
            _attach(nodes, column, root, _NONE, nodes[column].flow, -penalty)
    child = nodes[root].first_child
    while child != _NONE:
        _refresh(tree, child)
        child = nodes[child].next_sibling
    return penalty


@inline
def _pivot(tree: Tree, m: int, row: int, column: int, entry: int, cost: float) -> None:
    """Send flow round the cycle that the entry closes, and swap it for an edge that runs dry."""
    nodes = tree.nodes
    row_limit = column_limit = math.inf
    row_leaver = column_leaver = _NONE
    row_side, column_side = row, column
    while row_side != column_side:
        if nodes[row_side].depth >= nodes[column_side].depth:
            if row_side < m and nodes[row_side].flow < row_limit:
                row_limit, row_leaver = nodes[row_side].flow, row_side
            row_side = nodes[row_side].parent
        else:
            if column_side >= m and nodes[column_side].flow <= column_limit:
                column_limit, column_leaver = nodes[column_side].flow, column_side
            column_side = nodes[column_side].parent
    amount = min(row_limit, column_limit)
    _push(nodes, m, row, row_side, -amount)
    _push(nodes, m, column, row_side, amount)

    if column_limit <= row_limit:
        top, parent, leaver, drop = column, row, column_leaver, -cost
    else:
        top, parent, leaver, drop = row, column, row_leaver, cost
    # Turn the path from the entry to the leaving edge upside down.
    node, flow = top, amount
    while True:
        old = nodes[node]
        old_parent, old_entry, old_flow, old_drop = old.parent, old.entry, old.flow, old.drop
        _detach(nodes, node)
        _attach(nodes, node, parent, entry, flow, drop)
        if node == leaver:
            break
        node, parent, entry, flow, drop = old_parent, node, old_entry, old_flow, -old_drop
    _refresh(tree, top)


@inline
def _push(nodes: np.ndarray, m: int, node: int, ancestor: int, amount: float) -> None:
    """Send `amount` up the tree, with the rows' edges and against the columns'."""
    while node != ancestor:
        nodes[node].flow += amount if node < m else -amount
        node = nodes[node].parent


@inline
def _attach(
    nodes: np.ndarray, node: int, parent: int, entry: int, flow: float, drop: float
) -> None:
    child, sibling = nodes[node], nodes[parent].first_child
    child.parent, child.entry, child.flow, child.drop = parent, entry, flow, drop
    child.previous_sibling, child.next_sibling = _NONE, sibling
    nodes[sibling].previous_sibling = node  # index -1 is the root, which has no use for siblings
    nodes[parent].first_child = node


@inline
def _detach(nodes: np.ndarray, node: int) -> None:
    child = nodes[node]
    if child.previous_sibling == _NONE:
        nodes[child.parent].first_child = child.next_sibling
    else:
        nodes[child.previous_sibling].next_sibling = child.next_sibling
    nodes[child.next_sibling].previous_sibling = child.previous_sibling


@inline
def _refresh(tree: Tree, top: int) -> None:
    """Recompute depths and potentials from `top` down."""
    nodes, potential, node = tree.nodes, tree.potential, top
    while True:
        parent = nodes[node].parent
        nodes[node].depth = nodes[parent].depth + 1
        potential[node] = potential[parent] + nodes[node].drop
        if nodes[node].first_child != _NONE:
            node = nodes[node].first_child
            continue
        while node != top and nodes[node].next_sibling == _NONE:
            node = nodes[node].parent
        if node == top:
            return
        node = nodes[node].next_sibling
