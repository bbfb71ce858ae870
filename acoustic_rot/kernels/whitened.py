"""Clips as short vectors that are whitened without labels, for self-training and suggestions.

Self-training learns a metric again in every round. On these vectors, that takes milliseconds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acoustic_rot.encoders.batch import Batch, ChunkedBatch, end_to_end
from acoustic_rot.encoders.catalogue import learned_costs
from acoustic_rot.kernels.metric import (
    TYPICAL_COST,
    Metric,
    discriminant_axes,
    points_of,
    unsupervised_metrics,
)
from acoustic_rot.kernels.starting_weights import starting_weights
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Floats, Ints

# Without labels, less is known about which directions matter. So this many times as many are kept,
# and the scatter is trusted less, by this shrinkage.
_WIDENING = 2
_SHRINKAGE = 0.5
# The weight of the within-clip offsets in the within-class scatter.
_WITHIN_CLIP_WEIGHT = 0.5
# The shrinkage of the within-class scatter when a metric is learned again with labels.
_RELEARNED_SHRINKAGE = 0.4
# This guards against division by zero.
_TINY = 1e-6


class _WhitenedStream(NamedTuple):
    """One stream of `Whitened`.

    Attributes
    ----------
    points : ndarray of shape (rows, phases, d)
    within_scatter : ndarray of shape (d, d)
        The scatter that needs no labels: within each clip, and under simulated recorders.
    dimensions : int
        How many dimensions a metric with labels keeps.
    weight : float
        The factor on its distances. The streams' factors average 1.
    """

    points: np.ndarray
    within_scatter: Floats
    dimensions: int
    weight: float


@dataclass(frozen=True)
class Whitened:
    """Some rows of a batch, projected without labels, in each stream whose cost is learned."""

    streams: Sequence[_WhitenedStream]

    @classmethod
    def of(cls, batch: ChunkedBatch, rows: Ints, threads: Workers) -> "Whitened":
        """Return the features of the clips at the sorted indices `rows`, whitened and reduced.

        Each kind of feature gets its own projection, learned from these clips without labels.
        """
        costs = learned_costs(batch.streams)
        wider = {
            name: cost._replace(dimensions=_WIDENING * cost.dimensions, shrinkage_factor=1)
            for name, cost in costs.items()
        }
        chunks = (chunk for _, chunk in batch.parts(rows))
        metrics = unsupervised_metrics(chunks, wider, _SHRINKAGE, threads)
        parts = [[_mapped(b, *each) for each in metrics.items()] for _, b in batch.parts(rows)]
        streams, weights = [], starting_weights(batch, rows)
        mean_weight = sum(weights[name] for name in costs) / len(costs)
        for (name, cost), own in zip(costs.items(), zip(*parts, strict=True), strict=True):
            points, offsets, deltas = map(np.concatenate, zip(*own, strict=True))
            within_scatter = _WITHIN_CLIP_WEIGHT * offsets.T @ offsets / len(rows)
            within_scatter += deltas.T @ deltas / max(len(deltas), 1)
            weight = weights[name] / mean_weight
            streams.append(_WhitenedStream(points, within_scatter, cost.dimensions, weight))
        return cls(streams)

    def __getitem__(self, rows: Ints) -> "Whitened":
        return self._with(each.points[rows] for each in self.streams)

    def vectors(self) -> list[np.ndarray]:
        """Return the whitened features as one (clips, dimensions) array for each kind of feature.

        If a clip has several vectors in the order of time, they are concatenated. Each array is
        multiplied by its weight.
        """
        return [each.weight * end_to_end(each.points) for each in self.streams]

    def aligned(self, first: int) -> "Whitened":
        """Return a copy in which the clips from index `first` on have the earlier clips' mean.

        Their features are all shifted alike, which undoes much of the difference between two sites.
        """

        def moved(points: np.ndarray) -> np.ndarray:
            gap = points[first:].mean(axis=0) - points[:first].mean(axis=0)
            return np.concatenate([points[:first], points[first:] - gap])

        return self._with(moved(each.points) for each in self.streams)

    def on_sphere(self) -> "Whitened":
        """Return a copy in which every feature vector is scaled to the same Euclidean norm.

        Otherwise bland clips, which lie near the centre, would be the nearest neighbours of all the
        others.
        """
        return self._with(
            TYPICAL_COST * each.points / (np.linalg.norm(each.points, axis=2)[..., None] + _TINY)
            for each in self.streams
        )

    def relearned(self, rows: Ints, classes: np.ndarray) -> list[np.ndarray]:
        """Return all clips' features, projected by LDA fitted to the clips at indices `rows`.

        `classes` holds those clips' one-hot labels, shape (len(rows), classes). The result has one
        (clips, dimensions) array for each kind of feature.
        """
        return [each.weight * _relearned(each, rows, classes) for each in self.streams]

    def _with(self, points: Iterable[np.ndarray]) -> "Whitened":
        """Return a copy with other feature vectors, given as one array for each kind of feature."""
        pairs = zip(self.streams, points, strict=True)
        return Whitened([stream._replace(points=own) for stream, own in pairs])


def mean_distances(rows: Sequence[np.ndarray], columns: Sequence[np.ndarray]) -> Floats:
    """Return ‖x − y‖ / √2 between two sets of clips, averaged over the kinds of feature.

    Each side has one (clips, dimensions) array for each kind. The result has a row for each clip of
    the first side, and a column for each of the second.
    """
    total = np.zeros((len(rows[0]), len(columns[0])), np.float32)
    for down, across in zip(rows, columns, strict=True):
        costs = down @ -across.T
        costs += np.einsum("ij,ij->i", down, down)[:, None] / 2
        costs += np.einsum("ij,ij->i", across, across) / 2
        total += np.sqrt(np.maximum(costs, 0, out=costs), out=costs)
    return total / len(rows)


def _mapped(batch: Batch, name: str, metric: Metric) -> list[np.ndarray]:
    """Return three arrays of the kind of feature `name`, projected by `metric` to d dimensions.

    They are the clips' vectors, shape (clips, vectors, d), their variations within a clip, shape
    (n, d), and the changes that augmentation causes, shape (m, d).
    """
    projection = metric.projection.astype(np.float32)
    mapped = [points_of(metric.map(batch.streams[name]))]
    for extras in (batch.offsets_in_clip.get(name), batch.deltas.get(name)):
        offsets = np.empty(0, np.float32) if extras is None else extras.points
        mapped.append(offsets.reshape(-1, len(projection)) @ projection)
    return mapped


def _relearned(stream: _WhitenedStream, rows: Ints, classes: np.ndarray) -> np.ndarray:
    """Return all clips' vectors (clips, dimensions) of one kind of feature, projected by LDA.

    The LDA is regularized, and is fitted to the clips at the indices `rows`, whose one-hot labels
    are `classes`.
    """
    own, size = stream.points[rows], stream.points.shape[2]
    means = np.tensordot(classes / classes.sum(axis=0), own, (0, 0))
    residuals = (own - np.tensordot(classes, means, 1)).reshape(-1, size)
    within = residuals.T @ residuals / len(residuals) + stream.within_scatter
    floor = _RELEARNED_SHRINKAGE * max(np.trace(within) / size, _TINY) * np.eye(size)
    centred = (own - own.mean(axis=(0, 1))).reshape(-1, size)
    pair = centred.T @ centred / len(centred), (1 - _RELEARNED_SHRINKAGE) * within + floor
    axes = discriminant_axes(*pair, min(stream.dimensions, size)).astype(np.float32)
    return end_to_end(np.tensordot(stream.points, axes, 1))
