"""What is shown, and what answers do to a table that others may change."""

import codecs
import shutil

import pytest
from helpers import PITCHES, expecting, read_table, write_field, write_table

from acoustic_rot import AcousticRotError, AcousticRotWarning, Model, Settings, train
from acoustic_rot.review.opening import open_desk
from acoustic_rot.workflow.run import Run

pytestmark = expecting("rough guesses")


def desk_of(path, table, examples=None):
    def typed(*words):
        return " ".join(map(str, words))

    return open_desk(Run(Settings(preset="best")), path, table, examples, typed)


def ids(desk, queue="", label="", passed=()):
    return [card["id"] for card in desk.page(queue, label, passed)["cards"]]


def verdicts(table, **dialect):
    return [row["verdict"] for row in read_table(table, **dialect)]


@pytest.fixture
def table(card, tmp_path):
    rows = [[*card.mark(f"day{day}.wav", "owl")[:4], 0.9 - day / 10, ""] for day in range(4)]
    return write_table(tmp_path / "events.csv", rows)


@pytest.fixture
def desk(card, table):
    desk = desk_of(card.folder / "card", table)
    assert ids(desk) == [0, 1, 2, 3]
    return desk


def test_another_class_is_a_no_and_a_yes_and_both_are_undone(desk, table):
    before = read_table(table)
    desk.answer(1, "yes", "wren")
    said = [(row["label"], row["verdict"]) for row in read_table(table) if row["verdict"]]
    assert said == [("owl", "no"), ("wren", "yes")]
    desk.answer(1, "", "")
    desk.state()
    assert read_table(table) == before


def test_two_servers_lose_nothing_of_each_others(card, desk, table):
    other = desk_of(card.folder / "card", table)
    ids(other)
    for number, each in enumerate([desk, other, desk, other]):
        each.answer(number, "no", "")
    assert verdicts(table) == ["no"] * 4


def test_undo_leaves_a_later_verdict_of_someone_else(desk, table):
    desk.answer(0, "yes", "")
    table.write_text(table.read_text(encoding="utf-8").replace(",yes", ",no"))
    desk.answer(0, "", "")
    assert verdicts(table)[0] == "no"


def test_a_spreadsheets_edits_dialect_and_columns_stay(desk, table):
    desk.answer(0, "yes", "")
    desk.answer(1, "yes", "")
    header, first, second, *others = (
        table.read_text(encoding="utf-8").replace(",", ";").splitlines()
    )
    lines = [f"{header};note", *others, f"{second.replace('yes', 'unsure')};wind, é"]
    table.write_bytes(codecs.BOM_UTF8 + "\r\n".join(lines).replace(";0.7;", ";0,7;").encode())
    desk.answer(2, "no", "")
    assert table.read_bytes().startswith(codecs.BOM_UTF8)
    assert verdicts(table, delimiter=";") == ["no", "", "unsure"]
    assert read_table(table, delimiter=";")[2]["note"] == "wind, é"
    assert first not in table.read_text(encoding="utf-8")


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_stale_save_gets_the_later_verdicts_back(card, desk, table, is_restarted):
    desk.answer(0, "yes", "")
    opened = table.read_text(encoding="utf-8")
    desk.answer(1, "no", "")
    desk.answer(2, "yes", "wren")
    table.write_text(opened.replace(",yes", ",unsure"))
    with pytest.warns(AcousticRotWarning, match="without its last 3 verdicts"):
        desk_of(card.folder / "card", table) if is_restarted else desk.state()
    assert verdicts(table) == ["unsure", "no", "no", "", "yes"]


def test_a_deleted_table_starts_again(card, desk, table):
    desk.answer(0, "yes", "")
    table.unlink()
    assert desk_of(card.index, table).state()["verdicts"] == 0


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (",0.8,", ",0.8,yse", "line 3: 'yse' is no verdict"),
        (",0.8,", ",0.8,,more", "line 3: has more columns"),
        (",owl,0.8,", ',"owl,0.8,', "a quote was left open"),
        ("file,", "which,", "must begin with a header"),
    ],
)
def test_a_broken_table_takes_no_verdict_and_is_left_alone(desk, table, old, new, cause):
    table.write_text(broken := table.read_text(encoding="utf-8").replace(old, new))
    with pytest.raises(AcousticRotError, match=cause):
        desk.answer(0, "yes", "")
    assert table.read_text(encoding="utf-8") == broken


def test_a_failed_write_is_not_remembered(desk, table, monkeypatch):
    def refuse(*arguments):
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(AcousticRotError, match="spreadsheet"):
        patch.setattr("pathlib.Path.replace", refuse)
        desk.answer(0, "yes", "")
    desk.answer(1, "no", "")
    assert verdicts(table) == ["", "no", "", ""]


@pytest.mark.parametrize("name", ["=1+1", "Thrush, Song", '"a" <b>', "NA", "?", "鳥;x"])
def test_a_name_stays_text_up_to_the_model(card, tmp_path, name):
    desk = desk_of(card.index, table := tmp_path / "v.csv")
    desk.answer(ids(desk)[0], "yes", name)
    assert not read_table(table)[0]["label"].startswith("=")
    assert desk_of(card.index, table).page("", "", [])["label"] == name
    assert train(table, Settings(multi_label=True), unlabelled=card.index).classes == [name]


def test_passed_and_judged_sounds_do_not_come_back(card, tmp_path):
    desk = desk_of(card.index, write_table(tmp_path / "v.csv", [card.mark("day0.wav", "owl")]))
    for queue, label in [("new", ""), ("class", "owl")]:
        first = ids(desk, queue, label)
        desk.answer(first[0], "no", "")
        desk.answer(first[1], "unsure", "")
        second = ids(desk, queue, label, first[2:])
        assert len({desk.row(number).place for number in first + second}) == 24


def test_a_persons_list_becomes_verdicts_of_yes(card, tmp_path):
    file, start, end, *_ = card.mark("day0.wav", "owl")
    (table := tmp_path / "marks.csv").write_text(
        f"file,start,end,label\n{file},{start},{end},owl\n"
    )
    desk = desk_of(card.index, table)
    desk.answer(ids(desk)[0], "no", "")
    assert verdicts(table) == ["yes", "no"]


def test_examples_are_added_once(card, tmp_path):
    write_field(tmp_path / "examples" / "owl" / "a.wav", 50, seconds=2)
    for _ in range(2):
        desk_of(card.index, tmp_path / "v.csv", tmp_path / "examples")
    assert [list(row.values()) for row in read_table(tmp_path / "v.csv")] == [
        ["examples/owl/a.wav", "", "", "owl", "", "yes"]
    ]


@pytest.mark.parametrize("suffix", ["csv", "tsv"])
def test_a_table_of_detect_needs_no_index(cli, own_card, tmp_path, monkeypatch, suffix):
    marks = [own_card.mark(f"day{day}.wav", "owl") for day in range(8)]
    options = "--multi-label", "--unlabelled", own_card.index, "--out", tmp_path / "m"
    cli("train", write_table(tmp_path / "v.csv", marks), *options)
    monkeypatch.chdir(own_card.folder)
    cli("detect", tmp_path / "m", "card", "--out", table := tmp_path / "out" / f"events.{suffix}")
    monkeypatch.chdir(tmp_path)
    desk = desk_of(own_card.folder / "card", table)
    for number in ids(desk):
        desk.answer(number, "yes" if number % 2 else "no", "")
    assert desk.state()["verdicts"] == 12
    assert cli(*desk.state()["command"].split()).status == 0


def test_whole_clips_get_one_label_each(cli, tones, tmp_path):
    desk = desk_of(shutil.copytree(tones, tmp_path / "clips"), tmp_path / "labels.csv")
    for number in ids(desk):
        desk.answer(number, "yes", desk.row(number).path.parent.name)
    assert len(ids(desk, "new")) == 6
    assert cli(*desk.state()["command"].split()).status == 0
    model = Model.load(tmp_path / "labels.model")
    assert not model.multi_label
    assert model.classes == sorted(PITCHES)


def test_the_rows_of_suggest_are_filled_in(cli, tones, tmp_path):
    cli("suggest", tones, "--count", 3, "--out", table := tmp_path / "todo.csv")
    desk = desk_of(tones, table)
    desk.answer(ids(desk)[1], "yes", "hum")
    assert [row["label"] for row in read_table(table)] == ["", "hum", ""]


def test_long_recordings_without_rows_ask_for_an_index(tmp_path):
    write_field(tmp_path / "card" / "night.wav", 0, seconds=90, rate=8000)
    with pytest.raises(AcousticRotError, match=r"index .*card --out card\.index"):
        desk_of(tmp_path / "card", tmp_path / "v.csv")


def test_it_says_when_the_pages_have_run_dry(card, tmp_path):
    file = card.folder / "card" / "day0.wav"
    rows = [[file, k / 2, k / 2 + 1, "owl", 0.5, "yes" if k < 13 else "no"] for k in range(36)]
    (owl,) = desk_of(card.index, write_table(tmp_path / "v.csv", rows)).state()["classes"]
    assert owl["pages"] == [[12, 12], [1, 12], [0, 12]]
    assert "good time to stop" in owl["advice"]


@pytest.mark.parametrize("column", ["label", "start"])
def test_a_corrected_last_row_does_not_come_back(desk, table, column):
    desk.answer(3, "yes", "")
    rows = read_table(table)
    rows[3][column] = "wren" if column == "label" else float(rows[3]["start"]) + 0.1
    write_table(table, [row.values() for row in rows])
    assert desk.state()["verdicts"] == 1
