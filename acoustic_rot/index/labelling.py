"""Turn a dataset's labels into labelled windows in an index's embedding space.

The windows of an indexed recording are read from the index. Any other clip is encoded, and adapted
to the collection's recorder.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from acoustic_rot.audio.source import Span
from acoustic_rot.datasets.dataset import WHOLE, Clip, Dataset
from acoustic_rot.datasets.interval_labels import label_intervals
from acoustic_rot.encoders.screening import (
    OVERHANG,
    content_of,
    refuse_or_skip,
    screen,
    warn_of_skipped,
)
from acoustic_rot.errors import AcousticRotError, BadFile
from acoustic_rot.features.reading import Sound, read_sounds, sounds_within
from acoustic_rot.features.traits import Flaw
from acoustic_rot.index.attribution import Attribution
from acoustic_rot.index.database import Recording
from acoustic_rot.index.domain_adaptation import flattened
from acoustic_rot.index.quantization import vectors_of
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import ROWS_AT_ONCE, Bools, Floats, Ints, RowTable

# A long annotation covers many windows, some of which hold only pauses. So its windows together
# weigh at most as much as this many.
_MOST_WEIGHT_PER_EVENT = 3
# A positive window from outside the index gets this many adapted copies; see `RecorderAdapter`.
_ADAPTED_COPIES = 4
# The copies borrow from their nearest neighbours among this many random windows of the index.
_NEIGHBOUR_SAMPLE = 3000


@dataclass(frozen=True, eq=False)
class LabelledWindows(RowTable):
    """A table of windows with their labels.

    Attributes
    ----------
    records : ndarray of shape (windows,)
        The windows as the index stores them; see `EmbeddingSpace.record`.
    owners : ndarray of int, shape (windows,)
        The number of each window's recording. Clips outside the index are numbered after its own.
    rows : ndarray of int, shape (windows,)
        Each window's position in the index, or -1 if it is not among those that are searched.
    yes, known : ndarray of bool, shape (windows, classes)
        Whether the class is present, and whether it is known to be present or absent.
    weights : ndarray of shape (windows,)
        The sample weight that the window has as a positive.
    """

    records: np.ndarray
    owners: Ints
    rows: Ints
    yes: Bools
    known: Bools
    weights: Floats


class Annotation(NamedTuple):
    """An interval of an indexed recording that has a verdict, whether yes, no or unsure.

    `recording` is the recording's number, and the times are in seconds. Empty `labels` stand for
    every class.
    """

    recording: int
    start: float
    end: float
    labels: tuple[str, ...]


class IndexLabels(NamedTuple):
    """What a dataset's labels say about an index.

    Attributes
    ----------
    classes : ndarray of str, shape (classes,)
    windows : LabelledWindows
        The non-silent windows in which at least one class is known to be present or absent.
    annotations : list of Annotation
        The intervals of indexed recordings that have a verdict, and so are not offered again.
    outside : dict of int to Clip
        The clips that are not among the index's present recordings, by their numbers in
        `windows.owners`. One of a former recording has the digest of that as its `content`.
    present : list of (Clip, int)
        The other annotated clips, each with the number of its recording.
    skipped : list of BadFile
        The files outside the index that could not be used.
    """

    classes: np.ndarray
    windows: LabelledWindows
    annotations: list[Annotation]
    outside: dict[int, Clip]
    present: list[tuple[Clip, int]]
    skipped: list[BadFile]

    def only(self, is_kept: Bools) -> "IndexLabels":
        """Return a copy for the classes in a mask, with only the windows labelled for those.

        Those are the windows in which some such class is known to be present or known to be absent.
        """
        windows = self.windows
        windows = replace(windows, yes=windows.yes[:, is_kept], known=windows.known[:, is_kept])
        return self._replace(
            classes=self.classes[is_kept], windows=windows[windows.known.any(axis=1)]
        )


@dataclass
class WindowLabeller:
    """A converter from datasets to `IndexLabels`, which encodes each outside clip only once.

    Attributes
    ----------
    index : StoredIndex
    attribution : Attribution
        Tells which of the index's recordings each annotation is about.
    threads : Workers
        The threads that encode the clips outside the index.
    unmarked : {"ignore", "background"}
        Whether the time between a recording's annotated events is unknown, or holds no class.
    skip_bad : bool
        Whether an unusable file gives a warning instead of an error.
    """

    index: StoredIndex
    attribution: Attribution
    threads: Workers
    unmarked: str = "ignore"
    skip_bad: bool = False
    _outside: dict[Clip, tuple[np.ndarray, Ints]] = field(default_factory=dict)

    def of(self, dataset: Dataset, more_classes: Iterable[str] = ()) -> IndexLabels:
        """Return the embedded windows that a multi-label dataset labels, for training on an index.

        The classes are those that have an example in it, and `more_classes`. Only clips from
        outside the index have their audio read.
        """
        index, found = self.index, self.attribution.split(dataset)
        classes = np.array(sorted({*dataset.labels.classes.tolist(), *more_classes}), dtype=str)
        others = [clip for clip, own in found if not own and clip.labels is not None]
        skipped, present = self._encode_outside(others), self._present(found)

        # An empty first part gives the result its shapes when no window is labelled.
        nothing, records = np.zeros((0, len(classes)), bool), np.empty(0, index.space.record)
        parts = [
            LabelledWindows(records, np.arange(0), np.arange(0), nothing, nothing, np.empty(0))
        ]
        outside: dict[int, Clip] = {}
        for clip, own in found:
            if own:
                _require_within(clip, own)
            number = index.number_with(own.content) if own else None
            if number is not None:
                records = index.take(index.rows_of(number))
                parts.append(self._windows(clip, number, records, np.arange(len(records)), classes))
                continue
            number = len(index.recordings) + len(outside)
            if own and own.windows:
                content = content_of(clip.source, index.space.encoder.features, own.content)
                outside[number], records = clip._replace(content=content), index.windows_of(own)
                parts.append(self._windows(clip, number, records, np.arange(len(records)), classes))
            elif not own and (encoded := self._outside.get(_cache_key(clip))):
                outside[number] = clip
                parts.append(self._windows(clip, number, *encoded, classes))
        windows, annotations = LabelledWindows.concatenate(parts), self._annotations(present)
        return IndexLabels(classes, windows, annotations, outside, present, skipped)

    def annotations(self, dataset: Dataset) -> list[Annotation]:
        """Return the intervals of indexed recordings that the dataset marks yes, no or unsure.

        Each is (recording number, start, end, classes), in seconds. Nothing is encoded.
        """
        return self._annotations(self._present(self.attribution.split(dataset)))

    def _present(self, found: list[tuple[Clip, Recording | None]]) -> list[tuple[Clip, int]]:
        """Return the clips whose recordings are searched, each with its recording's number."""
        numbered = ((clip, self.index.number_with(own.content)) for clip, own in found if own)
        return [(clip, number) for clip, number in numbered if number is not None]

    def _annotations(self, present: list[tuple[Clip, int]]) -> list[Annotation]:
        """Return each judged interval of these clips, which come with their recordings' numbers."""
        return [
            Annotation(number, *each)
            for clip, number in present
            for each in _annotated_spans(clip, self.unmarked)
        ]

    def _windows(
        self, clip: Clip, owner: int, records: np.ndarray, originals: Ints, classes: np.ndarray
    ) -> LabelledWindows:
        """Return one clip's embedded windows, with each class's presence and a sample weight.

        `records` holds the quantized embeddings, which may include copies adapted to other
        recorders, and `originals` gives the number of the clip's window that each came from.
        `owner` is the recording number to give them. Silent windows are left out, as are those in
        which none of `classes` is known to be present or absent.
        """
        bounds = records["bounds"][np.unique(originals, return_index=True)[1]]
        yes, known = label_intervals(clip, bounds, classes, self.unmarked, strict=True)
        # An event is a run of contiguous positive windows that have the same classes.
        is_apart = np.r_[True, bounds[1:, 0] > bounds[:-1, 1]] | ~yes.any(axis=1)
        events = np.cumsum(is_apart | np.r_[True, (yes[1:] != yes[:-1]).any(axis=1)])
        weights = np.minimum(1, _MOST_WEIGHT_PER_EVENT / np.bincount(events)[events])
        # A window shares its weight equally with its adapted copies.
        weights = (weights / np.bincount(originals))[originals]
        owners = np.full(len(records), owner)
        is_searched = owner < len(self.index.recordings)
        rows = self.index.rows_of(owner) if is_searched else np.full(len(records), -1)
        windows = LabelledWindows(records, owners, rows, yes[originals], known[originals], weights)
        return windows[windows.known.any(axis=1) & (records["flaw"] != Flaw.SILENT)]

    def _encode_outside(self, clips: Sequence[Clip]) -> list[BadFile]:
        """Embed the windows of clips from outside the index, and keep them in memory for reuse.

        Return the files that could not be used. Unless `skip_bad` is set, such a file is an error.
        """
        new = [each for each in dict.fromkeys(map(_cache_key, clips)) if each not in self._outside]
        if not new:
            return []
        features, bands = self.index.space_with_network.encoder.features, self.index.space.bands
        screened = screen(new, features, self.threads, Store(), bands=bands, any_length=True)
        if not self.skip_bad:
            refuse_or_skip(screened, skip_bad=False)
        warn_of_skipped(screened.bad.values())
        found = self.threads.map(self._records, [(each.clip,) for each in screened.good.values()])
        self._outside |= {new[at]: own for at, own in zip(screened.good, found, strict=True)}
        return list(screened.bad.values())

    def _records(self, clip: Clip) -> tuple[np.ndarray, Ints]:
        """Return the quantized embeddings of the windows of a clip from outside the index.

        They include copies of each window that are adapted to the indexed recorders. A second array
        gives, for each embedding, the number of the clip's window that it came from.
        """
        space, sounds = self.index.space_with_network, self._sounds(clip)
        records, originals, done = [np.empty(0, space.record)], [np.arange(0)], 0
        while some_sounds := list(islice(sounds, ROWS_AT_ONCE)):
            batch = space.encoder.batch(some_sounds)
            assert batch.spans
            counts = np.where([_is_example(each, clip) for each in some_sounds], _ADAPTED_COPIES, 1)
            copies, rows = space.adapter.copies(batch, counts, self._collection)
            vectors = np.vstack([flattened(batch, space.metrics), copies])
            rows = np.r_[: len(batch), rows]
            records.append(space.packed(vectors, batch.spans[rows]))
            originals.append(done + rows)
            done += len(batch)
        return np.concatenate(records), np.concatenate(originals)

    @cached_property
    def _collection(self) -> np.ndarray:
        """The embeddings of a fixed random sample of the index, shape (windows, dimensions)."""
        return vectors_of(self.index.sample(_NEIGHBOUR_SAMPLE, 0)[1])

    def _sounds(self, clip: Clip) -> Iterator[Sound]:
        """Return an iterator over the log-mel spectrograms of a clip's analysis windows.

        If only parts of the clip are labelled, only the windows in and around those are read.
        """
        features, windows = self.index.space_with_network.encoder.features, self.index.space.windows
        spans = sorted(each[:2] for each in _annotated_spans(clip, self.unmarked))
        if not spans or WHOLE in spans:
            return (sound for _, sound in read_sounds([clip.source], features, windows))
        return sounds_within(clip.source, _padded(spans, windows.length), features, windows)


def _require_within(clip: Clip, recording: Recording) -> None:
    """Raise if an interval that the clip marks yes or no starts after its recording's end."""
    for start, end, _ in (*clip.events, *clip.denials):
        if start > recording.seconds + OVERHANG:
            raise AcousticRotError(
                f"{clip.place or clip.file}: the annotation from {start:g} to {end:g} s lies "
                f"outside {clip.file}, which lasts {recording.seconds:.2f} s"
            )


def _is_example(sound: Sound, clip: Clip) -> bool:
    """Return whether the window `sound` overlaps an annotated event, or `clip` has a weak label."""
    is_marked = any(event.start < sound.end and event.end > sound.start for event in clip.events)
    return is_marked or bool(clip.untimed_labels)


def _cache_key(clip: Clip) -> Clip:
    """Return the clip without the note of which line of a label file it came from.

    That line may move as the file is edited, and the clip must still be found in a cache.
    """
    return clip._replace(place="")


def _annotated_spans(clip: Clip, unmarked: str) -> Iterator[tuple[float, float, tuple[str, ...]]]:
    """Yield (start, end, classes), in seconds, for each interval marked yes, no or unsure.

    A weak label gives an interval over the whole clip. So do the classes for which the clip was
    annotated exhaustively, where empty `classes` means all of them. A clip with timed events counts
    as exhaustive only if `unmarked` is "background" rather than "ignore".
    """
    yield from (*clip.events, *clip.denials, *clip.doubts)
    if clip.untimed_labels:
        yield *WHOLE, tuple(clip.untimed_labels)
    is_exhaustive = unmarked == "background" or not clip.events
    if clip.labels is not None and clip.covers != () and is_exhaustive:
        yield *WHOLE, clip.covers or ()


def _padded(spans: Sequence[Span], length: float) -> list[Span]:
    """Return the intervals widened to at least 1.5 times `length`, and merged where they overlap.

    `spans` holds sorted (start, end) pairs, and all times are in seconds. A start that would be
    negative is cut to 0.
    """
    joined: list[Span] = []
    for start, end in spans:
        room = max(0.0, 0.75 * length - (end - start) / 2)
        start, end = max(0.0, start - room), end + room
        if joined and start <= joined[-1][1]:
            start, end = joined[-1][0], max(end, joined.pop()[1])
        joined.append((start, end))
    return joined
