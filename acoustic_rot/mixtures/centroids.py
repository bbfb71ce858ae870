"""A mixture that is known by its components' weights and means alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.util.arrays import Floats, Ints

_ROUNDS = 5
# Lighter components change no distance, and would only slow the solvers.
_LEAST_WEIGHT = 1e-3


class Centroids(NamedTuple):
    """Weighted points, between which the ground cost is the Euclidean distance over √2.

    That is Jeffrey's cost between Gaussians of unit variance.
    """

    weights: Floats
    means: Floats

    def merged(self) -> "Centroids":
        return Centroids(np.ones(1), (self.weights @ self.means)[None].astype(np.float32))


AnyMixture: TypeAlias = Mixture | Centroids


class Means(Sequence[Centroids]):
    """Mixtures of one component each, as the rows of one array, which is far quicker."""

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    @classmethod
    def of(cls, mixtures: Sequence[Centroids]) -> "Means":
        if isinstance(mixtures, Means):
            return mixtures
        rows = [means[0] if len(means) == 1 else weights @ means for weights, means in mixtures]
        return cls(np.array(rows, dtype=np.float32))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return Means(self.values[at])
        return Centroids(np.ones(1), self.values[at][None])


def picked(mixtures: Sequence[Any], indices: Ints) -> Sequence[Any]:
    if isinstance(mixtures, Means):
        return Means(mixtures.values[indices])
    return [mixtures[index] for index in indices.tolist()]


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
