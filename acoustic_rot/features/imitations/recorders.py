"""What other recorders would have made of a sound, imitated on its log-mel spectrogram.

Frequencies are places in the spectrogram, from 0 to 1. For audio, 200 Hz is at 0.05, 4 kHz at
0.58 and 8 kHz at 0.75. Levels are in dB.
"""

import numpy as np

from acoustic_rot.features.settings import NEPERS_PER_DB
from acoustic_rot.util.arrays import Floats

# A recorder changes a whole clip alike, so five seconds show the change as well as an hour does.
EXCERPT_FRAMES = 256
_MOST_SHIFT = 2  # bands
_GAIN = 9.0
_RIPPLE = 2.0
_RIPPLES = np.arange(1, 5)


def rerecorded(log_mel: Floats, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
    """An excerpt, and its copies by a random recorder of narrower band and by one of wider band."""
    excerpt = log_mel
    if len(log_mel) > EXCERPT_FRAMES:
        start = rng.integers(len(log_mel) - EXCERPT_FRAMES)
        excerpt = log_mel[start : start + EXCERPT_FRAMES]
    places = places_of(log_mel)
    narrower = excerpt + NEPERS_PER_DB * _band_pass(places, rng)
    copies = narrower, _with_treble(excerpt, rng)
    return excerpt, [copy + NEPERS_PER_DB * _colour(places, rng) for copy in copies]


def by_any_recorder(log_mel: Floats, rng: np.random.Generator) -> Floats:
    """One of those two copies, of a sound that is also a little higher or lower."""
    bands, places = np.arange(log_mel.shape[1]), places_of(log_mel)
    shift = rng.uniform(-_MOST_SHIFT, _MOST_SHIFT) * np.minimum(1, places * 4)
    below, share = np.divmod((bands + shift).clip(0, len(bands) - 1.001), 1)
    below = below.astype(int)
    copy = log_mel[:, below] * (1 - share) + log_mel[:, below + 1] * share
    is_narrower = rng.random() < 0.5
    copy = (
        copy + NEPERS_PER_DB * _band_pass(places, rng) if is_narrower else _with_treble(copy, rng)
    )
    return np.ascontiguousarray(copy + NEPERS_PER_DB * _colour(places, rng))


def places_of(frames: np.ndarray) -> Floats:
    return (np.arange(frames.shape[1]) + 0.5) / frames.shape[1]


def _colour(places: Floats, rng: np.random.Generator) -> Floats:
    """A gain and a smooth equalizer."""
    depths = rng.normal(0, _RIPPLE / np.sqrt(_RIPPLES))
    return np.asarray(rng.normal(0, _GAIN) + depths @ np.cos(np.pi * np.outer(_RIPPLES, places)))


def _band_pass(places: Floats, rng: np.random.Generator) -> Floats:
    """The treble falls as gently as a microphone's or as steeply as a resampler's."""
    top, slope = rng.uniform(0.5, 0.85), np.exp(rng.uniform(np.log(120), np.log(5000)))
    bottom, depth = rng.uniform(0.02, 0.1), rng.uniform(0, 60)
    return -slope * (places - top).clip(min=0) - depth * (1 - places / bottom).clip(min=0)


def _with_treble(log_mel: Floats, rng: np.random.Generator) -> Floats:
    """Fill an empty top of the spectrogram with a fainter image of the bands below it."""
    bands, wider = log_mel.shape[1], log_mel.copy()
    image = log_mel[:, bands // 2 - bands // 4 : -(bands // 4)] - NEPERS_PER_DB * rng.uniform(
        10, 30
    )
    wider[:, bands // 2 :] = np.maximum(log_mel[:, bands // 2 :], image)
    return wider
