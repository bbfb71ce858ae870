"""Files written by release 0.4 still give the answers that it gave. All are of synthetic audio."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import needs_clap, tone, write_field, write_table

from acoustic_rot import Index, Model

pytestmark = pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")
STORED = Path(__file__).parent / "stored" / "0.4"
ANSWERS = json.loads((STORED / "answers.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("preset", ["standard", "paper"])
def test_the_presets_of_the_paper_keep_their_kernels(cli, tones, tmp_path, preset):
    point = "--regularizer", "hell", "--lam", 100, "--tau", 100
    cli("kernel", tones, "--preset", preset, *point, "--out", tmp_path / "k.npz")
    new, stored = np.load(tmp_path / "k.npz"), np.load(STORED / f"{preset}.npz")
    assert new["files"].tolist() == stored["files"].tolist()
    np.testing.assert_allclose(new["distances"], stored["distances"], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(new["kernel"], stored["kernel"], atol=1e-6)


def test_an_index_gives_its_hits(tmp_path):
    index = shutil.copytree(STORED.parents[2] / "index/stored/v1.index", tmp_path / "v1.index")
    starts = [write_field(tmp_path / f"card/day{day}.wav", day, seconds=6) for day in range(2)]
    marks = [["card/day0.wav", at, at + 0.3, label, "", "yes"] for label, at in starts[0].items()]
    hits = Index.load(index).find(write_table(tmp_path / "v.csv", marks), top=2)
    for hit, stored in zip(hits, ANSWERS["hits"], strict=True):
        assert [Path(hit.file).name, *hit[1:]] == pytest.approx(stored, abs=1e-3)


def test_a_model_of_an_index_gives_its_events(tmp_path):
    write_field(tmp_path / "new.wav", 7, seconds=6)
    events = Model.load(STORED / "of-index.model").detect(tmp_path / "new.wav", threshold=0.05)
    for event, stored in zip(events, ANSWERS["events"], strict=True):
        assert list(event[1:]) == pytest.approx(stored, abs=1e-3)


@needs_clap
def test_a_model_with_clap_gives_its_probabilities():
    """The first run of this test downloads laion/clap-htsat-fused (614 MB)."""
    clips = [(tone(pitch, seed=1), 44_100) for pitch in (450, 2400)]
    answers = Model.load(STORED / "clap.model").predict(clips)
    for answer, stored in zip(answers, ANSWERS["clap"], strict=True):
        assert answer.probabilities == pytest.approx(stored, abs=1e-3)
