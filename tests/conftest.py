import json
import shutil
from pathlib import Path

import pytest
from helpers import (
    PITCHES,
    Card,
    Finished,
    tone,
    write_audio,
    write_field,
    write_small_clap,
    write_tau,
)

from acoustic_rot import Index, Settings, train
from acoustic_rot.cli import run
from acoustic_rot.workflow.synthetic import write_scenes

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values beside the checkout."""
    if not (SHARED / "reference").is_dir():
        pytest.skip("the reference data in ../shared is absent")
    return SHARED


@pytest.fixture(scope="session")
def reference_pairs(shared):
    return json.loads((shared / "reference" / "mixture-pairs.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keeps the tests out of the user's own cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ACOUSTIC_ROT_CACHE", str(tmp_path_factory.mktemp("cache")))
        state = tmp_path_factory.mktemp("state")
        patch.setenv("XDG_STATE_HOME", str(state))  # for other processes
        patch.setattr("platformdirs.user_state_path", lambda name: state / name)
        yield


@pytest.fixture(scope="session")
def small_clap(tmp_path_factory):
    """The folder of a CLAP audio encoder with few, random weights. Do not change it."""
    return write_small_clap(tmp_path_factory.mktemp("clap"))


@pytest.fixture(scope="session")
def scenes(tmp_path_factory):
    """40 synthetic clips of 5 classes in the DCASE layout. Do not change it."""
    folder = tmp_path_factory.mktemp("data") / "scenes"
    write_scenes(folder, recordings=4, clips=2, seconds=1)
    return folder


@pytest.fixture(scope="session")
def tones(tmp_path_factory):
    """18 clips in folders of three classes that are easy to tell apart. Do not change it."""
    folder = tmp_path_factory.mktemp("data") / "tones"
    for label, pitch in PITCHES.items():
        for take in range(6):
            write_audio(folder / label / f"take{take}.wav", tone(pitch, seed=take + pitch))
    return folder


@pytest.fixture(scope="session")
def new_tones(tmp_path_factory):
    """Six other clips of the classes of `tones`, as a test set. Do not change it."""
    folder = tmp_path_factory.mktemp("data") / "new-tones"
    for label, pitch in PITCHES.items():
        for take in range(2):
            write_audio(folder / label / f"new{take}.wav", tone(pitch, seed=50 + take + pitch))
    return folder


@pytest.fixture(scope="session")
def tau(tmp_path_factory):
    """42 clips in DCASE 2024's layout. Do not change it."""
    return write_tau(tmp_path_factory.mktemp("data") / "tau")


@pytest.fixture(scope="session")
def model_file(tones, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "tones.model"
    train(tones, Settings(lam=100, tau=100, C=100)).save(path)
    return path


@pytest.fixture(scope="session")
def card(tmp_path_factory):
    """16 recordings of 20 s, with their index. Do not change it."""
    folder = tmp_path_factory.mktemp("season")
    paths = [folder / "card" / f"day{day}.wav" for day in range(16)]
    starts = {path.name: write_field(path, seed) for seed, path in enumerate(paths)}
    Index.build(folder / "card", folder / "card.index")
    return Card(folder, starts)


@pytest.fixture
def own_card(card, tmp_path):
    """A copy, which has moved with its index."""
    return Card(shutil.copytree(card.folder, tmp_path / "moved"), card.starts)


@pytest.fixture
def cli(capsys):
    """Runs a command in this process."""

    def call(*arguments):
        status = run([str(argument) for argument in arguments])
        return Finished(status, *capsys.readouterr())

    return call


@pytest.fixture(scope="session")
def worded_card(card, tmp_path_factory):
    """A copy of `card` whose index has the real CLAP network. Do not change its recordings."""
    folder = tmp_path_factory.mktemp("worded")
    shutil.copytree(card.folder / "card", folder / "card")
    Index.build(folder / "card", folder / "card.index", Settings(preset="pretrained"))
    return Card(folder, card.starts)
