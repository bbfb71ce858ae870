"""A table or a picture is replaced only if the command wrote it, and nobody has changed it."""

import shutil

import pytest
from helpers import ONE_POINT, tone, write_audio, write_table

COMMANDS = {
    "find": ("out/hits.csv", "find {index} {marks} --top 3 --out out/hits.csv"),
    "suggest": ("out/todo.csv", "suggest {index} --count 3 --out out/todo.csv"),
    "summary": ("out/site.csv", "detect {model} {new} --summary out/site.csv"),
    "calendar": ("out/site.png", "detect {model} {new} --clock --summary out/site.csv"),
    "events": ("out/t.png", "detect {model} {new} --timeline out/t.png"),
    "windows": ("out/t.svg", "predict {model} {new} --window 1 --timeline out/t.svg"),
    "explain": ("out/why.png", "explain {model} {new} --out out/why.png"),
    "compare": ("out/systems-cv.tex", "compare {results} --out out"),
    "figure": ("out/scores-cv.pdf", "compare {results} --out out"),
}


@pytest.fixture
def run(cli, card, model_file, tones, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {
        "index": card.index,
        "marks": write_table(tmp_path / "marks.csv", [card.mark("day0.wav", "owl")]),
        "model": model_file,
        "new": write_audio(tmp_path / "site" / "20240501_063000.wav", tone(200, 2)),
        "results": tmp_path / "results",
    }

    def run(command):
        if "{results}" in command and not names["results"].exists():
            cli("search", tones, *ONE_POINT, "--out", names["results"])
        return cli(*(word.format(**names) for word in command.split()))

    return run


@pytest.mark.parametrize(("name", "command"), COMMANDS.values(), ids=COMMANDS)
def test_only_an_unchanged_output_is_replaced(run, tmp_path, name, command):
    def assert_refused():
        before = {each: each.read_bytes() for each in path.parent.iterdir()}
        done = run(command)
        assert done.status == 1
        assert path.name in done.err and "may hold your own work" in done.err
        assert {each: each.read_bytes() for each in path.parent.iterdir()} == before

    (path := tmp_path / name).parent.mkdir()
    path.write_bytes(b"of a person")
    assert_refused()
    path.unlink()
    assert run(command).status == 0
    assert run(command).status == 0
    path.write_bytes(path.read_bytes() + b" ")
    assert_refused()


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace("owl", "wren", 1),
        lambda text: "".join(text.splitlines(keepends=True)[:-1]),
    ],
)
def test_find_keeps_corrected_labels_and_deleted_rows(run, tmp_path, edit):
    name, command = COMMANDS["find"]
    run(command)
    (tmp_path / name).write_text(edited := edit((tmp_path / name).read_text()))
    assert run(command).status == 1
    assert (tmp_path / name).read_text() == edited


def test_one_commands_output_is_not_anothers_to_replace(run):
    assert run("detect {model} {new} --out a.csv --summary b.csv").status == 0
    assert run("detect {model} {new} --summary a.csv").status == 1
    assert run("detect {model} {new} --out b.csv").status == 1
    assert run("suggest {index} --out a.csv").status == 1


def test_outputs_are_known_after_their_folder_has_moved(run, tmp_path):
    run("suggest {index} --count 3 --out old/todo.csv")
    shutil.move(tmp_path / "old", tmp_path / "new")
    assert run("suggest {index} --count 4 --out new/todo.csv").status == 0


def test_a_summary_without_hours_removes_the_picture_of_the_last(run, tmp_path):
    run(COMMANDS["calendar"][1])
    run(COMMANDS["summary"][1])
    assert not (tmp_path / "out" / "site.png").exists()


@pytest.mark.parametrize("command", ["train", "kernel"])
def test_a_model_or_kernel_replaces_its_like_and_no_table(cli, tones, tmp_path, command):
    (table := tmp_path / "labels.csv").write_text("file,label\n")
    point = ONE_POINT if command == "train" else ONE_POINT[:4]
    assert cli(command, tones, *point, "--out", table).status == 1
    assert table.read_text() == "file,label\n"
    table.unlink()
    assert [cli(command, tones, *point, "--out", table).status for _ in range(2)] == [0, 0]
