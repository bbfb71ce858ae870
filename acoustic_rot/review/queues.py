"""Choosing the sounds that come next in each of the page's queues."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from acoustic_rot.datasets.text.label_cells import NOTHING
from acoustic_rot.datasets.text.values import YES
from acoustic_rot.datasets.verdicts.rows import VerdictRow
from acoustic_rot.datasets.verdicts.table import VerdictTable
from acoustic_rot.review.pools import RecordingPool
from acoustic_rot.review.precision import PrecisionSampler
from acoustic_rot.review.progress import PAGE_SIZE
from acoustic_rot.review.questions import ConflictQuestion, open_questions

# The names of the queues, which review.js uses too.
CONFLICTS = "conflicts"  # Conflicts to settle.
OPEN = "open"  # The table's rows without a verdict.
CLASS = "class"  # One class's open rows, followed by its hits.
NEW = "new"  # Unlabelled sounds to name.
UNUSUAL = "unusual"  # The sounds that are least like the rest, to name.
QUEUES = CONFLICTS, OPEN, CLASS, NEW, UNUSUAL


@dataclass
class ReviewQueues:
    """The queues for one state of the table.

    The properties are cached, so the session makes a new instance whenever the table changes.

    Attributes
    ----------
    table : VerdictTable
        The table of verdicts.
    pool : RecordingPool
        The source of hits and of new sounds.
    sampler : PrecisionSampler or None
        If given, only the open rows in its random sample are shown.
    skipped : list of VerdictRow
        The session's own list of the sounds that the person has skipped. `next_page` appends open
        rows to it that were already judged in a copy of their recording.
    is_single_label : bool
        Whether each clip gets exactly one class.
    """

    table: VerdictTable
    pool: RecordingPool
    sampler: PrecisionSampler | None
    skipped: list[VerdictRow]
    is_single_label: bool

    @cached_property
    def rows(self) -> list[VerdictRow]:
        """Return the label table's rows, with those answered in the browser last, in order."""
        history = self.table.history
        turns = {number: last.turn for number, last in history.by_page.items()}
        return [history.rows[n] for n in sorted(history.rows, key=lambda n: turns.get(n, -1))]

    @cached_property
    def by_class(self) -> dict[str, list[VerdictRow]]:
        """Return the label table's rows grouped by label, with unlabelled sounds under ""."""
        return _by_class(self.rows)

    @cached_property
    def questions(self) -> dict[object, ConflictQuestion]:
        """Return the sounds that have conflicting answers in the label table, to be settled.

        Each key is a sound's (path, start, end, label). Its value lists the answers to choose from.
        """
        return open_questions(self.table.history, is_single_label=self.is_single_label)

    @cached_property
    def open_rows(self) -> dict[str, list[VerdictRow]]:
        """Return the label table's rows that still await a person's verdict, grouped by label.

        This omits rows that were skipped, that another row answers, or whose recording is not under
        review. If a random sample is being reviewed, it also omits the rows outside that.
        """
        rows: Iterable[VerdictRow] = self.rows
        if self.sampler:
            rows = (row for own in self.by_class.values() for row in self.sampler.draw(own))
        closed = {row.key for row in self.skipped}
        for row in self.rows:
            if row.verdict:
                closed.add(row.key)
            # A sound that has been given a class no longer needs its row without a label.
            if row.verdict == YES and (row.score is None or self.is_single_label):
                closed.add((*row.place, ""))
        paths, recordings = {key[0] for key in closed}, self.pool.recordings
        rows = (row for row in rows if not row.verdict and row.path in recordings)
        return _by_class(row for row in rows if row.path not in paths or row.key not in closed)

    def first_page(self) -> tuple[str, str, list[VerdictRow]]:
        """Return (queue, class or "", sounds) for the most urgent batch of sounds to review.

        The queue is the first of these that has sounds: "conflicts" (only if the table holds
        contradictory rows), "open" (rows without a verdict), "class" (more of the class of the
        latest "yes"), and "new" (unlabelled sounds). If none has any, the result is ("open", "",
        []).
        """
        confirmed = [r.label for r in self.rows if r.verdict == YES and r.label != NOTHING[0]]
        queues = [(OPEN, ""), *((CLASS, label) for label in confirmed[-1:]), (NEW, "")]
        if any(question.is_undecided for question in self.questions.values()):
            queues.insert(0, (CONFLICTS, ""))
        for queue, label in queues:
            if found := self.next_page(queue, label):
                return queue, label, found
        return OPEN, "", []

    def next_page(self, queue: str, label: str) -> list[VerdictRow]:
        """Return the next sounds to review, as up to 12 table rows with the same label or none.

        `queue` selects them: "conflicts" for sounds with conflicting answers, "open" for rows
        without a verdict, "new" or "unusual" for unlabelled sounds, or "class" for class `label`.
        The last gives that class's rows without a verdict or, once those run out, new search
        results.
        """
        if queue == NEW:
            return self.pool.new_sounds([*self.rows, *self.skipped], PAGE_SIZE)
        if queue == UNUSUAL:
            return self.pool.unusual_sounds([*self.rows, *self.skipped], PAGE_SIZE)
        if queue == CONFLICTS:
            return self._next_conflicts()
        for name in sorted(self.open_rows) if queue == OPEN else [label]:
            if found := self._next_open(name):
                return found
        if queue == OPEN:
            return []
        skipped = [row for row in self.skipped if row.label == label]
        has_verdicts = any(row.verdict for row in self.rows)
        return self.pool.hits(label, skipped, PAGE_SIZE, has_verdicts=has_verdicts)

    def _next_conflicts(self) -> list[VerdictRow]:
        """Return up to 12 sounds with conflicting answers, as table rows that share a label.

        Those for which no answer is in effect come first. Skipped ones come last, so that the
        person can return to them.
        """
        skipped = {row.key: turn for turn, row in enumerate(self.skipped)}
        questions = sorted(
            self.questions.values(), key=lambda q: (skipped.get(q.card.key, -1), not q.is_undecided)
        )
        cards = [question.card for question in questions]
        return [card for card in cards if card.label == cards[0].label][:PAGE_SIZE]

    def _next_open(self, label: str) -> list[VerdictRow]:
        """Return up to 12 table rows of class `label` that await a verdict, highest score first.

        A sound is given only once, however many copies of its recording exist, and is marked as
        skipped if it was judged in a copy. If a random sample is being reviewed, the rows instead
        come in the sample's order, with missing files last.
        """
        rows = self.open_rows.get(label, [])
        if self.sampler:  # A sample's events cannot be skipped, so missing files must come last.
            return sorted(rows, key=lambda row: not row.path.exists())[:PAGE_SIZE]
        judged: dict[object, list[VerdictRow]] = {}
        for row in self.rows:
            if row.verdict and (row.label == label or not label):
                judged.setdefault(row.times, []).append(row)
        chosen: list[VerdictRow] = []
        for row in sorted(rows, key=lambda row: -(row.score or 0)):
            if self._shares_recording(row, judged.get(row.times, [])):
                self.skipped.append(row)
            elif not self._shares_recording(
                row, [each for each in chosen if each.times == row.times]
            ):
                chosen.append(row)
            if len(chosen) == PAGE_SIZE:
                break
        return chosen

    def _shares_recording(self, row: VerdictRow, others: Sequence[VerdictRow]) -> bool:
        """Return whether any of `others` is in the same recording as `row`, or in a copy of it."""
        identity = self.pool.identity
        return any(identity(row.path) == identity(other.path) for other in others)


def _by_class(rows: Iterable[VerdictRow]) -> dict[str, list[VerdictRow]]:
    """Group rows by their label, keeping their order."""
    by_class: dict[str, list[VerdictRow]] = {}
    for row in rows:
        by_class.setdefault(row.label, []).append(row)
    return by_class
