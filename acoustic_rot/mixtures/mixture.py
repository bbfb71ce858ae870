"""A Gaussian mixture with diagonal covariances."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.util.arrays import Floats

# Wide enough for weights that were rounded to float32 or to six decimals.
_WEIGHT_SUM_TOLERANCE = 1e-4


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Mixture:
    """k Gaussians in l dimensions.

    Args:
        weights: Shape (k,), not negative, summing to 1.
        means: Shape (k, l).
        variances: Shape (k, l), positive.
    """

    weights: Floats
    means: Floats
    variances: Floats

    def __init__(self, weights: ArrayLike, means: ArrayLike, variances: ArrayLike) -> None:
        for name, values, ndim in [
            ("weights", weights, 1),
            ("means", means, 2),
            ("variances", variances, 2),
        ]:
            object.__setattr__(self, name, _frozen_array(name, values, ndim))
        if len(self.means) != len(self.weights) or self.variances.shape != self.means.shape:
            raise AcousticRotError(
                "weights, means and variances: shapes must be (k,), (k, l) and (k, l), not "
                f"{self.weights.shape}, {self.means.shape} and {self.variances.shape}"
            )
        if self.weights.min() < 0:
            raise AcousticRotError("weights: must not be negative")
        if abs(self.weights.sum() - 1) > _WEIGHT_SUM_TOLERANCE:
            raise AcousticRotError(f"weights: must sum to 1, not {self.weights.sum():g}")
        if self.variances.min() <= 0:
            raise AcousticRotError("variances: must be positive")

    def __repr__(self) -> str:
        return "Mixture({} components in {} dimensions)".format(*self.means.shape)


def _frozen_array(name: str, values: ArrayLike, ndim: int) -> Floats:
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise AcousticRotError(f"{name}: must be an array of numbers ({error})") from error
    if array.ndim != ndim or array.size == 0:
        raise AcousticRotError(
            f"{name}: must be {ndim}-D and not empty; its shape is {array.shape}"
        )
    if not np.isfinite(array).all():
        raise AcousticRotError(f"{name}: holds NaN or infinite values")
    array.flags.writeable = False
    return array
