"""Rooms, backgrounds and crops, imitated on the powers of a mel spectrogram. Levels are in dB."""

import numpy as np

from acoustic_rot.compiled.jit import kernel
from acoustic_rot.features.imitations.recorders import places_of
from acoustic_rot.features.settings import FRAMES_PER_SECOND, NEPERS_PER_DB
from acoustic_rot.util.arrays import Floats

Generator = np.random.Generator

_REVERBERATION_SECONDS = (0.3, 4.0)
_DIRECT_DB = (-15, 5)
_CROP_FRAMES, _CROP_SHARES = (40, 120), (0.6, 0.9)
_ORDERS = np.arange(1, 13)


def over_a_background(power: Floats, rng: Generator) -> Floats:
    return _with_noise(power, rng, rng.uniform(-3, 25))


def in_a_room(power: Floats, rng: Generator, *, may_crop: bool) -> Floats:
    """Either a part of the sound, or all of it over a faint background."""
    if may_crop and rng.random() < 0.5:
        most = np.ceil(len(power) * rng.uniform(*_CROP_SHARES))
        return _reverberated(cropped(power, rng, int(min(rng.uniform(*_CROP_FRAMES), most))), rng)
    return _with_noise(_reverberated(power, rng), rng, rng.uniform(5, 30))


def cropped(power: Floats, rng: Generator, frames: int) -> Floats:
    """Round a frame that is drawn by its power."""
    if len(power) <= frames:
        return power
    totals = power.sum(axis=1, dtype=float)
    start = rng.choice(len(power), p=totals / totals.sum()) - rng.uniform(0.1, 0.9) * frames
    return power[int(np.clip(start, 0, len(power) - frames)) :][:frames]


def _reverberated(power: Floats, rng: Generator) -> Floats:
    """Each band gets an exponential tail, which is shorter in the treble."""
    seconds = np.exp(
        rng.uniform(*np.log(_REVERBERATION_SECONDS)) - rng.uniform(0, 1.5) * places_of(power)
    )
    tail = _tails(power, 10 ** (-6 / (seconds * FRAMES_PER_SECOND))) * _ripple(power, rng)
    direct = 10 ** (rng.uniform(*_DIRECT_DB) / 10)
    colour = np.exp(rng.normal(0, 1.5 * NEPERS_PER_DB, power.shape[1]))
    return np.asarray((direct * power + tail) * (colour / (1 + direct)))


@kernel
def _tails(power: Floats, kept: Floats) -> Floats:
    tails, state = np.empty(power.shape), np.zeros(len(kept))
    for t in range(len(power)):
        for band in range(len(kept)):
            state[band] = kept[band] * state[band] + (1 - kept[band]) * power[t, band]
            tails[t, band] = state[band]
    return tails


def _with_noise(power: Floats, rng: Generator, margin: float) -> Floats:
    """Two sources, `margin` under the loud frames, in the bands that the recording has."""
    highest = np.flatnonzero(power.max(axis=0) >= 1e-7 * power.max())[-1]
    noise = (_source(power, rng) + _source(power, rng)) * _ripple(power, rng)
    noise[:, highest + 1 :] = 0
    totals = power.sum(axis=1)
    loud = totals[totals >= totals.max() / 100].mean()
    return np.asarray(power + noise * (loud * 10 ** (-margin / 10) * len(noise) / noise.sum()))


def _source(power: Floats, rng: Generator) -> Floats:
    """A tilted, uneven spectrum, whose level wanders at a pace of its own."""
    (frames, bands), places = power.shape, places_of(power)
    spectrum = rng.normal(0, 5 / _ORDERS**0.7) @ np.cos(np.pi * np.outer(_ORDERS, places))
    spectrum += rng.normal(0, rng.uniform(0, 3), bands) - rng.uniform(0, 60) * places
    pace = np.exp(rng.uniform(np.log(2), np.log(50)))
    knots = rng.normal(0, rng.uniform(0, 4), int(frames / pace) + 2)
    levels = np.interp(np.arange(frames) / pace, np.arange(len(knots)), knots)
    source = np.outer(np.exp(NEPERS_PER_DB * levels), np.exp(NEPERS_PER_DB * spectrum))
    return np.asarray(source * (rng.uniform(1e-3, 1) / source.sum()))


def _ripple(power: Floats, rng: Generator) -> Floats:
    """How the power of a noise varies from cell to cell: most in the narrow bands of the bass."""
    deviations = np.interp(places_of(power), [0, 0.3, 1], [0.75, 0.65, 0.2]).astype(np.float32)
    draws: np.ndarray = rng.standard_normal((len(power) + 1, power.shape[1] + 1), np.float32)
    draws = draws[1:] + 0.3 * draws[:-1]  # neighbouring frames and bands overlap
    draws = (draws[:, 1:] + 0.4 * draws[:, :-1]) / 1.125
    return np.asarray(np.exp(deviations * draws - deviations**2 / 2))
