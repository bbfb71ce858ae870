"""Where the page's sounds come from: the windows of an index, or whole clips."""

import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from acoustic_rot.collection.hits import Hit, best_hits
from acoustic_rot.collection.judged import Judge, Said
from acoustic_rot.collection.storage import StoredIndex
from acoustic_rot.collection.suggestions import suggestions, typical_windows
from acoustic_rot.collection.teaching import Lesson
from acoustic_rot.datasets.dataset import WHOLE, Clip
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.datasets.text.values import YES
from acoustic_rot.files.paths import absolute
from acoustic_rot.review.sheet import Row
from acoustic_rot.runtime.threads import one_blas_thread
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.suggest import as_hit, whitened_clips


class Pool:
    """Recordings alone, which serve a table's open rows. No others are ever played."""

    offers_hits = offers_new = False

    def __init__(self, recordings: Sequence[Path], given: Path) -> None:
        self.recordings, self._given = frozenset(map(absolute, recordings)), given
        self._by_name: dict[str, list[Path]] = {}
        for path in self.recordings:
            self._by_name.setdefault(path.name, []).append(path)

    def locate(self, table: Path, name: str) -> Path:
        """`detect` names its files from wherever it ran."""
        places = [absolute(folder / name) for folder in (table.parent, Path(), self._given)]
        if places[0] in self.recordings or os.path.lexists(places[0]):
            return places[0]
        if found := next((place for place in places if place in self.recordings), None):
            return found
        # Of a path from before a move, only the end can be right.
        parts = [part for part in Path(name).parts if part != os.pardir]
        end = tuple(parts[-2:] if Path(name).is_absolute() else parts)
        alike = [p for p in self._by_name.get(Path(name).name, ()) if p.parts[-len(end) :] == end]
        return alike[0] if len(alike) == 1 else places[0]

    def hits(self, table: Path, label: str, passed: Sequence[Row], count: int) -> list[Row]:
        """The best for a class, but for those that were `passed` over."""
        return []

    def new_sounds(self, rows: Sequence[Row], count: int) -> list[Row]:
        """Those most worth naming, beside these rows."""
        return []


class IndexPool(Pool):
    offers_hits = offers_new = True

    def __init__(self, run: Run, index: StoredIndex) -> None:
        super().__init__(list(map(index.path, range(len(index.recordings)))), index.folder)
        self._run, self._index = run, index
        self._judge = Judge(index, run.threads, skip_bad=True)

    def locate(self, table: Path, name: str) -> Path:
        place = absolute(table.parent / name)
        number = None if os.path.lexists(place) else self._index.number_of(place)
        return super().locate(table, name) if number is None else absolute(self._index.path(number))

    def hits(self, table: Path, label: str, passed: Sequence[Row], count: int) -> list[Row]:
        judged = self._judge.of(self._run.read(table, "development", as_examples=True))
        if label not in judged.classes:
            return []
        lesson = Lesson.of(
            self._index, judged.only(label), self._run.threads, self._run.settings.seed
        )
        return list(map(_row, best_hits(lesson, judged.said + self._said(passed), count)))

    def new_sounds(self, rows: Sequence[Row], count: int) -> list[Row]:
        seed = self._run.settings.seed
        return list(map(_row, typical_windows(self._index, self._said(rows), count, seed)))

    def _said(self, rows: Sequence[Row]) -> list[Said]:
        return [
            Said(number, row.start or 0.0, WHOLE[1] if row.end is None else row.end, ())
            for row in rows
            if row.path in self.recordings
            and (number := self._index.number_of(row.path)) is not None
        ]


class ClipPool(Pool):
    """Whole clips of one label each, which are described when the first are asked for."""

    offers_new = True

    def __init__(self, run: Run, clips: list[Clip], given: Path) -> None:
        super().__init__([clip.path for clip in clips if clip.path], given)
        self._run, self._described = run, cache(lambda: whitened_clips(run, [], clips))

    def new_sounds(self, rows: Sequence[Row], count: int) -> list[Row]:
        dataset, _, whitened = self._described()
        own = [_row(as_hit(clip)) for clip in dataset.clips]
        numbers = {(row.path, round(row.start or 0, 2)): at for at, row in enumerate(own)}
        found = [(numbers.get((row.path, round(row.start or 0, 2))), row) for row in rows]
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


def _row(hit: Hit) -> Row:
    return Row(absolute(Path(hit.file)), hit.start, hit.end, hit.label, hit.score)
