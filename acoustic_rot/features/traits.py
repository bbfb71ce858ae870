"""What could make a clip's features misleading, measured while they are computed."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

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
        peak = log_mel.max()
        spectrum = np.exp(log_mel - peak).mean(axis=0)
        level = (peak + np.log(spectrum @ (edges[2:] - edges[:-2]))) / NEPERS_PER_DB
        highest = np.flatnonzero(spectrum >= spectrum.max() * 10 ** (-_EMPTY_DB / 10))[-1]
        while highest and spectrum[highest] < spectrum[highest - 1] * 10 ** (-_CLIFF_DB / 10):
            highest -= 1
        bandwidth = min(edges[highest + 1], rate / 2)
        return cls(int(flaw), seconds, float(level), float(bandwidth), rate)
