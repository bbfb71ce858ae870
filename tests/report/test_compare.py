"""`compare`: its pooling, its refusals, the level of its test, and its files."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import read_table
from scipy import stats

from acoustic_rot import Settings, search
from acoustic_rot.report.comparison.pools import pools_in
from acoustic_rot.report.comparison.tables import tested_pairs as pairs_of
from acoustic_rot.report.pictures.curves import curve
from acoustic_rot.report.uncertainty import Scored, holm

pytestmark = pytest.mark.filterwarnings("ignore:.*grid's edge", "ignore:.*never predicted")
STORED = Path(__file__).parents[1] / "workflow" / "stored"
LABELS = ["cafe/restaurant", "a_b & 5%", "[x]|$^{#~\\", "=é--<b>", "*"]


@pytest.fixture(scope="module")
def runs(scenes, tmp_path_factory):
    """Folders of results on one list without folds, so each seed makes its own."""
    folder = tmp_path_factory.mktemp("runs")
    rows = [
        line.split("\t") for line in (scenes / "meta.txt").read_text(encoding="utf-8").splitlines()
    ]
    names = dict(zip(sorted({label for _, label in rows}), LABELS, strict=True))
    listed = "".join(f"{scenes / file}\t{names[label]}\n" for file, label in rows)
    (folder / "list.txt").write_text(listed, encoding="utf-8")
    grid = {"regularizer": "emd,hell", "lam": "10,100", "tau": "10,100", "C": 100}
    for name, others in {
        "0": {"baseline": True},
        "1": {"seed": 1},
        "few": {"components": 2},
    }.items():
        search(folder / "list.txt", Settings(**grid, **others), out=folder / name)
    return folder


def systems_in(folder):
    return {
        s["name"]: s
        for s in json.loads((folder / "results.json").read_text(encoding="utf-8"))["systems"]
    }


def test_one_search_gives_its_own_figures_and_every_pair(cli, runs, tmp_path):
    assert "Holm's p" in cli("compare", runs / "0", "--out", tmp_path).out
    stored = systems_in(runs / "0")
    for row in read_table(tmp_path / "systems-cv.csv"):
        own = stored[row["System"]]
        shown = [float(row[key]) / 100 for key in ("Accuracy %", "95% from", "to")]
        assert shown == pytest.approx([own["cv_accuracy"], *own["cv_interval"]])
    pairs = {
        frozenset([r["System"], r["Against"]]): r for r in read_table(tmp_path / "pairs-cv.csv")
    }
    assert frozenset(["hell", "emd"]) in pairs
    expected = stored["hell"]["cv_versus_baseline"]["p_value"]
    assert float(pairs[frozenset(["hell", "gmm"])]["p"]) == pytest.approx(expected)


def test_seeds_are_pooled_and_a_run_given_twice_counts_once(cli, runs, tmp_path):
    results = json.loads((runs / "0" / "results.json").read_text(encoding="utf-8"))
    (tmp_path / "0.json").write_text(json.dumps(results | {"systems": results["systems"][1:]}))
    cli("compare", tmp_path / "0.json", runs / "1", runs / "1", "--out", tmp_path)
    rows = {row["System"]: row for row in read_table(tmp_path / "systems-cv.csv")}
    accuracies = [100 * systems_in(runs / seed)["hell"]["cv_accuracy"] for seed in "01"]
    assert rows["hell"]["Seeds"] == "2"
    assert float(rows["hell"]["Accuracy %"]) == pytest.approx(np.mean(accuracies))
    assert float(rows["hell"]["SD of seeds"]) == pytest.approx(np.std(accuracies, ddof=1))


def test_other_settings_are_other_systems(runs):
    pools = pools_in([runs / name / "results.json" for name in ("0", "few")])
    names = ["gmm", "emd", "hell", "emd (components 2)", "hell (components 2)"]
    assert [pool.name for pool in pools] == names


def test_other_folds_are_refused(cli, runs):
    done = cli("compare", runs / "few", runs / "1")
    assert done.status == 1
    assert "has other folds than" in done.err


@pytest.mark.parametrize(
    "key, message", [("files", "only one tests"), ("labels", "labels of"), ("contents", "sound of")]
)
def test_other_clips_are_refused(cli, runs, tmp_path, key, message):
    results = json.loads((runs / "few" / "results.json").read_text(encoding="utf-8"))
    results["dataset"][key][3] = "other"
    (tmp_path / "results.json").write_text(json.dumps(results))
    done = cli("compare", runs / "0", tmp_path)
    assert done.status == 1
    assert message in done.err


def test_damaged_results_are_named(cli, runs, tmp_path):
    results = json.loads((runs / "few" / "results.json").read_text(encoding="utf-8"))
    del results["dataset"]["groups"]
    (tmp_path / "r.json").write_text(json.dumps(results))
    assert "r.json: is damaged (it lacks 'groups')" in cli("compare", tmp_path / "r.json").err


def test_the_results_of_earlier_releases_are_compared(cli):
    printed = cli("compare", STORED / "results-0.1.json", STORED / "results-0.3.json").out
    assert printed.count("77.5") >= 2
    assert "release 0.3.0" in printed


def test_a_curve_has_the_best_over_the_other_parameters(runs):
    pool, grid = pools_in([runs / "0" / "results.json"])[2], systems_in(runs / "0")["hell"]["grid"]
    best = {tau: max(p["cv_accuracy"] for p in grid if p["tau"] == tau) for tau in (10, 100)}
    assert curve(pool, "tau") == best


def test_labels_stay_text_in_markdown_and_figures_are_vectors(cli, runs, tmp_path):
    from markdown_it import MarkdownIt

    cli("compare", runs / "0", "--out", tmp_path)
    source = (tmp_path / "classes-cv.md").read_text(encoding="utf-8")
    cells = (token for token in MarkdownIt().enable("table").parse(source) if token.children)
    texts = {cell.children[0].content for cell in cells if len(cell.children) == 1}
    assert texts >= set(LABELS)
    for axis in ("lam", "tau", "C"):
        assert b"/FontFile2" in (tmp_path / f"accuracy-{axis}.pdf").read_bytes()
        assert "<image" not in (tmp_path / f"accuracy-{axis}.svg").read_text(encoding="utf-8")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_without_any_package(cli, runs, tmp_path):
    cli("compare", runs / "0", runs / "few", "--out", tmp_path)
    inputs = [rf"\input{{{path.stem}}}\par" for path in tmp_path.glob("*.tex")]
    assert len(inputs) == 3
    paper = [r"\documentclass{article}\begin{document}", *inputs, r"\end{document}"]
    (tmp_path / "paper.tex").write_text("\n".join(paper))
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_holms_adjustment():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])


def findings(rng, recordings, seeds, luck, gain=0.0):
    """Among five systems, of which only the first may be better. A seed's luck helps everywhere."""
    groups = np.repeat(np.arange(recordings), rng.integers(3, 25, recordings))
    ease, scored, accuracies = rng.normal(0.7, 0.6, recordings), [], []
    for system in range(5):
        own = ease + rng.normal(0, 0.5, recordings) + gain * (system == 0)
        chances = stats.norm.cdf(own[groups] + rng.normal(0, luck, (seeds, 1)))
        hits = rng.random(chances.shape) < chances
        scored.append(Scored(hits.mean(axis=0), groups))
        accuracies.append(hits.mean(axis=1))
    return [pair for pair in pairs_of(scored, accuracies) if pair.adjusted < 0.05]


@pytest.mark.parametrize(
    "recordings, seeds, luck",
    [(10, 1, 0), (60, 1, 0), (400, 1, 0), (60, 3, 0.1), (400, 3, 0.1), (400, 5, 0.3)],
)
def test_equal_systems_give_a_finding_in_under_5_percent_of_studies(recordings, seeds, luck):
    rng = np.random.default_rng(recordings + seeds)
    false = sum(bool(findings(rng, recordings, seeds, luck)) for _ in range(200))
    assert false <= stats.binom.ppf(0.95, 200, 0.05)


def test_a_real_gain_is_found():
    rng = np.random.default_rng(0)
    found = [findings(rng, 200, 3, 0.02, gain=0.4) for _ in range(20)]
    assert sum(pair.first == 0 for pairs in found for pair in pairs) >= 0.9 * 4 * 20
