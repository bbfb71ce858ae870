"""The log-mel spectrogram that CLAP's audio encoder takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

# The power of digital silence, which is -100 dB.
_LEAST_POWER = 1e-10
# The parameter of the cubic convolution kernel in PyTorch's bicubic interpolation.
_CUBIC = -0.75


class MelSpectrogram:
    """Computes mel spectrograms as a checkpoint's feature extractor in transformers does.

    `settings` are those of preprocessor_config.json, with the defaults filled in. `rate` is the
    sample rate in Hz that it takes.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.rate: int = settings["sampling_rate"]
        size = settings["fft_window_size"]
        self._window = np.hanning(size + 1)[:-1].astype(np.float32)
        # Networks with feature fusion were trained on HTK's mel scale, and the others on Slaney's.
        is_htk = settings["truncation"] == "fusion"
        limits = settings["frequency_min"], settings["frequency_max"]
        edges = _mel_edges(*limits, settings["feature_size"] + 2, is_htk=is_htk)
        bins = scipy.fft.rfftfreq(size, 1 / self.rate)
        filters = np.array(
            [np.interp(bins, own, [0, 1, 0]) for own in sliding_window_view(edges, 3)]
        )
        filters *= 1 if is_htk else 2 / (edges[2:] - edges[:-2])[:, None]
        self._filters = filters[:, bins <= edges[-1]].T

    def power(self, samples: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """Return the mel power of float32 samples, of shape (frames, bands).

        `centres` holds the index of the sample in the middle of each frame. The samples are
        mirrored at both ends.
        """
        padded = np.pad(samples, len(self._window) // 2, "reflect")
        frames = sliding_window_view(padded, len(self._window))[centres]
        frames *= self._window
        spectra = scipy.fft.rfft(frames)[:, : len(self._filters)]
        # The sums are in double precision, so that their order cannot show in the result.
        return np.asarray((spectra.real**2 + spectra.imag**2) @ self._filters, np.float32)


def decibels(power: np.ndarray) -> np.ndarray:
    """Return power in dB, and no lower than -100 dB."""
    # In single precision, the logarithm's last digit would depend on the processor.
    return np.asarray(10 * np.log10(np.maximum(power, _LEAST_POWER), dtype=float), np.float32)


def stretched(frames: np.ndarray, count: int) -> np.ndarray:
    """Resample a spectrogram of shape (frames, bands) to `count` frames, by cubic convolution.

    The first and last frames stay in place. CLAP fills its input with a 10 s spectrogram this way.
    """
    times = np.linspace(0, len(frames) - 1, count)
    nearby = np.floor(times).astype(int)[:, None] + np.arange(-1, 3)
    x = np.abs(nearby - times[:, None])
    inner, outer = ((_CUBIC + 2) * x - _CUBIC - 3) * x**2 + 1, _CUBIC * (((x - 5) * x + 8) * x - 4)
    taps = frames[nearby.clip(0, len(frames) - 1)]
    return np.asarray(np.einsum("tk,tkb->tb", np.where(x <= 1, inner, outer), taps))


def _mel_edges(low: float, high: float, count: int, *, is_htk: bool) -> np.ndarray:
    """Return `count` frequencies from `low` to `high` Hz, evenly spaced on a mel scale."""
    if is_htk:  # This spares the usual network a second for importing librosa.
        return np.asarray(np.geomspace(700 + low, 700 + high, count) - 700)
    import librosa

    return np.asarray(librosa.mel_frequencies(count, fmin=low, fmax=high))
