"""Equation (4) of docs/newton.md for a small problem, or for eight of them in lanes."""

from typing import Any

from acoustic_rot.compiled.jit import inline

# Of a column's weight. It makes the Laplacian invertible, and is a few hundred times the rounding.
LEAK = 1e-13


@inline
def solve_laplacian(links: Any, leak: Any, step: Any) -> None:
    """Turn `step` from the right-hand side into Δb. `links` and `leak` are overwritten.

    This is Gaussian elimination whose pivots are sums of links, so that nothing cancels. It reads
    the links below the diagonal only.
    """
    for k in range(len(step) - 1, -1, -1):
        pivot = leak[k]
        for j in range(k):
            pivot += links[k, j]
        links[k, k] = inverse = 1.0 / pivot
        for j in range(k):
            share = links[k, j] * inverse
            leak[j] += share * leak[k]
            step[j] += share * step[k]
            for other in range(j):
                links[j, other] += share * links[k, other]
    for k in range(len(step)):
        total = step[k]
        for j in range(k):
            total += links[k, j] * step[j]
        step[k] = total * links[k, k]
