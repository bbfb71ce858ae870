"""Data augmentation of samples, for a pretrained network: simulated rooms and backgrounds.

These are the counterparts of `augmentation.py`, which alters spectrograms. Everything is drawn from
formulas, so no impulse responses or noise recordings are needed. Samples are mono and float32, and
`rate` is their sample rate in Hz.
"""

import numpy as np
import scipy.fft

from acoustic_rot.features import augmentation
from acoustic_rot.features.augmentation import Generator
from acoustic_rot.features.settings import FRAMES_PER_SECOND

# A noise's spectrum is drawn at so many frequencies, evenly spaced on the mel scale.
_NOISE_BANDS = 64
# A room's reverberation time is drawn for so many frequency ranges.
_ROOM_BANDS = 4
# The share of the noises that are a hum, and the range of its fundamental frequency in Hz.
_HUM_SHARE = 0.3
_HUM_HERTZ = (20, 200)


def over_a_background(samples: np.ndarray, rate: float, rng: Generator) -> np.ndarray:
    """Return the samples with random noise added, at a signal-to-noise ratio from -3 to 25 dB."""
    return _with_noise(samples, rate, rng, rng.uniform(*augmentation.BACKGROUND_SNR_DB))


def in_a_room(samples: np.ndarray, rate: float, rng: Generator) -> np.ndarray:
    """Return the samples with random reverberation.

    Half of the draws add noise too. The others give an excerpt of at most 2.4 s.
    """
    if rng.random() < 0.5:
        frames = augmentation.crop_length(len(samples) / rate * FRAMES_PER_SECOND, rng)
        return _reverberated(cropped(samples, rate, rng, frames / FRAMES_PER_SECOND), rate, rng)
    snr_db = rng.uniform(*augmentation.ROOM_SNR_DB)
    return _with_noise(_reverberated(samples, rate, rng), rate, rng, snr_db)


def cropped(samples: np.ndarray, rate: float, rng: Generator, seconds: float) -> np.ndarray:
    """Return a random excerpt of at most so many `seconds`, around a loud moment."""
    return samples[
        augmentation.excerpt(
            np.square(samples, dtype=float) + 1e-30, rng, max(1, round(seconds * rate))
        )
    ]


def _reverberated(samples: np.ndarray, rate: float, rng: Generator) -> np.ndarray:
    """Return the samples convolved with a random impulse response, and cut to their own length.

    The response is a direct impulse, and a tail of noise that decays faster at higher frequencies.
    """
    seconds = augmentation.reverberation_times((np.arange(_ROOM_BANDS) + 0.5) / _ROOM_BANDS, rng)
    length = min(len(samples), int(seconds.max() * rate) + 1)
    size = scipy.fft.next_fast_len(length, real=True)
    white = scipy.fft.rfft(rng.standard_normal(size, np.float32))
    ranges = (_positions(size, rate) * _ROOM_BANDS).astype(int).clip(max=_ROOM_BANDS - 1)
    time, response = (
        np.arange(size, dtype=np.float32) / np.float32(rate),
        np.zeros(size, np.float32),
    )
    for at, own in enumerate(seconds.astype(np.float32)):
        decay = np.exp(time * (np.float32(-3 * np.log(10)) / own))
        response += scipy.fft.irfft(white * (ranges == at), size) * (decay / np.linalg.norm(decay))
    response[0] += augmentation.direct_ratio(rng) ** 0.5
    size = scipy.fft.next_fast_len(len(samples) + size, real=True)
    spectrum = scipy.fft.rfft(samples, size) * scipy.fft.rfft(response, size)
    return np.asarray(scipy.fft.irfft(spectrum, size)[: len(samples)])


def _with_noise(samples: np.ndarray, rate: float, rng: Generator, snr_db: float) -> np.ndarray:
    """Return the samples with two random noises added.

    Their mean power lies `snr_db` dB below that of the frames within 20 dB of the loudest.
    """
    starts = np.arange(0, len(samples), max(1, round(rate / FRAMES_PER_SECOND)))
    powers = np.add.reduceat(samples**2, starts, dtype=float) * len(starts) / len(samples)
    wanted = powers[powers >= powers.max() / 100].mean() * 10 ** (-snr_db / 10)
    noise = _noise(len(samples), rate, rng) + _noise(len(samples), rate, rng)
    return np.asarray(samples + noise * np.float32((wanted / np.mean(noise**2)) ** 0.5))


def _noise(length: int, rate: float, rng: Generator) -> np.ndarray:
    """Return `length` samples of a noise with an uneven spectrum and a wandering level.

    Some are a hum, whose power lies near the harmonics of a low frequency. The mean power is
    random, and at most 1.
    """
    size = scipy.fft.next_fast_len(length + 1, real=True)
    places = np.linspace(0, 1, _NOISE_BANDS)
    frames = int(length / rate * FRAMES_PER_SECOND) + 1
    spectrum_db, levels_db = augmentation.noise_shape(places, frames, rng)
    gains = np.interp(_positions(size, rate), places, 10 ** (spectrum_db / 20)).astype(np.float32)
    if rng.random() < _HUM_SHARE:
        fundamental = np.exp(rng.uniform(*np.log(_HUM_HERTZ)))
        harmonics = scipy.fft.rfftfreq(size, fundamental / rate).astype(np.float32)
        gains /= 0.01 + np.abs(harmonics - np.rint(harmonics).clip(min=1))
    white = rng.standard_normal(2 * len(gains), np.float32).view(np.complex64)
    noise = scipy.fft.irfft(white * gains, size)[:length]
    noise *= np.interp(np.linspace(0, frames - 1, length), range(frames), 10 ** (levels_db / 20))
    return np.asarray(noise * np.float32((rng.uniform(1e-3, 1) / np.mean(noise**2)) ** 0.5))


def _positions(size: int, rate: float) -> np.ndarray:
    """Return the place of each bin of a real FFT on the mel axis, where 22,050 Hz is at 1."""
    return np.asarray(np.log1p(scipy.fft.rfftfreq(size, 700 / rate)) / np.log1p(22_050 / 700))
