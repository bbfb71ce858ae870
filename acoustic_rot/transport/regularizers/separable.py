"""Regularizers that act on each entry of the plan alone."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.transport.inputs import dense
from acoustic_rot.transport.regularizers.formulas import Formulas, compile_formulas
from acoustic_rot.util.arrays import Floats

Formula = Callable[[Any], Any]


@dataclass(frozen=True, repr=False)
class Separable:
    """The regularizer Σ φ(π_ij), given by four formulas; ψ is the convex conjugate of φ.

    Write each formula with operators and NumPy functions, so that it works on arrays and Numba
    can compile it for single numbers.

    Args:
        name: Shown in messages.
        phi: φ(π).
        phi_prime: φ'(π).
        psi_prime: ψ'(θ), the inverse of φ'.
        psi_second: ψ''(θ).
        phi_second: φ''(π). Optional: it is only faster than 1 / ψ''(φ'(π)).
        mass_max: φ is defined for π up to this bound.
        clamped: φ is also defined for negative π, so the plan is max(0, ψ'). These are the
            paper's assumptions (B), solved by NASA; the others are its (A), solved by ASA.
    """

    name: str
    _: KW_ONLY
    phi: Formula
    phi_prime: Formula
    psi_prime: Formula
    psi_second: Formula
    phi_second: Formula | None = None
    mass_max: float = math.inf
    clamped: bool = False

    def __repr__(self) -> str:
        return f"Separable({self.name!r})"

    def value(self, plan: ArrayLike) -> float:
        """φ(plan), summed over the entries."""
        return float(np.sum(phi_terms(self, plan)))

    def divergence(self, plan: ArrayLike, other: ArrayLike) -> float:
        """The Bregman divergence B(plan ‖ other); entries that are equal add nothing."""
        return float(divergence_terms(self, plan, other).sum())

    @cached_property
    def _formulas(self) -> Formulas:
        return compile_formulas(self)

    def __getstate__(self) -> dict[str, Any]:
        # Addresses of compiled code mean nothing in another process.
        return {key: value for key, value in vars(self).items() if key != "_formulas"}


def compiled_formulas(regularizer: Separable) -> Formulas:
    """Compiled on first use."""
    return regularizer._formulas


def phi_terms(regularizer: Separable, plan: ArrayLike) -> Floats:
    """φ of each entry; as for any convex function, infinite outside its domain."""
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = regularizer.phi(dense("plan", plan))
    return np.where(np.isnan(terms), np.inf, terms)


def divergence_terms(regularizer: Separable, plan: Any, other: Any) -> Any:
    """The divergence of each entry; a sparse matrix if both arguments are."""
    if np.shape(plan) != np.shape(other):
        raise AcousticRotError(
            f"plan and other: differ in shape, {np.shape(plan)} and {np.shape(other)}"
        )
    if sparse.issparse(plan) and sparse.issparse(other):
        places = (abs(plan) + abs(other)).nonzero()
        x, y = (sparse.csr_array(matrix)[places] for matrix in (plan, other))
        return sparse.csr_array((divergence_terms(regularizer, x, y), places), shape=plan.shape)
    x, y = dense("plan", plan), dense("other", other)
    with np.errstate(divide="ignore", invalid="ignore"):
        terms = regularizer.phi(x) - regularizer.phi(y) - regularizer.phi_prime(y) * (x - y)
    return np.where(x == y, 0.0, np.where(np.isnan(terms), np.inf, terms))
