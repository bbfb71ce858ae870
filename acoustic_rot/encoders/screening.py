"""Screening: finding every unusable clip before any long work begins.

Start at `screen`, and pass its result to `refuse_or_skip`. Each file is checked once, in parallel,
and what was found is cached under a digest of its bytes.
"""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot.audio.source import Samples, Source
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.errors import AcousticRotError, BadFile, BadFileError, first_few, warn
from acoustic_rot.features.reading import Decoded, OriginInfo, inspect, kept_frames
from acoustic_rot.features.settings import (
    CEPSTRA,
    FRAME_SECONDS,
    FRAMES_PER_SECOND,
    MOST_BANDS,
    PAPER_BANDS,
    SHORTEST_WINDOW,
    FeatureSettings,
)
from acoustic_rot.features.spectrogram_file import require_scale
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Store, digest
from acoustic_rot.runtime.threads import Workers

# The longest clip that is encoded whole.
MOST_HOURS = 6
# An annotation may reach this many seconds past the end of its file. Annotations are rounded, and
# decoders differ a little on where a file ends.
OVERHANG = 0.1
# A span that is too short is widened to at most this many seconds, which the GMM of MFCCs needs.
_WIDEST = 0.5
# The shortest span that holds a frame, in seconds. Its bounds are rounded to samples, which may
# cost it one.
_SHORTEST_SPAN = FRAME_SECONDS + 2e-4


class UsableClip(NamedTuple):
    """A clip that passed screening, with its whole file's duration and the analysis's `speed`."""

    clip: Clip
    file_seconds: float
    speed: float

    @property
    def seconds(self) -> float:
        """The clip's duration in seconds, which is less than its file's if it is an excerpt."""
        return self.clip.seconds

    def segments(self, length: float | None) -> list[Clip]:
        """Return the clip cut into pieces of `length` seconds, or whole if `length` is None.

        A remainder of less than half the length joins the last piece. Pieces that lie wholly in
        damaged intervals are left out.
        """
        if length is None or (count := int(self.seconds / length + 0.5)) < 2:
            return [self.clip]
        source = self.clip.source
        edges = [round(source.start + t, 6) for t in [*np.arange(count) * length, self.seconds]]
        pieces = [(replace(source, span=(a, b)), b - a) for a, b in pairwise(map(float, edges))]
        clips = [self.clip._replace(source=each, seconds=seconds) for each, seconds in pieces]
        return [clip for clip in clips if _has_frames(clip.source, clip.seconds, self.speed)]


class ScreeningResult(NamedTuple):
    """The result of `screen`.

    Attributes
    ----------
    good, bad
        The usable clips, and the causes for the others, by their index among the given clips.
    bands
        The number of mel bands that all usable clips have.
    audio_bands
        The number of mel bands in which audio is to be analysed.
    note
        A message for the user if spans were widened, or else "".
    """

    good: dict[int, UsableClip]
    bad: dict[int, BadFile]
    bands: int
    audio_bands: int
    note: str


def screen(
    clips: Sequence[Clip],
    settings: FeatureSettings,
    workers: Workers,
    store: Store,
    *,
    bands: int | None = None,
    any_length: bool = False,
    decoded: Decoded | None = None,
    identifies: bool = False,
) -> ScreeningResult:
    """Check that each clip can be read and analysed, and return the usable and unusable ones.

    The result's `good` holds the usable clips by index, with their duration and a hash of their
    file filled in, and its `bad` says why each other clip is unusable. An error is raised only if
    there are spectrogram files and the settings cannot be used with them.

    Parameters
    ----------
    clips, settings
        The clips, and how they will be analysed.
    workers, store
        The threads that check the files, and the cache of earlier checks.
    bands
        The number of mel bands that the clips must have. By default, it is the most common one.
    any_length
        Whether clips may be longer than `MOST_HOURS`, because they will be cut up.
    decoded
        A buffer for the spectrograms of files that have to be decoded.
    identifies
        Whether to give each clip a hash of its decoded samples too, as `sample_digest`.
    """
    sources = {clip.source.origin: clip.source for clip in clips}
    if spectrogram := next((o for o, source in sources.items() if source.is_spectrogram), None):
        if settings.keeps_samples or settings.band:
            needs = "a network needs" if settings.keeps_samples else "--band needs"
            raise AcousticRotError(f"{spectrogram}: the file is a spectrogram, but {needs} audio")
        require_scale(spectrogram, settings.logmel)
    found: dict[Path | Samples, tuple[str, OriginInfo] | BadFile] = {}
    tasks = ((key, (each, settings, store, decoded, identifies)) for key, each in sources.items())
    with progress("checking files", len(sources)) as advance:
        for origin, result in workers.run(_inspect, tasks):
            found[origin] = result
            advance(1)

    # These are in the order of the clips, so that nothing depends on which task ended first.
    infos = {key: each[1] for key in sources if not isinstance(each := found[key], BadFile)}
    # Under any preset, audio can stand beside spectrograms that were made as in the paper.
    as_in_paper = PAPER_BANDS in ([bands] if bands else [info.bands for info in infos.values()])
    audio_bands = PAPER_BANDS if as_in_paper else settings.bands
    expected = bands or _usual_bands(list(infos.values()), audio_bands)
    good, bad, speed = {}, {}, settings.speed
    width = _widened_length(clips, speed)
    for index, clip in enumerate(clips):
        result, name = found[clip.source.origin], str(clip.path or clip.name)
        if isinstance(result, BadFile):
            bad[index] = BadFile(name, result.cause)
            continue
        content, info = result
        source = _widened(clip.source, info, width, speed)
        # The silence that stands in for lost sound must be neither learned from nor labelled.
        source = replace(source, by_ffmpeg=info.by_ffmpeg, excluded=(*source.excluded, *info.gaps))
        if cause := _wrong_bands(info, expected, audio_bands):
            bad[index] = BadFile(name, cause)
        elif cause := _wrong_length(source, info, any_length, speed) or _outside(clip, info):
            bad[index] = BadFile(f"{clip.place}: {name}" if source.span else name, cause)
        else:
            own = clip._replace(source=source, content=content, sample_digest=info.digest)
            good[index] = UsableClip(
                own._replace(seconds=_seconds(source, info)), info.seconds, settings.speed
            )
    short = [clips[i].place for i in good if good[i].clip.source.span != clips[i].source.span]
    note = (
        f"annotations too short to analyse were widened to {width:g} s with the sound around them"
    )
    note += f": {first_few(short, 3)}"
    warn_of_remarks({str(origin): info.remark for origin, info in infos.items()})
    if len({each.clip.source.is_spectrogram for each in good.values()}) > 1:
        warn(
            f"{spectrogram}: spectrograms are mixed with audio; their features compare only "
            "if they were computed the same way"
        )
    return ScreeningResult(good, bad, expected, audio_bands, note if short else "")


def refuse_or_skip(screened: ScreeningResult, *, skip_bad: bool) -> None:
    """Raise `BadFileError` if the check of the clips found any unusable file.

    With `skip_bad`, only warn of each such file, provided that at least one clip is usable.
    """
    if not (bad := list(dict.fromkeys(screened.bad.values()))):
        return
    if not screened.good:
        raise BadFileError(bad)
    if not skip_bad:
        raise BadFileError(bad, "Repair or remove what is listed, or go on without it: --skip-bad")
    warn_of_skipped(bad)


def warn_of_skipped(bad: Iterable[BadFile]) -> None:
    """Warn of each unusable file that the work goes on without."""
    for file, cause in bad:
        warn(f"left out {file}: {cause}")


def content_of(source: Source, settings: FeatureSettings, sha256: str | None = None) -> str:
    """Return a hash that identifies the contents of the file behind `source`, for cache keys.

    It covers the file's bytes and, for a spectrogram file, the scale `settings.logmel`. The file is
    read unless its `sha256` is given, in hex digits.
    """
    if sha256 is None:
        assert isinstance(source.origin, Path)
        with source.origin.open("rb") as file:
            sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    return digest(sha256, settings.logmel if source.is_spectrogram else None)


def _inspect(
    source: Source, settings: FeatureSettings, store: Store, decoded: Decoded | None, identify: bool
) -> tuple[str, OriginInfo] | BadFile:
    """Check the file or array behind `source`, and return a hash of it and facts such as duration.

    If it is unusable, return a `BadFile` that says why. A file's facts are cached in `store`, and
    the buffer `decoded` may keep its spectrogram. With `identify`, the facts include a hash of the
    decoded samples.
    """
    try:
        if isinstance(origin := source.origin, Samples):
            key = digest(origin.values, origin.rate)
            return key, inspect(source, settings, identifies=identify)
        if not origin.exists():
            return BadFile(str(origin), "the file is missing")
        if not origin.is_file():
            return BadFile(str(origin), "this is not a regular file, but a pipe, device or folder")
        if origin.stat().st_size == 0:
            return BadFile(str(origin), "the file is empty (0 bytes)")
        key = content_of(source, settings)
        entry = digest(key, identify)
        if stored := store.load("files", entry):
            facts = json.loads(stored["extent"].item())
            return key, OriginInfo(**facts | {"gaps": tuple(map(tuple, facts["gaps"]))})
        info = inspect(source, settings, decoded, identifies=identify)
    except BadFileError as error:
        return error.files[0]
    except OSError as error:
        return BadFile(str(origin), f"the file cannot be read: {error.strerror}")
    store.save("files", entry, {"extent": np.array(json.dumps(info._asdict()))})
    return key, info


def warn_of_remarks(remarks: Mapping[str, str]) -> None:
    """Issue a single warning about files that were damaged but readable, if there are any.

    `remarks` maps each file's name to the decoder's note on its damage, or to "" if it has none.
    """
    if remarked := [(file, remark) for file, remark in remarks.items() if remark]:
        (first, remark), others = remarked[0], [name for name, _ in remarked[1:]]
        also = f". Also unfinished or damaged: {first_few(others, 3)}" if others else ""
        warn(f"{first}: {remark}{also}. Listen to be sure, and save again from an audio editor")


def _usual_bands(infos: list[OriginInfo], audio_bands: int) -> int:
    """Return the number of mel bands that all these files should have, or 0 if none is plausible.

    It is their most common number of bands from 20 to 256, where an audio file counts as
    `audio_bands`. If the stored spectrograms seem transposed, it is their most common number of
    columns instead.
    """
    rows = Counter(each.bands or audio_bands for each in infos)
    columns = Counter(round(each.seconds * FRAMES_PER_SECOND) for each in infos)
    plausible = [count for count, _ in rows.most_common() if CEPSTRA <= count <= MOST_BANDS]
    # Clips differ in length, not in bands: if only the rows vary, and widely, all are transposed.
    all_transposed = len(columns) == 1 and len(rows) > max(2, len(infos) / 2)
    if plausible and not all_transposed:
        return plausible[0]
    return columns.most_common(1)[0][0] if infos and max(columns) <= MOST_BANDS else 0


def _wrong_bands(info: OriginInfo, bands: int, audio_bands: int) -> str | None:
    """Return a message if a file does not give spectrograms of `bands` mel bands, or else None.

    `info` describes the file. Audio is analysed in `audio_bands` bands.
    """
    if (info.bands or audio_bands) == bands >= CEPSTRA:
        return None
    if not info.bands:
        return f"the file is audio, which cannot be compared with spectrograms of {bands} bands"
    if round(info.seconds * FRAMES_PER_SECOND) == bands >= CEPSTRA:
        return f"the array is transposed: its shape is {info.bands, bands}, not bands by frames"
    wanted = bands if bands >= CEPSTRA else f"{CEPSTRA} to {MOST_BANDS}"
    return f"the spectrogram has {info.bands} bands (rows), but {wanted} are expected"


def _widened_length(clips: Sequence[Clip], speed: float) -> float:
    """Return the duration in seconds to which annotated excerpts shorter than a frame are widened.

    It is the median duration of the other excerpts, so that length does not give a class away,
    limited to 0.1 to 0.5 s. The limits are divided by `speed`, the factor by which frames are
    shorter than the usual 40 ms.
    """
    spans = (clip.source.span for clip in clips if clip.source.span)
    lengths = [own for start, end in spans if (own := speed * (end - start)) >= _SHORTEST_SPAN]
    return float(np.clip(round(np.median(lengths or _WIDEST), 1), SHORTEST_WINDOW, _WIDEST)) / speed


def _widened(source: Source, info: OriginInfo, width: float, speed: float) -> Source:
    """Return an excerpt widened about its centre to `width` seconds, if it is under a frame long.

    A frame lasts 40 ms divided by `speed`. The result stays within the file, which `info`
    describes. Any other `source`, or one that starts beyond the file's end, is returned unchanged.
    """
    start, end = source.span or (0, 0)
    if not (0 < speed * (end - start) < _SHORTEST_SPAN and start < info.seconds):
        return source
    start = max(0, min((start + end - width) / 2, info.seconds - width))
    return replace(source, span=(round(start, 6), round(min(start + width, info.seconds), 6)))


def _seconds(source: Source, info: OriginInfo) -> float:
    """Return a clip's duration in seconds, cut off at the end of the file that `info` describes."""
    return min(source.span[1], info.seconds) - source.start if source.span else info.seconds


def _wrong_length(source: Source, info: OriginInfo, any_length: bool, speed: float) -> str | None:
    """Return a message if a clip is too short, too long or outside its file, or else None.

    `info` describes the file. The clip needs one undamaged frame, of 40 ms divided by `speed`. It
    may last over `MOST_HOURS` hours only with `any_length`.
    """
    seconds = _seconds(source, info)
    if source.span and (source.span[1] > info.seconds + OVERHANG or seconds < 0):
        return (
            f"the span from {source.span[0]:g} to {source.span[1]:g} s lies outside the file, "
            f"which lasts {info.seconds:.2f} s. If these are not times in it, rename their columns"
        )
    shortest_file = 0 if info.bands else FRAME_SECONDS
    if speed * seconds < (_SHORTEST_SPAN if source.span else shortest_file):
        least = f"{1000 * FRAME_SECONDS / speed:.3g}"
        return f"the clip is too short: it has {seconds * 1000:.0f} ms, but needs over {least} ms"
    if not any_length and seconds > MOST_HOURS * 3600:
        return f"the clip is longer than the limit of {MOST_HOURS} hours. Use --segment or --window"
    if not _has_frames(source, seconds, speed):
        return "the clip is too short: its damaged spans cover all of it"
    return None


def _outside(clip: Clip, info: OriginInfo) -> str | None:
    """Return a message if a clip's annotations name a channel or time that its file lacks.

    Otherwise return None. `info` describes the file. An event may run on past the file's end, as a
    detector's last window does, but may not start there.
    """
    if (clip.source.channel or 0) >= info.channels:
        return f"its annotations name a channel that it lacks: it has only {info.channels}"
    if clip.events and (last := clip.events[-1]).start > info.seconds + OVERHANG:
        annotation = f"the annotation from {last.start:g} to {last.end:g} s"
        return f"{annotation} lies outside the file, which lasts {info.seconds:.2f} s"
    return None


def _has_frames(source: Source, seconds: float, speed: float) -> bool:
    """Return whether a clip of `seconds` has a spectrogram frame outside its damaged intervals.

    Those are `source.excluded`. If there are none, the result is always True. Frames come `speed`
    times as often as the usual 50 a second.
    """
    per_second = FRAMES_PER_SECOND * speed
    count = max(int(seconds * per_second) - 1, 0)
    return not source.excluded or bool(kept_frames(count, source, per_second).any())
