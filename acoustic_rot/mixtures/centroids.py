"""A mixture that is known by its components' weights and means alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.compiled.jit import summing_kernel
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


def concatenated(parts: Sequence[Sequence[Any]]) -> Sequence[Any]:
    if len(means := [part.values for part in parts if isinstance(part, Means)]) == len(parts):
        return Means(np.concatenate(means))
    return [mixture for part in parts for mixture in part]


def cluster(vectors: Floats, masses: Floats, count: int) -> Centroids:
    """Weighted k-means, started from groups of like mass: the clip's background and foreground."""
    if (count := min(count, len(vectors))) == 1:
        return Centroids(np.ones(1), (masses @ vectors / masses.sum())[None].astype(np.float32))
    members = np.empty(len(vectors), dtype=int)
    members[np.argsort(masses, kind="stable")] = np.arange(len(vectors)) * count // len(vectors)
    return Centroids(*_refined(np.ascontiguousarray(vectors, dtype=float), masses, members, count))


@summing_kernel
def _refined(vectors: Floats, masses: Floats, members: Ints, count: int) -> tuple[Floats, Floats]:
    """Lloyd's rounds. The means are single, since they are most of a run's memory."""
    weights, means = np.empty(count), np.empty((count, vectors.shape[1]))
    for _ in range(_ROUNDS):
        weights[:], means[:] = 0, 0
        for t, k in enumerate(members):
            weights[k] += masses[t]
            # A running mean, so that equal vectors are exactly equal to it.
            share = masses[t] / weights[k]
            for d in range(vectors.shape[1]):
                means[k, d] += share * (vectors[t, d] - means[k, d])
        moved = False
        for t in range(len(vectors)):
            nearest = _nearest(vectors[t], weights, means)
            moved |= nearest != members[t]
            members[t] = nearest
        if not moved:
            break
    kept = np.flatnonzero(weights > _LEAST_WEIGHT * weights.max())
    return weights[kept] / weights[kept].sum(), means[kept].astype(np.float32)


@summing_kernel
def _nearest(vector: Floats, weights: Floats, means: Floats) -> int:
    nearest, least = 0, np.inf
    for k in range(len(means)):
        square = 0.0
        for d in range(len(vector)):
            square += (vector[d] - means[k, d]) ** 2
        if weights[k] and square < least:
            nearest, least = k, square
    return nearest
