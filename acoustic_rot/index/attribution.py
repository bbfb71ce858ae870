"""Tell which sound a verdict is about, when several have had the same file name.

Recorders reuse their names whenever a card is wiped, and a table holds only names and times. So the
index notes the recording's digest whenever it offers a window, or first reads a verdict. A row that
it has never seen is taken to be about the sound that was there when its table was last saved.
"""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.dataset import WHOLE, Clip, Dataset, MarkedEvent
from acoustic_rot.errors import counted, first_few, warn
from acoustic_rot.index.database import Recording, file_stamp
from acoustic_rot.index.notes import Notes
from acoustic_rot.index.space import directions
from acoustic_rot.index.storage import StoredIndex

# Only in these layouts are the labels kept apart from the recordings. Label files that lie beside
# their recordings are replaced with them.
_LISTS = "manifest", "table"
# A spreadsheet may round times, so they are compared to this many decimals.
_DECIMALS = 2
# Two windows hold the same sound if the cosine between their vectors is at least this.
_SAME_SOUND = 0.99
_KINDS = "events", "denials", "doubts"


def saved_at(files: Iterable[Path]) -> int:
    """Return when the newest of some label files was saved, in ns, or else the present."""
    return max((path.stat().st_mtime_ns for path in files if path.exists()), default=time.time_ns())


def place_of(start: float, end: float, verdict: object = "") -> str:
    """Return the text by which the notes know an interval in seconds.

    A whole file has no times to tell its verdicts apart, so its text is that of the `verdict`.
    """
    return f"{start:.{_DECIMALS}f}-{end:.{_DECIMALS}f}" if (start, end) != WHOLE else str(verdict)


class Attribution:
    """Finds the recording that each verdict is about, among an index's present and former ones."""

    def __init__(self, index: StoredIndex) -> None:
        self._index, self.notes = index, Notes(index.folder)

    def split(self, dataset: Dataset) -> list[tuple[Clip, Recording | None]]:
        """Return the dataset's annotated clips, each with the indexed recording that it is about.

        That may be a former recording, and is None for sound that the index does not hold. A clip
        whose annotations are about several recordings is split. A warning says so, and also if it
        is in doubt which recording is meant.
        """
        self.notes.refresh()
        saved, found, heard = saved_at(dataset.lists), [], []
        earlier, lost, doubtful = list[str](), list[str](), list[str]()
        for clip in (each for each in dataset.clips if each.labels is not None or each.doubts):
            versions = self._versions(clip.path) if clip.path else []
            if not versions or dataset.layout not in _LISTS:
                number = self._index.number_of(clip.path) if clip.path else None
                found.append((clip, None if number is None else self._index.recordings[number]))
                continue
            parts: dict[Recording, list[tuple[str, MarkedEvent]]] = {}
            for kind, mark in _marks(clip):
                place = place_of(mark.start, mark.end, f"{kind} {','.join(mark.labels)}")
                own = self._choose(versions, mark, place, saved)
                if own is not versions[-1]:
                    is_held = own.windows or self._index.number_with(own.content) is not None
                    (earlier if is_held else lost).append(clip.file)
                elif self._is_guess(versions, mark, place):
                    doubtful.append(clip.file)
                heard.append((own.content, place))
                parts.setdefault(own, []).append((kind, mark))
            for own, marks in parts.items():
                part = clip if len(parts) == 1 else _with_marks(clip, marks)
                found.append((part, own if own.windows or own is not versions[-1] else None))
        self.notes.add_heard(heard)
        if earlier:
            warn(
                f"{dataset.root}: the sound in {first_few(earlier, 3)} was replaced after "
                f"{counted(len(earlier), 'verdict')} on it. These are used with the earlier sound, "
                "as the index has stored it. If a row is about the new sound, change its end by "
                "0.01 s"
            )
        if lost:
            warn(
                f"{dataset.root}: the earlier sound in {first_few(lost, 3)} is lost, since the "
                f"index was damaged, so this run leaves out {counted(len(lost), 'verdict')} on it"
            )
        if doubtful:
            warn(
                f"{dataset.root}: other sound used to be in {first_few(doubtful, 3)}. Its "
                f"{counted(len(doubtful), 'new verdict')} will count for the present sound. Delete "
                "any that are about the earlier one"
            )
        return found

    def are_present(self, spans: Sequence[tuple[Path, float, float]], saved: int) -> list[bool]:
        """Return whether each (path, start, end) is about the sound that its file holds now.

        The intervals are rows of a table that was last saved at the time `saved`, in ns. Whole
        files always count as present.
        """
        versions = {path: self._versions(path) for path in {path for path, _, _ in spans}}
        answers, heard = [], []
        for path, start, end in spans:
            if (own := versions[path]) and (start, end) != WHOLE:
                chosen = self._choose(own, MarkedEvent(start, end, ()), place_of(start, end), saved)
                heard.append((chosen.content, place_of(start, end)))
            answers.append(not own or (start, end) == WHOLE or chosen is own[-1])
        self.notes.add_heard(heard)
        return answers

    def offered(self, spans: Sequence[tuple[Path, float, float]]) -> list[float]:
        """Note that these (path, start, end) are offered for a verdict, and return their ends.

        An end is moved by 0.01 s if the same interval was offered in an earlier sound of that name,
        so that the two rows can be told apart.
        """
        self.notes.refresh()
        ends, heard = [], []
        for path, start, end in spans:
            *earlier, present = self._index.versions_at(path)
            others = {each.content for each in earlier} - {present.content}
            shifted = end
            while any(self.notes.has_heard(each, place_of(start, shifted)) for each in others):
                shifted = round(shifted - 10**-_DECIMALS, _DECIMALS)
            ends.append(shifted)
            heard.append((present.content, place_of(start, shifted)))
        self.notes.add_heard(heard)
        return ends

    def _versions(self, path: Path) -> list[Recording]:
        """Return the different sounds that have been at `path`, the present one last.

        If the index does not hold the present one, its entry has no windows. The list is empty if
        the index holds none of them.
        """
        index, versions = self._index, self._index.versions_at(path)
        number = index.number_of(path)
        present = None if number is None else index.recordings[number]
        with suppress(OSError):
            if versions and path.is_file():
                present = present or Recording("", 0, 0, index.digest_of(path))
                if present.content != versions[-1].content:
                    present = present._replace(modified=file_stamp(path)[1])
        versions = [*versions, present] if present else versions
        last = {each.content: at for at, each in enumerate(versions)}
        return [versions[at] for at in sorted(last.values())]

    def _choose(
        self, versions: list[Recording], mark: MarkedEvent, place: str, saved: int
    ) -> Recording:
        """Return the one of a file's `versions` that a `mark` is about.

        `place` is its text in the notes, and `saved` the time of its table in ns. If the marked
        sound is the same in the present version, as in a file that has grown, that one is returned.
        """
        noted = (each for each in versions if self.notes.has_heard(each.content, place))
        in_time = (each for each in reversed(versions) if each.modified <= saved)
        own = next(noted, None) or next(in_time, versions[0])
        return versions[-1] if self._sound_alike(own, versions[-1], mark) else own

    def _is_guess(self, versions: list[Recording], mark: MarkedEvent, place: str) -> bool:
        """Return whether only dates say that a `mark` is about the last of a file's `versions`."""
        is_noted = any(self.notes.has_heard(each.content, place) for each in versions)
        return not (is_noted or all(self._sound_alike(r, versions[-1], mark) for r in versions))

    def _sound_alike(self, first: Recording, second: Recording, mark: MarkedEvent) -> bool:
        """Return whether two recordings' stored windows are the same within a marked interval."""
        if first is second or not (first.windows and second.windows):
            return first is second
        sides = []
        for records in map(self._index.windows_of, (first, second)):
            starts, ends = records["bounds"].T
            sides.append(directions(records[(starts < mark.end) & (ends > mark.start)]))
        is_aligned = sides[0].shape == sides[1].shape and len(sides[0])
        return bool(is_aligned and np.einsum("ij,ij->i", *sides).min() >= _SAME_SOUND)


def _marks(clip: Clip) -> list[tuple[str, MarkedEvent]]:
    """Return a clip's annotations as (kind, mark). One without times has the kind "labels"."""
    marks = [(kind, mark) for kind in _KINDS for mark in getattr(clip, kind)]
    if clip.untimed_labels or not marks:
        marks.append(("labels", MarkedEvent(*WHOLE, tuple(sorted(clip.untimed_labels)))))
    return marks


def _with_marks(clip: Clip, marks: list[tuple[str, MarkedEvent]]) -> Clip:
    """Return the clip with only these of its annotations, which are as `_marks` returns them."""
    events, denials, doubts = (tuple(m for kind, m in marks if kind == own) for own in _KINDS)
    labels = {c for kind, mark in marks if kind in ("events", "labels") for c in mark.labels}
    own = None if clip.labels is None else tuple(sorted(labels))
    # Nobody has listened to all of any one of the sounds.
    return clip._replace(labels=own, events=events, denials=denials, doubts=doubts, covers=())
