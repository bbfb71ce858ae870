"""Averaging neighbouring vectors, so that hours of sound fit in memory."""

import numpy as np

STEPS_PER_SECOND = 10


def pool(vectors: np.ndarray, seconds: float) -> np.ndarray:
    """Means of evenly spread runs of `vectors`, whose axis before the last spans `seconds`."""
    count = vectors.shape[-2]
    steps = max(1, round(seconds * STEPS_PER_SECOND))
    if count <= steps:
        return vectors
    edges = np.arange(steps + 1) * count // steps
    sums = np.add.reduceat(vectors, edges[:-1], axis=-2)
    lengths = np.diff(edges).astype(vectors.dtype)
    return sums / lengths[:, np.newaxis]
