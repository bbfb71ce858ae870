"""A ground cost learned from labelled clips.

Clips of one class differ in level, microphone and place. Whitening that within-class variation
makes moving mass cheap along it, and dear along what tells classes apart.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import scipy.linalg

from acoustic_rot.mixtures.centroids import Centroids, Means
from acoustic_rot.mixtures.fitting import usable_scale
from acoustic_rot.util.arrays import Bools, Floats

# The map is scaled so that this is the typical cost between two training clips. One τ then suits
# any data, and since MFCC mixtures are about as far apart, the paper's λ and τ grids apply.
_TYPICAL_COST = 12.0
_CLIPS_AT_ONCE = 512
# Moments are summed in single precision, so an eigenvalue may err by this share of their trace.
_ROUNDING = 2e-6


@dataclass(frozen=True)
class Metric:
    """An affine map of the components' means. The ground cost is then Euclidean."""

    centre: Floats
    projection: Floats
    scale: Floats | None = None  # each feature's deviation, which models of format 1 lack
    is_averaged: bool = False  # each mixture becomes its mean
    is_single: bool = False  # the precision of what it gives; means are always single

    def apply(self, mixtures: Sequence[Centroids]) -> Sequence[Centroids]:
        if self.is_averaged:
            means = Means.of(mixtures).values.reshape(-1, len(self.centre))  # there may be none
            offsets = means - self.centre.astype(np.float32)
            return Means(offsets @ self.projection.astype(np.float32))
        mapped: list[Centroids] = []
        for first in range(0, len(mixtures), _CLIPS_AT_ONCE):
            some = mixtures[first : first + _CLIPS_AT_ONCE]
            means = (np.concatenate([each.means for each in some]) - self.centre) @ self.projection
            means = means.astype(np.float32) if self.is_single else means
            bounds = pairwise(accumulate((len(each.means) for each in some), initial=0))
            mapped += [
                Centroids(each.weights, means[a:b])
                for each, (a, b) in zip(some, bounds, strict=True)
            ]
        return mapped

    def oddness(self, mixtures: Sequence[Centroids]) -> Floats:
        """Each clip's mean square deviation in all features, even those that the map drops."""
        deviations = Means.of(mixtures).values - self.centre
        return np.asarray(
            ((deviations / (1 if self.scale is None else self.scale)) ** 2).mean(axis=1)
        )


@dataclass(frozen=True)
class LearnedCost:
    """How a stream learns its metric.

    Attributes:
        damping: This many times the mean variance is added to each feature's before it is
            standardized. Without it a band that was empty in training outweighs all others.
        within_clip: The weight of the variation within each clip, beside that between clips.
        dimensions: How many the map keeps.
        shrinkage_factor: The setting `shrinkage` is multiplied by this.
        is_ordered: Each component is compared with its like in the clips of its class.
    """

    damping: float = 0.0
    within_clip: float = 0.0
    dimensions: int = 64
    shrinkage_factor: float = 1.0
    is_ordered: bool = False

    def learn(
        self,
        mixtures: Sequence[Centroids],
        rows: Bools,
        shrinkage: float,
        drifts: Sequence[Sequence[np.ndarray]] = ((),),
        means: Means | None = None,
    ) -> list[Metric]:
        """A metric for each of `drifts`, from one pass over the clips.

        Args:
            rows: Each clip's classes.
            shrinkage: Moves the within-class covariance toward the identity; 1 ignores labels.
            drifts: For any number of clips, how their means moved under other recorders.
            means: Those of the mixtures, if they are at hand.
        """
        shrinkage = shrinkage if shrinkage == 1 else shrinkage * self.shrinkage_factor
        size = mixtures[0].means.shape[1]
        means = means or Means.of(mixtures)
        clips = np.array([m.means for m in mixtures] if self.is_ordered else means.values, float)
        points = clips.reshape(-1, size)
        centre, variances = points.mean(axis=0), points.var(axis=0)
        scale = usable_scale(np.sqrt(variances + self.damping * variances.mean()))
        points = (points - centre) / scale
        residuals = _unexplained(points.reshape(len(clips), -1), rows).reshape(-1, size)
        # One clip a class leaves nothing to estimate.
        typical = max(float(np.mean(residuals**2)), 1e-3)
        changing = mixtures if self.within_clip and _component_count(mixtures) > len(clips) else []
        moves = [np.concatenate(drift) if drift else points[:0] for drift in drifts]

        # Few clips span few directions, and the answer lies among those.
        basis = None
        if 2 * (len(points) + _component_count(changing) + sum(map(len, moves))) < size:
            others = (part / scale for part in [*_changes(changing, means), *moves])
            basis = np.linalg.qr(np.concatenate([points, *others]).T)[0]
            points, residuals = points @ basis, residuals @ basis

        def scaled_moments(parts: Iterable[np.ndarray]) -> Floats:
            if basis is None:
                return _moments(parts) / np.outer(scale, scale)
            return _moments(part / scale @ basis for part in parts)

        within = _moments([residuals]) / len(points)
        if changing:
            within += self.within_clip * scaled_moments(_changes(changing, means)) / len(clips)
        is_many = 3 * len(points) >= len(within)
        metrics, total = [], _moments([points]) / len(points) if is_many else None
        for drift, moved in zip(drifts, moves, strict=True):
            nuisance = within
            if drift:
                nuisance = within + scaled_moments([moved]) * (
                    len(clips) / len(drift) / len(points)
                )
            nuisance = (1 - shrinkage) * nuisance + shrinkage * typical * np.eye(len(within))
            kept = min(self.dimensions, max(len(points) - 1, 1), size)
            try:
                spreads, axes = _leading_directions(points, total, nuisance, kept)
            except np.linalg.LinAlgError:  # rounding outweighed the shrinkage
                nuisance += _ROUNDING * nuisance.trace() * np.eye(len(within))
                spreads, axes = _leading_directions(points, total, nuisance, kept)
            axes = axes if basis is None else basis @ axes
            gain = _TYPICAL_COST / np.sqrt(max(spreads.sum(), 1e-12))
            projection = np.ascontiguousarray(gain * axes / scale[:, None])
            metrics.append(Metric(centre, projection, scale, is_single=self.is_ordered))
        return metrics


def _component_count(mixtures: Sequence[Centroids]) -> int:
    return sum(len(mixture.weights) for mixture in mixtures)


def _changes(mixtures: Sequence[Centroids], means: Means) -> Iterator[np.ndarray]:
    """Each component's offset from its clip's mean, scaled by the root of its weight."""
    for first in range(0, len(mixtures), _CLIPS_AT_ONCE):
        some = slice(first, first + _CLIPS_AT_ONCE)
        weights = [each.weights for each in mixtures[some]]
        rows = np.concatenate([each.means for each in mixtures[some]], dtype=np.float32)
        rows -= np.repeat(means.values[some], list(map(len, weights)), axis=0)
        rows *= np.sqrt(np.concatenate(weights), dtype=np.float32)[:, None]
        yield rows


def _moments(parts: Iterable[np.ndarray]) -> Floats:
    """The sum of the rows' outer products."""
    singles = (np.asarray(rows, np.float32) for rows in parts)
    return np.asarray(sum((rows.T @ rows).astype(float) for rows in singles))


def _unexplained(clips: Floats, rows: Bools) -> Floats:
    """What a regression on the classes leaves; with one class each, the offset from its mean."""
    design = np.column_stack([rows, np.ones(len(rows))])
    effects = np.linalg.pinv(design.T @ design, 1e-10, hermitian=True) @ (design.T @ clips)
    return np.asarray(clips - design @ effects)


def _leading_directions(
    points: Floats, moments: Floats | None, nuisance: Floats, count: int
) -> tuple[Floats, Floats]:
    """Where the points spread most beside the nuisance, and how much.

    Without their `moments`, the points are few, and are decomposed themselves.
    """
    if moments is not None:
        wanted = [len(moments) - count, len(moments) - 1]
        moments, nuisance = moments.astype(np.float32), nuisance.astype(np.float32)
        spreads, axes = scipy.linalg.eigh(
            moments, nuisance, subset_by_index=wanted, check_finite=False
        )
        return spreads.astype(float), axes.astype(float)
    factor = scipy.linalg.cholesky(nuisance, lower=True, check_finite=False)
    whitened = scipy.linalg.solve_triangular(factor, points.T, lower=True, check_finite=False)
    directions, lengths, _ = np.linalg.svd(whitened, full_matrices=False)
    axes = scipy.linalg.solve_triangular(factor.T, directions[:, :count], check_finite=False)
    return lengths[:count] ** 2 / len(points), axes
