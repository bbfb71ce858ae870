"""Regularizers that act on each entry of the plan alone."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from acoustic_rot.transport.formulas import Formulas, compile_formulas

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
        with np.errstate(divide="ignore"):
            return float(np.sum(self.phi(np.asarray(plan, dtype=np.float64))))

    def divergence(self, plan: ArrayLike, other: ArrayLike) -> float:
        """The Bregman divergence B(plan ‖ other); entries that are equal add nothing."""
        x, y = np.broadcast_arrays(np.asarray(plan, np.float64), np.asarray(other, np.float64))
        x, y = x[x != y], y[x != y]
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = self.phi_prime(y)
            terms = self.phi(x) - self.phi(y) - slope * (x - y)
        return float(np.sum(np.where(np.isinf(slope), np.inf, terms)))

    @cached_property
    def _formulas(self) -> Formulas:
        return compile_formulas(self)

    def __getstate__(self) -> dict[str, Any]:
        # Addresses of compiled code mean nothing in another process.
        return {key: value for key, value in vars(self).items() if key != "_formulas"}
