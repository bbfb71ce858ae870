"""A parallel map over the sounds of many sources, which decodes each file only once.

Start at `SoundMap.run`. Small files are read by the workers. A file that holds much of the work is
read by the calling thread, and its sounds are shared out.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.audio.decoding import AudioReader
from acoustic_rot.audio.ffmpeg import declared_seconds
from acoustic_rot.audio.source import Source, Span
from acoustic_rot.errors import BadFile, BadFileError
from acoustic_rot.features.reading import Decoded, Sound, read_sounds
from acoustic_rot.features.settings import FeatureSettings, Windows
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.threads import Workers

# The sources that share an origin, by their indices.
_File: TypeAlias = dict[int, Source]
# A task reads some files and computes their sounds, or computes sounds that were read already.
_Task: TypeAlias = "_SoundGroup | list[_File]"

# The seconds of overlapping windows in one task: enough to make its fixed costs small.
TASK_SECONDS = 128
# A file with more spans than this is always shared out among the workers.
_MOST_SPANS_A_TASK = 32
# The most files that one task reads if they are cut into windows.
_MOST_WINDOWED_FILES = 32
# The most that it reads if they are not.
_MOST_WHOLE_FILES = 4
# A task takes no further file once its files have this many bytes.
_MOST_BYTES = 16_000_000


class ReadOutcome(NamedTuple):
    """How reading one source ended.

    Attributes
    ----------
    sound_count
        The number of sounds that it gave.
    gaps
        The intervals of its file in which sound was lost, in seconds.
    remark
        The decoder's note on damage that it worked around, or "".
    bad
        Why the file could not be read to its end, or None if it could.
    """

    sound_count: int
    gaps: Sequence[Span] = ()
    remark: str = ""
    bad: BadFile | None = None


@dataclass
class _SoundGroup:
    """Sounds that are computed in one call.

    `owners` holds the index of each sound's source, and `seconds` their total duration. `ended`
    holds the outcomes of the sources that were finished while the group was being filled.
    """

    sounds: list[Sound] = field(default_factory=list)
    owners: list[int] = field(default_factory=list)
    seconds: float = 0.0
    ended: dict[int, ReadOutcome] = field(default_factory=dict)

    def add(self, sound: Sound, owner: int) -> None:
        """Append a spectrogram to the group, noting `owner`, the index of the clip it is from."""
        self.sounds.append(sound)
        self.owners.append(owner)
        self.seconds += sound.end - sound.start

    def shares_context_with(self, sound: Sound) -> bool:
        """Return whether a window has the context of the group's last, and so must join it."""
        return sound.context is not None and sound.context is self.sounds[-1].context


class _Piece(NamedTuple):
    """The results for consecutive sounds of one source, from `start` to `end` in seconds."""

    source: int
    start: float
    end: float
    rows: Any


class SoundMap(NamedTuple):
    """A function to apply to the sounds of many sources, and how to read those sounds.

    Attributes
    ----------
    compute
        Returns an array or a table with a row for each of the sounds that it is given.
    features
        How audio becomes spectrograms.
    windows
        How a source is cut into sounds. None gives one sound for each source.
    seconds
        About how many seconds of sound `compute` is given at a time.
    """

    compute: Callable[[list[Sound]], Any]
    features: FeatureSettings
    windows: Windows | None
    seconds: float

    def run(
        self, sources: Sequence[Source], workers: Workers, name: str, decoded: Decoded | None = None
    ) -> Iterator[tuple[int, list[Any], ReadOutcome]]:
        """Apply `self.compute` in parallel to the spectrograms of `sources`: files or excerpts.

        As each source is finished, yield its index, a list of the results for its time windows in
        order (each with a row per window), and a report of any damage to its file. An unreadable
        file is reported there, not raised. `name` labels the progress bar, and `decoded` may hold
        spectrograms that need not be computed again.
        """
        pieces: dict[int, list[_Piece]] = {}
        ended: dict[int, ReadOutcome] = {}
        shown = np.zeros(len(sources))
        tasks = self._tasks(sources, workers, decoded)
        with progress(name, len(sources)) as advance:
            for lengths, (new, endings) in workers.run(partial(_work, self), tasks):
                while new:  # The list is emptied, so that a finished source's memory is freed.
                    source, end = new[-1].source, new[-1].end
                    pieces.setdefault(source, []).append(new.pop())
                    share = max(shown[source], min(1, end / lengths.get(source, np.inf)))
                    advance(share - shown[source])
                    shown[source] = share
                ended |= endings
                for index, outcome in list(ended.items()):
                    if sum(len(each.rows) for each in pieces.get(index, ())) == outcome.sound_count:
                        advance(1 - shown[index])
                        yield index, _in_order(pieces.pop(index, [])), ended.pop(index)

    def _tasks(
        self, sources: Sequence[Source], workers: Workers, decoded: Decoded | None
    ) -> Iterator[tuple[dict[int, float], tuple[_Task]]]:
        """Divide the files or excerpts `sources` into tasks, and yield `(ends, (task,))` for each.

        A task is a list of small files for a worker to read, or a group of spectrograms that were
        taken from `decoded` or read here from a large file. For windows of large files, `ends` maps
        a source's index to its end in seconds, for the progress bar. Otherwise it is empty.
        """
        fair_share = min(_MOST_SPANS_A_TASK, len(sources) / (4 * workers.count))
        large: list[_File] = []
        small: list[_File] = []
        ready = _SoundGroup()
        for indices in indices_by_origin(sources):
            at, *others = indices
            if decoded and not others and (sound := decoded.take(sources[at], self.features)):
                if ready.seconds >= self.seconds:
                    yield {}, (ready,)
                    ready = _SoundGroup()
                ready.add(sound, at)
                ready.ended[at] = ReadOutcome(1)
                continue
            is_large = len(indices) > fair_share and (self.windows or len(indices) > 1)
            (large if is_large else small).append({at: sources[at].portable() for at in indices})
        if ready.sounds:
            yield {}, (ready,)
        lengths = {at: _seconds(file[at]) for file in large for at in file if self.windows}
        yield from ((lengths, (group,)) for group in self.read(large))
        most = _MOST_WINDOWED_FILES if self.windows else _MOST_WHOLE_FILES
        yield from (({}, (files,)) for files in _groups(small, most, workers.count))

    def read(self, files: Sequence[_File]) -> Iterator[_SoundGroup]:
        """Read files, and yield their spectrograms in groups of about `self.seconds` of sound.

        Each item of `files` holds the excerpts of one file, by their indices. A group also says
        which excerpt each spectrogram is from, and which excerpts have ended, with any damage. An
        unreadable file is reported there, not raised.
        """
        group = _SoundGroup()
        for file in files:
            indices, sources = list(file), list(file.values())
            counts, reader, bad = [0] * len(file), _reader(sources[0]), None
            try:
                for at, sound in read_sounds(sources, self.features, self.windows, reader):
                    if group.seconds >= self.seconds and not group.shares_context_with(sound):
                        yield group
                        group = _SoundGroup()
                    group.add(sound, indices[at])
                    counts[at] += 1
            except BadFileError as error:
                bad = error.files[0]
            gaps = tuple(reader.gaps) if reader else ()
            remark = reader.audio.remark if reader and hasattr(reader, "audio") else ""
            for index, count in zip(indices, counts, strict=True):
                group.ended[index] = ReadOutcome(count, gaps, remark, bad)
        if files:
            yield group


def indices_by_origin(sources: Sequence[Source]) -> list[list[int]]:
    """Return the indices into `sources`, with one list for each file or array they come from."""
    found: dict[object, list[int]] = {}
    for index, source in enumerate(sources):
        found.setdefault(source.origin, []).append(index)
    return list(found.values())


def _work(job: SoundMap, task: _Task) -> tuple[list[_Piece], dict[int, ReadOutcome]]:
    """Apply `job.compute` to a group of spectrograms, or to those read from a list of files.

    Return two things. The list holds results, each for consecutive windows of one clip, with the
    clip's index and their start and end in seconds. The dict gives, by index, the number of windows
    and any damage for each clip that was read to its end.
    """
    pieces: list[_Piece] = []
    ended: dict[int, ReadOutcome] = {}
    for group in [task] if isinstance(task, _SoundGroup) else job.read(task):
        ended |= group.ended
        if not group.sounds:
            continue
        table, owners = job.compute(group.sounds), np.array(group.owners)
        for index in dict.fromkeys(group.owners):
            rows = np.flatnonzero(owners == index)
            start, end = group.sounds[rows[0]].start, group.sounds[rows[-1]].end
            own = table if len(rows) == len(owners) else table[rows]
            pieces.append(_Piece(index, start, end, own))
    return pieces, ended


def _in_order(pieces: list[_Piece]) -> list[Any]:
    """Return the results (`rows`) computed for stretches of one clip, sorted by start time."""
    return [piece.rows for piece in sorted(pieces, key=lambda piece: piece.start)]


def _reader(source: Source) -> AudioReader | None:
    """Return a reader of the source's file, or None for a spectrogram or samples in memory."""
    if isinstance(source.origin, Path) and not source.is_spectrogram:
        return AudioReader(source.origin, by_ffmpeg=source.by_ffmpeg)
    return None


def _seconds(source: Source) -> float:
    """Return the time in seconds at which an excerpt, or a whole file, ends; infinity if unknown.

    Nothing is decoded: a whole file's duration is taken from its header.
    """
    if source.span:
        return source.span[1]
    return (isinstance(source.origin, Path) and declared_seconds(source.origin)) or np.inf


def _groups(files: list[_File], most: int, workers: int) -> Iterator[list[_File]]:
    """Yield the files in consecutive groups of at most `most`, each a task for one of `workers`.

    A group also ends once its files hold 16 MB. Groups shrink towards the end, so that the workers
    finish together.
    """
    group, size = [], 0
    for done, file in enumerate(files, start=1):
        group.append(file)
        origin = next(iter(file.values())).origin
        size += origin.stat().st_size if isinstance(origin, Path) and origin.is_file() else 0
        if len(group) >= min(most, (len(files) - done) / (2 * workers)) or size >= _MOST_BYTES:
            yield group
            group, size = [], 0
