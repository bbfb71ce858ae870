"""A transport problem, reduced to the rows, columns and entries that can carry mass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from acoustic_rot.transport.reduction.feasibility import plausible, usable_entries
from acoustic_rot.transport.reduction.pattern import Pattern
from acoustic_rot.transport.solution import Iterate, Solution
from acoustic_rot.util.arrays import Bools, Floats, Ints

# Less than this share of the total is lost in the rounding of any sum, and is left unmoved.
_NEGLIGIBLE = 1e-18
_ALWAYS_VETTED = 50_000  # entries
# A looser `tol` could be met by a plan on a pattern that no plan fits.
_VOUCHING_ERROR = 1e-7


class _UnvettedError(Exception):
    pass


def vetting_if_needed(attempt: Callable[[bool], Solution]) -> Solution:
    """Run `attempt(thorough)`, first without the full check of a large pattern.

    That check can take far longer than the solve, and a converged plan makes it needless.
    """
    try:
        return attempt(False)
    except _UnvettedError:
        pass
    return attempt(True)


@dataclass(frozen=True)
class ReducedProblem:
    p: Floats
    q: Floats
    pattern: Pattern
    # Where the reduced problem lies in the caller's, and what the caller expects back.
    kept_rows: Ints
    kept_columns: Ints
    shape: tuple[int, int]
    sparse_plan: bool
    # Whether a plan is known to fit the pattern, with mass on every entry.
    vetted: bool

    @classmethod
    def reduce(
        cls, p: Floats, q: Floats, allowed: Any, name: str, *, thorough: bool
    ) -> "ReducedProblem":
        """`allowed` is None for every entry, a Boolean array, or a Boolean CSR array.

        `name` is the argument to blame if no plan fits. See `vetting_if_needed` for `thorough`.
        """
        least = _NEGLIGIBLE * p.sum()
        rows, columns = (p > least).nonzero()[0], (q > least).nonzero()[0]
        entries: tuple[Ints, Ints] | None = None
        vetted = True
        if allowed is not None:
            i, j = allowed[rows][:, columns].nonzero()
            order = np.lexsort((j, i)) if sparse.issparse(allowed) else slice(None)
            i, j = i[order], j[order]
            if len(i) < len(rows) * len(columns):
                kept = p[rows], q[columns]
                vetted = thorough or len(i) <= _ALWAYS_VETTED or not plausible(*kept, (i, j))
                usable = usable_entries(*kept, (i, j), rows, name) if vetted else slice(None)
                # Mass too small to make the problem infeasible may have nowhere to go.
                used_rows, i = np.unique(i[usable], return_inverse=True)
                used_columns, j = np.unique(j[usable], return_inverse=True)
                rows, columns, entries = rows[used_rows], columns[used_columns], (i, j)
        pattern = Pattern((len(rows), len(columns)), entries)
        shape, is_sparse = (len(p), len(q)), sparse.issparse(allowed)
        return cls(p[rows], q[columns], pattern, rows, columns, shape, is_sparse, vetted)

    def accept(self, iterate: Iterate, tol: float) -> Iterate:
        """Pass on a plan, unless the pattern is not vetted and the plan fails to vouch for it."""
        if not self.vetted:
            error = self.pattern.marginal_error(iterate.mass, self.p, self.q)
            if not (iterate.converged and error <= min(tol, _VOUCHING_ERROR) * self.total):
                raise _UnvettedError
        return iterate

    @cached_property
    def total(self) -> float:
        return float(self.p.sum())

    @property
    def is_whole(self) -> bool:
        return self.pattern.full and self.pattern.shape == self.shape

    def places(self) -> tuple[Ints, Ints]:
        """The caller's row and column of each entry."""
        return self.kept_rows[self.pattern.rows], self.kept_columns[self.pattern.columns]

    def pick(self, values: Any) -> Floats:
        """The values of a matrix of the caller's shape at the entries."""
        if self.is_whole and not sparse.issparse(values):
            return np.asarray(values).ravel()
        return np.asarray(values[self.places()], dtype=np.float64).ravel()

    def plan(self, mass: Floats) -> Any:
        """The inverse of `pick`."""
        if self.sparse_plan:
            plan = sparse.csr_array((mass, self.places()), shape=self.shape)
            plan.eliminate_zeros()
            return plan
        if self.is_whole:
            return mass.reshape(self.shape)
        plan = np.zeros(self.shape)
        plan[self.places()] = mass
        return plan

    def solution(self, iterate: Iterate, distance: float, lam: float) -> Solution:
        error = self.pattern.marginal_error(iterate.mass, self.p, self.q)
        converged, n_iter = bool(iterate.converged), int(iterate.n_iter)
        return Solution(self.plan(iterate.mass), float(distance), converged, n_iter, error, lam)


def where_true(values: Any, test: Any) -> Bools | Any:
    """Apply `test` to an array, or to the stored entries of a CSR array."""
    if not sparse.issparse(values):
        return test(values)
    return sparse.csr_array((test(values.data), values.indices, values.indptr), shape=values.shape)
