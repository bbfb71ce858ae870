"""A mixture that is known by its components' weights and means alone."""

from typing import NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.util.arrays import Floats

_ROUNDS = 5
# Lighter components change no distance, and would only slow the solvers.
_LEAST_WEIGHT = 1e-3


class Centroids(NamedTuple):
    """Weighted points, between which the ground cost is the Euclidean distance over √2.

    That is Jeffrey's cost between Gaussians of unit variance.

    Attributes:
        drift: In each row, how the clip's mean vector moved under another recorder.
    """

    weights: Floats
    means: Floats
    drift: np.ndarray | None = None


AnyMixture: TypeAlias = Mixture | Centroids


def cluster(vectors: Floats, masses: Floats, count: int) -> Centroids:
    """Weighted k-means, started from groups of like mass: the clip's background and foreground."""
    if (count := min(count, len(vectors))) == 1:
        return Centroids(np.ones(1), (masses @ vectors / masses.sum())[None].astype(np.float32))
    members = np.empty(len(vectors), dtype=int)
    members[np.argsort(masses, kind="stable")] = np.arange(len(vectors)) * count // len(vectors)
    # From one of them, so that equal vectors are exactly equal to their mean.
    offsets = vectors - vectors[0]
    for _ in range(_ROUNDS):
        shares = (members == np.unique(members)[:, None]) * masses
        weights = shares.sum(axis=1)
        means = (shares / weights[:, None]).astype(offsets.dtype) @ offsets
        before, members = members, ((means**2).sum(axis=1) - 2 * offsets @ means.T).argmin(axis=1)
        if (before == members).all():
            break
    kept = weights > _LEAST_WEIGHT * weights.max()
    means = (means[kept] + vectors[0]).astype(np.float32)  # they are most of a run's memory
    return Centroids(weights[kept] / weights[kept].sum(), means)
