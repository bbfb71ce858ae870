"""The two ways from samples to CLAP's audio features: the publisher's, and the fast one."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soxr

from acoustic_rot.encoders.networks.checkpoint import Checkpoint
from acoustic_rot.encoders.networks.clap.audio import AudioEncoder
from acoustic_rot.encoders.networks.clap.graph import Weights
from acoustic_rot.encoders.networks.clap.spectrogram import MelSpectrogram, decibels, stretched
from acoustic_rot.encoders.networks.families import Backbone
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.features.settings import CONTEXT_SECONDS, CONTEXT_SLACK

# A sound is scaled until its loudest second has this RMS, since the network is not indifferent to
# gain. It is a usual level among the recordings that CLAP was trained on.
_LEVEL = 0.1
# About the highest mel power, in dB, that a sound of that level has.
_PEAK_DB = 30.0


class ClapBackbone(Backbone):
    """CLAP's audio encoder as transformers runs it, for the setting `embed`. It gives one layer."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._settings = checkpoint.family.preprocessor_defaults | checkpoint.preprocessor
        self._mel = MelSpectrogram(self._settings)
        self._encoder = AudioEncoder(checkpoint, is_fast=False)
        self.rate = self._mel.rate

    @property
    def longest(self) -> int:
        """The most audio samples that one input to CLAP may have, usually 10 s at 48 kHz."""
        return int(self._settings["max_length_s"] * self.rate)

    def encode(self, batch: np.ndarray) -> np.ndarray:
        """Return the last stage's mean over frequency, of shape (clips, 1, frames, size).

        `batch` holds samples of shape (clips, samples). The frames of padding are dropped.
        """
        states = np.array([self.last_stage(samples).mean(axis=1) for samples in batch])
        return states[:, None, : math.ceil(states.shape[1] * batch.shape[1] / self.longest)]

    def last_stage(self, samples: np.ndarray) -> np.ndarray:
        """Return the last stage's output for up to 10 s of samples; shape (time, frequency, size).

        A shorter clip is repeated, or padded with zeros, as the checkpoint's settings ask.
        """
        times = self.longest / len(samples)
        repeats = {"repeat": math.ceil(times), "repeatpad": int(times)}
        samples = np.tile(samples, repeats.get(self._settings["padding"], 1))[: self.longest]
        samples = np.pad(samples, (0, self.longest - len(samples)))
        centres = np.arange(0, self.longest + 1, self._settings["hop_length"])
        if len(centres) > self._encoder.frames:
            raise AcousticRotError(f"its spectrogram has over {self._encoder.frames} frames")
        log_mel = stretched(decibels(self._mel.power(samples, centres)), self._encoder.frames)
        return self._encoder.stages(log_mel)[-1]


class Piece(NamedTuple):
    """What the fast encoder makes of about 5 s of a sound.

    Attributes
    ----------
    times : ndarray of shape (frames,)
        Where in the sound each spectrogram frame is from, in seconds.
    powers : ndarray of shape (frames,)
        Each frame's power.
    stages : list of ndarray of shape (time, frequency, features)
        The outputs of the network's stages 2, 3 and 4. Their time steps share the frames evenly.
    embedding : ndarray of shape (512,)
        The unit vector for the whole piece, in the space that sounds share with words.
    """

    times: np.ndarray
    powers: np.ndarray
    stages: list[np.ndarray]
    embedding: np.ndarray


class FastClap:
    """CLAP's fast audio encoder, for sounds of any rate, gain and length. Threads may share it."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        settings = checkpoint.family.preprocessor_defaults | checkpoint.preprocessor
        self._mel = MelSpectrogram(settings)
        self._frames = round(CONTEXT_SECONDS * self._mel.rate / settings["hop_length"]) + 1
        self._encoder = AudioEncoder(checkpoint, is_fast=True)
        self._project = Weights(checkpoint.weights).projection("audio_projection")
        self.rate = self._mel.rate

    def pieces(self, samples: np.ndarray, rate: float, floor_db: float = np.inf) -> Iterator[Piece]:
        """Run the network on all of a mono sound at `rate` Hz, and yield the result for each 5 s.

        A longer sound is covered by pieces that overlap evenly, and a shorter one is repeated. Gain
        and DC offset are removed first. The spectrogram is floored about `floor_db` dB below its
        peak. Without a floor, it matters whether an empty band holds zeros or rounding noise.
        """
        samples = self._levelled(samples, rate)
        length = round(CONTEXT_SECONDS * self.rate)
        count = max(1, math.ceil(len(samples) / length - CONTEXT_SLACK))
        # A sound that is only a little too long is squeezed into one piece.
        length = max(length, len(samples) // count)
        # The network knows spectrograms only as they look after stretching, which smooths them.
        # Frames that were computed at the shorter hop directly would sound different to it.
        centres = np.linspace(0, length, self._frames).round().astype(int)
        places = np.arange(self._encoder.frames) * length // self._encoder.frames
        for first in np.linspace(0, max(0, len(samples) - length), count).astype(int):
            power = self._mel.power(np.resize(samples[first : first + length], length), centres)
            log_mel = decibels(power).clip(min=_PEAK_DB - floor_db)
            stages = self._encoder.stages(stretched(log_mel, len(places)))
            embedding = self._project(stages[-1].mean(axis=(0, 1)))
            times = (first + places) % len(samples) / self.rate
            yield Piece(times, np.interp(places, centres, power.sum(axis=1)), stages, embedding)

    def _levelled(self, samples: np.ndarray, rate: float) -> np.ndarray:
        """Return samples at the network's rate, without DC offset, and at a standard level."""
        samples = samples - samples.mean(dtype=float)
        energy, second = np.r_[0, np.cumsum(samples**2)], min(max(1, round(rate)), len(samples))
        loudest = np.sqrt((energy[second:] - energy[:-second]).max() / second)
        samples = (samples * (_LEVEL / loudest if loudest else 0)).astype(np.float32)
        resampled = soxr.resample(samples, rate, self.rate) if rate != self.rate else samples
        return resampled if len(resampled) else np.zeros(1, np.float32)
