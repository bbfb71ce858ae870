"""Searching an index by example, and training on what was found."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.special
from helpers import (
    call,
    expecting,
    read_table,
    right,
    verdict_table,
    write_audio,
    write_field,
    write_table,
)
from sklearn.kernel_ridge import KernelRidge

from acoustic_rot import AcousticRotError, AcousticRotWarning, Index, Model, train
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.index import hits as hits_module
from acoustic_rot.index.attribution import Attribution
from acoustic_rot.index.labelling import WindowLabeller
from acoustic_rot.index.space import POINT
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.training import TrainingSet
from acoustic_rot.learn.trainers import RidgeTrainer
from acoustic_rot.model.presence import PresenceCalibration, VerdictScores
from acoustic_rot.runtime.threads import Workers

pytestmark = expecting()


def test_one_mark_of_each_class_finds_the_others_once_each(cli, card, tmp_path):
    table = write_table(tmp_path / "v.csv", [card.mark("day0.wav", c) for c in ("wren", "owl")])
    assert cli("find", card.index, table, "--top", 15, "--out", tmp_path / "hits.csv").status == 0
    rows = read_table(tmp_path / "hits.csv")
    assert list(rows[0]) == ["file", "start", "end", "label", "score", "verdict"]
    assert {row["verdict"] for row in rows} == {""}
    for label in ("wren", "owl"):
        own = [row for row in rows if row["label"] == label]
        assert {Path(row["file"]).name for row in own} == card.starts.keys() - {"day0.wav"}
        assert right(card, [list(row.values()) for row in own]) == 15
        assert own == sorted(own, key=lambda row: -float(row["score"]))


@pytest.mark.parametrize("verdict", ["yes", "no", "unsure"])
def test_what_has_a_verdict_is_not_offered_again(card, tmp_path, verdict):
    index, rows = Index.load(card.index), [card.mark("day0.wav", "wren")]
    first = index.find(write_table(tmp_path / "v.csv", rows), top=3)
    later = index.find(write_table(tmp_path / "v.csv", rows + [[*h, verdict] for h in first]), 500)
    for old in first:
        assert not [h for h in later if h.file == old.file and abs(h.start - old.start) <= 1]


def test_an_open_row_and_another_class_close_nothing(card, tmp_path):
    rows = [card.mark("day0.wav", "wren"), card.mark("day0.wav", "owl")]
    rows += [
        [*card.mark("day1.wav", "wren")[:4], 0.5, ""],
        [*card.mark("day2.wav", "wren")[:3], "owl", "", "no"],
    ]
    hits = Index.load(card.index).find(write_table(tmp_path / "v.csv", rows), top=15)
    assert right(card, [hit for hit in hits if hit.label == "wren"]) == 15


@pytest.mark.parametrize("given", ["examples", "examples/wren", "examples/wren/wren.wav"])
def test_a_loud_cut_out_call_at_another_rate_is_enough(card, tmp_path, given):
    rng = np.random.default_rng(0)
    sound = 6 * call("wren", rng, 48_000)
    sound += 0.01 * rng.standard_normal(len(sound))
    write_audio(tmp_path / "examples" / "wren" / "wren.wav", sound, 48_000)
    assert right(card, Index.load(card.index).find(tmp_path / given, top=10)) >= 9


def test_marks_may_lie_beside_some_of_the_recordings(own_card):
    _, start, end, *_ = own_card.mark("day5.wav", "owl")
    (own_card.folder / "card" / "day5.txt").write_text(f"{start}\t{end}\towl\n")
    assert right(own_card, Index.load(own_card.index).find(own_card.folder / "card", 15)) == 15


def test_marks_may_be_in_a_recording_outside_the_index(card, tmp_path):
    start = write_field(tmp_path / "marked" / "other.flac", 99, seconds=60)["wren"]
    (tmp_path / "marked" / "other.txt").write_text(f"{start}\t{start + 0.3}\twren\n")
    assert right(card, Index.load(card.index).find(tmp_path / "marked", top=16)) == 16


def test_a_copy_of_a_recording_gives_no_second_hit(own_card, tmp_path):
    folder = own_card.folder / "card"
    shutil.copy(folder / "day3.wav", folder / "copy.wav")
    table = write_table(tmp_path / "v.csv", [own_card.mark("day0.wav", "owl")])
    with pytest.warns(AcousticRotWarning, match="copies of other recordings"):
        hits = Index.build(folder, own_card.index).find(table, top=16)
    names = [
        Path(hit.file).name
        for hit in hits
        if abs(hit.start - own_card.starts["day3.wav"]["owl"]) < 1
    ]
    assert names.count("day3.wav") + names.count("copy.wav") == 1


def test_the_linear_shortlist_keeps_the_best_hits(card, tmp_path, monkeypatch):
    table = write_table(tmp_path / "v.csv", [card.mark("day0.wav", "wren")])
    exact = Index.load(card.index).find(table, top=5)
    monkeypatch.setattr(hits_module, "_SHORTLIST", 0)
    monkeypatch.setattr("acoustic_rot.index.storage._CHUNK_ROWS", 100)
    assert [hit[:3] for hit in Index.load(card.index).find(table, top=5)] == [h[:3] for h in exact]


def test_a_table_with_verdicts_is_never_replaced(cli, card, tmp_path):
    table = write_table(tmp_path / "v.csv", [card.mark("day0.wav", "wren")])
    other = shutil.copy(table, tmp_path / "hits.csv")
    for out in (table, other):
        assert "may hold your own work" in cli("find", card.index, table, "--out", out).err
    for _ in range(2):
        assert cli("find", card.index, table, "--out", tmp_path / "new.csv").status == 0


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (["day0.wav", 1, 2, "wren", "", "no"], "no example of any class"),
        (["day0.wav", 30, 31, "wren", "", "yes"], "lies outside"),
        (["gone.wav", 1, 2, "wren", "", "yes"], r"gone\.wav: the file is missing"),
    ],
)
def test_labels_that_cannot_serve_are_refused(card, tmp_path, row, cause):
    table = write_table(tmp_path / "v.csv", [[card.folder / "card" / row[0], *row[1:]]])
    with pytest.raises(AcousticRotError, match=cause):
        Index.load(card.index).find(table)


def test_held_out_scores_are_those_of_refits_by_scikit_learn(card, tmp_path):
    index, table = StoredIndex(card.index), verdict_table(card, tmp_path / "v.csv", ["owl"])
    labeller = WindowLabeller(index, Attribution(index), Workers(1))
    labelled = labeller.of(Reader(multi_label=True).read(table))
    training_set = TrainingSet.of(index, labelled, Workers(1), seed=0)
    kernel, labels, groups = training_set._kernel, training_set.labels, training_set.groups
    held_out = RidgeTrainer(kernel, labels).fit(POINT.C, groups=groups).held_out[:, 0]
    signs, weights = 2.0 * labels.rows[:, 0] - 1, labels.weights[:, 0]
    assert 0 < weights[training_set.labelled_count :].max() < 0.1
    for at in range(0, training_set.labelled_count, 5):
        rest = np.flatnonzero((groups != groups[at]) & (weights > 0))
        # A large constant in the kernel stands for an intercept without a penalty.
        ridge = KernelRidge(alpha=1 / POINT.C, kernel="precomputed")
        ridge.fit(kernel[np.ix_(rest, rest)] + 1e6, signs[rest], sample_weight=weights[rest])
        expected = ridge.predict(kernel[[at]][:, rest] + 1e6)[0]
        assert held_out[at] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_verdicts_on_top_hits_do_not_inflate_probabilities(seed):
    rng = np.random.default_rng(seed)
    scores = -0.9 + 0.05 * rng.standard_t(4, 200_000)
    truth = rng.random(len(scores)) < scipy.special.expit(12 * (scores + 0.2) - 1) ** 1.5
    top = np.argsort(-scores)[:60]
    reviewed = VerdictScores(scores[top], scores[top], truth[top], np.ones(60))
    curve = PresenceCalibration.of_verdicts([reviewed], scores[:20_000, None], share=0.1)
    probabilities = curve.probabilities(scores[:, None])[:, 0]
    assert truth[top].mean() > 100 * truth.mean()
    assert 0.4 < probabilities.sum() / truth.sum() < 2.5


def test_the_model_is_an_ordinary_one_and_reports_no_score(model_of_both, tmp_path):
    model = Model.load(model_of_both)
    assert model.info["cv_accuracy"] is None
    for seed in range(100, 104):
        starts = write_field(tmp_path / "new.wav", seed)
        events = model.detect(tmp_path / "new.wav")
        assert [event.label for event in events] == ["wren", "owl"]
        assert all(event.start < starts[event.label] + 0.2 < event.end for event in events)


def test_the_model_names_no_folder_of_its_owner(model_of_both, card):
    with np.load(model_of_both) as arrays:
        assert str(card.folder.parent) not in arrays["header"].tobytes().decode()


def test_a_few_examples_give_a_model_and_a_warning(cli, card, tmp_path):
    table = write_table(tmp_path / "v.csv", [card.mark("day0.wav", "wren")])
    done = cli("train", table, "--multi-label", "--unlabelled", card.index, "--out", tmp_path / "m")
    assert done.status == 0
    assert "thresholds of wren are rough guesses" in done.err


def test_detecting_in_the_index_reads_no_audio(cli, own_card, model_of_both, tmp_path):
    done = cli("detect", model_of_both, own_card.folder / "card", "--format", "json")
    from_audio = json.loads(done.out)
    cli("detect", model_of_both, own_card.folder / "card", "--out", tmp_path / "events.json")
    shutil.rmtree(own_card.folder / "card")
    done = cli("detect", model_of_both, own_card.index, "--out", tmp_path / "events.json")
    stored = json.loads((tmp_path / "events.json").read_text(encoding="utf-8"))
    assert done.status == 0
    assert len(stored) == len(from_audio) == 32
    for old, new in zip(from_audio, stored, strict=True):
        assert new.pop("probability") == pytest.approx(old.pop("probability"), abs=0.02)
        assert new == old


def test_another_model_or_hop_reads_the_recordings(cli, card, model_of_both):
    by_index, by_audio = (
        cli("detect", model_of_both, path, "--hop", 1)
        for path in (card.index, card.folder / "card")
    )
    assert "so its recordings are read" in by_index.err
    assert by_index.out == by_audio.out


def test_in_single_label_training_an_index_stands_for_its_recordings(tones, tmp_path):
    for seed in range(2):
        write_field(tmp_path / "card" / f"{seed}.wav", seed, seconds=4)
    with pytest.warns(AcousticRotWarning, match="all 8 were left out as outliers"):
        model = train(tones, unlabelled=Index.build(tmp_path / "card", tmp_path / "index"))
    assert model.info["unlabelled"]["offered"] == 8


def test_a_search_on_verdicts_says_what_its_scores_are_of(cli, card, tmp_path):
    table = verdict_table(card, tmp_path / "v.csv", ["owl"])
    done = cli("search", table, "--multi-label", "--folds", 2, "--out", tmp_path / "out")
    assert "scores describe those rows alone" in done.err


def test_verdicts_follow_their_recordings_through_moves(own_card, tmp_path):
    table = write_table(tmp_path / "v.csv", [own_card.mark("day0.wav", "owl")])
    folder = own_card.folder.rename(tmp_path / "elsewhere")
    assert right(own_card, Index.load(folder / "card.index").find(table, 15)) == 15
    index = Index.build((folder / "card").rename(folder / "audio"), folder / "card.index")
    assert right(own_card, index.find(table, 15)) == 15


def test_recordings_of_two_rates_are_searched_alike(card, tmp_path):
    starts = {}
    for day in range(6):
        rate = 44_100 if day > 3 else 22_050
        starts[f"day{day}.wav"] = write_field(tmp_path / "card" / f"day{day}.wav", day, rate=rate)
    with pytest.warns(AcousticRotWarning, match="is below the index's 44100 Hz"):
        index = Index.build(tmp_path / "card", tmp_path / "card.index")
    mixed = card._replace(folder=tmp_path, starts=starts)
    table = write_table(tmp_path / "v.csv", [mixed.mark("day0.wav", "wren")])
    assert right(mixed, index.find(table, 5)) == 5
    table = write_table(tmp_path / "v.csv", [mixed.mark("day5.wav", "owl")])
    assert right(mixed, index.find(table, 5)) == 5


def test_a_label_typed_beside_verdicts_is_an_example(card, tmp_path):
    rows = [card.mark("day0.wav", "owl"), card.mark("day1.wav", "wren", "")]
    hits = Index.load(card.index).find(write_table(tmp_path / "v.csv", rows))
    assert {hit.label for hit in hits} == {"owl", "wren"}


def test_a_recording_in_an_index_and_in_its_folder_counts_once(cli, card, model_of_both):
    assert "events: 32," in cli("detect", model_of_both, card.index, card.folder / "card").err
