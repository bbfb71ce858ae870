"""Building an index, keeping it up to date, and opening it."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import Card, expecting, read_table, right, tone, write_audio, write_field, write_table

from acoustic_rot import AcousticRotError, AcousticRotWarning, Index, Model, Settings, train
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.features.reading import read_sounds
from acoustic_rot.index import sampling
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.workflow import indexing

pytestmark = expecting("rough guesses")
STORED = Path(__file__).parent / "stored"


def windows_of(folder):
    """Return the bytes of each indexed recording's records, by its file's name."""
    index = StoredIndex(folder)
    return {
        index.path(at).name: index.take(index.rows_of(at)).tobytes()
        for at in range(len(index.recordings))
    }


def test_it_holds_each_window_as_the_distance_maps_it(card):
    index = StoredIndex(card.index)
    space, clip = index.space, index.clip(3)
    sounds = [s for _, s in read_sounds([clip.source], space.encoder.features, space.windows)]
    exact = space.distance.map(space.encoder.batch(sounds))
    records = index.take(index.rows_of(3))
    np.testing.assert_array_equal(records["bounds"], exact.spans.bounds)
    for name, values in space.unpacked(records).streams.items():
        errors = np.abs(values.points - exact.streams[name].points).reshape(len(records), -1)
        assert (errors.max(axis=1) <= 0.51 * records["scale"]).all()


def test_an_hour_takes_under_8_mb(card):
    assert 7200 * StoredIndex(card.index).space.record.itemsize < 8e6


def test_only_new_and_changed_files_are_encoded(cli, own_card):
    folder, before = own_card.folder / "card", windows_of(own_card.index)
    write_field(folder / "new.wav", 100)
    write_field(folder / "day1.wav", 101)
    os.utime(folder / "day2.wav")
    (folder / "day3.wav").rename(folder / "renamed.wav")
    (folder / "day4.wav").unlink()
    done = cli("index", folder, "--out", own_card.index)
    after = windows_of(own_card.index)
    assert "encoded 2 recordings, and kept 14" in done.err
    assert f"are gone, so they were dropped: {folder / 'day4.wav'}\n" in done.err
    assert after.keys() == {path.name for path in folder.iterdir()}
    assert after["day1.wav"] != before["day1.wav"]
    assert after["day2.wav"] == before["day2.wav"]
    assert after["renamed.wav"] == before["day3.wav"]


def test_a_small_edit_in_a_long_file_is_noticed(cli, own_card):
    path = own_card.folder / "card" / "day0.wav"
    with path.open("r+b") as file:
        file.seek(60_000)  # between the pieces of the sampled digest
        file.write(bytes(2000))
    assert "encoded 1 recording," in cli("index", path.parent, "--out", own_card.index).err


def test_another_folder_is_added_to_the_first(cli, own_card, tmp_path):
    write_field(tmp_path / "second" / "night.wav", 100)
    assert "17 recordings" in cli("index", tmp_path / "second", "--out", own_card.index).out


@pytest.mark.parametrize("moved", ["card", "card.index"])
def test_either_may_move_alone(cli, own_card, tmp_path, moved):
    places = {name: own_card.folder / name for name in ("card", "card.index")}
    cli("index", places["card"], "--out", places["card.index"])
    places[moved] = places[moved].rename(tmp_path / "elsewhere")
    done = cli("index", places["card"], "--out", places["card.index"])
    assert "encoded 0 recordings, and kept 16" in done.err
    assert {c.path for c in StoredIndex(places["card.index"]).clips()} == {
        *places["card"].iterdir()
    }


def test_it_finds_recordings_that_moved_with_it(own_card):
    assert Path(Index.load(own_card.index).suggest(1)[0].file).parent == own_card.folder / "card"


def test_it_may_lie_among_the_recordings(cli, tmp_path):
    write_field(tmp_path / "day.wav", 0)
    cli("index", tmp_path, "--out", tmp_path / "index")
    done = cli("index", tmp_path, "--out", tmp_path / "index")
    assert "warning" not in done.err
    assert "1 recording," in done.out


# A script that builds an index, and dies with a partial record written after three recordings.
KILLED = """
import os, sys
from acoustic_rot import Index, Settings
from acoustic_rot.index import writing

writing._COMMIT_SECONDS, commit, commits = 0, writing.Writer.commit, []

def dying(writer):
    if len(commits) == 2 + 3:  # The first two only list the files.
        with open(os.path.join(sys.argv[2], writing.WINDOWS), "ab") as file:
            file.write(bytes(1234))
        os._exit(9)
    commits.append(commit(writer))

writing.Writer.commit = dying
Index.build(sys.argv[1], sys.argv[2], Settings(jobs=1))
"""


def test_it_resumes_after_a_kill_in_the_middle_of_a_write(cli, card, tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, card.folder / "card", tmp_path / "i"])
    assert killed.returncode == 9
    with pytest.warns(AcousticRotWarning, match="is unfinished"):
        Index.load(tmp_path / "i")
    done = cli("index", card.folder / "card", "--out", tmp_path / "i")
    assert "encoded 13 recordings, and kept 3" in done.err
    resumed, whole = (StoredIndex(f).take(np.arange(624)) for f in (tmp_path / "i", card.index))
    np.testing.assert_allclose(resumed["steps"].astype(int), whole["steps"].astype(int), atol=1)


def test_the_sign_of_each_axis_is_fixed(card):
    for metric in StoredIndex(card.index).space.metrics.values():
        axes = metric.projection * metric.scale[:, None]
        assert (axes.max(axis=0) >= -axes.min(axis=0)).all()


def test_a_bad_file_loses_nothing_else(cli, tmp_path):
    write_field(tmp_path / "card" / "good.wav", 0)
    (tmp_path / "card" / "bad.wav").write_text("no sound")
    (tmp_path / "card" / "empty.flac").touch()
    done = cli("index", tmp_path / "card", "--out", tmp_path / "i")
    assert done.status == 1
    assert "bad.wav: " in done.err
    assert "empty.flac: the file is empty" in done.err
    assert list(windows_of(tmp_path / "i")) == ["good.wav"]
    assert cli("index", tmp_path / "card", "--out", tmp_path / "i", "--skip-bad").status == 0


def test_silence_alone_is_refused(cli, tmp_path):
    done = cli("index", write_audio(tmp_path / "a.wav", np.zeros(90_000)), "--out", tmp_path / "i")
    assert done.status == 1
    assert "a.wav: the file holds nothing but silence" in done.err


def test_a_folder_of_other_files_is_no_index(cli, card, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "holds other files" in cli("index", card.folder / "card", "--out", tmp_path).err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    with pytest.raises(AcousticRotError, match="this is not an index"):
        Index.load(tmp_path)


def test_its_windows_cannot_be_changed(cli, own_card):
    done = cli("index", own_card.folder / "card", "--out", own_card.index, "--segment", 2)
    assert "was built with segment = 1.0, not 2.0" in done.err


def test_it_says_when_it_has_outgrown_its_distance(card, tmp_path):
    Index.build(write_audio(tmp_path / "a.wav", tone(500, 3, rate=22_050), 22_050), tmp_path / "i")
    with pytest.warns(AcousticRotWarning, match="learned from only 5 windows"):
        Index.build(card.folder / "card", tmp_path / "i")


@pytest.mark.parametrize("name", ["index.db", "windows.vectors"])
def test_damage_is_reported(own_card, name):
    os.truncate(own_card.index / name, 5000)
    with pytest.raises(AcousticRotError, match=r"card\.index: the index is damaged"):
        Index.load(own_card.index)


def test_a_newer_format_asks_for_an_upgrade(own_card):
    with closing(sqlite3.connect(own_card.index / "index.db")) as base, base:
        (text,) = base.execute("SELECT value FROM space WHERE name = 'header'").fetchone()
        header = json.dumps(json.loads(text) | {"version": 3})
        base.execute("UPDATE space SET value = ? WHERE name = 'header'", [header])
    with pytest.raises(AcousticRotError, match="the index has format 3, from a newer"):
        Index.load(own_card.index)


def test_a_stored_index_of_version_1_opens_and_grows(tmp_path):
    folder = shutil.copytree(STORED / "v1.index", tmp_path / "v1.index")
    starts = write_field(tmp_path / "card" / "day0.wav", 0, seconds=6)
    mark = [tmp_path / "card" / "day0.wav", starts["owl"], starts["owl"] + 0.3, "owl", "", "yes"]
    (hit,) = Index.load(folder).find(write_table(tmp_path / "v.csv", [mark]), top=1)
    second = write_field(tmp_path / "card" / "day1.wav", 1, seconds=6)["owl"]
    assert Path(hit.file) == tmp_path / "card" / "day1.wav"
    assert hit.start < second + 0.2 < hit.end

    write_field(tmp_path / "card" / "same.flac", 1, seconds=6)
    Index.build(tmp_path / "card", folder)
    index = StoredIndex(folder)
    old, new = (index.take(index.rows_of(at))["steps"] for at in (1, 2))
    np.testing.assert_allclose(new, old, atol=3)


def test_a_stored_index_of_version_2_opens_with_its_notes(tmp_path):
    folder = shutil.copytree(STORED / "v2.index", tmp_path / "v2.index")
    # The index also holds an earlier day0.wav, on which this verdict was given.
    first = write_field(tmp_path / "card" / "day0.wav", 0, seconds=6)["owl"]
    mark = [
        tmp_path / "card" / "day0.wav",
        round(first, 2),
        round(first + 0.3, 2),
        "owl",
        "",
        "yes",
    ]
    starts = {
        name: write_field(tmp_path / "card" / name, seed, seconds=6)
        for name, seed in {"day0.wav": 2, "day1.wav": 1}.items()
    }
    with pytest.warns(AcousticRotWarning, match="used with the earlier sound"):
        hits = Index.load(folder).find(write_table(tmp_path / "v.csv", [mark]), top=2)
    assert right(Card(tmp_path, starts), hits) == 2


def test_spectrograms_are_indexed_too(cli, tmp_path):
    for day in range(2):
        np.save(tmp_path / f"day{day}.npy", np.random.default_rng(day).normal(size=(60, 400)))
    np.save(tmp_path / "odd.npy", np.zeros((30, 400)))
    done = cli("index", tmp_path, "--out", tmp_path / "i", "--logmel", "ln")
    assert "2 recordings" in done.out
    assert "odd.npy: the spectrogram has 30 bands" in done.err


def loudness(samples, rate):
    """Stand in for a pretrained network, with an embedding of two numbers."""
    return np.log([np.std(samples) + 1e-6, np.abs(samples).max() + 1e-6])


def test_a_network_is_part_of_the_index_and_of_its_models(card, tmp_path):
    paths = [card.folder / "card" / f"day{day}.wav" for day in range(3)]
    index = Index.build(paths, tmp_path / "i", Settings(embed=loudness))
    table = write_table(tmp_path / "v.csv", [card.mark("day0.wav", "owl")])
    (hit,) = Index.load(tmp_path / "i").find(table, top=1)  # stored windows need no network
    assert card.holds(*hit[:4])
    with pytest.raises(AcousticRotError, match=r"Index.load\(path, embed=function\)"):
        Index.load(tmp_path / "i").find(card.folder / "card" / "day9.wav")
    train(table, Settings(multi_label=True), unlabelled=index, out=tmp_path / "m")
    model = Model.load(tmp_path / "m", embed=loudness)
    assert card.holds(*max(model.detect(paths[0], 0.05), key=lambda event: event.probability)[:4])


def test_suggestions_cover_each_kind_of_sound_and_hold_no_guess(cli, card, tmp_path):
    cli("suggest", card.index, "--count", 8, "--out", tmp_path / "todo.csv")
    rows = read_table(tmp_path / "todo.csv")
    assert [row["label"] + row["score"] + row["verdict"] for row in rows] == [""] * 8
    for label in ("wren", "owl"):
        assert any(card.holds(row["file"], row["start"], row["end"], label) for row in rows)


def test_suggestions_move_on_from_what_has_a_verdict(card, tmp_path):
    table = write_table(tmp_path / "v.csv", [card.mark(f"day{d}.wav", "owl") for d in range(8)])
    before, after = (Index.load(card.index).suggest(6, labels) for labels in (None, table))
    owls = [sum(card.holds(*hit[:3], "owl") for hit in hits) for hits in (before, after)]
    assert owls[1] < owls[0]


def test_an_index_without_recordings_keeps_its_distance_and_settings(cli, own_card):
    with closing(sqlite3.connect(own_card.index / "index.db")) as database, database:
        database.execute("DELETE FROM recordings")
    arguments = "index", own_card.folder / "card" / "day0.wav", "--out", own_card.index
    assert "was built with segment = 1" in cli(*arguments, "--segment", 2).err
    learned_from = StoredIndex(own_card.index, to_update=True).space.learned_from
    assert cli(*arguments).status == 0
    assert StoredIndex(own_card.index).space.learned_from == learned_from


@pytest.mark.parametrize("most_held, encoded", [(10_000, 39 + 13), (0, 39 + 4 * (9 + 3))])
def test_a_small_collection_is_encoded_once(card, tmp_path, monkeypatch, most_held, encoded):
    counts, encode = [], CombinedEncoder.batch
    monkeypatch.setattr(
        CombinedEncoder, "batch", lambda *given: counts.append(len(given[1])) or encode(*given)
    )
    monkeypatch.setattr(sampling, "_MOST_HELD", most_held)
    Index.build(card.folder / "card" / "day0.wav", tmp_path / "index")
    assert len(StoredIndex(tmp_path / "index")) == 39
    assert sum(counts) == pytest.approx(encoded, abs=1)


def test_each_duration_is_looked_up_once(card, tmp_path, monkeypatch):
    files, look_up = [], sampling.rough_seconds
    monkeypatch.setattr(sampling, "rough_seconds", lambda c: files.append(c.file) or look_up(c))
    monkeypatch.setattr(sampling, "_MOST_HELD", 0)
    monkeypatch.setattr(sampling, "_SAMPLE_FILES", 2)
    paths = [card.folder / "card" / f"day{day}.wav" for day in range(3)]
    Index.build(paths, tmp_path / "index", Settings(jobs=2))
    assert sorted(files) == list(map(str, paths))


def test_a_file_that_grows_while_the_distance_is_learned_is_read_again(tmp_path, monkeypatch):
    write_field(path := tmp_path / "live.wav", 0, seconds=10)
    learn = indexing.learn_space
    monkeypatch.setattr(
        indexing, "learn_space", lambda *given: write_field(path, 0) and learn(*given)
    )
    Index.build(path, tmp_path / "index")
    assert StoredIndex(tmp_path / "index").recordings[0].seconds > 19
