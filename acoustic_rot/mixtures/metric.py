"""A ground cost learned from labelled clips.

Clips of one class differ in level, microphone and place. Whitening that within-class variation
makes moving mass cheap along it, and dear along what tells classes apart.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acoustic_rot._arrays import Floats
from acoustic_rot.mixtures.fitting import usable_scale
from acoustic_rot.mixtures.mixture import Mixture

_MOST_DIMENSIONS = 64
# The typical cost between two clips. It is about that between MFCC mixtures, so that the paper's
# λ and τ grids apply.
_TYPICAL_COST = 12.0


@dataclass(frozen=True)
class Metric:
    """An affine map of the components' means. The ground cost is then Euclidean."""

    centre: Floats
    projection: Floats

    @classmethod
    def learn(cls, mixtures: Sequence[Mixture], labels: np.ndarray, shrinkage: float) -> "Metric":
        """`shrinkage` moves the within-class covariance toward the identity; 1 ignores labels."""
        clips = np.array([mixture.weights @ mixture.means for mixture in mixtures])
        centre, scale = clips.mean(axis=0), usable_scale(clips.std(axis=0))
        clips = (clips - centre) / scale
        residuals = clips.copy()
        for label in np.unique(labels):
            residuals[labels == label] -= clips[labels == label].mean(axis=0)

        variances, axes = np.linalg.eigh(residuals.T @ residuals / len(clips))
        typical = max(variances.mean(), 1e-3)  # one clip a class leaves nothing to estimate
        whitening = axes / np.sqrt((1 - shrinkage) * variances.clip(min=0) + shrinkage * typical)
        whitened = clips @ whitening
        spreads, directions = np.linalg.eigh(whitened.T @ whitened / len(clips))
        kept = slice(-min(_MOST_DIMENSIONS, max(len(clips) - 1, 1)), None)
        gain = _TYPICAL_COST / np.sqrt(max(spreads[kept].sum(), 1e-12))
        return cls(centre, gain * whitening @ directions[:, kept] / scale[:, None])

    def apply(self, mixture: Mixture) -> Mixture:
        """With unit variances, Jeffrey's cost is the distance between the means over √2."""
        means = (mixture.means - self.centre) @ self.projection
        return Mixture(mixture.weights, means, np.ones(means.shape))
