"""Describing a spectrogram by one vector for each of its half-overlapping segments."""

import functools
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.fft

from acoustic_rot.compiled.elementary import exp
from acoustic_rot.compiled.jit import summing_kernel
from acoustic_rot.features.cepstra import cepstra
from acoustic_rot.util.arrays import Floats, Ints

SHORT_FRAMES = 50
_LONG_FRAMES = 128
_SEGMENTS_AT_ONCE = 8
_PERCENTILES, _UP_TO_THE_PEAK = (10, 50, 90), (10, 50, 80, 95, 100)
# Octaves of modulation frequency, from 0.4 Hz to 25 Hz, as the first FFT bin of each.
_OCTAVE_STARTS = (1, 2, 3, 5, 9, 17, 33)
_MODULATION_BANDS = 20
_LEAST_MODULATION = 1e-4
_COUPLED_BANDS = 12
_LEAST_COVARIANCE = 0.01


def peaks(log_mel: Floats) -> Floats:
    """Like `levels`, but so that a call of one frame shows too."""
    return levels(log_mel, _UP_TO_THE_PEAK)


def levels(log_mel: Floats, percentiles: tuple[int, ...] = _PERCENTILES) -> Floats:
    """Each band's background, typical and foreground level in each second."""
    ranks = np.rint(np.array(percentiles) / 100 * (min(len(log_mel), SHORT_FRAMES) - 1))
    parts = _segments(log_mel, SHORT_FRAMES)
    return np.array([np.sort(part, axis=0)[ranks.astype(int)].ravel() for part in parts])


def modulation(log_mel: Floats) -> Floats:
    """How much each group of bands, and each cepstral coefficient, fluctuates at each rate."""
    parts = _segments(log_mel, _LONG_FRAMES)
    batches = iter(lambda: list(islice(parts, _SEGMENTS_AT_ONCE)), [])
    return np.concatenate([_modulation(np.array(batch)) for batch in batches])


def coupling(log_mel: Floats) -> Floats:
    """Which groups of bands rise and fall together: the matrix logarithm of their covariance."""
    bands = grouped(log_mel, _COUPLED_BANDS)
    padded = np.pad(bands, [(1, 1), (0, 0)], mode="edge")
    parts = _segments(np.hstack([bands, padded[2:] - padded[:-2]]), _LONG_FRAMES)
    variances, axes = np.linalg.eigh([np.cov(part.T, bias=True) for part in parts])
    logarithms = (
        axes * np.log(variances.clip(min=0) + _LEAST_COVARIANCE)[:, None]
    ) @ axes.swapaxes(1, 2)
    rows, columns = np.triu_indices(2 * _COUPLED_BANDS)
    return np.asarray(logarithms[:, rows, columns])


def segment_masses(by_frame: Floats, count: int) -> Floats:
    """Something of each frame, for each of `count` segments, as a share of the largest."""
    if count == 1:
        return np.ones(1)
    halves = grouped(by_frame, count + 1)
    segments = halves[:-1] + halves[1:]
    return np.asarray(segments / segments.max())


@summing_kernel
def frame_powers(log_mel: Floats) -> Floats:
    powers, peak = np.empty(len(log_mel)), log_mel.max()
    for t in range(len(log_mel)):
        total = 0.0
        for band in range(log_mel.shape[1]):
            total += exp(log_mel[t, band] - peak)
        powers[t] = total
    return powers


def segment_count(frames: int, length: int) -> int:
    return max(1, round(2 * frames / length) - 1)


@functools.lru_cache(maxsize=256)
def even_edges(count: int, parts: int) -> Ints:
    """The bounds of `parts` runs of about one length, or of `count` runs if that is fewer."""
    return np.rint(np.linspace(0, count, min(parts, count) + 1)).astype(int)


def grouped(values: Floats, parts: int) -> Floats:
    """The means of even runs along the last axis."""
    edges = even_edges(values.shape[-1], parts)
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges))


def _segments(frames: Floats, length: int) -> Iterator[Floats]:
    """Segments that overlap by about half and cover the clip; a shorter clip is its own."""
    count = segment_count(len(frames), length)
    for start in np.linspace(0, max(len(frames) - length, 0), count).astype(int):
        yield frames[start : start + length]


def _modulation(segments: Floats) -> Floats:
    _, frames, bands = segments.shape
    segments = segments - segments.mean(axis=1, keepdims=True)
    series = np.concatenate([segments, cepstra(segments)], axis=2)
    spectra = scipy.fft.rfft(series, _LONG_FRAMES, axis=1)
    power = np.add.reduceat(spectra.real**2 + spectra.imag**2, _OCTAVE_STARTS, axis=1)
    power /= frames * _LONG_FRAMES
    rates = np.concatenate(
        [grouped(power[..., :bands], _MODULATION_BANDS), power[..., bands:]], axis=2
    )
    return np.log(rates + _LEAST_MODULATION).reshape(len(segments), -1)
