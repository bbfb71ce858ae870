"""From one source's samples, as they come, to the frames of its spectrogram."""

import numpy as np
import soxr

from acoustic_rot.features.settings import FRAMES_PER_SECOND, SAMPLE_RATE, FeatureSettings
from acoustic_rot.features.spectrum import SILENCE, Analyser
from acoustic_rot.features.traits import Flaw
from acoustic_rot.util.arrays import Floats

# Unrelated channels keep at least 1 / their number of the power when they are averaged.
_CANCELLED_SHARE = 0.01
_ANALYSED_SHARE = 0.5


class Frontend:
    """Picks a channel, resamples it and analyses it, and notes the power that each step loses."""

    def __init__(self, settings: FeatureSettings, rate: float, channel: int | None) -> None:
        self._settings, self._rate = settings, rate
        self._channel = settings.channel if channel is None else channel
        self._analyser = Analyser(settings.kind, settings.bands)
        self._resampler = None
        if rate != SAMPLE_RATE:
            self._resampler = soxr.ResampleStream(rate, SAMPLE_RATE, 1, dtype="float64")
        self._kept: list[np.ndarray] = []
        self._kept_from = 0
        self._recorded = self._picked = self._analysed = 0.0

    def frames(self, block: Floats, *, last: bool) -> Floats:
        """`block` has shape (time, channels)."""
        samples = np.ascontiguousarray(pick_channel(block, self._channel))
        if self._settings.keeps_samples:
            self._kept.append(samples.astype(np.float32))
        self._recorded += np.vdot(block, block) / block.shape[1] / self._rate
        self._picked += float(samples @ samples) / self._rate
        if self._resampler:
            samples = self._resampler.resample_chunk(samples, last=last)
        self._analysed += float(samples @ samples) / SAMPLE_RATE
        return self._analyser.frames(samples, last=last)

    def samples(self, first: int, count: int) -> np.ndarray | None:
        """Those of some frames, if it keeps any. Earlier ones are forgotten."""
        if not self._settings.keeps_samples:
            return None
        start, end = (round(f * self._rate / FRAMES_PER_SECOND) for f in (first, first + count + 1))
        kept = self._kept[0] if len(self._kept) == 1 else np.concatenate(self._kept)
        self._kept, self._kept_from = [kept[start - self._kept_from :]], start
        return self._kept[0][: end - start]

    def flaw(self, log_mel: Floats) -> Flaw:
        """Of the frames that it has just given."""
        if self._channel == "mid" and self._picked < _CANCELLED_SHARE * self._recorded:
            return Flaw.CANCELLED
        if self._rate > SAMPLE_RATE and self._analysed < _ANALYSED_SHARE * self._picked:
            return Flaw.ULTRASONIC
        return Flaw.SILENT if log_mel.max() < SILENCE[self._settings.kind] else Flaw.NONE


def pick_channel(samples: Floats, channel: str | int) -> Floats:
    """One signal from samples of shape (time, channels)."""
    if isinstance(channel, int):
        return samples[:, min(channel, samples.shape[1] - 1)]
    left, right = samples[:, 0], samples[:, min(1, samples.shape[1] - 1)]
    if channel == "side":
        return (left - right) / 2
    if channel == "mid" and samples.shape[1] > 1:
        return np.asarray(sum(samples.T)) / samples.shape[1]
    return right if channel == "right" else left
