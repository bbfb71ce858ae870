"""Streams: the ways to describe a spectrogram as a set of vectors. Each gets its own mixture."""

from collections.abc import Iterator

import numpy as np

from acoustic_rot._arrays import Floats
from acoustic_rot.features.cepstra import cepstra, mfcc

_SPECTRUM_FRAMES = 50
_PERCENTILES = (10, 50, 90)
_MODULATION_FRAMES = 128
# Octaves of modulation frequency, from 0.4 Hz to 25 Hz, as the first FFT bin of each.
_OCTAVE_STARTS = (1, 2, 3, 5, 9, 17, 33)
_MODULATION_BANDS = 20
_LEAST_MODULATION = 1e-4


def describe(log_mel: Floats, stream: str, kind: str) -> Floats:
    """The stream's vectors, of shape (time, features)."""
    if stream == "mfcc":
        return mfcc(log_mel, kind)
    if stream == "spectrum":
        return np.array([_levels(part) for part in _segments(log_mel, _SPECTRUM_FRAMES)])
    return np.array([_modulation(part) for part in _segments(log_mel, _MODULATION_FRAMES)])


def _segments(log_mel: Floats, length: int) -> Iterator[Floats]:
    """Segments that overlap by about half and cover the clip; a shorter clip is its own."""
    count = max(1, round(2 * len(log_mel) / length) - 1)
    for start in np.linspace(0, max(len(log_mel) - length, 0), count).astype(int):
        yield log_mel[start : start + length]


def _levels(segment: Floats) -> Floats:
    """Each band's background, typical and foreground level."""
    ranks = np.rint(np.array(_PERCENTILES) / 100 * (len(segment) - 1)).astype(int)
    return np.sort(segment, axis=0)[ranks].ravel()


def _modulation(segment: Floats) -> Floats:
    """How much each group of bands, and each cepstral coefficient, fluctuates at each rate."""
    segment = segment - segment.mean(axis=0)
    bands = segment.shape[1]
    spectra = np.fft.rfft(np.hstack([segment, cepstra(segment)]), _MODULATION_FRAMES, axis=0)
    power = np.add.reduceat(np.abs(spectra) ** 2, _OCTAVE_STARTS) / (
        len(segment) * _MODULATION_FRAMES
    )
    edges = np.rint(np.linspace(0, bands, min(_MODULATION_BANDS, bands) + 1)).astype(int)
    grouped = np.add.reduceat(power[:, :bands], edges[:-1], axis=1) / np.diff(edges)
    return np.log(np.hstack([grouped, power[:, bands:]]) + _LEAST_MODULATION).ravel()
