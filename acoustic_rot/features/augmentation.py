"""Data augmentation of spectrograms: simulated recorders, rooms and backgrounds.

Everything is drawn from formulas, so no impulse responses or noise recordings are needed. For
reverberation and noise as training augmentation, see Ko et al. (2017), "A study on data
augmentation of reverberant speech for robust speech recognition".

Spectrograms have shape (frames, bands): `power` is linear, and `log_mel` is its natural log.
Frequency responses and random levels are in dB. A band's position runs from 0 to 1: for audio,
200 Hz is at 0.05, 4 kHz at 0.58 and 8 kHz at 0.75.
"""

import numpy as np

from acoustic_rot.compiled.jit import kernel
from acoustic_rot.features.settings import FRAMES_PER_SECOND, NEPERS_PER_DB
from acoustic_rot.util.arrays import Floats

Generator = np.random.Generator

# The length of the excerpt that is augmented, about five seconds. A recorder changes all of a clip
# alike, so this shows the change as well as an hour would.
EXCERPT_FRAMES = 256
# The greatest shift in pitch, in mel bands.
_MOST_SHIFT = 2
# The standard deviation of a recorder's gain, in dB.
_GAIN_DB = 9.0
# The standard deviation of the equalizer's first cosine term, in dB. Later terms are weaker.
_EQUALIZER_DB = 2.0
# The orders of the cosine terms that make up an equalizer.
_EQUALIZER_ORDERS = np.arange(1, 5)
# The orders of those that make up a noise's spectrum.
_ORDERS = np.arange(1, 13)
# The range of the reverberation time (RT60) at the lowest frequencies.
_REVERBERATION_SECONDS = (0.3, 4.0)
# The range of the direct-to-reverberant ratio.
_DIRECT_DB = (-15, 5)
# The ranges of the signal-to-noise ratio, in dB, over a background and in a room.
BACKGROUND_SNR_DB = (-3, 25)
ROOM_SNR_DB = (5, 30)
# A crop is the shorter of two random lengths: one in frames, and one as a share of the sound.
_CROP_FRAMES = (40, 120)
_CROP_SHARES = (0.6, 0.9)


def by_any_recorder(log_mel: Floats, rng: Generator) -> Floats:
    """Return a log-mel spectrogram as a random simulated recorder would have captured it.

    The pitch is shifted by up to two bands, the bandwidth is narrowed or widened, and a gain and a
    frequency response are applied. Input and result have shape (frames, bands), in the natural log
    of power.
    """
    bands, positions = np.arange(log_mel.shape[1]), band_positions(log_mel)
    shift = rng.uniform(-_MOST_SHIFT, _MOST_SHIFT) * np.minimum(1, positions * 4)
    below, share = np.divmod((bands + shift).clip(0, len(bands) - 1.001), 1)
    below = below.astype(int)
    copy = log_mel[:, below] * (1 - share) + log_mel[:, below + 1] * share
    is_narrower = rng.random() < 0.5
    copy = copy + NEPERS_PER_DB * _band_pass(positions, rng) if is_narrower else _widened(copy, rng)
    response = _equalizer(positions, rng) + _small_microphone(positions, rng)
    return np.ascontiguousarray(copy + NEPERS_PER_DB * response)


def band_positions(frames: np.ndarray) -> Floats:
    """Return (k + 0.5) / bands for each band k of a spectrogram of shape (frames, bands).

    This is the position of the band's centre on the mel axis, from 0 (bottom) to 1 (top).
    """
    return (np.arange(frames.shape[1]) + 0.5) / frames.shape[1]


def _equalizer(positions: Floats, rng: Generator) -> Floats:
    """Return a random gain plus a smooth random frequency response, in dB for each mel band.

    `positions` holds each band's place on the mel axis, from 0 (bottom) to 1 (top).
    """
    depths = rng.normal(0, _EQUALIZER_DB / np.sqrt(_EQUALIZER_ORDERS))
    cosines = np.cos(np.pi * np.outer(_EQUALIZER_ORDERS, positions))
    return np.asarray(rng.normal(0, _GAIN_DB) + depths @ cosines)


def _small_microphone(positions: Floats, rng: Generator) -> Floats:
    """Return a random small microphone's frequency response, in dB for each mel band.

    It has weak bass and one resonance, but in half of the draws it is 0 dB throughout. `positions`
    holds each band's place on the mel axis, from 0 (bottom) to 1 (top).
    """
    bottom, slope = rng.uniform(0.03, 0.15), rng.uniform(5, 35)
    centre, width, height = rng.uniform(0.3, 0.7), rng.uniform(0.03, 0.1), rng.uniform(0, 14)
    peak = height / (1 + ((positions - centre) / width) ** 2)
    return (rng.random() < 0.5) * (slope * np.log(positions / bottom).clip(max=0) + peak)


def _band_pass(positions: Floats, rng: Generator) -> Floats:
    """Return a random band-pass filter's frequency response, in dB for each mel band.

    `positions` holds each band's place on the mel axis, from 0 (bottom) to 1 (top). The upper slope
    may be as gentle as a microphone's or as steep as a resampler's.
    """
    top, slope = rng.uniform(0.5, 0.85), np.exp(rng.uniform(np.log(120), np.log(5000)))
    bottom, depth = rng.uniform(0.02, 0.1), rng.uniform(0, 60)
    return -slope * (positions - top).clip(min=0) - depth * (1 - positions / bottom).clip(min=0)


def _widened(log_mel: Floats, rng: Generator) -> Floats:
    """Return a log-mel spectrogram, of shape (frames, bands), with a simulated wider bandwidth.

    The middle half of the bands is copied onto the upper half, a random 10 to 30 dB fainter,
    wherever the copy is louder than what is there.
    """
    bands, wider = log_mel.shape[1], log_mel.copy()
    attenuation = NEPERS_PER_DB * rng.uniform(10, 30)
    image = log_mel[:, bands // 2 - bands // 4 : -(bands // 4)] - attenuation
    wider[:, bands // 2 :] = np.maximum(log_mel[:, bands // 2 :], image)
    return wider


def over_a_background(power: Floats, rng: Generator) -> Floats:
    """Return a mel power spectrogram, of shape (frames, bands), with random noise added.

    The signal-to-noise ratio is drawn from -3 to 25 dB.
    """
    return _with_noise(power, rng, rng.uniform(*BACKGROUND_SNR_DB))


def in_a_room(power: Floats, rng: Generator, *, may_crop: bool) -> Floats:
    """Return a mel power spectrogram, of shape (frames, bands), with random reverberation.

    Noise is added too, 5 to 30 dB below the sound. With `may_crop`, half of the draws instead give
    a reverberated excerpt of at most 120 frames, without noise.
    """
    if may_crop and rng.random() < 0.5:
        return _reverberated(cropped(power, rng, crop_length(len(power), rng)), rng)
    return _with_noise(_reverberated(power, rng), rng, rng.uniform(*ROOM_SNR_DB))


def crop_length(frames: float, rng: Generator) -> int:
    """Return a random length for an excerpt of a sound of so many `frames`, also in frames."""
    most = np.ceil(frames * rng.uniform(*_CROP_SHARES))
    return int(min(rng.uniform(*_CROP_FRAMES), most))


def cropped(power: Floats, rng: Generator, frames: int) -> Floats:
    """Return a random excerpt, `frames` long, of a power spectrogram of shape (time, bands).

    It lies around a loud frame. A spectrogram that is no longer than `frames` is returned whole.
    """
    return power[excerpt(power.sum(axis=1, dtype=float), rng, frames)]


def excerpt(powers: Floats, rng: Generator, length: int) -> slice:
    """Return a random slice of `length` frames or samples, given the power of each.

    It lies around one that is drawn with probability proportional to its power. If there are no
    more than `length`, it holds them all.
    """
    if len(powers) <= length:
        return slice(None)
    chances = powers / powers.sum(dtype=float)
    start = rng.choice(len(powers), p=chances) - rng.uniform(0.1, 0.9) * length
    first = int(np.clip(start, 0, len(powers) - length))
    return slice(first, first + length)


def _reverberated(power: Floats, rng: Generator) -> Floats:
    """Return a mel power spectrogram, of shape (frames, bands), with random reverberation.

    Each band gets an exponential tail. The RT60 is 0.3 to 4 s at the bottom and shorter in higher
    bands, and the direct-to-reverberant ratio is -15 to 5 dB.
    """
    seconds = reverberation_times(band_positions(power), rng)
    tail = _tails(power, 10 ** (-6 / (seconds * FRAMES_PER_SECOND))) * _ripple(power, rng)
    direct = direct_ratio(rng)
    colour = np.exp(rng.normal(0, 1.5 * NEPERS_PER_DB, power.shape[1]))
    return np.asarray((direct * power + tail) * (colour / (1 + direct)))


def reverberation_times(positions: Floats, rng: Generator) -> Floats:
    """Return a random room's RT60 in seconds at `positions`, from 0 to 1, on the mel axis."""
    log_seconds = rng.uniform(*np.log(_REVERBERATION_SECONDS))
    return np.exp(log_seconds - rng.uniform(0, 1.5) * positions)


def direct_ratio(rng: Generator) -> float:
    """Return a random ratio of the direct sound's power to that of its reverberation."""
    return float(10 ** (rng.uniform(*_DIRECT_DB) / 10))


@kernel
def _tails(power: Floats, kept: Floats) -> Floats:
    """Return a power spectrogram, of shape (frames, bands), smoothed by a decay over time.

    Each band is filtered as y[t] = k·y[t - 1] + (1 - k)·power[t], where k is its entry of `kept`,
    from 0 to 1.
    """
    tails, state = np.empty(power.shape), np.zeros(len(kept))
    for t in range(len(power)):
        for band in range(len(kept)):
            state[band] = kept[band] * state[band] + (1 - kept[band]) * power[t, band]
            tails[t, band] = state[band]
    return tails


def _with_noise(power: Floats, rng: Generator, snr_db: float) -> Floats:
    """Return a mel power spectrogram, of shape (frames, bands), with random noise added.

    The noise's mean power lies `snr_db` dB below that of the frames within 20 dB of the loudest.
    Empty bands at the top of the spectrogram stay empty.
    """
    highest = np.flatnonzero(power.max(axis=0) >= 1e-7 * power.max())[-1]
    noise = (_noise_source(power, rng) + _noise_source(power, rng)) * _ripple(power, rng)
    noise[:, highest + 1 :] = 0
    totals = power.sum(axis=1)
    loud = totals[totals >= totals.max() / 100].mean()
    return np.asarray(power + noise * (loud * 10 ** (-snr_db / 10) * len(noise) / noise.sum()))


def _noise_source(power: Floats, rng: Generator) -> Floats:
    """Return the power spectrogram of a random noise, in the shape (frames, bands) of `power`.

    The noise has a tilted, uneven spectrum and a wandering level, and sums to a random total of at
    most 1. The values of `power` are not used.
    """
    spectrum, levels = noise_shape(band_positions(power), len(power), rng)
    source = np.outer(np.exp(NEPERS_PER_DB * levels), np.exp(NEPERS_PER_DB * spectrum))
    return np.asarray(source * (rng.uniform(1e-3, 1) / source.sum()))


def noise_shape(positions: Floats, frames: int, rng: Generator) -> tuple[Floats, Floats]:
    """Return a random noise's spectrum at `positions` on the mel axis, and its level in each frame.

    Both are in dB. The spectrum is tilted and uneven, and the level wanders.
    """
    spectrum = rng.normal(0, 5 / _ORDERS**0.7) @ np.cos(np.pi * np.outer(_ORDERS, positions))
    spectrum += rng.normal(0, rng.uniform(0, 3), len(positions)) - rng.uniform(0, 60) * positions
    pace = np.exp(rng.uniform(np.log(2), np.log(50)))
    knots = rng.normal(0, rng.uniform(0, 4), int(frames / pace) + 2)
    return spectrum, np.interp(np.arange(frames) / pace, np.arange(len(knots)), knots)


def _ripple(power: Floats, rng: Generator) -> Floats:
    """Return random factors that make a smooth power spectrogram fluctuate as real noise does.

    They are log-normal with mean 1, and have the shape (frames, bands) of `power`, whose values are
    not used. They vary most in the low mel bands, which are the narrowest.
    """
    deviations = np.interp(band_positions(power), [0, 0.3, 1], [0.75, 0.65, 0.2]).astype(np.float32)
    return np.asarray(np.exp(deviations * white_ripple(power.shape, rng) - deviations**2 / 2))


def white_ripple(shape: tuple[int, ...], rng: Generator) -> np.ndarray:
    """Return Gaussian noise of about unit variance, of shape (frames, bands).

    Neighbouring frames and bands are correlated, since they overlap in a real spectrogram.
    """
    draws: np.ndarray = rng.standard_normal((shape[0] + 1, shape[1] + 1), np.float32)
    draws = draws[1:] + 0.3 * draws[:-1]
    return np.asarray((draws[:, 1:] + 0.4 * draws[:, :-1]) / 1.125)
