"""What stands out of a clip's steady background, and when."""

import numpy as np

from acoustic_rot.compiled.jit import kernel, summing_kernel
from acoustic_rot.features.descriptions.segments import grouped
from acoustic_rot.util.arrays import Floats

# A band's noise is this many times the level that it exceeds for all but this share of the time.
_NOISE_FACTOR, _NOISE_RANK = 2, 0.15
_LEAST_GAIN, _FLOOR = 0.02, 1e-3
_SALIENT_BANDS, _SALIENT_REACH = 16, 4
# Power counts beyond this many times a band's median. A little of the median counts too, so that
# a steady sound is evenly salient.
_USUAL_FACTOR, _USUAL_SHARE = 4, 0.03
_LEAST_POWER = 1e-12


def foreground(power: np.ndarray) -> np.ndarray:
    """The log power that is left when each band's noise is taken off, floored 30 dB down."""
    smooth = _smoothed(power, 1, 1)
    rank = int(_NOISE_RANK * (len(power) - 1))
    noise = _NOISE_FACTOR * np.partition(smooth, rank, axis=0)[rank]
    return np.log(_without(power, smooth, noise))


def salience(power: np.ndarray) -> Floats:
    """How far each frame stands out."""
    smooth = _smoothed(grouped(power, _SALIENT_BANDS), _SALIENT_REACH, 0)
    usual = np.partition(smooth, len(smooth) // 2, axis=0)[len(smooth) // 2]
    excess = np.maximum(smooth - _USUAL_FACTOR * usual, 0).sum(axis=1, dtype=float)
    return np.asarray(excess + _USUAL_SHARE * usual.sum())


@summing_kernel
def _smoothed(power: np.ndarray, frames: int, bands: int) -> np.ndarray:
    """The mean within so many frames and bands on each side, with the edges repeated."""
    (count, width), smooth = power.shape, np.empty_like(power)
    padded = np.empty(width + 2 * bands, power.dtype)
    row, share = padded[bands : bands + width], np.float32(1 / ((2 * frames + 1) * (2 * bands + 1)))
    for t in range(count):
        row[:] = 0
        for near in range(t - frames, t + frames + 1):
            other = power[min(max(near, 0), count - 1)]
            for band in range(width):
                row[band] += other[band]
        padded[:bands], padded[bands + width :] = row[0], row[-1]
        smooth[t] = _LEAST_POWER
        for shift in range(2 * bands + 1):
            shifted = padded[shift:]
            for band in range(width):
                smooth[t, band] += share * shifted[band]
    return smooth


@kernel
def _without(power: np.ndarray, smooth: np.ndarray, noise: np.ndarray) -> np.ndarray:
    kept, one, least = np.empty_like(power), np.float32(1), np.float32(_LEAST_GAIN)
    for t in range(len(power)):
        for band in range(len(noise)):
            kept[t, band] = power[t, band] * max(one - noise[band] / smooth[t, band], least)
    kept += np.float32(_FLOOR) * kept.max()
    return kept
