"""From any source to its log-mel spectrogram, whole or in windows."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.source import Samples, Source
from acoustic_rot.decoding.audio import BLOCK_SAMPLES, LOUDEST, check_audio, read_audio
from acoustic_rot.errors import BadFileError
from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.frontend import Frontend
from acoustic_rot.features.settings import FRAMES_PER_SECOND, FeatureSettings
from acoustic_rot.features.spectrogram_file import read_spectrogram
from acoustic_rot.features.traits import Flaw, Traits
from acoustic_rot.util.arrays import Bools, Floats


class Extent(NamedTuple):
    """The size of a source's origin. Audio has no bands of its own, so 0."""

    bands: int
    seconds: float
    by_ffmpeg: bool = False
    remark: str = ""


class Sound(NamedTuple):
    """The floored spectrogram of a source, or of one window of it, with its bounds in seconds.

    The last of a source's windows says how many there were.
    """

    start: float
    end: float
    log_mel: Floats
    traits: Traits
    count_if_last: int = 0


def inspect(source: Source, settings: FeatureSettings) -> Extent:
    """Raise if the source's origin cannot be used, without computing its features."""
    if isinstance(origin := source.origin, Samples):
        if not (np.abs(origin.values) < LOUDEST).all():
            raise BadFileError.about("samples", "holds NaN or infinite samples")
        return Extent(0, len(origin.values) / origin.rate)
    if source.is_spectrogram:
        frames, bands = read_spectrogram(origin, settings.logmel).shape
        return Extent(bands, frames / FRAMES_PER_SECOND)
    samples, rate, by_ffmpeg, remark, *_ = check_audio(origin)
    return Extent(0, samples / rate, by_ffmpeg, remark)


def read_log_mel(source: Source, settings: FeatureSettings) -> Floats:
    ((_, sound),) = read_sounds([source], settings)
    return sound.log_mel


def read_sounds(
    sources: Sequence[Source], settings: FeatureSettings, window: float | None = None
) -> Iterator[tuple[int, Sound]]:
    """The sounds of sources that share an origin, each with its source's index.

    The origin is decoded once, and memory holds only the spectrograms that are not yet complete.
    """
    gathering: dict[int, _Gatherer] = {}
    for index, frames, last, frontend, rate in _frames(sources, settings):
        if index not in gathering:
            gathering[index] = _Gatherer(sources[index], settings.floor_db, window, frontend, rate)
        for sound in (gathering.pop(index) if last else gathering[index]).add(frames, last):
            yield index, sound


def kept_frames(count: int, source: Source) -> Bools:
    """Which of a source's frames touch no excluded span."""
    kept, hops = np.ones(count, dtype=bool), np.arange(count) + source.start * FRAMES_PER_SECOND
    for onset, offset in source.excluded:
        kept &= ((hops + 2) / FRAMES_PER_SECOND <= onset) | (hops / FRAMES_PER_SECOND >= offset)
    return kept


def cut_spans(sources: Sequence[Source]) -> Iterator[tuple[int, Floats, bool, float]]:
    """In one pass: a source's index, a block of it, whether it ends, and its rate."""
    waiting = sorted(range(len(sources)), key=lambda index: -sources[index].start)
    active: list[int] = []
    position, rate = 0, 1.0
    for block, rate in _blocks(sources[0]):
        while waiting and round(sources[waiting[-1]].start * rate) < position + len(block):
            active.append(waiting.pop())
        for index in list(active):
            span = sources[index].span
            start, end = (round(time * rate) - position for time in span) if span else (0, 2**62)
            if end <= len(block):
                active.remove(index)
            yield index, block[max(start, 0) : end], end <= len(block), rate
        position += len(block)
        if not (waiting or active):
            return
    for index in active + waiting:
        yield index, np.empty((0, 1)), True, rate


def _blocks(source: Source) -> Iterator[tuple[Floats, float]]:
    if isinstance(origin := source.origin, Path):
        return read_audio(origin, by_ffmpeg=source.by_ffmpeg)
    starts = range(0, len(origin.values), BLOCK_SAMPLES)
    return (
        (origin.values[at : at + BLOCK_SAMPLES].astype(float, order="C"), origin.rate)
        for at in starts
    )


def _frames(
    sources: Sequence[Source], settings: FeatureSettings
) -> Iterator[tuple[int, Floats, bool, Frontend | None, float]]:
    if isinstance(path := sources[0].origin, Path) and sources[0].is_spectrogram:
        frames = read_spectrogram(path, settings.logmel)
        for index, source in enumerate(sources):
            span = source.span or (0, len(frames) / FRAMES_PER_SECOND)
            start, end = (round(time * FRAMES_PER_SECOND) for time in span)
            yield index, frames[start:end], True, None, 0.0
        return
    frontends: dict[int, Frontend] = {}
    for index, block, last, rate in cut_spans(sources):
        frontend = frontends.pop(index, None) or Frontend(settings, rate, sources[index].channel)
        if not last:
            frontends[index] = frontend
        yield index, frontend.frames(block, last=last), last, frontend, rate


class _Gatherer:
    """Makes sounds of one source's frames. A rest of under half a window joins the last one."""

    def __init__(
        self,
        source: Source,
        floor_db: float,
        window: float | None,
        frontend: Frontend | None,
        rate: float,
    ) -> None:
        self._source, self._floor_db, self._frontend, self._rate = source, floor_db, frontend, rate
        self._length = window and max(1, round(window * FRAMES_PER_SECOND))
        self._held: list[Floats] = []
        self._given = self._count = 0

    def add(self, frames: Floats, last: bool) -> Iterator[Sound]:
        self._held.append(frames)
        if not last and sum(map(len, self._held)) < 1.5 * (self._length or math.inf):
            return
        frames, self._held = np.concatenate(self._held), []
        while self._length and len(frames) >= 1.5 * self._length:
            yield self._sound(frames[: int(self._length)])
            frames = frames[int(self._length) :]
        if not last:
            self._held = [frames]
            return
        if self._source.excluded and not self._length:
            frames = frames[kept_frames(len(frames), self._source)]
        yield self._sound(frames)._replace(count_if_last=self._count)

    def _sound(self, frames: Floats) -> Sound:
        if not len(frames):
            raise BadFileError.about(self._source.origin, "too short: one frame is 40 ms")
        start, end = (
            round(self._source.start + count / FRAMES_PER_SECOND, 9)
            for count in (self._given, self._given + len(frames))
        )
        self._given += len(frames)
        self._count += 1
        flaw = self._frontend.flaw(frames) if self._frontend else Flaw(np.ptp(frames) == 0)
        traits = Traits.of(frames, flaw, end - start, self._rate)
        return Sound(start, end, floored(frames, self._floor_db), traits)
