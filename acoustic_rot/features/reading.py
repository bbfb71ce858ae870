"""Reading any source of sound as a log-mel spectrogram, whole or in windows.

Start at `read_sounds`. It decodes a file once, cuts out each source's samples (`cut_spans`), turns
them into frames (`Frontend`), and groups the frames into `Sound` objects. `inspect` only checks a
file. A source's origin is the file or the array that it is a part of.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import soxr

from acoustic_rot.audio import decoding
from acoustic_rot.audio.decoding import BLOCK_SAMPLES, AudioReader
from acoustic_rot.audio.ffmpeg import declared_seconds
from acoustic_rot.audio.source import Samples, Source, Span
from acoustic_rot.errors import BadFileError
from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.settings import (
    CONTEXT_SECONDS,
    CONTEXT_SLACK,
    FRAMES_PER_SECOND,
    SAMPLE_RATE,
    FeatureSettings,
    Windows,
)
from acoustic_rot.features.spectrogram_file import read_spectrogram
from acoustic_rot.features.spectrum import PAIR_PARTS, SILENCE, Analyser, PairAnalyser, band_edges
from acoustic_rot.features.traits import Flaw, Traits
from acoustic_rot.util.arrays import Bools, Floats

# Channels cancel if their average keeps less than this share of their power. Unrelated channels
# keep at least 1 / their number.
_CANCELLED_SHARE = 0.01
# A sound is ultrasonic if resampling keeps less than this share of its power.
_ANALYSED_SHARE = 0.5
# `Decoded` keeps the spectrograms of files shorter than this, in seconds at the usual speed.
_MOST_KEPT_SECONDS = 120
# It accepts no more once they take this many bytes in all.
_MOST_KEPT_BYTES = 400e6
# Beyond this size, reading a file's declared length costs little next to decoding it.
_LARGE_FILE_BYTES = 1e6
# The values of the setting `channel` that average all channels.
_AVERAGING = "mid", "both"
_NO_SAMPLES = np.empty(0, np.float32)
# Consecutive blocks of shape (time, channels), each with its sample rate in Hz.
Blocks: TypeAlias = Iterable[tuple[Floats, float]]


class Frontend:
    """The streaming analysis of one source: it picks a channel, resamples it and computes frames.

    It tracks the energy that the first two steps lose, so that it can report a `Flaw`. `rate` is
    the source's own sample rate in Hz, and `channel`, if given, overrides that of the settings.
    """

    def __init__(self, settings: FeatureSettings, rate: float, channel: int | None) -> None:
        self._settings, self.rate = settings, rate
        self._channel = settings.channel if channel is None else channel
        self._analyser = Analyser(settings)
        self._pair = PairAnalyser(settings) if settings.channel == "both" else None
        rates = rate, min(rate, settings.most_rate or rate), settings.rate
        self._resamplers = [
            soxr.ResampleStream(old, new, 3 if self._pair else 1, dtype="float64")
            for old, new in pairwise(rates)
            if old != new
        ]
        self._kept: list[np.ndarray] = []
        self._kept_from = 0
        # The energy so far: in the recording, in the picked channel, and after resampling.
        self._recorded = self._picked = self._analysed = 0.0

    def frames(self, block: Floats, *, last: bool) -> Floats:
        """Take the next samples, of shape (time, channels), and return the new log-mel frames.

        The result has shape (frames, bands), in the natural log of power. If the setting `channel`
        is "both", 4 × bands columns of stereo spectra follow, which `separate` splits off. `last`
        marks the final block of samples.
        """
        samples = np.ascontiguousarray(pick_channel(block, self._channel))
        if self._settings.keeps_samples:
            self._kept.append(samples.astype(np.float32))
        self._recorded += np.vdot(block, block) / block.shape[1] / self.rate
        self._picked += float(samples @ samples) / self.rate
        if self._pair:  # The three signals are resampled together, so that they keep in step.
            is_one = isinstance(self._channel, int)
            sides = (samples if is_one else pick_channel(block, side) for side in ("left", "right"))
            samples = np.column_stack([samples, *sides])
        for resampler in self._resamplers:
            samples = resampler.resample_chunk(samples, last=last)
        main = np.ascontiguousarray(samples[:, 0]) if self._pair else samples
        self._analysed += float(main @ main) / self._settings.rate
        frames = self._analyser.frames(main, last=last)
        if not self._pair:
            return frames
        return np.hstack([frames, self._pair.frames(samples[:, 1] + 1j * samples[:, 2], last=last)])

    def separate(self, frames: Floats) -> tuple[Floats, Floats | None]:
        """Split the output of `self.frames` into the log-mel spectrogram and the stereo spectra.

        The first has shape (frames, bands). The second has shape (frames, 4, bands), for the left
        power, the right power, and the real and imaginary parts of the cross-spectrum. It is None
        unless the setting `channel` is "both".
        """
        bands = self._settings.bands
        if not self._pair:
            return frames, None
        return frames[:, :bands].copy(), frames[:, bands:].reshape(-1, PAIR_PARTS, bands)

    def samples(self, first: int, count: int) -> np.ndarray:
        """Return the mono samples under `count` spectrogram frames, from frame number `first`.

        They are at the original sample rate. Earlier samples are discarded, and cannot be asked for
        again. The result is empty unless the setting `keeps_samples` is on.
        """
        if not self._settings.keeps_samples:
            return _NO_SAMPLES
        per_second = self._settings.frames_per_second
        start, end = (round(f * self.rate / per_second) for f in (first, first + count + 1))
        kept = self._kept[0] if len(self._kept) == 1 else np.concatenate(self._kept)
        self._kept, self._kept_from = [kept[start - self._kept_from :]], start
        return self._kept[0][: end - start]

    def flaw(self, log_mel: Floats) -> Flaw:
        """Return the fault that makes this spectrogram misleading, or `Flaw.NONE`.

        The faults are channels that cancel when averaged, energy that is mostly ultrasonic, and
        silence. The first two are judged from all samples so far, and silence from `log_mel`.
        """
        if self._channel in _AVERAGING and self._picked < _CANCELLED_SHARE * self._recorded:
            return Flaw.CANCELLED
        is_cut = self.rate > SAMPLE_RATE and not (self._settings.band or self._settings.most_rate)
        if is_cut and self._analysed < _ANALYSED_SHARE * self._picked:
            return Flaw.ULTRASONIC
        return Flaw.SILENT if log_mel.max() < SILENCE[self._settings.kind] else Flaw.NONE


def pick_channel(samples: Floats, channel: str | int) -> Floats:
    """Return one signal, of shape (time,), from samples of shape (time, channels).

    `channel` is an index from 0, "left", "right", "side" (half their difference), or "mid" or
    "both" (the mean of all channels). The last channel stands in for one that is missing.
    """
    if isinstance(channel, int):
        return samples[:, min(channel, samples.shape[1] - 1)]
    left, right = samples[:, 0], samples[:, min(1, samples.shape[1] - 1)]
    if channel == "side":
        return (left - right) / 2
    if channel in _AVERAGING and samples.shape[1] > 1:
        return np.asarray(sum(samples.T)) / samples.shape[1]
    return right if channel == "right" else left


class OriginInfo(NamedTuple):
    """What checking a source's origin found out. The cache stores these fields by name.

    Attributes
    ----------
    bands
        The number of mel bands of a spectrogram file, or 0 for audio.
    seconds
        The duration.
    by_ffmpeg, remark, gaps, channels, digest
        For audio, as in `AudioInfo`.
    """

    bands: int
    seconds: float
    by_ffmpeg: bool = False
    remark: str = ""
    gaps: tuple[Span, ...] = ()
    channels: int = 1
    digest: str = ""


class Context(NamedTuple):
    """The samples around some consecutive windows, which begin at `start` seconds in the origin."""

    start: float
    samples: np.ndarray


class Sound(NamedTuple):
    """A source, or one window of it, as the encoders take it.

    Attributes
    ----------
    start, end
        Its bounds in the origin, in seconds.
    log_mel
        Its floored spectrogram, of shape (frames, bands), in the natural log of power.
    traits
        Its recording conditions.
    samples
        One channel at the original sample rate. It is empty unless the settings keep samples.
    pair
        The cross-spectra of `PairAnalyser`, of shape (frames, 4, bands), if the channel is "both".
    context
        The samples around a window, if the settings ask for them. `samples` is then empty.
        Neighbouring windows hold the very same object, so that it need be encoded only once.
    """

    start: float
    end: float
    log_mel: Floats
    traits: Traits
    samples: np.ndarray = _NO_SAMPLES
    pair: Floats | None = None
    context: Context | None = None

    def part(self, frames: slice, settings: FeatureSettings) -> "Sound":
        """Return this sound with its spectrogram, samples and times cropped to a slice of frames.

        The spectrogram is floored again, `settings.floor_db` dB below its new peak. The measured
        level, bandwidth and duration in `traits` stay those of the whole sound.
        """
        if frames.stop - frames.start == len(self.log_mel):
            return self
        first = frames.start / settings.frames_per_second
        last = frames.stop / settings.frames_per_second
        samples = self.samples[round(first * self.traits.rate) : round(last * self.traits.rate)]
        log_mel = floored(self.log_mel[frames], settings.floor_db)
        pair = None if self.pair is None else self.pair[frames]
        return Sound(self.start + first, self.start + last, log_mel, self.traits, samples, pair)


class Decoded:
    """A buffer of the spectrograms that were computed while whole files were being checked.

    Checking a compressed file decodes it, so keeping its spectrogram saves decoding it again. Each
    is held until it is taken, and no more are added while the buffer is full.
    """

    def __init__(self) -> None:
        self._sounds: dict[tuple[object, FeatureSettings], Sound] = {}
        self._room = _MOST_KEPT_BYTES

    def listen(self, source: Source, settings: FeatureSettings, reader: AudioReader) -> None:
        """Compute a file's spectrogram while `reader` decodes it, and keep it for `take`.

        Nothing is kept if `source` is only an excerpt or a channel of the file, if the file is long
        (usually two minutes) or has gaps, if `settings` need samples, or if the buffer is full. So
        the reader may be left unread, or read only in part.
        """
        if not _is_whole(source) or settings.keeps_samples or self._room <= 0:
            return
        longest = _MOST_KEPT_SECONDS / settings.speed
        if isinstance(source.origin, Path) and _declares_more(source.origin, longest):
            return
        # Any other long file is cut into windows, so that it is noticed before it fills the memory.
        with suppress(BadFileError):  # The cause is reported when the file is read again.
            _, sound = next(read_sounds([source], settings, Windows(longest), reader))
            if hasattr(reader, "audio") and not reader.gaps and sound.end < longest:
                self._sounds[source.origin, settings] = sound
                self._room -= _spectra_bytes(sound)

    def take(self, source: Source, settings: FeatureSettings) -> Sound | None:
        """Remove from the buffer, and return, a whole file's spectrogram under these settings.

        Return None if it is not held, or if `source` is only an excerpt or a channel of the file.
        """
        sound = self._sounds.pop((source.origin, settings), None) if _is_whole(source) else None
        self._room += _spectra_bytes(sound) if sound else 0
        return sound


def _spectra_bytes(sound: Sound) -> int:
    """Return the bytes of memory that a sound's log-mel spectrogram and stereo spectra take."""
    return sound.log_mel.nbytes + (0 if sound.pair is None else sound.pair.nbytes)


def _declares_more(path: Path, seconds: float) -> bool:
    """Return whether a file's header declares that it lasts longer than `seconds`.

    The result is False, without a look, for a file of up to 1 MB, which is quick to decode, and for
    a WAV file, which would not otherwise need FFmpeg to be imported.
    """
    is_worth_asking = path.suffix.lower() != ".wav" and path.stat().st_size > _LARGE_FILE_BYTES
    return is_worth_asking and (declared_seconds(path) or 0) > seconds


def _is_whole(source: Source) -> bool:
    """Return whether `source` is a whole file or array, with no interval or channel singled out."""
    return not (source.span or source.excluded or source.channel is not None)


def inspect(
    source: Source,
    settings: FeatureSettings,
    decoded: Decoded | None = None,
    *,
    identifies: bool = False,
) -> OriginInfo:
    """Check the whole file or array behind `source`, and return its duration and other facts.

    They include its channels, its tolerable damage and, for a spectrogram file, its number of
    bands. Raise `BadFileError` if it is unusable. If the file has to be decoded, the buffer
    `decoded` may keep its spectrogram. With `identifies`, the result has a hash of the samples.
    """
    if isinstance(origin := source.origin, Samples):
        values, rate = origin.values, origin.rate
        if not (np.abs(values) < decoding.LOUDEST).all():
            raise BadFileError.about("samples", "the array holds NaN or infinite samples")
        digest = decoding.SampleDigest().add(values).result(rate) if identifies else ""
        return OriginInfo(0, len(values) / rate, channels=values.shape[1], digest=digest)
    if source.is_spectrogram:
        frames, bands = read_spectrogram(origin, settings.logmel).shape
        return OriginInfo(bands, frames / FRAMES_PER_SECOND)
    listen = partial(decoded.listen, source, settings) if decoded else None
    facts = decoding.check_audio(origin, listen, identifies=identifies)._asdict()
    return OriginInfo(bands=0, seconds=facts.pop("samples") / facts.pop("rate"), **facts)


def read_log_mel(source: Source, settings: FeatureSettings) -> Floats:
    """Return the log-mel spectrogram of a file, an excerpt or samples, of shape (frames, bands).

    It is in the natural log of power, with a floor `settings.floor_db` dB below its peak.
    """
    ((_, sound),) = read_sounds([source], settings)
    return sound.log_mel


def read_sounds(
    sources: Sequence[Source],
    settings: FeatureSettings,
    windows: Windows | None = None,
    blocks: Blocks | None = None,
) -> Iterator[tuple[int, Sound]]:
    """Compute the log-mel spectrograms of `sources`, which are excerpts of one file or array.

    Yield pairs of an index into `sources` and a `Sound`: a spectrogram with its start, end and
    recording conditions. A source gives one for each of its time `windows`, or a single one if that
    is None. The file is decoded once, and memory holds only the spectrograms that are not yet
    complete. If the caller decodes it, `blocks` gives its (samples, rate) pairs.
    """
    cutters: dict[int, _WindowCutter] = {}
    for index, frames, last, frontend in _frames(sources, settings, blocks):
        if index not in cutters:
            cutters[index] = _WindowCutter(sources[index], settings, windows, frontend)
        for sound in (cutters.pop(index) if last else cutters[index]).add(frames, last):
            yield index, sound


def excerpts(path: Path, spans: Sequence[Span]) -> list[Samples]:
    """Return an audio file's samples and sample rate for each (start, end) in seconds.

    The samples have shape (time, channels). They are found by seeking if the file allows it, and
    otherwise by decoding it from the start.
    """
    if found := decoding.seek_spans(path, spans):
        return [Samples(block, found[1]) for block in found[0]]
    pieces = list(cut_spans([Source(path, span) for span in spans]))
    rate, channels = pieces[0][3], pieces[0][1].shape[1]
    blocks: list[list[Floats]] = [[np.empty((0, channels))] for _ in spans]
    for index, block, _, _ in pieces:
        blocks[index] += [block] if len(block) else []
    return [Samples(np.concatenate(own), rate) for own in blocks]


def sounds_within(
    source: Source, spans: Sequence[Span], settings: FeatureSettings, windows: Windows
) -> Iterator[Sound]:
    """Yield the log-mel spectrogram, with its times, of each window within some time intervals.

    `spans` are (start, end) pairs in seconds, in the file or array behind `source`. They are read
    in the given order, and each is cut into `windows`. In an audio file, an interval that is no
    longer than one frame is skipped.
    """
    if source.is_spectrogram or not isinstance(source.origin, Path):
        sources = [replace(source, span=span) for span in spans]
        found = sorted(read_sounds(sources, settings, windows), key=lambda each: each[0])
        yield from (sound for _, sound in found)
        return
    for (start, _), samples in zip(spans, excerpts(source.origin, spans), strict=True):
        if len(samples.values) > settings.frame_seconds * samples.rate:
            own = Source(samples, channel=source.channel)
            # Windows that share a context must still hold the same object.
            contexts: dict[float, Context] = {}
            for _, sound in read_sounds([own], settings, windows):
                if context := sound.context:
                    moved = context._replace(start=start + context.start)
                    sound = sound._replace(context=contexts.setdefault(context.start, moved))
                yield sound._replace(start=start + sound.start, end=start + sound.end)


def kept_frames(count: int, source: Source, per_second: float = FRAMES_PER_SECOND) -> Bools:
    """Return a mask of shape (count,) that is True for each undamaged spectrogram frame.

    Frames count from the start of `source`, at `per_second` a second. One is damaged if it overlaps
    a time interval in `source.excluded`.
    """
    kept, hops = np.ones(count, dtype=bool), np.arange(count) + source.start * per_second
    for onset, offset in source.excluded:
        kept &= ((hops + 2) / per_second <= onset) | (hops / per_second >= offset)
    return kept


def cut_spans(
    sources: Sequence[Source], blocks: Blocks | None = None
) -> Iterator[tuple[int, Floats, bool, float]]:
    """Yield the samples of `sources`, which are excerpts of one file or array, in a single pass.

    Each item holds an index into `sources`, a block of shape (time, channels), whether it is that
    excerpt's last block, and the sample rate in Hz. A last block may be empty. If the caller
    decodes the file, `blocks` gives its (samples, rate) pairs.
    """
    waiting = sorted(range(len(sources)), key=lambda index: -sources[index].start)
    active: list[int] = []
    position, rate = 0, 1.0
    for block, rate in blocks or _blocks(sources[0]):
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


def _blocks(source: Source) -> Blocks:
    """Return the whole audio file or array behind `source` as an iterable of consecutive blocks.

    Each is a pair of samples, of shape (time, channels), and their rate in Hz.
    """
    if isinstance(origin := source.origin, Path):
        return AudioReader(origin, by_ffmpeg=source.by_ffmpeg)
    starts = range(0, len(origin.values), BLOCK_SAMPLES)
    blocks = (origin.values[at : at + BLOCK_SAMPLES] for at in starts)
    return ((block.astype(float, order="C"), origin.rate) for block in blocks)


def _frames(
    sources: Sequence[Source], settings: FeatureSettings, blocks: Blocks | None
) -> Iterator[tuple[int, Floats, bool, Frontend | None]]:
    """Yield the log-mel frames of `sources`, which are excerpts of one file or array, in blocks.

    Each item holds an index into `sources`, frames as the rows of an array, whether they are that
    excerpt's last, and the analyser that computed them. A spectrogram file gives all of an
    excerpt's frames at once, with None as the analyser. If the caller decodes the file, `blocks`
    gives its (samples, rate) pairs.
    """
    if isinstance(path := sources[0].origin, Path) and sources[0].is_spectrogram:
        frames = read_spectrogram(path, settings.logmel)
        for index, source in enumerate(sources):
            span = source.span or (0, len(frames) / FRAMES_PER_SECOND)
            start, end = (round(time * FRAMES_PER_SECOND) for time in span)
            yield index, frames[start:end], True, None
        return
    frontends: dict[int, Frontend] = {}
    for index, block, last, rate in cut_spans(sources, blocks):
        frontend = frontends.pop(index, None) or Frontend(settings, rate, sources[index].channel)
        if not last:
            frontends[index] = frontend
        yield index, frontend.frames(block, last=last), last, frontend


class _WindowCutter:
    """Collects one source's frames, and cuts them into windows, or makes one sound of them all.

    A remainder of less than half a hop gets no window of its own. The last window grows to hold it
    or, if the windows have a hop, moves to the end.

    Contexts overlap by half or not at all, as the settings say. A window takes the one whose
    middle is nearest to its own, and so is held back until that one is complete.
    """

    def __init__(
        self,
        source: Source,
        settings: FeatureSettings,
        windows: Windows | None,
        frontend: Frontend | None,
    ) -> None:
        self._source, self._settings, self._frontend = source, settings, frontend
        self._length = self._frame_count(windows.length) if windows else 2**62
        self._hop = self._frame_count(windows.hop) if windows and windows.hop else self._length
        self._windows = windows
        self._held: list[Floats] = []
        # These are the numbers of the first held frame, and of the next window's first frame.
        self._held_from = self._next = 0
        half = round(CONTEXT_SECONDS / settings.network_speed * settings.frames_per_second / 2)
        has_contexts = settings.in_context and windows and windows.hop and self._length <= half
        # The frames in a context, and from one to the next. Both are 0 if there are no contexts.
        self._context_length = 2 * half if has_contexts else 0
        self._context_hop = self._context_length // (2 if settings.contexts_overlap else 1)
        self._context_slack = int(self._context_length * CONTEXT_SLACK) - 1
        # The latest context, by the number of its first frame.
        self._contexts: dict[int, Context] = {}

    def add(self, frames: Floats, last: bool) -> Iterator[Sound]:
        """Take the next log-mel frames, and yield a `Sound` for each time window they complete.

        `last` says that no frames follow, so that the final window is yielded too. If no windows
        were asked for, that is the only one, and covers all frames.
        """
        self._held.append(frames)
        end, needed = self._held_from + sum(map(len, self._held)), self._length + self._hop / 2

        def is_ready() -> bool:
            return end >= self._next + needed and (last or end > self._context_end(self._next))

        if not (last or is_ready()):
            return
        frames = np.concatenate(self._held)
        while is_ready():
            frames, self._held_from = frames[self._next - self._held_from :], self._next
            yield self._sound(frames[: self._length], self._next, end)
            self._next += self._hop
        self._held = [frames]
        if not last:
            return
        start = self._next
        if self._windows and self._windows.hop:
            start = max(0, min(start, end - self._length))
        frames = frames[start - self._held_from :]
        is_cut = self._source.excluded and not self._windows
        per_second = self._settings.frames_per_second
        kept = kept_frames(len(frames), self._source, per_second) if is_cut else None
        yield self._sound(frames, start, end, kept)

    def _context_start(self, first: int) -> int:
        """Return the first frame of the context for the window that starts at frame `first`."""
        hop, overlap = self._context_hop, self._context_length - self._context_hop
        return hop and hop * max(0, (2 * first + self._length - overlap) // (2 * hop))

    def _context_end(self, first: int) -> int:
        """Return the frame at which the context for the window from frame `first` ends at most."""
        return self._context_start(first) + self._context_length + self._context_slack

    def _context(self, first: int, available: int, is_last: bool) -> Context:
        """Return the context for the window from frame `first`, of the `available` frames so far.

        The last context also takes a remainder that is too short for another. The last window, for
        which `is_last` is set, always has the last context.
        """
        assert self._frontend
        hop, length = self._context_hop, self._context_length
        longest = length + self._context_slack
        latest = hop * max(0, -((longest - available) // hop))
        start = latest if is_last else min(self._context_start(first), latest)
        if hop == length:  # The last context might otherwise hold a mere moment.
            start = max(0, min(start, available - length))
        if start not in self._contexts:
            count = available - start if available - start <= longest else length - 1
            seconds = self._source.start + start / self._settings.frames_per_second
            self._contexts = {start: Context(seconds, self._frontend.samples(start, count))}
        return self._contexts[start]

    def _sound(
        self, frames: Floats, first: int, available: int, kept: Bools | None = None
    ) -> Sound:
        """Return log-mel frames as a `Sound`: floored, with times and recording conditions.

        `first` is the index of the first of them within the clip, of which `available` frames have
        been read. `kept` is a mask of the frames to keep, or None for all. Raise `BadFileError` if
        no frame is left.
        """
        frontend, settings = self._frontend, self._settings
        is_last = first + len(frames) == available
        context = self._context(first, available, is_last) if self._context_hop else None
        samples = frontend.samples(first, len(frames)) if frontend and not context else _NO_SAMPLES
        if kept is not None and len(frames):
            frames = frames[kept]
            if len(samples):
                samples = samples[kept[np.arange(len(samples)) * len(kept) // len(samples)]]
        if not len(frames):
            cause = f"the sound is too short: one frame is {1000 * settings.frame_seconds:.3g} ms"
            raise BadFileError.about(self._source.origin, cause)
        start = round(self._source.start + first / settings.frames_per_second, 9)
        end = round(self._source.start + (first + len(frames)) / settings.frames_per_second, 9)
        frames, pair = frontend.separate(frames) if frontend else (frames, None)
        flaw = frontend.flaw(frames) if frontend else Flaw(np.ptp(frames) == 0)
        edges = band_edges(settings, frames.shape[1])
        traits = Traits.of(frames, edges, flaw, end - start, frontend.rate if frontend else 0.0)
        return Sound(start, end, floored(frames, settings.floor_db), traits, samples, pair, context)

    def _frame_count(self, seconds: float) -> int:
        """Return the number of frames in so many seconds, which is at least 1."""
        return max(1, round(seconds * self._settings.frames_per_second))
