"""A separable regularizer with a weight for each entry."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.transport import inputs
from acoustic_rot.transport.regularizers.built_in import regularizer
from acoustic_rot.transport.regularizers.separable import Separable, divergence_terms, phi_terms
from acoustic_rot.util.arrays import Floats


class Weighted:
    """The regularizer Σ weights_ij φ(π_ij).

    Args:
        base: φ, by name or as a `Separable`.
        weights: Positive, of the plan's shape. With a sparse cost they may be sparse too, and
            must then cover the entries that it allows.
    """

    def __init__(self, base: str | Separable, weights: Any) -> None:
        self.base = base if isinstance(base, Separable) else regularizer(base)
        weights = weights if sparse.issparse(weights) else inputs.as_floats("weights", weights)
        if weights.ndim != 2:
            raise AcousticRotError(f"weights: must be a matrix; its shape is {weights.shape}")
        self.weights = inputs.matrix("weights", weights, weights.shape)
        stored = inputs.stored_values(self.weights)
        if not ((stored > 0) & (stored < np.inf)).all():
            raise AcousticRotError("weights: must be positive and finite")

    def __repr__(self) -> str:
        return f"Weighted({self.base.name!r}, weights of shape {self.weights.shape})"

    def value(self, plan: ArrayLike) -> float:
        """The weighted sum of φ."""
        return self._weigh(phi_terms(self.base, plan))

    def divergence(self, plan: ArrayLike, other: ArrayLike) -> float:
        """The weighted Bregman divergence B(plan ‖ other)."""
        return self._weigh(divergence_terms(self.base, plan, other))

    def _weigh(self, terms: Floats) -> float:
        if terms.shape != self.weights.shape:
            raise AcousticRotError(f"plan: must have the weights' shape, {self.weights.shape}")
        return float((self.weights * terms).sum())
