"""`evaluate` gives a saved model the scores that `search --test` gives."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile
from helpers import ONE_POINT, halves, tone, write_audio, write_field, write_table

from acoustic_rot import AcousticRotError, Model, Settings, compare, evaluate, search, train
from acoustic_rot.model.model import parts_of
from acoustic_rot.workflow.synthetic import write_scenes

pytestmark = pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")
STORED = Path(__file__).parent / "stored"


def results_in(folder):
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def assert_agree(found, expected):
    """Numbers to within the rounding of a model file, and all else exactly."""
    if isinstance(expected, dict):
        assert found.keys() == expected.keys()
        for key, own in expected.items():
            assert_agree(found[key], own)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_agree(*pair)
    else:
        assert found == (pytest.approx(expected, abs=2e-4) if expected else expected)


def assert_same_test_scores(evaluated, searched):
    (own,), (other,) = evaluated["systems"], searched["systems"]
    assert evaluated.keys() == searched.keys()
    assert own.keys() == other.keys()
    assert all(value is None for key, value in own.items() if key.startswith("cv_"))
    for key in ["name", "lam", "tau", "C", *(key for key in other if key.startswith("test_"))]:
        assert_agree(own[key], other[key])
    assert evaluated["test"] == searched["test"]


def with_rooms(folder, rooms):
    table = pd.read_csv(folder / "meta.txt", sep="\t", names=["file", "label"])
    table["file"] = [str(folder / name) for name in table["file"]]
    return table.assign(room=np.resize(rooms, len(table)))


@pytest.fixture(scope="module")
def other_scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("other-scenes")
    write_scenes(folder, recordings=4, clips=1, seconds=1, seed=1)
    return folder


@pytest.mark.parametrize(
    "options", [{"lam": 100}, {"preset": "best"}, {"lam": 100, "landmarks": 12, "segment": 0.5}]
)
def test_one_label_agrees_with_a_search(scenes, other_scenes, tmp_path, options):
    data, test = with_rooms(scenes, ["hall", "attic"]), with_rooms(other_scenes, ["hall", "shed"])
    train(data, Settings(**options), out=tmp_path / "m")
    results = evaluate(tmp_path / "m", test, Settings(by="room"))
    assert_same_test_scores(results, search(data, Settings(**options, by="room"), test=test))
    (system,) = results["systems"]
    assert 0.2 < system["test_accuracy"] < 1
    assert [own["seen"] for own in system["test_by"]["room"].values()] == [True, False]


def write_marked(folder, seeds):
    for seed in seeds:
        starts = write_field(folder / f"{seed}.wav", seed, seconds=5)
        # Some marks are missing, so that the scores are not perfect.
        marks = list(starts.items())[seed % 3 == 0 :]
        rows = (f"{start:.2f}\t{start + 0.33:.2f}\t{label}\n" for label, start in marks)
        (folder / f"{seed}.txt").write_text("".join(rows))
    return folder


def test_several_labels_agree_with_a_search(cli, tmp_path):
    data, test = (
        write_marked(tmp_path / "data", range(6)),
        write_marked(tmp_path / "test", range(6, 15)),
    )
    cli("search", data, "--multi-label", "--test", test, "--out", tmp_path / "searched")
    cli("train", data, "--multi-label", "--out", tmp_path / "m")
    done = cli("evaluate", tmp_path / "m", test, "--out", tmp_path / "out")
    results = results_in(tmp_path / "out")
    assert_same_test_scores(results, results_in(tmp_path / "searched"))
    assert results["systems"][0]["test_intervals"]
    assert f"{100 * results['systems'][0]['test_mean_average_precision']:.1f}" in done.out
    score = results["systems"][0]["test_segment_f1"]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert f"its events have an F1 of {100 * score:.1f} %" in page


def test_a_dcase_folder_is_scored_on_its_test_split_with_a_report(cli, tau, tmp_path):
    cli("search", tau, "--test", tau, *ONE_POINT, "--by", "city", "--out", tmp_path / "searched")
    cli("train", tau, *ONE_POINT, "--out", tmp_path / "m")
    done = cli("evaluate", tmp_path / "m", tau, "--by", "city", "--out", tmp_path / "out")
    assert_same_test_scores(results_in(tmp_path / "out"), results_in(tmp_path / "searched"))
    assert ["s4", "unseen", "6"] in [line.split()[:3] for line in done.out.splitlines()]
    for name in ("predictions/hell-test.txt", "confusion/hell-test.csv"):
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "searched" / name).read_bytes()
    for name in ("results.json", "report.html"):
        assert tmp_path.parent.name not in (tmp_path / "out" / name).read_text(encoding="utf-8")


def test_a_mistake_is_shown_beside_its_training_clip_if_that_is_found(cli, tones, tmp_path):
    shutil.copytree(tones, tmp_path / "data")
    write_audio(tmp_path / "test" / "low" / "wrong.wav", tone(5000, seed=1))
    cli("train", tmp_path / "data", *ONE_POINT, "--out", tmp_path / "m")
    for players in (2, 1):
        cli("evaluate", tmp_path / "m", tmp_path / "test", "--out", tmp_path / "out")
        page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
        assert page.count("<audio") == players
        assert "Training clip of “high”:</strong> high/take" in page
        assert "Cross-validation" not in page
        shutil.rmtree(tmp_path / "data", ignore_errors=True)


@pytest.mark.parametrize("name", sorted(path.stem for path in STORED.glob("*.model")))
def test_every_stored_model_is_scored_on_the_labels_that_it_predicts(name, tmp_path):
    model = Model.load(STORED / f"{name}.model", embed=halves if "function" in name else None)
    for k, pitch in enumerate([200, 1000, 5000, 300]):
        label = model.classes[k % len(model.classes)]
        write_audio(tmp_path / "test" / label / f"{k}.wav", tone(pitch, seed=90 + k))
    (system,) = evaluate(model, tmp_path / "test", out=tmp_path / "out")["systems"]
    predictions = model.predict(sorted(tmp_path.glob("test/*/*")))
    if model.multi_label:
        assert system["test_predictions"] == [sorted(each.labels) for each in predictions]
    else:
        hits = [each.label == Path(each.file).parent.name for each in predictions]
        assert system["test_predictions"] == [each.label for each in predictions]
        assert system["test_accuracy"] == np.mean(hits)


def as_version_4(path):
    stored = dict(np.load(path))
    header = json.loads(stored["header"].tobytes()) | {"version": 4}
    del header["training"]
    with path.open("wb") as file:
        np.savez(file, **stored | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    return path


def test_an_earlier_model_knows_its_training_clips_by_their_features(tones, new_tones, tmp_path):
    train(tones, Settings(preset="best"), out=tmp_path / "m")
    with pytest.raises(AcousticRotError, match="were trained on"):
        evaluate(as_version_4(tmp_path / "m"), tones)
    with pytest.raises(AcousticRotError, match="were trained on"):
        evaluate(tmp_path / "m", tones, Settings(segment=0.4))
    # Other sounds under the training clips' names are scored.
    for path in sorted(new_tones.glob("*/*")):
        write_audio(
            tmp_path / "alike" / path.parent.name / f"take{path.name[3:]}", *soundfile.read(path)
        )
    assert len(evaluate(tmp_path / "m", tmp_path / "alike")["test"]["files"]) == 6
    (system,) = evaluate(tmp_path / "m", new_tones, Settings(by="label"))["systems"]
    assert system["test_by"]["label"]["low"]["seen"] is None
    train(tones, Settings(preset="best", landmarks=6), out=tmp_path / "m")
    (warning,) = evaluate(as_version_4(tmp_path / "m"), new_tones)["warnings"]
    assert "keeps only some of its training clips" in warning


@pytest.mark.parametrize("stored", [Path, as_version_4])
def test_the_seeds_of_models_are_pooled_and_those_of_evaluations_are_not(
    tones, new_tones, tmp_path, stored
):
    results = []
    for seed in (0, 1):
        train(tones, Settings(lam=100, tau=100, C=100, seed=seed), out=tmp_path / "m")
        model = Model.load(stored(tmp_path / "m"))
        results += [evaluate(model, new_tones, Settings(seed=own)) for own in (None, 5)]
    assert [row["Seeds"] for row in compare(results)["test"]["systems"]] == [2]


def test_a_stored_model_of_version_5_knows_its_training_data(tones):
    record = parts_of(Model.load(STORED / "v5-landmarks.model")).training
    assert record.has_seen("label", ["low", "bus"]).tolist() == [True, False]
    with pytest.warns(UserWarning, match="left out 12 clips"):
        results = evaluate(STORED / "v5-landmarks.model", tones)
    assert results["systems"][0]["test_accuracy"] == 1


def test_a_model_of_an_index_is_not_scored_on_the_recordings_with_verdicts(card, tmp_path):
    judged = [card.mark(f"day{day}.wav", "wren") for day in range(3)]
    table = write_table(tmp_path / "verdicts.csv", judged)
    model = train(table, Settings(multi_label=True), unlabelled=card.index)
    marks = [card.mark(f"day{day}.wav", "wren")[:4] for day in range(5)]
    results = evaluate(model, pd.DataFrame(marks, columns=["file", "start", "end", "label"]))
    assert [Path(name).name for name in results["test"]["files"]] == ["day3.wav", "day4.wav"]
    assert any("transductive" in warning for warning in results["warnings"])


@pytest.mark.parametrize(
    "folder, options, message",
    [
        ("", [], "cannot be scored, since it has no labels"),
        ("north", [], "none of its folders (north) is a class"),
        ("low", ["--by", "city"], "has no column 'city'"),
    ],
)
def test_what_cannot_be_scored_is_an_error(cli, model_file, tmp_path, folder, options, message):
    write_audio(tmp_path / folder / "new.wav", tone(200, seed=1))
    done = cli("evaluate", model_file, tmp_path, *options)
    assert done.status == 1
    assert message in done.err
