"""Turning descriptions of sounds into vectors, whose cosines with CLAP's embeddings score clips.

The network was trained on whole sentences, and is sensitive to their wording. So each description
is put into several sentences, whose vectors are averaged. This is prompt ensembling [1]_.

References
----------
.. [1] A. Radford et al. (2021). Learning transferable visual models from natural language
   supervision. International Conference on Machine Learning.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from acoustic_rot.encoders.networks.network import ClapNetwork
from acoustic_rot.features.settings import CONTEXT_SECONDS
from acoustic_rot.runtime.store import Store, digest
from acoustic_rot.util.arrays import Floats

_PROMPTS = (
    "{}.",
    "This is a sound of {}.",
    "The sound of {}.",
    "A recording of {}.",
    "A field recording of {}.",
    "An audio clip of {}.",
    "Sounds of {} in the background.",
    "I can hear {}.",
)
# A capital letter that begins a word within a name such as "carHorn".
_INNER_CAPITAL = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])")
# A number that only orders the classes, as in "001 - Dog bark".
_LEADING_NUMBER = re.compile(r"^\d+(?:\s*[-_.]\s*)(?=[^\W\d_])")
# The noises' powers fall with these powers of frequency, from white noise to a rumble.
_NOISE_SLOPES = 0, 1, 2, 3
# Below this frequency in Hz, which the network does not hear, their spectra are flat.
_LOWEST_HERTZ = 50


def as_words(name: str) -> str:
    """Return a class's name or description as plain words, to be put into a sentence.

    >>> [as_words(name) for name in ("sea_waves", "cafe/restaurant", "01_carHorn", "A dog barks.")]
    ['sea waves', 'cafe or restaurant', 'car Horn', 'A dog barks']
    """
    spaced = _INNER_CAPITAL.sub(" ", _LEADING_NUMBER.sub("", name))
    spaced = spaced.replace("_", " ").replace("/", " or ")
    return " ".join(spaced.split()).rstrip(".")


def class_vectors(
    network: ClapNetwork, descriptions: Iterable[Sequence[str]], store: Store
) -> Floats:
    """Return a unit vector for each class, shape (classes, 512), given each one's descriptions.

    `store` caches the vector of each description, so the text encoder is loaded only for new ones.
    """
    by_class = [list(map(as_words, own)) for own in descriptions]
    keys = {
        words: digest(network.fingerprint, _PROMPTS, words) for own in by_class for words in own
    }
    found = {words: store.load("networks", key) for words, key in keys.items()}
    vectors = {words: entry["vector"] for words, entry in found.items() if entry}
    if new := [words for words in keys if words not in vectors]:
        sentences = network.text_vectors([each.format(words) for words in new for each in _PROMPTS])
        for words, own in zip(new, np.split(sentences, len(new)), strict=True):
            vectors[words] = _unit(own.mean(axis=0))
            store.save("networks", keys[words], {"vector": vectors[words]})
    return np.array([_unit(np.mean([vectors[words] for words in own], axis=0)) for own in by_class])


def noise_embedding(network: ClapNetwork, floor_db: float) -> Floats:
    """Return the network's mean embedding of four steady noises, shape (512,).

    They hold no source, so a name that fits them well would attract clips of any class. `floor_db`
    is the floor of the spectrogram, in dB below its peak.
    """
    fast, rng = network.fast(), np.random.default_rng(0)
    count = round(CONTEXT_SECONDS * fast.rate)
    hertz = np.fft.rfftfreq(count, 1 / fast.rate).clip(min=_LOWEST_HERTZ)
    spectra = (np.fft.rfft(rng.normal(size=count)) * hertz ** (-s / 2) for s in _NOISE_SLOPES)
    pieces = (next(fast.pieces(np.fft.irfft(each), fast.rate, floor_db)) for each in spectra)
    return np.asarray(np.mean([piece.embedding for piece in pieces], axis=0, dtype=float))


def _unit(vector: np.ndarray) -> Floats:
    """Return the vector scaled to unit length, in double precision."""
    return np.asarray(vector / np.linalg.norm(vector), dtype=float)
