"""A clip's mixture: EM on standardized frames, then pruning."""

import numpy as np

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.mixtures.em import Gaussians, kmeans_start, run_em
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.util.arrays import Floats

# Longer clips are thinned, which bounds time and memory. This is 20 minutes of MFCCs.
_MOST_FRAMES = 60_000
_MAX_ROUNDS = 100
_TOLERANCE = 1e-4
# A feature that varies less than this is constant but for rounding.
_LEAST_DEVIATION = 1e-6


def fit_mixture(frames: Floats, settings: MixtureSettings) -> Mixture:
    """Fit and prune a mixture to frames of shape (time, features)."""
    frames = thinned(checked_frames(frames), _MOST_FRAMES)
    centre, scale = frames.mean(axis=0), usable_scale(frames.std(axis=0))
    standardized = (frames - centre) / scale
    floor = 1 / len(frames) ** 2
    start = kmeans_start(standardized, settings.components, settings.seed, floor)
    fit = run_em(standardized, start, max_rounds=_MAX_ROUNDS, tol=_TOLERANCE, floor=floor)
    weights, means, variances = fit.gaussians
    return prune(Gaussians(weights, means * scale + centre, variances * scale**2), settings.prune)


def checked_frames(frames: Floats) -> Floats:
    frames = np.ascontiguousarray(frames, dtype=np.float64)
    if frames.ndim != 2 or frames.size == 0:
        raise AcousticRotError(f"frames: must have shape (time, features), not {frames.shape}")
    if not np.isfinite(frames).all():
        raise AcousticRotError("frames: hold NaN or infinite values")
    return frames


def thinned(frames: np.ndarray, most: int) -> np.ndarray:
    """At most `most` frames, evenly spread."""
    return frames[:: -(-len(frames) // most)]


def usable_scale(deviation: Floats) -> Floats:
    """Standard deviations to divide by: 1 for a constant feature."""
    return np.where(deviation > _LEAST_DEVIATION, deviation, 1.0)


def prune(gaussians: Gaussians, threshold: float) -> Mixture:
    """Drop light and narrow components. If that leaves none, widen the narrow ones instead."""
    weights, means, variances = gaussians
    heavy = weights > threshold
    kept = heavy & (variances > threshold).all(axis=1)
    if not kept.any():
        kept = heavy if heavy.any() else weights > 0
        variances = np.maximum(variances, threshold)
    return Mixture(weights[kept] / weights[kept].sum(), means[kept], variances[kept])
