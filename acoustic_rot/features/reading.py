"""From a file of either kind to its log-mel spectrogram, whole or in windows."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot._arrays import Bools, Floats
from acoustic_rot.errors import BadFileError
from acoustic_rot.features.audio import check_audio, read_audio
from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.settings import FRAMES_PER_SECOND, FeatureSettings
from acoustic_rot.features.spectrogram_file import is_spectrogram, read_spectrogram
from acoustic_rot.features.spectrum import log_mel

Span = tuple[float, float]


class Shape(NamedTuple):
    """The size of a file's spectrogram. Audio has no bands of its own, so 0."""

    bands: int
    frames: int


class Window(NamedTuple):
    """A stretch of a recording, with its bounds in seconds."""

    start: float
    end: float
    log_mel: Floats


def inspect_file(path: Path, settings: FeatureSettings) -> Shape:
    """Raise if the file cannot be used, without computing its features."""
    check_present(path)
    if is_spectrogram(path):
        return Shape(*read_spectrogram(path, settings.logmel).T.shape)
    return Shape(0, int(check_audio(path) * FRAMES_PER_SECOND) - 1)


def check_present(path: Path) -> None:
    if not path.is_file():
        raise BadFileError.about(path, "missing")
    if path.stat().st_size == 0:
        raise BadFileError.about(path, "empty (0 bytes)")


def read_log_mel(path: Path, settings: FeatureSettings, excluded: Sequence[Span] = ()) -> Floats:
    """The floored spectrogram, without the frames that touch an excluded span of seconds."""
    blocks = list(_blocks(path, settings))
    if not blocks:
        raise BadFileError.about(path, "too short: one frame is 40 ms")
    frames = np.concatenate(blocks)
    if excluded:
        frames = frames[kept_frames(len(frames), excluded)]
    if not len(frames):
        raise BadFileError.about(path, "too short: its damaged spans cover all of it")
    return floored(frames, settings.floor_db)


def kept_frames(count: int, excluded: Sequence[Span]) -> Bools:
    kept, hops = np.ones(count, dtype=bool), np.arange(count)
    for onset, offset in excluded:
        kept &= ((hops + 2) / FRAMES_PER_SECOND <= onset) | (hops / FRAMES_PER_SECOND >= offset)
    return kept


def read_windows(path: Path, settings: FeatureSettings, seconds: float) -> Iterator[Window]:
    """Consecutive windows, in bounded memory. A rest of under half a window joins the last."""
    length = max(1, round(seconds * FRAMES_PER_SECOND))
    start, pending = 0, None

    def window(frames: Floats) -> Window:
        bounds = start / FRAMES_PER_SECOND, (start + len(frames)) / FRAMES_PER_SECOND
        return Window(*bounds, floored(frames, settings.floor_db))

    for block in _blocks(path, settings):
        pending = block if pending is None else np.concatenate([pending, block])
        while len(pending) >= 1.5 * length:
            yield window(pending[:length])
            start, pending = start + length, pending[length:]
    if pending is not None:
        yield window(pending)


def _blocks(path: Path, settings: FeatureSettings) -> Iterator[Floats]:
    check_present(path)
    if is_spectrogram(path):
        return iter([read_spectrogram(path, settings.logmel)])
    return log_mel(read_audio(path, settings.channel), settings.kind, settings.bands)
