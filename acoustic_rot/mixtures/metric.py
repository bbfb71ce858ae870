"""A ground cost learned from labelled clips.

Clips of one class differ in level, microphone and place. Whitening that within-class variation
makes moving mass cheap along it, and dear along what tells classes apart.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import scipy.linalg

from acoustic_rot.mixtures.centroids import Centroids
from acoustic_rot.mixtures.fitting import usable_scale
from acoustic_rot.util.arrays import Bools, Floats

_MOST_DIMENSIONS = 64
# The map is scaled so that this is the typical cost between two training clips. One τ then suits
# any data, and since MFCC mixtures are about as far apart, the paper's λ and τ grids apply.
_TYPICAL_COST = 12.0
_CLIPS_AT_ONCE = 512


@dataclass(frozen=True)
class Metric:
    """An affine map of the components' means. The ground cost is then Euclidean."""

    centre: Floats
    projection: Floats
    scale: Floats | None = None  # each feature's deviation, which models of format 1 lack

    def apply(self, mixtures: Sequence[Centroids]) -> list[Centroids]:
        mapped: list[Centroids] = []
        for first in range(0, len(mixtures), _CLIPS_AT_ONCE):
            some = mixtures[first : first + _CLIPS_AT_ONCE]
            means = (np.concatenate([each.means for each in some]) - self.centre) @ self.projection
            bounds = pairwise(accumulate((len(each.means) for each in some), initial=0))
            mapped += [
                Centroids(each.weights, means[a:b])
                for each, (a, b) in zip(some, bounds, strict=True)
            ]
        return mapped

    def oddness(self, mixture: Centroids) -> float:
        """The clip's mean square deviation in all features, even those that the map drops."""
        deviations = mixture.weights @ mixture.means - self.centre
        return float(np.mean((deviations / (1 if self.scale is None else self.scale)) ** 2))


@dataclass(frozen=True)
class LearnedCost:
    """How a stream learns its metric.

    Attributes:
        damping: This many times the mean variance is added to each feature's before it is
            standardized. Without it a band that was empty in training outweighs all others.
        within_clip: The weight of the variation within each clip, beside that between clips.
    """

    damping: float = 0.0
    within_clip: float = 0.0

    def learn(self, mixtures: Sequence[Centroids], rows: Bools, shrinkage: float) -> Metric:
        """`rows` marks each clip's classes.

        `shrinkage` moves the within-class covariance toward the identity; 1 ignores labels.
        """
        clips = np.array([mixture.weights @ mixture.means for mixture in mixtures])
        centre, variances = clips.mean(axis=0), clips.var(axis=0)
        scale = usable_scale(np.sqrt(variances + self.damping * variances.mean()))
        clips = (clips - centre) / scale
        residuals = _unexplained(clips, rows)
        within = residuals.T @ residuals / len(clips)
        del residuals
        typical = max(within.diagonal().mean(), 1e-3)  # one clip a class leaves nothing to estimate
        within += self._nuisance(mixtures) / np.outer(scale, scale)
        within = (1 - shrinkage) * within + shrinkage * typical * np.eye(len(within))

        factor = scipy.linalg.cholesky(within, lower=True, check_finite=False)
        whitened = scipy.linalg.solve_triangular(factor, clips.T, lower=True, check_finite=False)
        kept = min(_MOST_DIMENSIONS, max(len(clips) - 1, 1), len(within))
        spreads, directions = _leading_directions(whitened, kept)
        axes = scipy.linalg.solve_triangular(factor.T, directions, check_finite=False)
        gain = _TYPICAL_COST / np.sqrt(max(spreads.sum(), 1e-12))
        return Metric(centre, np.ascontiguousarray(gain * axes / scale[:, None]), scale)

    def _nuisance(self, mixtures: Sequence[Centroids]) -> Floats:
        """The second moments of what changes within a clip, and from recorder to recorder."""
        moments = np.zeros((mixtures[0].means.shape[1],) * 2)
        for first in range(0, len(mixtures), _CLIPS_AT_ONCE):
            rows = np.concatenate(list(self._changes(mixtures[first : first + _CLIPS_AT_ONCE])))
            moments += rows.T @ rows
        return moments / len(mixtures)

    def _changes(self, mixtures: Iterable[Centroids]) -> Iterator[Floats]:
        for weights, means, drift in mixtures:
            yield np.sqrt(self.within_clip * weights)[:, None] * (means - weights @ means)
            if drift is not None:
                yield drift


def _unexplained(clips: Floats, rows: Bools) -> Floats:
    """What a regression on the classes leaves; with one class each, the offset from its mean."""
    design = np.column_stack([rows, np.ones(len(rows))])
    effects = np.linalg.pinv(design.T @ design, 1e-10, hermitian=True) @ (design.T @ clips)
    return np.asarray(clips - design @ effects)


def _leading_directions(columns: Floats, count: int) -> tuple[Floats, Floats]:
    """The largest second moments of some vectors, and their directions."""
    size, vectors = columns.shape
    if 3 * vectors < size:
        directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
        return lengths[:count] ** 2 / vectors, directions[:, :count]
    moments = columns @ columns.T / vectors
    spreads, directions = scipy.linalg.eigh(moments, subset_by_index=[size - count, size - 1])
    return spreads, directions
