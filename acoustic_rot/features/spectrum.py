"""Log-mel spectrograms of audio: frames by bands, in the natural log of power."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft

from acoustic_rot.compiled.foreign import imported
from acoustic_rot.compiled.jit import kernel, summing_kernel
from acoustic_rot.features.settings import (
    FFT_LENGTH,
    FRAME_LENGTH,
    HOP_LENGTH,
    NEPERS_PER_DB,
    PAPER_BANDS,
    SAMPLE_RATE,
    FeatureSettings,
)
from acoustic_rot.util.arrays import Floats, Ints

# As many frames as stay in the processor's cache from windowing to filtering.
_FRAMES_AT_ONCE = 16
# RASTAMAT's offset, which keeps digital silence finite, and its 16-bit scale.
_OFFSET = 2.2e-16
_FULL_SCALE = 32768.0
_WINDOW = _FULL_SCALE * np.hanning(FRAME_LENGTH + 2)[1:-1]
PAIR_PARTS = 4
# The log power that no band reaches under noise of one step in 16 bits.
SILENCE = {"rastamat": 2.5, "librosa": -15.0}


class Analyser:
    """Turns consecutive blocks of samples at the settings' rate into blocks of frames."""

    def __init__(self, settings: FeatureSettings) -> None:
        self._settings, is_padded = settings, settings.kind == "librosa"
        self._width = settings.bands
        self._transform: Callable[[Floats, FeatureSettings], Floats] = (
            _librosa_log_mel if is_padded else _rastamat_log_mel
        )
        self._frame_length = FFT_LENGTH if is_padded else FRAME_LENGTH
        self._pending = self._padding = np.zeros(FFT_LENGTH // 2 * is_padded)

    def frames(self, samples: Floats, *, last: bool = False) -> Floats:
        pending = np.concatenate([self._pending, samples, self._padding[: None if last else 0]])
        count = max(0, (len(pending) - self._frame_length) // HOP_LENGTH + 1)
        self._pending = pending[count * HOP_LENGTH :].copy()
        if not count:
            return np.empty((0, self._width))
        return self._transform(pending, self._settings)


class PairAnalyser(Analyser):
    """The same frames of two channels, which are given as left + i right.

    A frame holds, for each band, the left power, the right power, and the real and the imaginary
    part of the cross-spectrum.
    """

    def __init__(self, settings: FeatureSettings) -> None:
        super().__init__(settings)
        self._transform = functools.partial(_cross_spectra, self._frame_length)
        self._width = PAIR_PARTS * settings.bands


def band_edges(settings: FeatureSettings, bands: int | None = None) -> Floats:
    """In Hz. Band k rises from edge k, and falls to edge k + 2."""
    return settings.speed * mel_edges(bands or settings.bands, *_slowed_band(settings))


@functools.cache
def mel_edges(bands: int, low: float = 0.0, high: float = SAMPLE_RATE / 2) -> Floats:
    linear_step, knee, log_step = 200 / 3, 15.0, np.log(6.4) / 27
    ends = (
        f / linear_step if f < 1000 else knee + np.log(f / 1000) / log_step for f in (low, high)
    )
    mels = np.linspace(next(ends), next(ends), bands + 2)
    return np.where(mels < knee, mels * linear_step, 1000 * np.exp(log_step * (mels - knee)))


@functools.cache
def mel_filters(bands: int = PAPER_BANDS, *band: float) -> Floats:
    """Slaney's filters, equal to librosa's. Within a `band`, none is narrower than two bins."""
    edges = mel_edges(bands, *band)
    low, centre, high = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    hertz = np.fft.rfftfreq(FFT_LENGTH, 1 / SAMPLE_RATE)
    if band:
        low, high = np.minimum(low, centre - hertz[1]), np.maximum(high, centre + hertz[1])
    triangles = np.minimum((hertz - low) / (centre - low), (high - hertz) / (high - centre))
    return np.maximum(triangles, 0) * 2 / (high - low)


def _slowed_band(settings: FeatureSettings) -> tuple[float, ...]:
    return tuple(hertz / settings.speed for hertz in settings.band or ())


@functools.cache
def _supports(bands: int, *band: float) -> Ints:
    """Each filter's first and last bin."""
    return np.array([np.flatnonzero(each)[[0, -1]] for each in mel_filters(bands, *band)])


def _rastamat_log_mel(samples: Floats, settings: FeatureSettings) -> Floats:
    window, bands = _WINDOW, settings.bands
    band = _slowed_band(settings)
    filters, supports = mel_filters(bands, *band), _supports(bands, *band)
    mel = np.empty(((len(samples) - FRAME_LENGTH) // HOP_LENGTH + 1, bands))
    padded = np.zeros((_FRAMES_AT_ONCE, FFT_LENGTH), np.float32 if settings.single else float)
    for first in range(0, len(mel), _FRAMES_AT_ONCE):
        rows = mel[first : first + _FRAMES_AT_ONCE]
        frames = padded[: len(rows)]
        _cut_frames(samples[first * HOP_LENGTH :], window, settings.centred, frames)
        _filter_magnitudes(scipy.fft.rfft(frames), filters, supports, rows)
    return 2 * np.log(np.maximum(mel, 1e-150))


@kernel
def _cut_frames(samples: Floats, window: Floats, centred: bool, frames: np.ndarray) -> None:
    for t in range(len(frames)):
        frame = samples[t * HOP_LENGTH :]
        mean = _weighted_mean(frame, window) if centred else 0.0
        for k in range(len(window)):
            frames[t, k] = (frame[k] - mean + _OFFSET) * window[k]


@summing_kernel
def _weighted_mean(samples: Floats, window: Floats) -> float:
    total = area = 0.0
    for k in range(len(window)):
        total += samples[k] * window[k]
        area += window[k]
    return total / area


@summing_kernel
def _filter_magnitudes(spectra: np.ndarray, filters: Floats, supports: Ints, mel: Floats) -> None:
    magnitude = np.empty(spectra.shape[1])
    for t in range(len(spectra)):
        for k in range(len(magnitude)):
            real, imaginary = np.float64(spectra[t, k].real), np.float64(spectra[t, k].imag)
            magnitude[k] = np.sqrt(real**2 + imaginary**2)
        for band in range(len(filters)):
            total = 0.0
            # Unsigned, so that the compiler need not allow for negative indices.
            for k in range(np.uint64(supports[band, 0]), np.uint64(supports[band, 1] + 1)):
                total += filters[band, k] * magnitude[k]
            mel[t, band] = total


def _cross_spectra(length: int, pair: np.ndarray, settings: FeatureSettings) -> Floats:
    filters, window = mel_filters(settings.bands, *_slowed_band(settings)).T, np.hanning(length)
    frames, rows = np.lib.stride_tricks.sliding_window_view(pair, length)[::HOP_LENGTH], []
    for first in range(0, len(frames), _FRAMES_AT_ONCE):
        some = frames[first : first + _FRAMES_AT_ONCE]
        some = (some - some.mean(axis=1, keepdims=True)) * window
        left, right = scipy.fft.rfft([some.real, some.imag], FFT_LENGTH)
        cross = left * right.conj()
        parts = (left * left.conj()).real, (right * right.conj()).real, cross.real, cross.imag
        rows.append(np.hstack([part @ filters for part in parts]))
    return np.concatenate(rows)


def _librosa_log_mel(samples: Floats, settings: FeatureSettings) -> Floats:
    """Of one block. Padding and the floor need the whole source, so they are left to others."""
    power = imported("librosa.feature:melspectrogram")(
        y=samples,
        sr=SAMPLE_RATE,
        n_fft=FFT_LENGTH,
        hop_length=HOP_LENGTH,
        win_length=FRAME_LENGTH,
        n_mels=settings.bands,
        **dict(zip(("fmin", "fmax"), _slowed_band(settings), strict=False)),
        center=False,
    )
    decibels = imported("librosa:power_to_db")(power, top_db=None)
    return np.ascontiguousarray(decibels.T * NEPERS_PER_DB)
