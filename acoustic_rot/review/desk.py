"""What the page shows, and what each answer does to the table."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from acoustic_rot.datasets.text.label_cells import NOTHING
from acoustic_rot.datasets.text.values import NO, UNSURE, YES
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.paths import common_folder
from acoustic_rot.files.tables import printable
from acoustic_rot.review.pools import Pool
from acoustic_rot.review.precision import Sampling
from acoustic_rot.review.sheet import Row
from acoustic_rot.review.verdicts import Verdicts

PAGE = 12
_LATEST_PAGES = 8
_LONGEST_NAME = 200


@dataclass
class _Card:
    """A sound that was shown, and the rows that its answer wrote, each with what it replaced."""

    row: Row
    written: list[tuple[Row, Row | None]] = field(default_factory=list)


class Desk:
    """One for all tabs. `command` trains a model of the table."""

    def __init__(
        self, verdicts: Verdicts, pool: Pool, command: str, sampling: Sampling | None = None
    ) -> None:
        self._verdicts, self._pool, self._command = verdicts, pool, command
        self._sampling = sampling
        self._cards: list[_Card] = []
        self._passed: list[Row] = []
        self._folder = common_folder({path.parent for path in pool.recordings})
        self.lock = threading.RLock()

    def state(self) -> dict[str, Any]:
        rows = self._verdicts.rows()
        by_class = _by_class(rows)
        labels = sorted(by_class.keys() - {"", NOTHING[0]})
        classes = [self._summary(label, by_class[label]) for label in labels]
        return {
            "table": self._verdicts.path.name,
            "verdicts": sum(bool(row.verdict) for row in rows),
            "open": len(self._open(rows)),
            "elsewhere": sum(not r.verdict and r.path not in self._pool.recordings for r in rows),
            "classes": classes,
            "isSample": bool(self._sampling),
            "offersNew": self._pool.offers_new,
            "command": self._command if any(each[YES] for each in classes) else None,
        }

    def page(self, queue: str, label: str, passed: Sequence[int]) -> dict[str, Any]:
        """Of the queue "open", "class" or "new". Without one, of the first that has anything."""
        if not self._sampling:  # a sample with holes is no random one
            self._passed += [self.row(number) for number in passed]
        rows = self._verdicts.rows()
        found = self._rows_of(queue, label, rows) if queue else []
        if not queue or (queue == "open" and not found):
            queue, label, found = self._first_queue(rows)
        first = len(self._cards)
        self._cards += map(_Card, found)
        cards = [self._shown(number) for number in range(first, len(self._cards))]
        return {"queue": queue, "label": label, "cards": cards}

    def answer(self, number: int, verdict: str, name: str) -> None:
        """In place of the card's earlier answer. With a `name`, it is of that class instead."""
        row, card = self.row(number), self._cards[number]
        rows = _rows_of_answer(row, verdict, " ".join(printable(name).split()))
        with self._verdicts.editing() as sheet:
            for each in reversed(card.written):
                sheet.revert(*each)
            written = [(each, sheet.put(each)) for each in rows]
        card.written = written

    def row(self, number: int) -> Row:
        if not 0 <= number < len(self._cards):
            raise AcousticRotError("this sound was never shown; load the page again")
        return self._cards[number].row

    def _first_queue(self, rows: list[Row]) -> tuple[str, str, list[Row]]:
        latest = [r.label for r in reversed(rows) if r.verdict == YES and r.label != NOTHING[0]]
        queues = [("open", ""), *(("class", label) for label in latest[:1]), ("new", "")]
        for queue, label in queues:
            if found := self._rows_of(queue, label, rows):
                return queue, label, found
        return "open", "", []

    def _rows_of(self, queue: str, label: str, rows: list[Row]) -> list[Row]:
        if queue == "new":
            return self._pool.new_sounds([*rows, *self._passed], PAGE)
        waiting = [row for row in self._open(rows) if queue == "open" or row.label == label]
        if waiting or queue == "open":
            waiting.sort(key=lambda row: (row.label, 0 if self._sampling else -(row.score or 0)))
            return [row for row in waiting[:PAGE] if row.label == waiting[0].label]
        passed = [row for row in self._passed if row.label == label]
        return self._pool.hits(self._verdicts.path, label, passed, PAGE)

    def _open(self, rows: list[Row]) -> list[Row]:
        passed = {row.key for row in self._passed}
        if self._sampling:
            rows = [row for own in _by_class(rows).values() for row in self._sampling.drawn(own)]
        waiting = (row for row in rows if not row.verdict and row.path in self._pool.recordings)
        return [row for row in waiting if not passed or row.key not in passed]

    def _summary(self, label: str, rows: list[Row]) -> dict[str, Any]:
        """A page is so many verdicts on hits in a row, and is told as its yes and its size."""
        verdicts = [row.verdict for row in rows]
        on_hits = [row.verdict == YES for row in rows if row.verdict and row.score is not None]
        pages = [on_hits[first : first + PAGE] for first in range(0, len(on_hits), PAGE)]
        waiting = len(self._open(rows))
        advice, threshold = (
            self._sampling.finding(rows) if self._sampling else (_advice(on_hits), None)
        )
        return {
            "label": label,
            **{verdict: verdicts.count(verdict) for verdict in (YES, NO, UNSURE)},
            "open": waiting,
            "hasMore": bool(waiting or (self._pool.offers_hits and YES in verdicts)),
            "pages": [[sum(page), len(page)] for page in pages[-_LATEST_PAGES:]],
            "advice": advice,
            "threshold": threshold,
        }

    def _shown(self, number: int) -> dict[str, Any]:
        path, start, end, label, score, _ = self.row(number)
        file = path.relative_to(self._folder).as_posix() if self._folder else str(path)
        score = None if self._sampling else score  # or it would sway the verdict
        return {
            "id": number,
            "file": file,
            "start": start,
            "end": end,
            "label": label,
            "score": score,
        }


def _by_class(rows: list[Row]) -> dict[str, list[Row]]:
    by_class: dict[str, list[Row]] = {}
    for row in rows:
        by_class.setdefault(row.label, []).append(row)
    return by_class


def _rows_of_answer(row: Row, verdict: str, name: str) -> list[Row]:
    if verdict not in ("", YES, NO, UNSURE):
        raise AcousticRotError(f"{verdict!r} is no verdict")
    if len(name) > _LONGEST_NAME:
        raise AcousticRotError(f"a class's name may have {_LONGEST_NAME} letters at most")
    if verdict == NO and not row.label:
        name = NOTHING[0]
    if name and name != row.label:
        denied = [row._replace(verdict=NO)] if row.label else []
        return [*denied, row._replace(label=name, score=None, verdict=YES)]
    if verdict == YES and not row.label:
        raise AcousticRotError("this sound needs a name")
    return [row._replace(verdict=verdict)] if verdict else []


def _advice(on_hits: list[bool]) -> str:
    latest = on_hits[-2 * PAGE :]
    if len(latest) < 2 * PAGE:
        return ""
    if sum(latest) <= 2:
        return "The latest pages found little. This is a good time to stop."
    if len(on_hits) - sum(on_hits) < 5:
        return "Nearly all were right. A model also needs to see some that are wrong."
    return "Pages still find new ones."
