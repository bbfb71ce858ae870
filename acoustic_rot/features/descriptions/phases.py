"""A clip as a few phases in time, such as the attack, the body and the decay of a sound.

A mean over the clip would blur them. Transport matches each with its like in another clip.
"""

import numpy as np

from acoustic_rot.features.descriptions.segments import grouped
from acoustic_rot.util.arrays import Floats

LOUDNESS_EXPONENT = 0.3  # of power; about as the ear judges
_BANDS, _FLOOR = 32, 1e-7
_NEIGHBOURS = np.arange(-2, 3)
# This share of the clip's own spectrum is taken off, since part of it is the recorder's.
_SPECTRUM_SHARE = 0.3
_SOFTNESS = 0.7  # in phases


def phases(power: np.ndarray, count: int) -> np.ndarray:
    """For each soft stretch of equal loudness, the mean of five neighbouring frames."""
    loudness = _loudness(power)
    bands = np.log(grouped(power, _BANDS) + _FLOOR)
    bands -= _SPECTRUM_SHARE * (loudness @ bands)
    logs = -0.5 * ((places(power, count) - np.arange(count)[:, None] - 0.5) / _SOFTNESS) ** 2
    shares = np.exp(logs - logs.max(axis=1, keepdims=True)) * loudness
    shares /= shares.sum(axis=1, keepdims=True)
    padded = bands[np.arange(_NEIGHBOURS[0], len(bands) + _NEIGHBOURS[-1]).clip(0, len(bands) - 1)]
    shifted = (padded[at : at + len(bands)] for at in range(len(_NEIGHBOURS)))
    return np.hstack([shares @ each for each in shifted]).astype(np.float32)


def places(power: np.ndarray, count: int) -> Floats:
    """Each frame's place among the phases, from 0 to `count`."""
    loudness = _loudness(power)
    return np.asarray((np.cumsum(loudness) - loudness / 2) * count)


def _loudness(power: np.ndarray) -> Floats:
    loudness = np.maximum(power.sum(axis=1, dtype=float), 1e-30) ** LOUDNESS_EXPONENT
    return np.asarray(loudness / loudness.sum())
