"""A test score comes only from real labels on clips that were not trained on."""

import shutil

import numpy as np
import pandas as pd
import pytest
import soundfile
from helpers import ONE_POINT, tone, write_audio, write_field

from acoustic_rot import (
    AcousticRotError,
    AcousticRotWarning,
    SceneClassifier,
    Settings,
    compare,
    evaluate,
    search,
    train,
)

# The results must keep their warnings even where a program silences them.
pytestmark = pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")
QUICK = {"lam": 100, "tau": 100, "C": 100}


def scored(route, data, test, settings):
    """The results of `search --test`, or of `evaluate` after `train`."""
    if route == "search":
        return search(data, settings, test=test)
    return evaluate(train(data, settings), test)


both_routes = pytest.mark.parametrize("route", ["search", "evaluate"])


@pytest.fixture(scope="module")
def marked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("marked")
    for seed in range(4):
        starts = write_field(folder / f"{seed}.wav", seed, seconds=5)
        rows = (f"{start:.2f}\t{start + 0.33:.2f}\t{label}\n" for label, start in starts.items())
        (folder / f"{seed}.txt").write_text("".join(rows))
    return folder


def test_the_training_set_as_the_test_set_is_an_error(cli, tones, tmp_path):
    done = cli("search", tones, "--test", tones, *ONE_POINT, "--out", tmp_path)
    assert done.status == 1
    assert f"{tones}: all of its labelled clips were trained on" in done.err
    assert not (tmp_path / "results.json").exists()


@both_routes
@pytest.mark.parametrize("options", [QUICK, {"preset": "best"}])
def test_copies_in_any_name_or_format_are_left_out(tones, new_tones, tmp_path, route, options):
    test = shutil.copytree(new_tones, tmp_path / "test")
    shutil.copy(tones / "low" / "take0.wav", test / "low" / "renamed.wav")
    soundfile.write(test / "high" / "other.flac", *soundfile.read(tones / "high" / "take1.wav"))
    results = scored(route, tones, test, Settings(**options))
    assert results["test"]["files"] == [
        path.relative_to(new_tones).as_posix() for path in sorted(new_tones.glob("*/*"))
    ]
    assert sum(map(sum, results["systems"][0]["test_confusion"])) == 6
    assert "training set: high/other.flac, low/renamed.wav" in results["warnings"][0]


@both_routes
@pytest.mark.parametrize("options", [{"landmarks": 4}, {"segment": 0.5}])
def test_lossless_copies_are_known_even_if_the_model_keeps_few_clips_or_cuts_them(
    tones, tmp_path, route, options
):
    for number, path in enumerate(sorted(tones.glob("*/*"))):
        write_audio(tmp_path / path.parent.name / f"{number}.flac", *soundfile.read(path))
    with pytest.raises(AcousticRotError, match="were trained on"):
        scored(route, tones, tmp_path, Settings(**QUICK, **options))


def test_samples_in_memory_are_known_as_files(tones, tmp_path):
    paths = sorted(tones.glob("*/*"))
    classifier = SceneClassifier(**QUICK, landmarks=4)
    classifier.fit(list(map(soundfile.read, paths)), [path.parent.name for path in paths])
    classifier.save(tmp_path / "m")
    with pytest.raises(AcousticRotError, match="were trained on"):
        evaluate(tmp_path / "m", tones)


def test_clips_cut_from_a_training_recording_are_known_by_their_features(tmp_path):
    for k in range(4):
        sound = np.r_[tone(200, seed=k), tone(1000, seed=9 + k), np.zeros(44_100)]
        write_audio(path := tmp_path / "data" / f"{k}.wav", sound)
        path.with_suffix(".txt").write_text("0\t1\tlow\n1\t2\tmiddle\n2\t3\tsilent\n")
        pieces = np.split(soundfile.read(path)[0], 3)
        for label, piece in zip(["low", "middle", "silent"], pieces, strict=True):
            write_audio(tmp_path / "cut" / label / f"{k}.wav", piece)
    with pytest.raises(AcousticRotError, match="were trained on"):
        search(tmp_path / "data", Settings(**QUICK), test=tmp_path / "cut")


@both_routes
def test_marked_recordings_that_were_trained_on_are_not_scored(marked, route):
    with pytest.raises(AcousticRotError, match="were trained on"):
        scored(route, marked, marked, Settings(multi_label=True))


@both_routes
def test_other_clips_of_a_training_recording_are_warned_of(tones, new_tones, route):
    def table(folder):
        paths = sorted(folder.glob("*/*"))
        rows = [(str(p), p.parent.name, f"{p.parent.name}{p.stem[-1]}") for p in paths]
        return pd.DataFrame(rows, columns=["file", "label", "group"])

    (warning,) = scored(route, table(tones), table(new_tones), Settings(**QUICK))["warnings"]
    assert "recordings also trained on may inflate the score: high0, high1" in warning


def test_training_clips_without_labels_still_get_predictions(tones):
    test = pd.DataFrame({"file": map(str, sorted(tones.glob("*/take0.wav")))})
    (system,) = search(tones, Settings(**QUICK), test=test)["systems"]
    assert system["test_predictions"] == ["high", "low", "middle"]
    assert system["test_accuracy"] is None


@pytest.mark.parametrize("options", [["--multi-label"], ONE_POINT])
def test_folders_of_sites_are_no_labels(cli, marked, tmp_path, options):
    for seed, site in enumerate(["north", "south"] * 2, start=9):
        write_field(tmp_path / "site" / site / f"{seed}.wav", seed, seconds=2)
    done = cli("search", marked, *options, "--test", tmp_path / "site", "--out", tmp_path / "out")
    assert "no score, since none of its folders (north, south) is a class" in done.err
    assert "test" not in done.out
    assert "north" not in (tmp_path / "out" / "class-accuracy.csv").read_text(encoding="utf-8")
    (predicted,) = (tmp_path / "out" / "predictions").glob("*-test.txt")
    assert len(predicted.read_text(encoding="utf-8").splitlines()) == 4


def test_a_detectors_own_events_are_no_labels(cli, marked, tmp_path):
    write_field(tmp_path / "new" / "dawn.wav", 9, seconds=5)
    model = train(marked, Settings(multi_label=True), out=tmp_path / "m")
    cli("detect", tmp_path / "m", tmp_path / "new", "--out", tmp_path / "found.csv")
    with pytest.raises(AcousticRotError, match="its only labels are a detector's results"):
        evaluate(model, tmp_path / "found.csv")
    agreement = evaluate(model, tmp_path / "found.csv", Settings(layout="annotations"))
    assert agreement["systems"][0]["test_f1"] == 1
    assert any("agreement with a detector" in note for note in compare(agreement)["test"]["notes"])


def test_a_test_clip_with_two_labels_is_refused_under_one_label(tones, new_tones):
    path = str(new_tones / "low" / "new0.wav")
    test = pd.DataFrame({"file": [path, path], "label": ["low", "high"]})
    with pytest.raises(AcousticRotError, match="several labels"):
        search(tones, Settings(**QUICK), test=test)


def test_a_model_says_if_it_learned_from_the_test_clips_without_labels(tones, new_tones):
    model = train(tones, unlabelled=new_tones)
    with pytest.warns(AcousticRotWarning, match="6 of the unlabelled clips .* transductive"):
        evaluate(model, new_tones)
