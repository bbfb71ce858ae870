"""No output destroys an input, and none is left over from an earlier run."""

import os
import shutil
import subprocess

import pytest
from helpers import COMMAND, ONE_POINT, posix_only


@pytest.fixture
def here(tones, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(tones, tmp_path / "data"))
    rows = "".join(
        f"{path.parent.name}/{path.name},{path.parent.name}\n" for path in tones.glob("*/*")
    )
    for name in ("list.csv", "grid.csv", "k.test.csv", "manifest.csv"):
        (tmp_path / "data" / name).write_text(rows)
    (tmp_path / "data" / "run.toml").write_text("seed = 1")
    if os.name != "nt":  # where it takes a privilege
        (tmp_path / "data" / "soft.csv").symlink_to("list.csv")
    (tmp_path / "data" / "hard.npz").hardlink_to(tmp_path / "data" / "low" / "take0.wav")
    return tmp_path / "data"


@pytest.mark.parametrize(
    "command",
    [
        "train list.csv --out list.csv",
        pytest.param("train soft.csv --out new/../list.csv", marks=posix_only),
        "train . --out manifest.csv",
        "train list.csv --out low/take0.wav",
        "train list.csv --config run.toml --out run.toml",
        pytest.param("kernel list.csv --out soft.csv", marks=posix_only),
        "kernel list.csv --out hard.npz",
        "kernel list.csv --test k.test.csv --out k.csv",
        "search grid.csv --out .",
    ],
)
def test_an_output_that_is_an_input_is_refused(cli, here, tmp_path, command):
    before = {path: path.read_bytes() for path in here.rglob("*") if path.is_file()}
    done = cli(*command.split(), "--cache", tmp_path / "cache")
    assert done.status == 1
    assert "would destroy it" in done.err
    assert {path: path.read_bytes() for path in here.rglob("*") if path.is_file()} == before
    assert not list(tmp_path.glob("cache/*/*/*"))


def test_a_second_search_removes_what_the_first_wrote_and_only_that(
    cli, tones, new_tones, tmp_path
):
    cli(
        "search",
        tones,
        *ONE_POINT,
        "--regularizer",
        "emd,hell,lpn:2",
        "--test",
        new_tones,
        "--out",
        tmp_path,
    )
    (tmp_path / "predictions" / "mine-cv.txt").touch()
    (tmp_path / "predictions" / "emd-test.txt").write_text("corrected by hand")
    done = cli("search", tones, *ONE_POINT, "--out", tmp_path)
    left = {path.name for path in tmp_path.glob("*/*")}
    assert left == {"hell-cv.txt", "hell-cv.csv", "mine-cv.txt", "emd-test.txt"}
    assert "edited: predictions/emd-test.txt" in done.err


def test_redirected_output_is_utf_8(cli, here):
    (here / "low").rename(here / "公園")
    (here / "manifest.csv").unlink()
    cli("train", ".", *ONE_POINT, "--out", "../m")
    command = [*COMMAND, "predict", "../m", "公園/take0.wav"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert done.stdout.decode() == f"公園{os.sep}take0.wav\t公園{os.linesep}"


def test_folds_that_are_not_used_are_mentioned(cli, scenes, tones, tmp_path):
    for data, options, expected in [
        (scenes, ["--folds", 4], True),
        (scenes, [], False),
        (tones, ["--folds", 3], False),
    ]:
        done = cli("search", data, *ONE_POINT, *options, "--out", tmp_path)
        assert ("folds of its own" in done.err) == expected
