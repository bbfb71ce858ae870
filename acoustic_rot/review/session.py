"""The state of one run of `review`: the cards that have been shown, their answers, and undo."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from acoustic_rot.datasets.class_names import look_alike_warnings
from acoustic_rot.datasets.text.label_cells import NOTHING
from acoustic_rot.datasets.text.values import YES
from acoustic_rot.datasets.verdicts.history import PAGE, HistoryEntry
from acoustic_rot.datasets.verdicts.rows import Changes, VerdictRow, annotation
from acoustic_rot.datasets.verdicts.table import VerdictTable
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.files.paths import below, common_folder
from acoustic_rot.review.answers import CardRows, checked_answer
from acoustic_rot.review.excerpt import AudioExcerpt, read_excerpt, why_unplayable
from acoustic_rot.review.pools import RecordingPool
from acoustic_rot.review.precision import PrecisionSampler
from acoustic_rot.review.progress import class_progress
from acoustic_rot.review.queues import CLASS, CONFLICTS, OPEN, ReviewQueues


class ChangedElsewhereError(AcousticRotError):
    """An answer or an undo would overwrite a change that the person has not seen."""


class _ShownCard(NamedTuple):
    """A card's sound, with the length of the table's history (`turn`) when it was shown."""

    row: VerdictRow
    turn: int


class _UndoRecord(NamedTuple):
    """What is needed to undo one change.

    Attributes
    ----------
    entry : HistoryEntry
        The change, as the table's history recorded it.
    turn : int
        The length of the history just after the change.
    verdicts : list of list of str
        The verdicts on each changed sound and class at that time, to detect later edits.
    """

    entry: HistoryEntry
    turn: int
    verdicts: list[list[str]]


class ReviewSession:
    """The state that all browser tabs share, and the operations that they request.

    Cards are identified by numbers, which count from 0 in the order in which they were shown.

    Parameters
    ----------
    table : VerdictTable
        The table in which every answer is saved at once.
    pool : RecordingPool
        The recordings that may be played, and the source of hits and of new sounds.
    command : str
        The command line that trains a model on the table, to show when the review ends.
    sampler : PrecisionSampler, optional
        If given, only a random sample of the table's detections is shown, to measure precision.
    is_single_label : bool, default False
        Whether `command` trains a single-label model.

    Attributes
    ----------
    lock : threading.RLock
        The lock with which callers on several threads take turns. The methods do not acquire it.
    """

    def __init__(
        self,
        table: VerdictTable,
        pool: RecordingPool,
        command: str,
        sampler: PrecisionSampler | None = None,
        *,
        is_single_label: bool = False,
    ) -> None:
        self._table, self._pool, self._command = table, pool, command
        self._sampler, self._is_single_label = sampler, is_single_label
        self._cards: list[_ShownCard] = []
        self._skipped: list[VerdictRow] = []
        self._undo_records: list[_UndoRecord] = []
        self._cached: tuple[object, ReviewQueues, dict[str, Any]] | None = None
        self._folder = common_folder({path.parent for path in pool.recordings})
        self.lock = threading.RLock()

    def state(self) -> dict[str, Any]:
        """Reload the label table, and return the review's progress for the web page to show.

        "verdicts", "open" and "conflicts" count the rows judged, the rows still to judge, and the
        sounds with conflicting answers. "classes" lists each class's progress, and "notices" the
        messages so far on edits made in a spreadsheet. `_summary` describes the remaining keys.
        """
        self._table.refresh()
        queues, summary = self._cached_view()
        if not summary:
            summary |= self._summary(queues)
        return summary | {"notices": list(self._table.notices)}

    def page(self, queue: str, label: str, skipped: Sequence[int] = ()) -> dict[str, Any]:
        """Return the next batch of up to 12 sounds for a person to review, each with a new id.

        Parameters
        ----------
        queue : str
            Which sounds: "conflicts" (conflicting answers), "open" (no verdict yet), "class" (of
            one class), "new" or "unusual" (unlabelled), or "" for the most urgent. That is
            also taken when "open" or "conflicts" has run out.
        label : str
            The class, if `queue` is "class".
        skipped : sequence of int
            The ids of the sounds that the person is leaving. Those without an answer are not shown
            again in this session, except for conflicts and the events of a random sample.

        Returns
        -------
        dict
            The "queue" and "label" that were used, and "cards", which may be empty. That has a
            dict for each sound, with its id, file, times, label, score and current answer.
        """
        self._table.refresh()
        left = map(self._rows_of, skipped)
        unanswered = [rows.card for rows in left if rows.question or not rows.answer.verdict]
        if not self._sampler or queue == CONFLICTS:  # Skipping events would bias a random sample.
            self._skipped += unanswered
        queues = self._cached_view()[0]
        found = queues.next_page(queue, label) if queue else []
        if not queue or (queue in (OPEN, CONFLICTS) and not found):
            queue, label, found = queues.first_page()
        first = len(self._cards)
        self._cards += (_ShownCard(row, len(self._table.history.entries)) for row in found)
        return {"queue": queue, "label": label, "cards": self.cards(range(first, len(self._cards)))}

    def search(self, query: str) -> dict[str, Any]:
        """Return a first page of the sounds that fit a `query`, which is words or LABEL=WORDS.

        The result is as for `page`. Later pages of that class learn from its verdicts too.
        """
        label, self._cached = self._pool.search(query), None
        return self.page(CLASS, label)

    def cards(self, numbers: Sequence[int]) -> list[dict[str, Any]]:
        """Return a dict for the web page on each shown sound whose id is in `numbers`.

        It has the sound's "id", "file", "start", "end", "label" and "score", and the "verdict" and
        "name" of its current answer. `_card_data` describes these and the remaining keys.
        """
        return list(map(self._card_data, numbers))

    def answer(
        self, number: int, verdict: str, name: str = "", seen: str | None = None
    ) -> int | None:
        """Save a person's answer on a shown sound in the label table, replacing any earlier one.

        Parameters
        ----------
        number : int
            The id under which the sound was shown.
        verdict : str
            "yes", "no" or "unsure", on whether the sound is of the proposed class.
        name : str, optional
            A class to give the sound instead of the proposed one.
        seen : str, optional
            The fingerprint (`CardRows.stamp`) of the class and answer that the person saw. If they
            have changed since, other than to this very answer, `ChangedElsewhereError` is raised.

        Returns
        -------
        int or None
            The number to pass to `undo`, or None if the table already held this answer.
        """
        self.excerpt(number)  # This raises if the sound cannot be played, and so cannot be judged.

        def make() -> HistoryEntry:
            rows = self._rows_of(number)
            answer = checked_answer(rows.card, verdict, name)
            if answer != rows.answer:
                self._require_seen(rows, seen)
            return rows.entry_for(answer)

        return self._commit(make)

    def choose(self, number: int, version: int, seen: str | None = None) -> int | None:
        """Keep one of the conflicting answers on the shown sound whose id is `number`.

        `version` is that answer's index in the list that was shown. `seen` is the fingerprint of
        the class and answers that the person saw. If it is given and out of date,
        `ChangedElsewhereError` is raised. Return the number to pass to `undo`.
        """

        def make() -> HistoryEntry:
            self._require_seen(rows := self._rows_of(number), seen)
            if not (question := rows.question) or not 0 <= version < len(question.versions):
                raise AcousticRotError("This conflict has been settled elsewhere.")
            changes = question.changes_for(question.versions[version], self._table)
            return HistoryEntry(PAGE, changes, settled=question.numbers)

        return self._commit(make)

    def choose_all(self, source: str) -> int | None:
        """Settle all conflicts in the label table that have an answer from `source`, keeping that.

        `source` is "earlier" for the answer from before a spreadsheet saved the table, "saved" for
        the spreadsheet's, or "row" for the first of several contradictory rows. Return the number
        to pass to `undo`, or None if there was no such conflict.
        """

        def make() -> HistoryEntry:
            entry = HistoryEntry(PAGE, {})
            for question in self._cached_view()[0].questions.values():
                for version in question.versions:
                    if version.source == source:
                        entry.changes |= question.changes_for(version, self._table)
                        entry.settled += question.numbers
                        break
            return entry

        return self._commit(make)

    def undo(self, change: int) -> None:
        """Revert an edit of the label table, given the number returned when it was saved.

        `ChangedElsewhereError` is raised instead if its rows have been edited again since.
        """
        if not 0 <= change < len(self._undo_records):
            raise AcousticRotError("There is no such change to undo. Load the page again.")
        made, turn, verdicts = self._undo_records[change]

        def make() -> HistoryEntry:
            history, changes = self._table.history, Changes()
            as_named_now = partial(history.renamed_since, turn)
            # A conflict may since have added a row for one of the sounds, which also bars the undo.
            is_unchanged = self._current_verdicts(made, turn) == verdicts
            for number, row in made.changes.items():
                now = history.rows.get(number)
                after, before = as_named_now(row), as_named_now(made.before[number])
                if annotation(now) == annotation(before):
                    continue
                if annotation(now) != annotation(after) or not is_unchanged:
                    raise ChangedElsewhereError(
                        "That answer has been changed in another tab or in the table since, so it "
                        "was not undone."
                    )
                if now and before:
                    changes[number] = now.annotated_as(before)
                else:
                    changes[number] = before or self._table.removal(number)
            # A conflict between two rows is reopened only if both rows exist after the undo.
            reopened = [
                conflict.with_rows(as_named_now)
                for conflict in made.closed
                if conflict.twin is None
                or all((history.rows | changes).get(number) for number in conflict.numbers)
            ]
            return HistoryEntry(PAGE, changes, asked=made.asked, conflicts=reopened)

        self._commit(make)

    def class_of_key(self, key: int) -> str:
        """Return the class whose keyboard shortcut is the digit `key`, or raise an error."""
        for each in self.state()["classes"]:
            if each["key"] == key:
                return str(each["label"])
        raise AcousticRotError(f"No class has the key {key}.")

    def row(self, number: int) -> VerdictRow:
        """Return the file, times, proposed class and score of the shown sound with id `number`.

        If the class has been renamed since the sound was shown, the row has its current name.
        """
        if not 0 <= number < len(self._cards):
            raise AcousticRotError("This sound was never shown. Load the page again.")
        row, turn = self._cards[number]
        return self._table.history.renamed_since(turn, row) or row

    def excerpt(self, number: int) -> AudioExcerpt:
        """Return the mono audio of the shown sound whose id is `number`, with a little context.

        If it cannot be read, the error that is raised says why.
        """
        row = self.row(number)
        if fault := self._playback_error(row):
            raise AcousticRotError(fault)
        return read_excerpt(row.path, row.start, row.end)

    def _playback_error(self, row: VerdictRow) -> str:
        """Return a message on why the row's recording cannot be played, or "" if it can.

        It may be missing, be a stored spectrogram, have been replaced by other sound, or not be
        among the recordings under review.
        """
        if row.path not in self._pool.recordings:
            return f"{row.path.name} is not among the recordings that `review` was given."
        if not all(self._pool.are_present([row])):
            return f"{row.path.name} now holds other sound than the one that this row is about."
        return why_unplayable(row.path)

    def _commit(self, make: Callable[[], HistoryEntry]) -> int | None:
        """Save the edit of the label table that `make` returns, and return its number for `undo`.

        An empty edit is not saved, and gives None. `make` runs while the table is locked and up to
        date, and may run more than once.
        """

        def make_unless_empty() -> HistoryEntry | None:
            entry = make()
            return entry if entry.changes or entry.settled or entry.conflicts else None

        if not (entry := self._table.change(make_unless_empty)):
            return None
        turn = len(self._table.history.entries)
        self._undo_records.append(_UndoRecord(entry, turn, self._current_verdicts(entry, turn)))
        return len(self._undo_records) - 1

    def _current_verdicts(self, entry: HistoryEntry, turn: int) -> list[list[str]]:
        """Return a sorted list of verdicts for each table row that the edit `entry` changed.

        Each list has the current verdicts of all rows with that row's segment and class. `turn` is
        the length of the table's change log just after the edit, so that classes renamed since then
        are found under their new names.
        """
        history = self._table.history
        changed = (row or entry.before[number] for number, row in entry.changes.items())
        return [
            sorted(own.verdict for own in history.rows_like(row).values())
            for row in filter(None, (history.renamed_since(turn, each) for each in changed))
        ]

    def _require_seen(self, rows: CardRows, seen: str | None) -> None:
        """Raise `ChangedElsewhereError` if a sound's answer has changed since the person saw it.

        `seen` is the fingerprint `rows.stamp` as it was then. None skips the check.
        """
        if seen is not None and seen != rows.stamp:
            raise ChangedElsewhereError(
                "This sound has been changed in another tab or in the table, as it now shows. "
                "To replace that, answer again."
            )

    def _cached_view(self) -> tuple[ReviewQueues, dict[str, Any]]:
        """Return the lists of sounds that await review, and a dict for caching their summary.

        The dict is empty until `state` fills it. Both are made anew when the label table or the
        list of skipped sounds changes.
        """
        history = self._table.history
        version = history.size, id(history.entries), len(self._skipped)
        if not self._cached or self._cached[0] != version:
            queues = ReviewQueues(
                self._table, self._pool, self._sampler, self._skipped, self._is_single_label
            )
            self._cached = version, queues, {}
        return self._cached[1:]

    def _rows_of(self, number: int) -> CardRows:
        """Return the label table rows that hold the answer on the shown sound with id `number`."""
        row = self.row(number)
        question = self._cached_view()[0].questions.get(row.key)
        return CardRows.of(self._table, row, question, is_single_label=self._is_single_label)

    def _summary(self, queues: ReviewQueues) -> dict[str, Any]:
        """Return the review's progress for the web page, given the sounds that await review.

        Returns
        -------
        dict
            "table" is the label table's file name. "verdicts" counts its judged rows, "open" those
            still to show, "elsewhere" unjudged rows of recordings that are not under review, and
            "conflicts" sounds with conflicting answers. "classes" has each class's
            `class_progress`, with its "label", shortcut "key", "open" count, and "hasMore" if more
            can be shown. "warnings" are about look-alike class names. "isSample" says whether a
            random sample is reviewed, and "offersNew" and "offersUnusual" whether such unlabelled
            sounds can be proposed. "command" is the command that trains a model, or None until some
            class has a "yes".
        """
        keys, classes = self._table.history.keys, []
        for label in sorted(queues.by_class.keys() - {"", NOTHING[0]}):
            progress = class_progress(queues.by_class[label], self._sampler)
            key = keys.index(label) + 1 if label in keys else None
            n_open = len(queues.open_rows.get(label, ()))
            can_search = self._pool.offers_hits and (progress[YES] or self._pool.words_of(label))
            progress["hasMore"] = bool(n_open or can_search)
            classes.append(progress | {"label": label, "key": key, "open": n_open})
        rows, recordings = queues.rows, self._pool.recordings
        look_alikes = look_alike_warnings(queues.by_class)
        return {
            "table": self._table.path.name,
            "verdicts": sum(bool(row.verdict) for row in rows),
            "open": sum(map(len, queues.open_rows.values())),
            "elsewhere": sum(not row.verdict and row.path not in recordings for row in rows),
            "conflicts": len(queues.questions),
            "classes": classes,
            "warnings": [f"{self._table.path}: {sentence}" for sentence in look_alikes],
            "isSample": bool(self._sampler),
            "offersNew": self._pool.offers_new,
            "offersUnusual": self._pool.offers_unusual,
            "command": self._command if any(each[YES] for each in classes) else None,
        }

    def _card_data(self, number: int) -> dict[str, Any]:
        """Return what the web page needs to display the shown sound whose id is `number`.

        Returns
        -------
        dict
            "id", "file", "start" and "end" (in seconds) identify the sound. "label" is the proposed
            class, and "score" its score, which is None in a random sample. "verdict" and "name" (a
            class given instead) are the current answer, and "stamp" is its fingerprint. "fault"
            says why the sound cannot be played, or is "". "versions" lists any conflicting answers
            as [source, label, verdict].
        """
        rows = self._rows_of(number)
        path, start, end, label, score, _ = rows.card
        is_below = self._folder and path.is_relative_to(self._folder)
        versions = rows.question.versions if rows.question else []
        return {
            "id": number,
            "file": (below(path, self._folder) if is_below else path).as_posix(),
            "start": start,
            "end": end,
            "label": label,
            "score": None if self._sampler else score,  # A score would bias a sample's verdicts.
            **rows.answer._asdict(),
            "stamp": rows.stamp,
            "fault": self._playback_error(rows.card),
            "versions": [[each.source, *(annotation(each.row) or ("", ""))] for each in versions],
        }
