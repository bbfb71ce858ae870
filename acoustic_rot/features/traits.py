"""What could make a clip's features misleading, measured while they are computed."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from acoustic_rot.compiled.elementary import exp
from acoustic_rot.compiled.jit import kernel
from acoustic_rot.features.settings import NEPERS_PER_DB
from acoustic_rot.util.arrays import Floats

# Natural spectra seldom fall this far below their strongest band; a resampler's stop band does.
_EMPTY_DB = 70
# Nor do they end in such a step from band to band; what follows a codec's low-pass is leakage.
_CLIFF_DB = 20


class Flaw(IntEnum):
    NONE = 0
    SILENT = 1
    CANCELLED = 2
    ULTRASONIC = 3
    MONO = 4  # for a model of two channels


class Traits(NamedTuple):
    """A spectrogram file has no rate and no bandwidth, so 0."""

    flaw: int
    seconds: float
    level: float  # dB, on the spectrogram's own scale
    bandwidth: float  # Hz
    rate: float

    @classmethod
    def of(
        cls, log_mel: Floats, edges: Floats, flaw: Flaw, seconds: float, rate: float
    ) -> "Traits":
        """From a spectrogram without a floor, whose bands have these edges."""
        level, highest = _level_and_highest_band(np.ascontiguousarray(log_mel), edges)
        bandwidth = min(edges[highest + 1], rate / 2)
        return cls(int(flaw), seconds, level / NEPERS_PER_DB, float(bandwidth), rate)


@kernel
def _level_and_highest_band(log_mel: Floats, edges: Floats) -> tuple[float, int]:
    """Of the mean spectrum: the log of its power, and the last band that holds sound."""
    peak, spectrum, power = log_mel.max(), np.zeros(log_mel.shape[1]), 0.0
    for t in range(len(log_mel)):
        for band in range(len(spectrum)):
            spectrum[band] += exp(log_mel[t, band] - peak)
    for band in range(len(spectrum)):
        power += spectrum[band] * (edges[band + 2] - edges[band])
    highest, least = len(spectrum) - 1, spectrum.max() * 10 ** (-_EMPTY_DB / 10)
    while spectrum[highest] < least:
        highest -= 1
    while highest and spectrum[highest] < spectrum[highest - 1] * 10 ** (-_CLIFF_DB / 10):
        highest -= 1
    return peak + np.log(power / len(log_mel)), highest
