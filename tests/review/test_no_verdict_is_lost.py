"""Two tabs, a spreadsheet, kills and restarts act in a random order, and no verdict is lost unseen.

The model is only a list of what the person last said of each sound, and where. It knows which copy
the spreadsheet has open, which the product does not.
"""

import os
import warnings
from contextlib import suppress
from unittest.mock import patch

import numpy as np
import pytest
from helpers import read_table, write_field, write_table

from acoustic_rot import AcousticRotError
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.datasets.verdicts import history
from acoustic_rot.datasets.verdicts.rows import VerdictRow
from acoustic_rot.datasets.verdicts.table import VerdictTable
from acoustic_rot.review.pools import RecordingPool
from acoustic_rot.review.session import ChangedElsewhereError, ReviewSession

SOUNDS, STEPS, VERDICTS = 10, 70, ["yes", "no", "unsure"]
# Its new names are like it. After an unlike one, the page may offer the old name as a choice.
OWL = "Eurasian tawny owl"
# The last five have each found a fault.
SEEDS = sorted({*range(int(os.environ.get("VERDICT_SEEDS", "40"))), 158, 240, 1494, 2332, 2360})


class Killed(BaseException):
    """No handler runs after a kill, so this is no Exception."""


class Hits(RecordingPool):
    """Offers every second of the recording that has no row yet, as an index would."""

    offers_hits = True

    def hits(self, label, skipped, count, has_verdicts):
        (path,) = self.recordings
        return [VerdictRow(path, float(k), k + 1.0, label, 0.5) for k in range(SOUNDS)]


class World:
    def __init__(self, seed, recording, folder):
        self.rng, self.recording = np.random.default_rng(seed), recording
        self.table, self.label = folder / "verdicts.csv", OWL
        # Some sounds are a detector's rows, and the others get theirs from the page.
        listed = range(self.rng.choice([1, SOUNDS // 2, SOUNDS]))
        write_table(self.table, [[recording, k, k + 1, OWL, 0.5, ""] for k in listed])
        self.said = {}  # for each sound, the verdict that the person must be able to find
        self.copy, self.typed = None, {}
        self.restart()

    def pick(self, items):
        return items[self.rng.integers(len(items))]

    # What the person can see

    def in_table(self):
        found = {}
        for row in read_table(self.table):
            assert row["label"] == self.label, "the class has split in two"
            if row["verdict"]:
                found.setdefault(int(float(row["start"])), set()).add(row["verdict"])
        return found

    def asked(self):
        cards = self.server.page("conflicts", "")["cards"]
        return {int(c["start"]): {v[2] for v in c["versions"]} for c in cards if c["versions"]}

    def for_training(self):
        """Yes and no as any other command reads them, or None if it finds nothing to learn."""
        with suppress(AcousticRotError):
            (clip,) = Reader("any", multi_label=True).read(self.table).clips
            marks = {"yes": clip.events, "no": clip.denials}
            return {int(m.start): {verdict} for verdict, own in marks.items() for m in own}

    # What happens

    def restart(self):
        pool = Hits([self.recording], self.recording.parent, self.table)
        self.server = ReviewSession(VerdictTable(self.table), pool, "")
        self.tabs = [{"cards": [], "undoable": []} for _ in range(2)]
        for tab in self.tabs:
            self.turn_page(tab)

    def turn_page(self, tab=None):
        queue = self.pick(["class", "class", "conflicts"])
        (tab or self.pick(self.tabs))["cards"] = self.server.page(queue, self.label)["cards"]

    def reload(self):
        tab = self.pick(self.tabs)
        self.server.state()
        tab["cards"] = self.server.cards([card["id"] for card in tab["cards"]])

    def answer(self):
        if not (tab := self.pick(self.tabs))["cards"]:
            return
        card, verdict = self.pick(tab["cards"]), self.pick(VERDICTS)
        sound, before = int(card["start"]), self.in_table().get(int(card["start"]), set())
        try:
            if card["versions"] and self.rng.random() < 0.5:
                version = self.rng.integers(len(card["versions"]))
                if self.server.cards([card["id"]])[0]["versions"] != card["versions"]:
                    return
                change = self.server.choose(card["id"], version, card["stamp"])
                verdict = card["versions"][version][2]
            else:
                change = self.server.answer(card["id"], verdict, "", card["stamp"])
        except ChangedElsewhereError:
            assert self.in_table().get(sound, set()) == before
        else:
            is_seen = card["versions"] or before <= {card["verdict"], verdict}
            assert is_seen, "an answer replaced one that its tab never showed"
            assert self.in_table().get(sound, set()) == {verdict} - {""}
            if change is not None:
                tab["undoable"].append((change, sound, verdict))
            self.said[sound] = verdict
        card |= self.server.cards([card["id"]])[0]

    def undo(self):
        if undoable := self.pick(self.tabs)["undoable"]:
            change, sound, verdict = undoable.pop()
            before = self.in_table().get(sound, set())
            with suppress(ChangedElsewhereError):
                self.server.undo(change)
                if self.in_table().get(sound, set()) != before:
                    assert before == {verdict} - {""}, "an undo took back another's answer"
                    self.said[sound] = "".join(sorted(self.in_table().get(sound, ()))[:1])

    def kill(self):
        """Within an answer: while the history is written, or before the table is."""

        def tear(file, text):
            file.write(text[: self.rng.integers(len(text))].encode())
            raise Killed

        in_history = patch.object(history, "append_text", tear)
        before_table = patch("pathlib.Path.replace", side_effect=Killed)
        before = self.in_table()
        with self.pick([in_history, before_table]), suppress(Killed):
            self.answer()
        self.restart()
        # The answer that was under way may have been kept, and nothing else may have changed.
        after = self.in_table()
        changed = [k for k in range(SOUNDS) if before.get(k) != after.get(k)]
        assert len(changed) <= 1
        for sound in changed:
            self.said[sound] = "".join(after.get(sound, ""))

    def open_spreadsheet(self):
        self.copy, self.typed = read_table(self.table), {}

    def type_in_spreadsheet(self):
        if self.copy:
            row = self.pick(self.copy)
            verdict = self.pick([each for each in [*VERDICTS, ""] if each != row["verdict"]])
            sound = int(float(row["start"]))
            self.copy = [r for r in self.copy if r is row or r["start"] != row["start"]]
            row["verdict"] = self.typed[sound] = verdict

    def sort_spreadsheet(self):
        if self.copy:
            self.rng.shuffle(self.copy)

    def save_spreadsheet(self):
        if not self.copy:
            return
        if self.rng.random() < 0.15:
            self.label = f"{OWL} {self.rng.integers(1000)}"
            self.copy = [row | {"label": self.label} for row in self.copy]
        write_table(self.table, [row.values() for row in self.copy])
        before, notices = dict(self.said), len(self.server._table.notices)
        for_training = self.for_training()
        if self.rng.random() < 0.3:
            self.restart()
            notices = 0
        was_told = len(self.server.state()["notices"]) > notices
        found, asked = self.in_table(), self.asked()

        sure = {k: own for k, own in found.items() if own in ({"yes"}, {"no"})}
        assert (for_training or {}) == sure, "another command reads other verdicts than the page"
        for sound in range(SOUNDS):
            now, kept = found.get(sound, {""}), found.get(sound, set()) | asked.get(sound, set())
            old, new = before.get(sound, ""), self.typed.get(sound)
            if new is None:
                assert now == {old} or was_told or sound in asked, "a verdict changed in silence"
                assert not old or old in kept, "a verdict that nobody touched is lost"
            else:
                assert now == {new} or was_told, "an edit was dropped in silence"
            self.said[sound] = old if old in now else min(now)
        self.typed = {}


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    write_field(path := tmp_path_factory.mktemp("card") / "a.wav", 0, seconds=SOUNDS, rate=8000)
    return path


@pytest.mark.parametrize("seed", SEEDS)
def test_no_verdict_is_lost_or_changed_without_a_word(recording, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    with warnings.catch_warnings(action="ignore"):
        world = World(seed, recording, tmp_path)
        actions = [world.answer] * 8 + [world.save_spreadsheet, world.type_in_spreadsheet] * 2
        actions += [world.undo, world.reload, world.turn_page, world.kill, world.restart]
        actions += [world.open_spreadsheet, world.sort_spreadsheet]
        for _ in range(STEPS):
            world.pick(actions)()
            found = world.in_table()
            assert all(own in found[sound] for sound, own in world.said.items() if own)
