"""The encoder of the preset "pretrained", which pools the stages of CLAP's audio network."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import scipy.fft
import soxr

from acoustic_rot.encoders.encoder import Encoder, Encoding
from acoustic_rot.encoders.networks.network import ClapNetwork
from acoustic_rot.encoders.stream import AnyMixture, Centroids, cluster
from acoustic_rot.features.descriptors.phases import LOUDNESS_EXPONENT
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import CONTEXT_SECONDS, FeatureSettings, MixtureSettings
from acoustic_rot.util.arrays import Floats

if TYPE_CHECKING:
    from acoustic_rot.encoders.networks.clap.backbone import Piece

# For each stream that is a stage of the network: its index in `Piece.stages`, and the number of
# frequency ranges over which its tokens are averaged. Each stream then has 768 features.
_STAGES = {"clap_stage_2": (0, 4), "clap_stage_3": (1, 2), "clap_stage_4": (2, 1)}
# These streams' mean vectors are scaled to unit length, since CLAP was trained on cosines.
_ON_SPHERE = "clap_stage_4", "clap_embedding"
# This is added to each power, so that the steps of digital silence have a weight too.
_LEAST_POWER = 1e-20


@dataclass(frozen=True)
class PretrainedEncoder(Encoder):
    """Encodes samples with CLAP's fast audio encoder, as a few vectors for each stream.

    A stage's time steps are clustered, and loud ones weigh most. A window of a long recording is
    heard within its `context`, and takes only its own time steps. The stream "clap_embedding" is of
    all that was heard.
    """

    network: ClapNetwork
    features: FeatureSettings
    streams: dict[str, MixtureSettings]

    @property
    def rate(self) -> float:
        """The sample rate in Hz to which audio is resampled. Asking for it loads the weights."""
        return self.network.fast().rate * self.features.network_speed

    @property
    def window(self) -> float:
        """The seconds of sound that the network hears at once."""
        return CONTEXT_SECONDS / self.features.network_speed

    def encode(self, sounds: Sequence[Sound]) -> list[Encoding]:
        """Return, for each sound, a dict from each stream's name to weighted cluster centres.

        Consecutive windows that have the same context share one run of the network.
        """
        encodings = []
        for _, group in groupby(sounds, key=lambda sound: id(sound.context or sound)):
            own = list(group)
            steps = self._steps(own[0])
            encodings += [self._pooled(steps, sound) for sound in own]
        return encodings

    def trace(self, sound: Sound) -> dict[str, tuple[Floats, AnyMixture]]:
        """Return each stream's vectors over all that the network hears, and their mixture.

        The vectors have shape (time, features). The mixture is the one that `encode` gives.
        """
        steps = self._steps(sound)
        return {name: (steps[name][0], own) for name, own in self._pooled(steps, sound).items()}

    def in_band(self, sound: Sound) -> np.ndarray:
        """Return the samples of a sound's context, or else its own, within any chosen `band`.

        The rest is removed before the level is set, or a loud rumble would turn the sound down.
        """
        samples = (sound.context or sound).samples
        if not self.features.band:
            return samples
        # The cosine transform mirrors the ends, where the Fourier transform would add a click.
        spectrum = scipy.fft.dct(samples)
        low, high = (
            round(2 * len(samples) * each / sound.traits.rate) for each in self.features.band
        )
        spectrum[:low] = spectrum[high:] = 0
        return np.asarray(scipy.fft.idct(spectrum))

    def _steps(self, sound: Sound) -> dict[str, list[np.ndarray]]:
        """Run the network on a sound or its context, and return three arrays for each stream.

        They are the vectors, of shape (steps, features), the steps' weights, and the times of their
        frames, of shape (steps, frames), in seconds from the start of the samples.
        """
        by_piece = [
            [_stream_in(piece, name) for name in self.streams] for piece in self._pieces(sound)
        ]
        return {
            name: [np.concatenate(parts) for parts in zip(*own, strict=True)]
            for name, own in zip(self.streams, zip(*by_piece, strict=True), strict=True)
        }

    def _pieces(self, sound: Sound) -> Iterator["Piece"]:
        """Yield the network's outputs for each 5 s of a sound's context, or else of its samples."""
        samples, rate, features = self.in_band(sound), sound.traits.rate, self.features
        if features.most_rate and features.most_rate < rate:
            samples, rate = soxr.resample(samples, rate, features.most_rate), features.most_rate
        return self.network.fast().pieces(samples, rate / features.network_speed, features.floor_db)

    def _pooled(self, steps: dict[str, list[np.ndarray]], sound: Sound) -> Encoding:
        """Return weighted cluster centres of each stream's `steps` that lie within the sound."""
        encoding: Encoding = {}
        for name, (vectors, weights, times) in steps.items():
            if sound.context and name in _STAGES:
                times = sound.context.start + times / self.features.network_speed
                shares = ((sound.start <= times) & (times < sound.end)).mean(axis=1)
                vectors, weights = vectors[shares > 0], (weights * shares)[shares > 0]
            weights, means = cluster(vectors, weights, self.streams[name].components)
            length = np.linalg.norm(weights @ means) if name in _ON_SPHERE else 1
            encoding[name] = Centroids(weights, means / np.float32(length))
        return encoding


def _stream_in(piece: "Piece", stream: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a stream's vectors (steps, features) in a piece, their weights, and frames' times."""
    if stream in _STAGES:
        stage, ranges = _STAGES[stream]
        steps, _, size = (tokens := piece.stages[stage]).shape
        vectors = tokens.reshape(steps, ranges, -1, size).mean(axis=2).reshape(steps, -1)
    else:
        vectors = piece.embedding[None]
    powers = piece.powers.reshape(len(vectors), -1).mean(axis=1, dtype=float) + _LEAST_POWER
    return vectors, powers**LOUDNESS_EXPONENT, piece.times.reshape(len(vectors), -1)
