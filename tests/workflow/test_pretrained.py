"""The preset `pretrained`. Most tests use a small CLAP with random weights, which is quick."""

import shutil

import numpy as np
import pytest
import soundfile
from helpers import (
    call,
    halves,
    needs_clap,
    read_table,
    tone,
    write_audio,
    write_field,
    write_table,
)

import acoustic_rot as ar
from acoustic_rot.audio.source import Samples, Source
from acoustic_rot.encoders.catalogue import CLAP_STREAMS
from acoustic_rot.encoders.networks.clap.audio import AudioEncoder
from acoustic_rot.encoders.networks.network import open_clap
from acoustic_rot.encoders.pretrained import PretrainedEncoder
from acoustic_rot.features.reading import read_sounds
from acoustic_rot.features.settings import FeatureSettings, MixtureSettings, Windows
from acoustic_rot.model.model import parts_of

pytestmark = [needs_clap, pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")]
PITCHES = {"low": 300, "high": 2000}


@pytest.fixture
def runs(monkeypatch):
    """Gains an item whenever the network runs."""
    counted, stages = [], AudioEncoder.stages
    monkeypatch.setattr(AudioEncoder, "stages", lambda *given: counted.append(1) or stages(*given))
    return counted


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    for take in range(16):
        label = list(PITCHES)[take % 2]
        write_audio(folder / label / f"{take}.wav", tone(PITCHES[label], 0.5, take, 16_000), 16_000)
    return folder


def settings(small_clap, **others):
    return ar.Settings(preset="pretrained", embed=small_clap, **others)


def labels_of_new_tones(model):
    return [
        each.label
        for each in model.predict([(tone(p, 0.5, 99, 16_000), 16_000) for p in PITCHES.values()])
    ]


def encoded(network, samples, rate, windows=None, **features):
    features = FeatureSettings(keeps_samples=True, **features)
    encoder = PretrainedEncoder(
        network, features, dict.fromkeys(CLAP_STREAMS, MixtureSettings(components=1))
    )
    read = read_sounds([Source(Samples(samples[:, None], rate))], features, windows)
    encodings = encoder.encode([sound for _, sound in read])
    return {name: np.vstack([each[name].means for each in encodings]) for name in CLAP_STREAMS}


def test_it_is_best_with_a_network():
    best, pretrained = vars(ar.Settings(preset="best")), vars(ar.Settings(preset="pretrained"))
    assert {key for key in pretrained if pretrained[key] != best.get(key)} == {
        "preset",
        "embed",
        "streams",
    }
    assert pretrained["streams"] == (*best["streams"], *CLAP_STREAMS)


def test_another_network_is_refused(tones):
    with pytest.raises(ar.AcousticRotError, match=r"needs a CLAP network.*--preset best"):
        ar.train(tones, ar.Settings(preset="pretrained", embed=halves))


def test_the_commands_run_and_a_moved_network_is_found(small_clap, tones, tmp_path, cli):
    network, model = shutil.copytree(small_clap, tmp_path / "clap"), tmp_path / "m.model"
    preset = "--preset", "pretrained", "--embed", network
    assert "pretrained" in cli("search", tones, *preset, "--out", tmp_path / "found").out
    assert "clap_stage_3" in (tmp_path / "found" / "report.html").read_text(encoding="utf-8")
    assert cli("kernel", tones, *preset, "--out", tmp_path / "k.npz").status == 0
    assert np.load(tmp_path / "k.npz")["kernel"].shape == (16, 16)
    assert cli("suggest", tones, *preset, "--count", 2, "--out", tmp_path / "next.csv").status == 0
    assert {row["file"].split("/")[-2] for row in read_table(tmp_path / "next.csv")} == set(PITCHES)
    assert cli("train", tones, *preset, "--out", model).status == 0

    network.rename(moved := tmp_path / "moved")
    new = write_audio(tmp_path / "new.wav", tone(2000, 0.5, 99))
    assert "--embed" in cli("predict", model, new).err
    assert "high" in cli("predict", model, new, "--embed", moved).out
    done = cli(
        "explain", model, new, "--embed", moved, "--data", tones, "--out", tmp_path / "p.png"
    )
    assert done.status == 0
    assert "gone or changed" not in done.err


def test_landmarks_and_unlabelled_clips(small_clap, tones, tmp_path):
    for take in range(12):
        write_audio(
            tmp_path / f"{take}.wav", tone([300, 2000][take % 2], 0.5, 50 + take, 16_000), 16_000
        )
    model = ar.train(tones, settings(small_clap, landmarks=8), unlabelled=tmp_path)
    assert labels_of_new_tones(model) == list(PITCHES)
    assert model.info["unlabelled"]["offered"] == 12


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_network_can_stand_alone(small_clap, tones):
    assert labels_of_new_tones(
        ar.train(tones, settings(small_clap, streams=list(CLAP_STREAMS)))
    ) == list(PITCHES)


def test_the_estimator(small_clap, tones):
    files = sorted(tones.glob("*/*.wav"))
    classifier = ar.SceneClassifier(preset="pretrained", embed=str(small_clap))
    classifier.fit(files[1:-1], [file.parent.name for file in files[1:-1]])
    assert classifier.predict([files[0], files[-1]]).tolist() == ["high", "low"]


def test_the_kernel_is_the_same_for_any_jobs_and_on_a_cluster(small_clap, tones, tmp_path):
    distributed = pytest.importorskip("distributed")

    def kernel(name, **where):
        ar.export_kernel(
            tones, tmp_path / "k.npz", settings(small_clap, cache=tmp_path / name, **where)
        )
        return np.load(tmp_path / "k.npz")["kernel"]

    alone = kernel("one", jobs=1)
    np.testing.assert_array_equal(kernel("three", jobs=3), alone)
    local = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1"}
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=1, **local, **quiet) as cluster:
        np.testing.assert_array_equal(kernel("dask", scheduler=cluster.scheduler_address), alone)


def test_a_network_that_hears_no_difference_is_dropped(small_clap, tmp_path, runs):
    """CLAP hears nothing above 14 kHz."""

    def whistle(pitch, seed):
        return tone(pitch, 0.3, seed) / 30 + np.random.default_rng(seed).normal(0, 0.02, 13_230)

    for take in range(32):
        pitch = [17_000, 20_000][take % 2]
        write_audio(tmp_path / "data" / str(pitch) / f"{take}.wav", whistle(pitch, take))
    network = shutil.copytree(small_clap, tmp_path / "clap")
    ar.train(tmp_path / "data", settings(network), out=tmp_path / "m")
    shutil.rmtree(network)
    runs.clear()
    for model in ar.Model.load(tmp_path / "m"), ar.Model.load(tmp_path / "m", embed=small_clap):
        assert model.predict([(whistle(20_000, 99), 44_100)])[0].label == "20000"
    assert not runs
    assert [model.info["adaptation"]["weights"][name] for name in CLAP_STREAMS] == [0] * 4


def test_hand_crafted_features_that_add_nothing_are_dropped(
    small_clap, tones, tmp_path, cli, monkeypatch
):
    def noise(power, count):
        return np.random.default_rng(int(1e6 * power[0, 0]) % 2**31).normal(size=(count, 8))

    monkeypatch.setattr("acoustic_rot.features.descriptors.phases.phases", noise)
    own = settings(small_clap, streams=["phases", *CLAP_STREAMS], cache=tmp_path / "cache")
    ar.train(tones, own, out=tmp_path / "m")
    model = ar.Model.load(tmp_path / "m")
    assert list(parts_of(model).encoder.streams) == list(CLAP_STREAMS)
    assert labels_of_new_tones(model) == list(PITCHES)
    assert (
        cli("explain", tmp_path / "m", tones / "low" / "0.wav", "--out", tmp_path / "p.png").status
        == 0
    )

    # A training clip is still recognized after it was saved in another way.
    samples, rate = soundfile.read(tones / "low" / "0.wav")
    write_audio(tmp_path / "test" / "low" / "copy.wav", 0.9 * samples, rate, subtype="FLOAT")
    write_audio(tmp_path / "test" / "high" / "new.wav", tone(1800, 0.5, 99, 16_000), 16_000)
    done = cli("evaluate", tmp_path / "m", tmp_path / "test")
    assert "copy.wav" in done.err
    assert "new.wav" not in done.err


def test_a_detector_hears_each_stretch_twice_at_most(small_clap, tmp_path, runs, cli, monkeypatch):
    monkeypatch.setattr("acoustic_rot.learn.adaptation._adds_nothing", lambda *_: False)
    rows = [("file", "start", "end", "label")]
    for take in range(5):
        starts = write_field(tmp_path / f"{take}.wav", take, seconds=10)
        rows += [(f"{take}.wav", start, start + 1 / 3, kind) for kind, start in starts.items()]
    own = settings(small_clap, multi_label=True, cache=tmp_path / "cache")
    ar.train(write_table(tmp_path / "marks.csv", rows), own, out=tmp_path / "m")
    assert len(runs) == 5 * 3

    runs.clear()
    starts = write_field(tmp_path / "new.wav", 9, seconds=150)
    events = ar.Model.load(tmp_path / "m").detect(tmp_path / "new.wav")
    assert len(runs) == 150 / 2.5 - 1
    for kind, start in starts.items():
        assert any(e.label == kind and start - 1.5 < e.start < e.end < start + 2 for e in events)

    # Isolated calls are set off from their neighbourhood, which must not hide a long bout of them.
    model, rng = ar.Model.load(tmp_path / "m"), np.random.default_rng(99)
    assert parts_of(model).classifier.head.curve.context < 0
    bout = np.concatenate([np.r_[call("owl", rng), np.zeros(14_700)] for _ in range(30)])
    events = model.detect(
        write_audio(tmp_path / "bout.wav", bout + rng.normal(0, 0.007, len(bout)), 22_050)
    )
    assert sum(e.end - e.start for e in events if e.label == "owl") > 27

    done = cli("explain", tmp_path / "m", tmp_path / "0.wav", "--out", tmp_path / "p.png")
    assert done.status == 0
    assert "gone or changed" not in done.err


def test_a_window_takes_its_own_time_steps_from_its_context(small_clap):
    samples = np.random.default_rng(0).normal(0, 0.01, 5 * 16_000)
    samples[48_000:56_000] += tone(1000, 0.5, rate=16_000)
    streams = encoded(open_clap(small_clap), samples, 16_000, Windows(1, 0.5), in_context=True)
    changes = np.linalg.norm(streams["clap_stage_2"] - streams["clap_stage_2"][0], axis=1)
    assert sorted(np.argsort(-changes)[:2]) == [5, 6]  # those from 2.5 and 3 s
    np.testing.assert_allclose(np.ptp(streams["clap_embedding"], axis=0), 0, atol=1e-6)


def test_a_loud_rumble_outside_the_band_changes_nothing(small_clap):
    def vector(samples, **features):
        return encoded(open_clap(small_clap), samples, 44_100, **features)["clap_stage_2"]

    clip, rumble = tone(2000) / 100, np.sin(2 * np.pi * 37.3 * np.arange(44_100) / 44_100 + 1)
    changes = [
        np.linalg.norm(vector(clip + rumble, band=band) - vector(clip, band=band))
        for band in [(1000, 8000), None]
    ]
    assert changes[0] < changes[1] / 20


@pytest.mark.parametrize(("low", "high"), [(15_500, 22_000), (35_000, 55_000), (20_000, 96_000)])
def test_the_top_of_a_high_band_is_heard(small_clap, runs, low, high):
    speed, rate = max(1, high / 22_050), 192_000
    noise = np.random.default_rng(0).normal(0, 0.02, rate)

    def vector(samples, windows=None):
        features = {"band": (low, high), "speed": speed, "in_context": True}
        return encoded(open_clap(small_clap), samples, rate, windows, **features)["clap_stage_2"]

    whistle = 0.1 * np.sin(2 * np.pi * 0.9 * high * np.arange(rate) / rate)
    plain, other = vector(noise), vector(noise[::-1])
    assert np.linalg.norm(vector(noise + whistle) - plain) > 3 * np.linalg.norm(other - plain)
    runs.clear()
    vector(np.tile(noise, 6), Windows(1 / speed, 0.5 / speed))
    assert 5 * len(runs) <= 2 * 6 * high / 14_000


def test_one_real_recording_a_class_is_enough(shared, tmp_path):
    folders = sorted(path for path in (shared / "data" / "esc10").iterdir() if path.is_dir())
    rows = [(min(folder.glob("*.ogg")), folder.name) for folder in folders]
    tested = [file for folder in folders for file in sorted(folder.glob("5-*.ogg"))[::3]]
    table = write_table(tmp_path / "one.csv", [("file", "label"), *rows])
    answers = ar.train(table, ar.Settings(preset="pretrained")).predict(tested)
    right = [answer.label == file.parent.name for answer, file in zip(answers, tested, strict=True)]
    assert np.mean(right) >= 0.85
