"""The notebooks, and the pipelines at a small size."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from unittest.mock import Mock

import nbclient
import nbformat
import numpy as np
import pytest

from acoustic_rot.workflow.synthetic import write_scenes

ROOT = Path(__file__).parents[1]


def last_output(name):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    return nbclient.execute(notebook, timeout=300).cells[-1].outputs[-1].data["text/plain"]


def test_the_notebook_on_regularizers():
    _, primal, dual = map(float, last_output("regularizers").strip("()").split(","))
    assert primal == pytest.approx(dual)


def test_the_notebook_on_audio():
    assert last_output("audio-to-prediction") == "'flutter'"


def run(script, *arguments):
    command = [sys.executable, ROOT / "pipelines" / script, *arguments]
    return (
        subprocess.run(command, capture_output=True, text=True, check=True)
        .stdout.strip()
        .splitlines()
    )


def test_the_accuracy_table_has_all_thirteen_rows(tones, tmp_path):
    rows = run("accuracy_table.py", tones, "--out", tmp_path / "table.md")[2:]
    assert len(rows) == 13
    assert rows[-1].startswith("| `hell` | 100.0 |")
    assert rows[-1].endswith("| 82.8 |")


def test_the_synthetic_experiments(tmp_path):
    text = (ROOT / "configs" / "synthetic.toml").read_text(encoding="utf-8")
    text = text.replace("size = 256", "size = 16").replace("128, 256, 512, 1024, 2048, 4096", "16")
    (tmp_path / "small.toml").write_text(text, encoding="utf-8")
    run("plans_figure.py", "--config", tmp_path / "small.toml", "--out", tmp_path / "plans.png")
    assert (tmp_path / "plans.png").read_bytes().startswith(b"\x89PNG")
    rows = run("timing_table.py", "--config", tmp_path / "small.toml", "--out", tmp_path / "t.md")
    assert len(rows) == 14
    assert "capped" not in "".join(rows)


def test_the_ablation(tones, tmp_path):
    (tmp_path / "one.toml").write_text('seeds = [0]\n[rows.best]\npreset = "best"\n')
    assert run("ablation.py", tones, "--config", tmp_path / "one.toml")[2].startswith(
        "| best | 100.0"
    )


def test_the_robustness_table(tones):
    header, _, clean, narrow = run("robustness.py", tones, "--seeds", "0")
    assert header.count("|") == clean.count("|") == narrow.count("|") == 9
    assert clean.startswith("| Clean | 100.0 | 100.0 |")


def test_learning_atoms(tmp_path):
    run("texture_atoms.py", "--sounds", "3", "--out", tmp_path / "atoms.npy")
    atoms = np.load(tmp_path / "atoms.npy")
    assert (atoms.shape, np.linalg.matrix_rank(atoms) >= 60) == ((64, 128), True)


def test_the_table_of_unfamiliar_clips(tones):
    assert run("unfamiliar.py", tones, "--known", "2", "--draws", "1")[2].endswith("| 100.0 |")


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("benchmarks/[a-z]*.py")))
def test_a_benchmark_finds_what_it_imports(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "regot", Mock())  # only `make bench` installs it
    assert import_module(f"benchmarks.{name}").__doc__


def test_the_guide_from_long_recordings_to_a_timeline(cli, tmp_path, monkeypatch):
    write_scenes(tmp_path / "scenes", recordings=12)
    run("long_recordings.py", tmp_path / "scenes", tmp_path / "guide")
    monkeypatch.chdir(tmp_path / "guide")
    text = (ROOT / "docs" / "guide.md").read_text(encoding="utf-8").replace("\\\n", "")
    table, _, track = [
        cli(*line.split()).out for line in re.findall("^acoustic-rot ([^>\n]+)", text, re.M)
    ]
    assert "The audio is synthetic" in table
    truth = [line.split("\t") for line in Path("new-truth.txt").read_text().splitlines()]
    right = [
        label == next(name for _, end, name in truth if float(start) + 2.5 < float(end))
        for start, _, label in (line.split("\t") for line in track.splitlines())
    ]
    assert (len(right), np.mean(right) > 0.5) == (18, True)
    assert Path("timeline.png").read_bytes().startswith(b"\x89PNG")
