"""Clips as the report shows them: a small spectrogram and a short MP3, both inside the page."""

import io
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from matplotlib.image import imsave

from acoustic_rot.features.settings import FRAMES_PER_SECOND
from acoustic_rot.report.pictures.figures import data_url, spectrogram_style
from acoustic_rot.util.arrays import Floats

EXCERPT_SECONDS = 10
_RATE = 32_000
# About 64 kbit/s, so that all the excerpts take under 4 MB.
_MP3 = {"format": "MP3", "bitrate_mode": "CONSTANT", "compression_level": 0.88}
_PEAK, _MOST_GAIN = 0.7, 100.0


class Excerpt(NamedTuple):
    name: str
    label: str
    seconds: float
    picture: str | None
    audio: str | None

    @classmethod
    def of(
        cls, name: str, label: str, log_mel: Floats | None, sound: tuple[Floats, float] | None
    ) -> "Excerpt":
        if log_mel is None:
            return cls(name, label, 0, None, None)
        image = io.BytesIO()
        imsave(
            image,
            log_mel.T,
            format="jpeg",
            pil_kwargs={"quality": 88},
            **spectrogram_style(log_mel),
        )
        picture = data_url("image/jpeg", image.getvalue())
        return cls(name, label, len(log_mel) / FRAMES_PER_SECOND, picture, sound and _mp3(*sound))


class Mistake(NamedTuple):
    clip: Excerpt
    predicted: str
    probability: float | None
    lookalike: Excerpt


class EventMistake(NamedTuple):
    """Under several labels: a class that was missed, or else found where it is not."""

    clip: Excerpt
    is_miss: bool
    label: str
    probability: float


def _mp3(samples: Floats, rate: float) -> str:
    samples = soxr.resample(samples, rate, _RATE)
    encoded = io.BytesIO()
    gain = _PEAK / max(np.abs(samples).max(), _PEAK / _MOST_GAIN)
    soundfile.write(encoded, gain * samples, _RATE, **_MP3)
    return data_url("audio/mpeg", encoded.getvalue())
