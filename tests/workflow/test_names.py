"""Training from the names of classes.

A CLAP with random weights knows no words, so `knowing` gives it some. The last tests use the real
network on real recordings.
"""

import numpy as np
import pytest
import soundfile
from helpers import needs_clap, tone, write_audio, write_table
from sklearn.kernel_ridge import KernelRidge

import acoustic_rot as ar
from acoustic_rot.datasets.descriptions import read_classes
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.encoders.networks.clap.text import TextEncoder
from acoustic_rot.encoders.networks.network import open_clap
from acoustic_rot.learn import names
from acoustic_rot.learn.trainers import RidgeTrainer
from acoustic_rot.model.model import parts_of

pytestmark = [needs_clap, pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")]
PITCHES = {"high": 3000, "low": 200, "middle": 900}
NEW = [(tone(pitch, 0.5, 99, 16_000), 16_000) for pitch in PITCHES.values()]
ESC10 = "dog,rain,sea waves,crying baby,clock tick,sneezing,helicopter,chainsaw,rooster,fire"


@pytest.fixture(scope="module")
def tones(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tones")
    for take in range(24):
        label = list(PITCHES)[take % 3]
        write_audio(folder / label / f"{take}.wav", tone(PITCHES[label], 0.5, take, 16_000), 16_000)
    return folder


@pytest.fixture
def settings(small_clap):
    return ar.Settings(embed=small_clap)


@pytest.fixture
def knowing(small_clap, tones, monkeypatch):
    """Gives each pitch's name a vector that tells its tones' embeddings from the others'."""
    fast = open_clap(small_clap).fast()
    files = [tones / label / f"{at}.wav" for at, label in enumerate(list(PITCHES) * 8)]
    sounds = [*(soundfile.read(file, dtype="float32") for file in files), *NEW]
    heard = np.array([next(fast.pieces(*sound, 80)).embedding for sound in sounds])
    fitted = np.linalg.lstsq(heard, 0.3 * np.tile(np.eye(3), (9, 1)), rcond=None)[0]
    known = dict(zip(PITCHES, fitted.T, strict=True))

    def vectors(network, descriptions, store):
        return np.array([known[own[0]] for own in descriptions])

    monkeypatch.setattr(names, "class_vectors", vectors)
    monkeypatch.setattr(names, "noise_embedding", lambda *_: heard.mean(axis=0))


def labels_of(model):
    return [each.label for each in model.predict(NEW)]


def test_names_alone_make_an_ordinary_model(knowing, small_clap, tones, tmp_path, cli, monkeypatch):
    model = tmp_path / "m.model"
    done = cli("train", "--classes", "low, high,middle", "--embed", small_clap, "--out", model)
    assert "no labelled clip has checked this model" in done.err
    assert "`suggest`" in done.err
    assert "`evaluate`" in done.err
    monkeypatch.delattr(TextEncoder, "vectors")
    monkeypatch.delattr(names, "class_vectors")
    assert labels_of(loaded := ar.Model.load(model)) == list(PITCHES)
    assert not loaded.calibrated
    assert loaded.predict(NEW[0])[0].probabilities is None
    assert ar.evaluate(model, tones, out=tmp_path / "out")["systems"][0]["test_accuracy"] == 1
    clip = tones / "low" / "1.wav"
    assert "labelled clips of every class" in cli("detect", model, clip).err
    assert "from names alone" in cli("explain", model, clip).err


def test_unlabelled_clips_are_learned_from_but_check_nothing(knowing, settings, tones, tmp_path):
    ar.train(None, settings, classes=list(PITCHES), unlabelled=tones, out=tmp_path / "m")
    model = ar.Model.load(tmp_path / "m")
    assert model.info["unlabelled"]["used"] == dict.fromkeys(PITCHES, 8)
    assert (labels_of(model), model.calibrated, model.info["clips"]) == (list(PITCHES), False, 0)
    assert set(parts_of(model).labels) == {""}
    with pytest.warns(ar.AcousticRotWarning, match="24 of the unlabelled clips are from this test"):
        assert ar.evaluate(model, tones)["systems"][0]["test_accuracy"] == 1


def test_unlabelled_clips_of_one_class_change_nothing(knowing, settings, tones):
    clips = [*(tones / "low").iterdir(), write_audio(tones.parent / "more.wav", tone(200, 0.5))]
    with pytest.warns(ar.AcousticRotWarning, match="no unlabelled clip got a pseudo-label"):
        model = ar.train(None, settings, classes=list(PITCHES), unlabelled=clips)
    alone = ar.train(None, settings, classes=list(PITCHES))
    assert [each.scores for each in model.predict(NEW)] == [e.scores for e in alone.predict(NEW)]


@pytest.mark.parametrize("labelled", [["low"], ["low", "high"]])
@pytest.mark.parametrize("has_unlabelled", [False, True])
def test_a_class_needs_no_clips(knowing, settings, tones, tmp_path, labelled, has_unlabelled):
    rows = [(file, c) for c in labelled for file in sorted((tones / c).iterdir())[:5]]
    table = write_table(tmp_path / "some.csv", [("file", "label"), *rows])
    others = tones if has_unlabelled else None
    with pytest.warns(ar.AcousticRotWarning, match="no labelled clip has checked .*middle"):
        ar.train(table, settings, classes=list(PITCHES), unlabelled=others, out=tmp_path / "m")
    model = ar.Model.load(tmp_path / "m")
    assert (labels_of(model), model.calibrated) == (list(PITCHES), False)


@pytest.mark.parametrize("landmarks", [None, 12])
def test_labels_overrule_wrong_names(knowing, small_clap, tones, landmarks):
    settings = ar.Settings(embed=small_clap, landmarks=landmarks)
    right = ar.train(tones, settings, classes=list(PITCHES))
    wrong = ar.train(tones, settings, classes={"high": "low", "low": "middle", "middle": "high"})
    assert labels_of(right) == labels_of(wrong) == list(PITCHES)
    assert right.calibrated
    assert wrong.info["names"]["sharpness"] < 1 < 10 < right.info["names"]["sharpness"]


def test_the_preset_uses_a_dataset_s_own_names(knowing, small_clap, tones):
    own = ar.train(tones, ar.Settings(preset="pretrained", embed=small_clap))
    assert own.info["names"]["descriptions"] == {label: [label] for label in PITCHES}
    assert ar.train(tones, ar.Settings(preset="best")).info["names"] is None


def test_the_estimator_s_names_are_the_user_s(small_clap, tones, tmp_path):
    files = sorted(tones.glob("*/*.wav"))
    estimator = ar.SceneClassifier(preset="pretrained", embed=small_clap)
    estimator.fit(files, [2 if file.parent.name == "low" else 10 for file in files])
    estimator.save(tmp_path / "m")
    assert ar.Model.load(tmp_path / "m").info["names"]["descriptions"] == {"2": ["2"], "10": ["10"]}


def test_the_regression_learns_only_the_correction():

    rng = np.random.default_rng(0)
    points, prior = rng.normal(size=(30, 4)), rng.random((30, 3))
    labels, kernel = Labels.of([["abc"[at % 3]] for at in range(30)]), points @ points.T
    ours = RidgeTrainer(kernel, labels, prior).fit(2.0).scorer.decide(kernel).decision_scores
    # A large constant in the kernel stands for the free intercept.
    theirs = KernelRidge(alpha=0.5, kernel="precomputed").fit(
        kernel + 1e6, 2 * labels.rows - 1 - prior
    )
    np.testing.assert_allclose(ours, theirs.predict(kernel + 1e6), atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        'label,description\ndog,a dog barks\ndog,"growling, snarling"\nrain,\n',
        "\ufeffId;Text 1;Class;Text 2\n1;a dog barks;dog;growling, snarling\n2;;rain",
        "dog\ta dog barks\tgrowling, snarling\n\nrain\n",
    ],
)
def test_a_table_gives_descriptions(tmp_path, text):
    (table := tmp_path / "classes.csv").write_text(text, encoding="utf-8")
    expected = {"dog": ("a dog barks", "growling, snarling"), "rain": ("rain",)}
    assert read_classes(table) == read_classes(str(table)) == expected


def test_a_frame_and_labelled_words_give_descriptions_too():
    frame = pytest.importorskip("pandas").DataFrame(
        {"label": ["K9", "rain"], "description": ["a dog", None]}
    )
    assert (
        read_classes(frame)
        == read_classes("K9=a dog, rain")
        == {"K9": ("a dog",), "rain": ("rain",)}
    )


@pytest.mark.parametrize("header", ["label,sound", "code,meaning"])
def test_an_unknown_heading_is_no_class(tmp_path, header):
    (table := tmp_path / "classes.csv").write_text(f"{header}\nK9,a dog\nRN,rain\n")
    with pytest.raises(ar.AcousticRotError, match="line 1: name the table's columns"):
        read_classes(table)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--classes", "dog"], "needs two or more classes"),
        (["--classes", " , "], "no class is named"),
        (["--classes", "missing.csv"], "missing.csv: the file cannot be read"),
        (["--classes", "dog,cat", "--preset", "best"], "the preset pretrained"),
        (["--classes", "dog,cat", "--multi-label"], "find --text"),
        (["--classes", "dog,cat", "--tau", "1,2"], "needs labelled clips of every class"),
    ],
)
def test_what_cannot_work_is_refused(cli, tmp_path, arguments, message):
    done = cli("train", *arguments, "--out", tmp_path / "m")
    assert (done.status, message in done.err) == (1, True), done.err


def test_the_table_of_classes_is_not_overwritten(cli, tmp_path):
    (table := tmp_path / "classes").write_text("dog\ncat\n")
    assert cli("train", "--classes", table, "--out", table).status == 1
    assert table.read_text() == "dog\ncat\n"


def test_damaged_vectors_are_reported(settings, tmp_path):
    ar.train(None, settings, classes=["dog", "cat"], out=tmp_path / "m.npz")
    arrays = dict(np.load(tmp_path / "m.npz"))
    np.savez(tmp_path / "m.npz", **arrays | {"names.vectors": arrays["names.vectors"][:1]})
    with pytest.raises(ar.AcousticRotError, match=r"damaged .*names are malformed"):
        ar.Model.load(tmp_path / "m.npz")


def test_real_recordings_are_labelled_from_their_names(shared):
    folders = sorted(path for path in (shared / "data" / "esc10").iterdir() if path.is_dir())
    classes = dict(zip((each.name for each in folders), ESC10.split(","), strict=True))
    tested = [file for folder in folders for file in sorted(folder.glob("5-*.ogg"))[::3]]
    answers = ar.train(None, classes=classes).predict(tested)
    right = [answer.label == file.parent.name for answer, file in zip(answers, tested, strict=True)]
    assert np.mean(right) >= 0.85
