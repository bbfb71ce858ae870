"""MFCCs with their deltas and accelerations, from a log-mel spectrogram."""

import functools

import numpy as np

from acoustic_rot.compiled.foreign import imported
from acoustic_rot.compiled.jit import kernel
from acoustic_rot.features.settings import CEPSTRA, NEPERS_PER_DB
from acoustic_rot.util.arrays import Floats

_DELTA_REACH = 4


def floored(log_mel: Floats, floor_db: float) -> Floats:
    """Raise whatever lies more than `floor_db` below the peak."""
    return np.maximum(log_mel, log_mel.max() - floor_db * NEPERS_PER_DB)


def mfcc(log_mel: Floats, kind: str) -> Floats:
    """Frames by 60 features: 20 cepstra, their deltas and their accelerations."""
    if kind == "librosa":
        return _librosa_mfcc(log_mel)
    static = cepstra(log_mel)
    velocity = deltas(static)
    return np.hstack([static, velocity, deltas(velocity)])


def cepstra(log_mel: Floats, count: int = CEPSTRA) -> Floats:
    """RASTAMAT's DCT-II, which scales c0 like every other row."""
    return log_mel @ _cosines(log_mel.shape[-1], count)


@functools.cache
def _cosines(bands: int, count: int) -> Floats:
    angles = np.outer(np.arange(bands) + 0.5, np.arange(count)) * (np.pi / bands)
    return np.asarray(np.sqrt(2 / bands) * np.cos(angles))


@kernel
def deltas(frames: Floats) -> Floats:
    """Σ k·x[t + k] over nine frames, edges repeated. As in RASTAMAT, it is not normalized."""
    last = len(frames) - 1
    slopes = np.zeros(frames.shape)
    for t in range(len(frames)):
        for k in range(1, _DELTA_REACH + 1):
            later, earlier = min(t + k, last), max(t - k, 0)
            for feature in range(frames.shape[1]):
                slopes[t, feature] += k * (frames[later, feature] - frames[earlier, feature])
    return slopes


def _librosa_mfcc(log_mel: Floats) -> Floats:
    static = imported("librosa.feature:mfcc")(S=log_mel.T / NEPERS_PER_DB, n_mfcc=CEPSTRA)
    # librosa's default fits a polynomial at the edges, which takes a whole window of frames.
    mode = "interp" if len(log_mel) > 2 * _DELTA_REACH else "nearest"
    delta = imported("librosa.feature:delta")
    slopes = [delta(static, order=order, mode=mode) for order in (1, 2)]
    return np.ascontiguousarray(np.vstack([static, *slopes]).T)
