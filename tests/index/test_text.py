"""Searching an index by text, and for unusual sounds."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import soundfile
from helpers import expecting, needs_clap, read_table, right, write_audio, write_field, write_table
from scipy.spatial.distance import cdist

from acoustic_rot import AcousticRotError, Index, Model, Settings
from acoustic_rot.encoders.networks.clap.audio import AudioEncoder
from acoustic_rot.encoders.networks.network import open_clap
from acoustic_rot.index import sampling, unusual
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.runtime.threads import Workers

pytestmark = [needs_clap, expecting("rough guesses")]
WORDS = "wren=a bird chirps"


def test_words_lead_to_verdicts_and_a_detector(cli, worded_card, tmp_path):
    hits, index = tmp_path / "hits.csv", worded_card.index
    done = cli("find", index, "--text", WORDS, "--text", "=1+1", "--top", 10, "--out", hits)
    assert "a class has no name" in done.err
    assert cli("find", index, "--text", WORDS, "--top", 24, "--out", hits).status == 0
    rows = [list(row.values())[:5] for row in read_table(hits)]
    assert right(worded_card, rows[:10]) >= 9
    rows = [[*row, "yes" if worded_card.holds(*row[:4]) else "no"] for row in rows]
    write_table(hits, [["file", "start", "end", "label", "score", "verdict"], *rows])
    assert (
        cli("train", hits, "--multi-label", "--unlabelled", index, "--out", tmp_path / "m").status
        == 0
    )

    start = write_field(tmp_path / "new.wav", 100)["wren"]
    (event,) = Model.load(tmp_path / "m").detect(tmp_path / "new.wav")
    assert event.start < start + 0.2 < event.end
    runs = (
        cli("detect", tmp_path / "m", index.with_name(n), "--format", "json")
        for n in (index.name, "card")
    )
    stored, heard = ({e["file"]: e["probability"] for e in json.loads(run.out)} for run in runs)
    assert stored == pytest.approx(heard, abs=0.02)
    assert len(stored) == [row[-1] for row in rows].count("yes") == 16


def test_examples_correct_words_that_mislead(worded_card, tmp_path):
    index, words = Index.load(worded_card.index), {"owl": "a bird chirps"}
    hits = index.find(text=words, top=6)
    assert right(worded_card, hits) <= 1
    refusals = [[*hit, "no"] for hit in hits if not right(worded_card, [hit])]
    later = index.find(write_table(tmp_path / "v.csv", refusals), 6, text=words)
    assert not {hit[:3] for hit in later} & {tuple(row[:3]) for row in refusals}
    examples = [worded_card.mark(f"day{day}.wav", "owl") for day in range(3)]
    table = write_table(tmp_path / "v.csv", [*refusals, *examples])
    assert right(worded_card, index.find(table, 6, text=words)) == 6


def test_a_first_no_rules_out_only_its_own_seconds(worded_card, tmp_path):
    rows = [
        [worded_card.folder / "card" / name, 18, 19, "wren", 0.3, "no"]
        for name in worded_card.starts
    ]
    table, index = write_table(tmp_path / "v.csv", rows), Index.load(worded_card.index)
    assert right(worded_card, index.find(table, 8, text=WORDS)) >= 7
    assert len(index.suggest(5, table)) == 5


def test_one_class_may_have_words_and_another_examples(worded_card, tmp_path):
    table = write_table(tmp_path / "v.csv", [worded_card.mark("day0.wav", "owl")])
    hits = Index.load(worded_card.index).find(table, 8, text=[WORDS])
    assert [hit.label for hit in hits] == ["owl"] * 8 + ["wren"] * 8
    assert right(worded_card, hits) >= 15


def test_an_index_without_the_network_says_how_to_build_one(cli, card, tmp_path):
    for done in (
        cli("find", card.index, "--text", "dog", "--out", tmp_path / "hits.csv"),
        cli("index", card.folder / "card", "--preset", "pretrained", "--out", card.index),
    ):
        assert done.status == 1
        assert "index RECORDINGS --preset pretrained --out" in done.err
    with pytest.raises(AcousticRotError, match="give examples or verdicts, or words"):
        Index.load(card.index).find()


@pytest.mark.parametrize("most_held", [0, 10_000])
def test_each_stretch_is_heard_once(small_clap, tmp_path, monkeypatch, most_held):
    runs, stages = [], AudioEncoder.stages
    monkeypatch.setattr(AudioEncoder, "stages", lambda *given: runs.append(1) or stages(*given))
    monkeypatch.setattr(sampling, "_MOST_HELD", most_held)
    write_field(path := tmp_path / "day.wav", 0, seconds=22)
    Index.build(path, tmp_path / "i", Settings(preset="pretrained", embed=small_clap))
    contexts = StoredIndex(tmp_path / "i").contexts
    assert (len(runs), len(contexts), contexts.edges[-1]) == (5 if most_held else 4 + 5, 5, 43)
    # The last context overlaps the one before, so that it is as long as the others.
    samples, rate = soundfile.read(path, dtype="float32")
    for at, start in [(1, 5), (4, 17)]:
        (piece,) = (
            open_clap(small_clap).fast().pieces(samples[start * rate :][: 5 * rate], rate, 80)
        )
        stored = contexts.records[at]
        assert stored["steps"] * stored["scale"] @ piece.embedding > 0.995


def test_damaged_embeddings_are_reported_and_redone(cli, worded_card, tmp_path):
    folder = shutil.copytree(worded_card.folder, tmp_path / "copy")
    with closing(sqlite3.connect(folder / "card.index" / "index.db")) as base, base:
        base.execute("UPDATE contexts SET emphasis = zeroblob(39) WHERE first = 0")
    with pytest.raises(AcousticRotError, match="damaged, at the vectors of"):
        Index.load(folder / "card.index").find(text="dog")
    assert (
        "encoded 1 recording," in cli("index", folder / "card", "--out", folder / "card.index").err
    )
    assert Index.load(folder / "card.index").find(text="dog")


@pytest.mark.parametrize("preset", ["best", "pretrained"])
def test_a_one_off_sound_is_the_most_unusual(cli, own_card, tmp_path, preset):
    samples, rate = soundfile.read(path := own_card.folder / "card" / "day7.wav")
    samples[9 * rate :][: rate // 2] += 0.1 * np.sign(np.sin(np.arange(rate // 2) / 20))
    write_audio(path, samples, rate)
    cli("index", path.parent, "--preset", preset, "--out", index := tmp_path / "i")
    assert (
        cli("suggest", index, "--unusual", "--count", 5, "--out", tmp_path / "odd.csv").status == 0
    )
    first, *others = read_table(tmp_path / "odd.csv")
    assert first["file"].endswith("day7.wav")
    assert float(first["start"]) < 9.25 < float(first["end"])
    table = write_table(tmp_path / "v.csv", [[path, 9, 9.5, "buzzer", "", "yes"]])
    later = Index.load(index).suggest(4, table, unusual=True)
    assert [hit.start for hit in later] == [float(row["start"]) for row in others]


@pytest.mark.parametrize("sample", [2000, 40])
def test_unusual_sounds_are_ranked_by_their_three_nearest_neighbours(card, monkeypatch, sample):
    monkeypatch.setattr(unusual, "_SAMPLE", sample)
    index = StoredIndex(card.index)
    rows = unusual.unusual_rows(index, Workers(1), seed=0)
    records = index.take(rows)
    distances = cdist(*[records["steps"] * records["scale"][:, None]] * 2)
    distances[index.owners(rows)[:, None] == index.owners(rows)] = np.inf
    strangeness = np.sort(distances, axis=1)[:, :3].mean(axis=1)
    assert len(rows) == 16 * 4
    assert (np.diff(strangeness) < 1e-3).all()


def test_unusual_needs_an_index(cli, card, tmp_path):
    done = cli("suggest", card.folder / "card", "--unusual", "--out", tmp_path / "odd.csv")
    assert "--unusual needs an index" in done.err
