"""The sources of the page's sounds: plain recordings, the windows of an index, or whole clips."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import compress
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.dataset import WHOLE, Clip, Dataset
from acoustic_rot.datasets.descriptions import read_queries
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.datasets.text.values import YES
from acoustic_rot.datasets.verdicts.rows import VerdictRow
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.ledger import digest_if_readable
from acoustic_rot.files.paths import absolute, relative
from acoustic_rot.index.attribution import saved_at
from acoustic_rot.index.hits import Hit
from acoustic_rot.index.labelling import Annotation, WindowLabeller
from acoustic_rot.index.storage import StoredIndex, without_network
from acoustic_rot.index.suggestions import suggestions
from acoustic_rot.index.text_search import TextScores
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import one_blas_thread
from acoustic_rot.workflow.by_example import search_of
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.suggest import as_hit, whitened_clips


class RecordingPool:
    """The recordings that a session may play. No other file is ever served.

    This base class proposes no sounds, so the page shows only the table's open rows and conflicts.

    Parameters
    ----------
    recordings : sequence of Path
        The audio files.
    given : Path
        The folder or list that they came from.
    table : Path
        The file of the table of verdicts.

    Attributes
    ----------
    offers_hits, offers_new, offers_unusual : bool
        Whether the pool implements `hits`, `new_sounds` and `unusual_sounds`, respectively.
    """

    offers_hits = offers_new = offers_unusual = False

    def __init__(self, recordings: Sequence[Path], given: Path, table: Path) -> None:
        self.recordings, self._given = frozenset(map(absolute, recordings)), given
        self._table, self._digests = table, dict[Path, str]()
        self._by_name: dict[str, list[Path]] = {}
        for path in self.recordings:
            self._by_name.setdefault(path.name, []).append(path)

    def locate(self, path: Path) -> Path:
        """Return the actual path of the recording that a label table lists as `path`.

        `path` was resolved against the table's folder, which may be wrong: `detect` writes paths
        relative to wherever it ran, and recordings may have been moved since. If it does not exist,
        it is matched to a recording under review of exactly the same file name. If it exists or has
        no unique match, it is returned unchanged.
        """
        if path in self.recordings or os.path.lexists(path):
            return path
        name = relative(path, self._table.parent)
        places = (absolute(folder / name) for folder in (Path(), self._given))
        if found := next((place for place in places if place in self.recordings), None):
            return found
        # If the recordings have been moved, only the last parts of the path can still match.
        end = name.parts if path.is_relative_to(absolute(self._table.parent)) else path.parts[-2:]
        matches = [p for p in self._by_name.get(path.name, ()) if p.parts[-len(end) :] == end]
        return matches[0] if len(matches) == 1 else path

    def identity(self, path: Path) -> object:
        """Return a key that is equal for copies of a recording: a digest of the file's content.

        For a file that is unreadable or is not among those under review, the key is `path`.
        """
        if path in self.recordings and not self._digests.get(path):
            self._digests[path] = digest_if_readable(path)
        return self._digests.get(path) or path

    def hits(
        self, label: str, skipped: Sequence[VerdictRow], count: int, *, has_verdicts: bool
    ) -> list[VerdictRow]:
        """Return up to `count` unreviewed audio segments that are likeliest to be class `label`.

        Each is a label table row without a verdict, and the segments in `skipped` are left out.
        `has_verdicts` says whether the table has any. This base class cannot search, so it always
        returns [].
        """
        return []

    def search(self, query: str) -> str:
        """Note a `query` in words for later hits, and return its class. This base class raises."""
        raise AcousticRotError(
            "Searching by text needs an index. Build one, and review that: acoustic-rot index "
            "RECORDINGS --preset pretrained --out NEW.index"
        )

    def words_of(self, label: str) -> tuple[str, ...]:
        """Return the words with which a class was searched for. This base class has none."""
        return ()

    def are_present(self, rows: Sequence[VerdictRow]) -> list[bool]:
        """Return whether each row is about the sound that its file holds now, for all we know."""
        return [True] * len(rows)

    def unusual_sounds(self, rows: Sequence[VerdictRow], count: int) -> list[VerdictRow]:
        """Return up to `count` unusual sounds that are not in `rows`. This base class has none."""
        return []

    def new_sounds(self, rows: Sequence[VerdictRow], count: int) -> list[VerdictRow]:
        """Return up to `count` audio segments to label next, other than those in `rows`.

        Each is a label table row without a label or a verdict. This base class cannot search, so it
        always returns [].
        """
        return []


class IndexPool(RecordingPool):
    """A pool that searches the windows of an index for hits, and for typical and unusual sounds."""

    offers_hits = offers_new = offers_unusual = True

    def __init__(self, run: Run, index: StoredIndex, table: Path) -> None:
        super().__init__(list(map(index.path, range(len(index.recordings)))), index.folder, table)
        self._run, self._index, self._search = run, index, search_of(run, index)
        self._attribution = self._search.attribution
        self.labeller = WindowLabeller(index, self._attribution, run.threads, skip_bad=True)

    def prepare_for_words(self) -> None:
        """Load what a search by text needs, if the index allows one, so that the first is quick."""
        if self._index.space.has_contexts:
            with suppress(AcousticRotError):  # The first search reports it.
                TextScores.of(self._index, {"sound": ("sound",)}, Store())

    def search(self, query: str) -> str:
        """Note a `query`, which is words or LABEL=WORDS, for later hits. Return its class."""
        if not self._index.space.has_contexts:
            raise without_network(self._index)
        self._attribution.notes.add_words(words := read_queries(query))
        return next(iter(words))

    def words_of(self, label: str) -> tuple[str, ...]:
        """Return the words with which a class was last searched for in this index, if any."""
        return self._attribution.notes.words.get(label, ())

    def are_present(self, rows: Sequence[VerdictRow], saved: int | None = None) -> list[bool]:
        """Return whether each row is about the sound that its file holds now.

        `saved` is when the rows' table was saved, in ns, if it has been written to since.
        """
        spans = [(row.path, *_span(row)) for row in rows]
        return self._attribution.are_present(spans, saved or saved_at([self._table]))

    def locate(self, path: Path) -> Path:
        """Return the actual path of the recording that a label table lists as `path`.

        A path that does not exist is looked up in the search index, and then matched by its file
        name. If it exists or has no unique match, it is returned unchanged.
        """
        number = None if os.path.lexists(path) else self._index.number_of(path)
        return super().locate(path) if number is None else absolute(self._index.path(number))

    def identity(self, path: Path) -> object:
        """Return a key that is equal for copies of a recording: its content's stored digest.

        For a file that the search index does not hold, the key is `path`.
        """
        number = self._index.number_of(path)
        return path if number is None else self._index.recordings[number].content

    def hits(
        self, label: str, skipped: Sequence[VerdictRow], count: int, *, has_verdicts: bool
    ) -> list[VerdictRow]:
        """Return up to `count` windows of the indexed audio that score highest for class `label`.

        The scores come from any words for the class, and a kernel ridge model that is refitted on
        the label table. Each window is a table row with a score and no verdict. Windows that were
        already judged or are in `skipped` are left out. The result is [] if the class has neither
        an example nor words.
        """
        words = {label: own} if (own := self.words_of(label)) else {}
        dataset = Dataset(self._table, "files", ())
        if has_verdicts:
            dataset = self._run.read(self._table, "development", as_examples=True)
        labels = self.labeller.of(dataset, words)
        if label not in labels.classes:
            return []
        labels = labels.only(labels.classes == label)
        labels = labels._replace(annotations=labels.annotations + self._intervals(skipped))
        return list(map(_as_row, self._search.hits(labels, words, count)))

    def new_sounds(self, rows: Sequence[VerdictRow], count: int) -> list[VerdictRow]:
        """Return up to `count` typical windows of the indexed audio, unlike those in `rows`.

        Each is a label table row without a label or a verdict, for a person to name.
        """
        return list(map(_as_row, self._search.typical(self._intervals(rows), count)))

    def unusual_sounds(self, rows: Sequence[VerdictRow], count: int) -> list[VerdictRow]:
        """Return up to `count` windows that are least like the rest, other than those in `rows`."""
        return list(map(_as_row, self._search.unusual(self._intervals(rows), count)))

    def _intervals(self, rows: Sequence[VerdictRow]) -> list[Annotation]:
        """Return each table row's segment as an `Annotation` without labels.

        That holds the recording's number in the search index, and the start and end in seconds.
        Rows of recordings that the index lacks, or that have been replaced, are left out.
        """
        numbers = {path: self._index.number_of(path) for path in {row.path for row in rows}}
        return [
            Annotation(number, *_span(row), ())
            for row in compress(rows, self.are_present(rows))
            if (number := numbers[row.path]) is not None
        ]


class ClipPool(RecordingPool):
    """A pool of whole clips for a single-label task, which are encoded when first needed."""

    offers_new = True

    def __init__(self, run: Run, clips: list[Clip], given: Path, table: Path) -> None:
        super().__init__([clip.path for clip in clips if clip.path], given, table)
        self._run, self._encoded = run, cache(lambda: whitened_clips(run, [], clips))

    def new_sounds(self, rows: Sequence[VerdictRow], count: int) -> list[VerdictRow]:
        """Return up to `count` clips to label next, as table rows, leaving out those in `rows`.

        These are the most typical clips or, once `rows` has a "yes" for two classes, a varied
        choice of the clips whose class is most uncertain.
        """
        dataset, _, whitened = self._encoded()
        own = [_as_row(as_hit(clip)) for clip in dataset.clips]
        numbers = {self._sound_of(row): at for at, row in enumerate(own)}
        found = [(numbers.get(self._sound_of(row)), row) for row in rows]
        names = {at: row.label for at, row in found if at is not None and row.verdict == YES}
        others = sorted(set(range(len(own))).difference(at for at, _ in found))
        if len(others) > count:
            vectors = whitened()[np.array([*names, *others])]
            labels = Labels.of([[name] for name in names.values()])
            with one_blas_thread:
                others = [
                    others[at]
                    for at in suggestions(vectors, labels, count, self._run.settings.seed)
                ]
        return [own[at] for at in others]

    def _sound_of(self, row: VerdictRow) -> tuple[object, float]:
        """Return (digest of the recording, start in seconds), which identifies the row's clip.

        The key is equal for copies of a recording, since only one copy is offered for labelling and
        the label table may name another.
        """
        return self.identity(row.path), round(row.start or 0, 2)


def _span(row: VerdictRow) -> tuple[float, float]:
    """Return a table row's start and end in seconds, which are `WHOLE` for a whole file."""
    return row.start or 0.0, WHOLE[1] if row.end is None else row.end


def _as_row(hit: Hit) -> VerdictRow:
    """Return a search result as a table row with its file, times, label and score, unjudged."""
    return VerdictRow(absolute(Path(hit.file)), hit.start, hit.end, hit.label, hit.score)
