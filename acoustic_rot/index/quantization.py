"""Symmetric 8-bit quantization of the vectors that an index stores.

Each vector is one record of a structured array, and equals its signed bytes `steps` times its
number `scale`.
"""

import numpy as np

from acoustic_rot.util.arrays import ROWS_AT_ONCE

# The largest magnitude of a quantized component, which must fit in a signed byte.
_LARGEST_STEP = 127


def quantize(vectors: np.ndarray, records: np.ndarray) -> np.ndarray:
    """Set `scale` and `steps` of `records` from `vectors`, shape (records, dimensions).

    Return the steps as floats, in that shape.
    """
    records["scale"] = np.maximum(np.abs(vectors).max(axis=1), 1e-6) / _LARGEST_STEP
    records["steps"] = steps = np.rint(vectors / records["scale"][:, None])
    return np.asarray(steps)


def vectors_of(records: np.ndarray) -> np.ndarray:
    """Return an index's 8-bit `records` as float vectors, shape (records, dimensions)."""
    return np.asarray(records["steps"] * records["scale"][:, None])


def step_products(records: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the product of the records' unscaled `steps` with a matrix, shape (records, columns).

    `columns` has the shape (dimensions, columns).
    """
    # Small pieces stay in the processor's cache.
    pieces = np.split(records["steps"], range(ROWS_AT_ONCE, len(records), ROWS_AT_ONCE))
    return np.concatenate([steps.astype(np.float32) @ columns for steps in pieces])
