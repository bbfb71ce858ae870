"""An index stays right when recordings are replaced, its files are damaged, or a build stops."""

import errno
import json
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from helpers import (
    expecting,
    read_table,
    right,
    verdict_table,
    write_audio,
    write_field,
    write_table,
)

from acoustic_rot import AcousticRotError, AcousticRotWarning, Index, Model, Settings, train
from acoustic_rot.index import building, database
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.writing import Writer

pytestmark = expecting("rough guesses", "far narrower in bandwidth")
STORED = Path(__file__).parent / "stored"


def reuse(card, days=range(16)):
    """Record other sound under the same names, and return the card as it now is."""
    folder = card.folder / "card"
    new = {f"day{day}.wav": write_field(folder / f"day{day}.wav", 200 + day) for day in days}
    return card._replace(starts=card.starts | new)


def found_in_new_recordings(cli, table, index, tmp_path):
    """Train on the table, and return the run's messages and how many of eight calls are found."""
    done = cli("train", table, "--multi-label", "--unlabelled", index, "--out", tmp_path / "m")
    assert done.status == 0, done.err
    model, count = Model.load(tmp_path / "m"), 0
    for seed in range(100, 104):
        starts = write_field(tmp_path / "new.wav", seed)
        events = model.detect(tmp_path / "new.wav")
        assert all(event.start < starts[event.label] + 0.2 < event.end for event in events)
        count += len(events)
    return done.err, count


@pytest.mark.parametrize("is_indexed_again", [True, False])
def test_verdicts_stay_with_the_sound_that_was_heard(cli, own_card, tmp_path, is_indexed_again):
    table = verdict_table(own_card, tmp_path / "v.csv")
    reuse(own_card)
    if is_indexed_again:
        cli("index", own_card.folder / "card", "--out", own_card.index)
    # A later copy of the rows has no date to go by.
    copy = shutil.copy(table, tmp_path / "copy.csv")
    messages, count = found_in_new_recordings(cli, copy, own_card.index, tmp_path)
    assert "used with the earlier sound" in messages
    assert count == 8


@pytest.mark.parametrize("is_rebuilt", [False, True])
def test_verdicts_follow_an_archived_card(cli, own_card, tmp_path, is_rebuilt):
    table = verdict_table(own_card, tmp_path / "v.csv")
    cli("index", (own_card.folder / "card").rename(tmp_path / "archive"), "--out", own_card.index)
    reuse(own_card)
    cli("index", own_card.folder / "card", "--out", own_card.index)
    if is_rebuilt:
        # An interrupted attempt has left an index with other windows.
        cli(
            "index",
            tmp_path / "archive",
            "--segment",
            4,
            "--out",
            own_card.folder / ".card.index.rebuilding",
        )
        write_bat(tmp_path / "bat.wav", 0)
        done = cli("index", tmp_path / "bat.wav", "--out", own_card.index)
        assert ("built anew" in done.err, "windows of 1 s" in done.out) == (True, True)
    messages, count = found_in_new_recordings(cli, table, own_card.index, tmp_path)
    assert "was replaced after 50 verdicts" in messages
    assert count == 8


def test_damage_to_a_replaced_sound_is_reported_as_a_loss(cli, own_card, tmp_path):
    table = write_table(tmp_path / "v.csv", [own_card.mark(f"day{d}.wav", "owl") for d in (0, 1)])
    Index.load(own_card.index).find(table)
    reuse(own_card, [0])
    cli("index", own_card.folder / "card", "--out", own_card.index)
    with (own_card.index / "windows.vectors").open("r+b") as file:
        file.seek(
            StoredIndex(own_card.index).former[0].first
            * StoredIndex(own_card.index).space.record.itemsize
        )
        file.write(bytes(50))
    assert (
        "verdicts on that are lost"
        in cli("index", own_card.folder / "card", "--out", own_card.index).err
    )
    with pytest.warns(AcousticRotWarning, match="leaves out 1 verdict"):
        Index.load(own_card.index).find(table)


def test_one_table_may_hold_verdicts_on_both_sounds(cli, own_card, tmp_path):
    table = verdict_table(own_card, tmp_path / "v.csv")
    rows, new_card = [list(row.values()) for row in read_table(table)], reuse(own_card)
    index = Index.build(own_card.folder / "card", own_card.index)
    with pytest.warns(AcousticRotWarning, match="used with the earlier sound"):
        hits = index.find(table, top=16)
    assert right(new_card, hits) == 32
    assert not {(h.file, h.start, h.end) for h in hits} & {
        (f, float(a), float(b)) for f, a, b, *_ in rows
    }
    write_table(table, [*rows, *([*hit, "yes"] for hit in hits)])
    with pytest.warns(AcousticRotWarning, match=f"after {len(rows)} verdicts"):
        assert right(new_card, index.find(table, top=16)) == 0


def test_a_row_that_the_index_never_saw_goes_by_the_dates(own_card, tmp_path):
    old = write_table(tmp_path / "old.csv", [own_card.mark("day0.wav", "owl")])
    os.utime(old, ns=(0, old.stat().st_mtime_ns - 10**7))
    new_card = reuse(own_card, [0])
    index = Index.build(own_card.folder / "card", own_card.index)
    with pytest.warns(AcousticRotWarning, match="used with the earlier sound"):
        assert right(new_card, index.find(old, top=16)) == 16
    new = write_table(tmp_path / "new.csv", [new_card.mark("day0.wav", "owl")])
    with pytest.warns(AcousticRotWarning, match="will count for the present sound"):
        assert right(new_card, index.find(new, top=16)) == 15
    assert right(new_card, index.find(new, top=16)) == 15


def test_a_file_that_has_only_grown_keeps_its_verdicts(own_card, tmp_path):
    table = write_table(tmp_path / "v.csv", [own_card.mark("day0.wav", "wren")])
    samples, rate = soundfile.read(path := own_card.folder / "card" / "day0.wav")
    write_audio(path, np.r_[samples, samples[:rate]], rate)
    assert right(own_card, Index.build(path, own_card.index).find(table, top=16)) == 15


def test_verdicts_outlast_their_audio(cli, own_card, tmp_path):
    table = verdict_table(own_card, tmp_path / "v.csv")
    for day in range(12):
        (own_card.folder / "card" / f"day{day}.wav").unlink()
    cli("index", own_card.folder / "card", "--out", own_card.index)
    assert found_in_new_recordings(cli, table, own_card.index, tmp_path)[1] == 8


def test_a_muted_call_is_neither_detected_nor_found(cli, own_card, model_of_both, tmp_path):
    start = write_field(path := own_card.folder / "card" / "long.wav", 50, seconds=120)["owl"]
    index = Index.build(path, own_card.index)
    before = database.Recording._make(StoredIndex(own_card.index).recordings[-1])
    with path.open("r+b") as file:
        file.seek(44 + 2 * round(22_050 * (start - 0.2)))
        file.write(bytes(2 * 22_050))
    assert building.sampled_digest(path) == before.sample
    done = cli("detect", model_of_both, own_card.index, "--format", "json")
    assert "have changed since they were indexed, so their audio is read" in done.err
    assert [e["label"] for e in json.loads(done.out) if "long" in e["file"]] == ["wren"]
    table = write_table(tmp_path / "v.csv", [own_card.mark("day0.wav", "owl")])
    with pytest.warns(AcousticRotWarning, match=r"were not searched: .*long\.wav"):
        assert str(path) not in {hit.file for hit in index.find(table, top=16)}


@pytest.mark.parametrize("gain_db, rate", [(-20, 22_050), (6, 22_050), (0, 16_000), (0, 48_000)])
def test_a_model_copes_with_another_gain_or_rate(model_of_both, tmp_path, gain_db, rate):
    for seed in range(100, 103):
        starts = write_field(tmp_path / "new.wav", seed)
        samples = soxr.resample(*soundfile.read(tmp_path / "new.wav"), rate) * 10 ** (gain_db / 20)
        events = Model.load(model_of_both).detect((samples, rate))
        assert [event.label for event in events] == ["wren", "owl"]
        assert all(event.start < starts[event.label] + 0.2 < event.end for event in events)


def write_bat(path, seed):
    """Write noise at 44.1 kHz with a call at 13 kHz, and return the call's start."""
    rng = np.random.default_rng(seed)
    time, start = np.arange(10 * 44_100) / 44_100, rng.uniform(1, 8)
    call = np.sin(2 * np.pi * 13_000 * time) * (abs(time - start - 0.15) < 0.15)
    write_audio(path, 0.01 * rng.standard_normal(len(time)) + 0.05 * call)
    return start


def test_a_higher_rate_is_searched_in_full(cli, own_card, tmp_path):
    starts = {
        f"{at}.wav": {"bat": write_bat(tmp_path / "card" / f"{at}.wav", at)} for at in range(4)
    }
    done = cli("index", tmp_path / "card", "--out", own_card.index)
    assert ("the whole index is built anew" in done.err, "20 recordings" in done.out) == (
        True,
        True,
    )
    assert sorted(path.name for path in own_card.folder.iterdir()) == ["card", "card.index"]
    bats, index = own_card._replace(folder=tmp_path, starts=starts), Index.load(own_card.index)
    assert (
        right(bats, index.find(write_table(tmp_path / "v.csv", [bats.mark("0.wav", "bat")]), 3))
        == 3
    )
    table = write_table(tmp_path / "v.csv", [own_card.mark("day0.wav", "owl")])
    assert right(own_card, index.find(table, top=15)) == 15


def test_a_higher_rate_never_costs_the_windows_of_absent_audio(cli, own_card, tmp_path):
    write_bat(tmp_path / "bat.wav", 0)
    (own_card.folder / "card" / "day3.wav").unlink()
    done = cli("index", tmp_path / "bat.wav", "--out", own_card.index)
    assert "sounds above 11025 Hz cannot be found" in done.err
    assert "17 recordings" in done.out
    with pytest.warns(AcousticRotWarning, match=r"above 11025 Hz cannot be found in .*bat"):
        Index.load(own_card.index).suggest()
    write_field(own_card.folder / "card" / "day3.wav", 3)
    assert "built anew" in cli("index", own_card.folder / "card", "--out", own_card.index).err


@pytest.mark.parametrize("damage", ["zeros", "noise", "one bit", "shifted", "cut", "deleted"])
def test_damaged_vectors_are_reported_and_redone(cli, own_card, model_of_both, tmp_path, damage):
    data = bytearray((path := own_card.index / "windows.vectors").read_bytes())
    before = cli("detect", model_of_both, own_card.index).out
    size = StoredIndex(own_card.index).space.record.itemsize
    at, count = 45 * size, 3 * size
    data[at : at + count] = {
        "zeros": bytes(count),
        "noise": np.random.default_rng(0).bytes(count),
        "one bit": bytes([data[at] ^ 1]) + data[at + 1 : at + count],
        "shifted": data[:count],
    }.get(damage, data[at : at + count])
    path.write_bytes(data[:-100] if damage == "cut" else data)
    if damage == "deleted":
        path.unlink()
    table = write_table(tmp_path / "v.csv", [own_card.mark("day0.wav", "owl")])
    for done in (
        cli("find", own_card.index, table, "--out", tmp_path / "hits.csv"),
        cli("detect", model_of_both, own_card.index),
    ):
        assert done.status == 1
        assert "the index is damaged, at the vectors of " in done.err
    done = cli("index", own_card.folder / "card" / "day5.wav", "--out", own_card.index)
    assert f"encoded {16 if damage == 'deleted' else 1} recording" in done.err
    assert cli("detect", model_of_both, own_card.index).out == before


@pytest.mark.parametrize("filler", [bytes(600), np.random.default_rng(0).bytes(600), b"\xff" * 600])
def test_damage_is_found_in_format_1_too(cli, tmp_path, filler):
    folder = shutil.copytree(STORED / "v1.index", tmp_path / "v1.index")
    for day in range(2):
        write_field(tmp_path / "card" / f"day{day}.wav", day, seconds=6)
    with (folder / "windows.vectors").open("r+b") as file:
        file.seek(1000)
        file.write(filler)
    with pytest.raises(AcousticRotError, match=r"damaged, at the vectors of .*day0\.wav"):
        Index.load(folder).suggest()
    assert "encoded 1 recording," in cli("index", tmp_path / "card", "--out", folder).err
    assert Index.load(folder).suggest()


def test_an_index_is_unfinished_until_every_folder_is_done(cli, own_card, tmp_path, monkeypatch):
    write_field(tmp_path / "second" / "night.wav", 100)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(building, "_contexts", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
        Index.build([own_card.folder / "card", tmp_path / "second"], own_card.index)
    done = cli("index", own_card.folder / "card", "--out", own_card.index)
    assert f"is unfinished, and lacks {tmp_path / 'second' / 'night.wav'}" in done.err
    with pytest.warns(AcousticRotWarning, match="is unfinished"):
        Index.load(own_card.index)
    assert "warning" not in cli("index", tmp_path / "second", "--out", own_card.index).err
    Index.load(own_card.index)


def test_an_undone_file_that_is_gone_is_given_up(cli, own_card, tmp_path):
    writer = Writer(StoredIndex(own_card.index))
    writer.expect([writer.name_of(tmp_path / "renamed" / "night.wav")])
    writer.commit()
    assert (
        "never indexed these" in cli("index", own_card.folder / "card", "--out", own_card.index).err
    )
    Index.load(own_card.index)


def test_a_folder_that_returns_is_not_encoded_again(cli, own_card, tmp_path):
    folder = own_card.folder / "card"
    write_field(folder / "drive" / "night.wav", 100)
    before = cli("index", folder, "--out", own_card.index).out
    (folder / "drive").rename(tmp_path / "unplugged")
    assert "16 recordings" in cli("index", folder, "--out", own_card.index).out
    (tmp_path / "unplugged").rename(folder / "drive")
    done = cli("index", folder, "--out", own_card.index)
    assert ("encoded 0 recordings, and kept 17" in done.err, done.out) == (True, before)
    assert StoredIndex(own_card.index).former == []


def test_a_lock_is_not_damage(own_card, monkeypatch):
    monkeypatch.setattr(database, "_PATIENCE_SECONDS", 0)
    with closing(sqlite3.connect(own_card.index / "index.db")) as base:
        base.execute("BEGIN EXCLUSIVE")
        with pytest.raises(AcousticRotError, match="cannot be read now: database is locked"):
            Index.load(own_card.index)


@pytest.mark.parametrize("name", ["index.db", "windows.vectors"])
@pytest.mark.parametrize("code", [errno.EACCES, errno.EIO, errno.ENOENT])
def test_a_failure_of_access_is_not_damage(own_card, monkeypatch, name, code):
    def failing(path, *arguments, open_file=Path.open, **options):
        if path.name == name:
            raise OSError(code, os.strerror(code))
        return open_file(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", failing)
    with pytest.raises(AcousticRotError, match=f"cannot be read now: {os.strerror(code)}"):
        Index.load(own_card.index).suggest()


def test_a_torn_note_loses_only_itself(own_card, tmp_path):
    (own_card.index / "notes.jsonl").write_text('{"heard": {"ab')
    table = verdict_table(own_card, tmp_path / "v.csv", ["owl"])
    reuse(own_card)
    os.utime(table)
    with pytest.warns(AcousticRotWarning, match="after 25 verdicts"):
        train(table, Settings(multi_label=True), unlabelled=own_card.index)
