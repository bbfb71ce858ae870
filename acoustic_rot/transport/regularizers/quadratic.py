"""The quadratic form, whose Bregman divergence is a Mahalanobis distance."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.transport import inputs


class Quadratic:
    """The regularizer ½ vec(π)ᵀ P vec(π), where vec stacks the plan column by column.

    Args:
        P: Symmetric and positive definite, of shape (m n, m n); an array or a SciPy sparse matrix.
    """

    def __init__(self, P: Any) -> None:
        P = P if sparse.issparse(P) else inputs.as_floats("P", P)
        if P.ndim != 2 or P.shape[0] != P.shape[1] or P.shape[0] == 0:
            raise AcousticRotError(f"P: must be a square matrix; its shape is {P.shape}")
        P = inputs.matrix("P", P, P.shape)
        if not np.isfinite(inputs.stored_values(P)).all():
            raise AcousticRotError("P: holds infinite values")
        if abs(P - P.T).max() > 1e-6 * abs(P).max():
            raise AcousticRotError("P: must be symmetric")
        self.P = (P + P.T) / 2
        if not _is_positive_definite(self.P):
            raise AcousticRotError("P: must be positive definite")

    def __repr__(self) -> str:
        return f"Quadratic(P of shape {self.P.shape})"

    def value(self, plan: ArrayLike) -> float:
        """½ vec(plan)ᵀ P vec(plan)."""
        stacked = inputs.dense("plan", plan).ravel(order="F")
        if len(stacked) != self.P.shape[0]:
            raise AcousticRotError(f"plan: must have {self.P.shape[0]} entries to match P")
        return float(stacked @ (self.P @ stacked)) / 2

    def divergence(self, plan: ArrayLike, other: ArrayLike) -> float:
        """Half the squared Mahalanobis distance between the two."""
        return self.value(inputs.dense("plan", plan) - inputs.dense("other", other))


def _is_positive_definite(matrix: Any) -> bool:
    try:
        if sparse.issparse(matrix):
            # Without row exchanges, the pivots of LU are those of Cholesky, squared.
            options = {"SymmetricMode": True}
            factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
            pivots = factor.U.diagonal() * (factor.perm_r == factor.perm_c).all()
            pivots = pivots[factor.perm_c]
        else:
            pivots = np.diag(linalg.cholesky(matrix)) ** 2
    except (RuntimeError, linalg.LinAlgError):
        return False
    return bool((pivots > 1e-14 * np.abs(matrix.diagonal())).all())
