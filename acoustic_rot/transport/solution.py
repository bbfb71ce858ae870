"""What a solver returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from acoustic_rot.util.arrays import Floats


@dataclass(frozen=True, eq=False)
class Solution:
    """A transport plan, and how far it can be trusted.

    Attributes:
        plan: An array of shape (m, n); a SciPy CSR array if the cost was sparse.
        distance: ⟨plan, cost⟩, without any penalty. From `project`, the Bregman divergence.
        converged: Whether the solver met its tolerance.
        n_iter: Newton steps, rounds of projections or simplex pivots.
        marginal_error: The greatest error of a row or column sum. On a relaxed side, that is its
            distance from the sum that optimality asks for, and not from p or q.
        lam: The penalty that gives this plan. `solve_primal` finds it; from `project` it is 1.
    """

    plan: Any
    distance: float
    converged: bool
    n_iter: int
    marginal_error: float
    lam: float


class Iterate(NamedTuple):
    """Where a method stopped: the mass of each allowed entry."""

    mass: Floats
    converged: bool
    n_iter: int
