"""Soft labels, several annotators, and labels that are spelled in several ways."""

import logging
import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers import PITCHES, expecting, knowledge, read_table, tone, write_audio, write_table

import acoustic_rot as ar
from acoustic_rot import AcousticRotError, AcousticRotWarning
from acoustic_rot.datasets.class_names import normalized
from acoustic_rot.datasets.layouts.reader import Reader

pytestmark = expecting("nobody has said", "taken for one class", "come from one recording")
NAME = "Grün fink"
SPELLINGS = [
    unicodedata.normalize("NFD", NAME),
    "Grün\u00a0fink",
    "Grün fink\u200e",
    "Grü\u00adn\u2009fink",
]


@pytest.fixture
def read(tmp_path):
    def read(files, given="", multi_label=True, **options):
        for name, text in ({"a.wav": "", "b.wav": ""} | files).items():
            if text is not None:
                (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
                (tmp_path / name).write_text(text, encoding="utf-8")
        return Reader(multi_label=multi_label, **options).read(tmp_path / given)

    return read


SOFT = [(0, 1, "birds_singing", 0.9), (0, 1, "car", 0.1), (1, 2, "birds_singing", 0.49)]
SOFT += [(2, 3, "car", 0.5)]


@pytest.mark.parametrize(
    "files",
    [
        {"a.txt": "".join("{:.1f}\t{:.1f}\t{}\t{}\n".format(*row) for row in SOFT)},
        {
            "a.txt": "".join(
                "{:.1f}\t{:.1f}\t{}\t{:.1f}\n".format(*r[:3], int(10 * r[3]) / 10) for r in SOFT
            )
        },
        *(
            {"all.csv": header + "".join("\na.wav,{},{},{},{}".format(*row) for row in SOFT)}
            for header in (
                "filename,onset,offset,event_label,confidence",
                "file,start,end,label,agreement",
            )
        ),
    ],
)
def test_a_soft_label_under_a_half_is_absent(read, files):
    dataset = read(files | {"b.wav": None})
    assert knowledge(dataset, seconds=4) == {"birds_singing": "Ynnn", "car": "nnYn"}
    assert dataset.labels.by_person.all()
    assert "under 0.5 counts as absent" in "".join(dataset.summary)
    assert [clip.label for clip in read({"b.wav": None}, multi_label=False).clips] == [
        "birds_singing",
        "car",
    ]


@pytest.mark.parametrize("cells", [("90%", "10 %", ""), ("0.9", "0.1", "NA")])
def test_agreement_may_be_in_percent_or_missing(read, cells):
    rows = (f"\na.wav,{k},{k + 1},car,{cell}" for k, cell in enumerate(cells))
    dataset = read({"t.csv": "file,start,end,label,agreement" + "".join(rows)}, "t.csv")
    assert knowledge(dataset, seconds=3) == {"car": "YnY"}


def test_soft_labels_of_only_0_and_1_are_no_verdicts_beside_others(read):
    dataset = read(
        {"a.txt": "0.0\t1.0\tcar\t1.0\n1.0\t2.0\tcar\t0.0", "b.txt": "0.0\t1.0\tcar\t0.7"}
    )
    assert knowledge(dataset, seconds=3) == {"car": "Ynn"}


def test_low_ratings_that_may_be_soft_labels_are_warned_of(read):
    with pytest.warns(AcousticRotWarning, match="name that column 'agreement'"):
        read({"t.csv": "file,start,end,label,confidence\na.wav,0,1,car,0.1"}, "t.csv")


@pytest.mark.parametrize("row", ["2.0\tStrix aluco, Tawny Owl", "3.0\tTawny Owl"])
def test_birdnets_track_is_known_by_its_names_or_windows(read, row):
    with pytest.warns(AcousticRotWarning, match="detector's"):
        dataset = read({"a.txt": f"0.0\t{row}\t0.31", "b.wav": None})
    assert dataset.labels.classes.tolist() == ["Tawny Owl"]


@pytest.mark.parametrize(("no", "meaning"), [("0", "."), ("False", "."), ("-1", "n")])
def test_minus_one_is_not_known_where_zero_is_no(read, no, meaning):
    dataset = read({"t.csv": f"file,hum,rain\na.wav,-1,1\nb.wav,1,{no}"}, "t.csv")
    assert knowledge(dataset, seconds=1) == {"hum": meaning, "rain": "Y"}


def test_annotators_vote_on_each_column(read, caplog):
    header = (
        "split,audio_filename,annotator_id,hum_presence,rain_presence,dog_presence,dog_proximity"
    )
    rows = ["a.wav,0,1,0,1,far", "a.wav,7,1,0,-1,-1", "a.wav,9,0,1,0,-1", "b.wav,7,0,1,1,near"]
    with caplog.at_level(logging.INFO, "acoustic_rot"):
        dataset = read({"t.csv": header + "".join(f"\ntrain,{row}" for row in rows)}, "t.csv")
    assert knowledge(dataset, seconds=1) == {
        "hum_presence": "Y",
        "rain_presence": "n",
        "dog_presence": ".",
    }
    assert caplog.text.count("the majority decides") == 1


def test_annotators_vote_on_lists_of_labels(read):
    rows = ['a.wav,"dog,rain",1', "a.wav,dog,2", "a.wav,dog,3", "a.wav,hum,3", "a.wav,?,4"]
    dataset = read({"t.csv": "\n".join(["file,label,annotator", *rows, 'b.wav,"rain,hum",1'])})
    assert knowledge(dataset, seconds=1) == {"dog": "Y", "hum": "n", "rain": "n"}


def test_annotators_vote_on_a_span(read):
    votes = [(0, "dog"), (0, "dog"), (0, "cat"), (1, "nothing"), (1, "nothing"), (1, "dog")]
    votes += [(2, "cat"), (2, "dog"), (2, ""), (3, "cat")]
    rows = (f"\na.wav,{at},{at + 1},{label},{k % 3}" for k, (at, label) in enumerate(votes))
    dataset = read({"t.csv": "file,start,end,label,labeled_by" + "".join(rows)}, "t.csv")
    assert knowledge(dataset, seconds=4) == {"cat": "nn.Y", "dog": "Yn.n"}


def test_a_worker_may_be_a_bee(read):
    dataset = read({"t.csv": "file,worker,queen\na.wav,1,0\nb.wav,0,1"})
    assert dataset.labels.classes.tolist() == ["queen", "worker"]


def test_under_one_label_a_tie_leaves_the_clip_out(read):
    rows = ["a.wav,dog,1", "a.wav,cat,2", "a.wav,dog,3", "b.wav,dog,1", "b.wav,cat,2"]
    dataset = read({"t.csv": "\n".join(["file,label,rater", *rows])}, multi_label=False)
    assert [(clip.file, clip.labels) for clip in dataset.clips] == [("a.wav", ("dog",))]


@pytest.mark.parametrize(
    "tops",
    [
        ("train", "test"),
        ("train", "source_test", "Target test"),
        ("trainset", "eval_audio", "supplemental"),
    ],
)
def test_splits_without_classes_are_an_error(read, tops):
    with pytest.raises(AcousticRotError, match="look like splits, not classes"):
        read({f"fan/{top}/{k}.wav": "" for top in tops for k in range(2)}, "fan", None)


def test_test_folders_within_the_classes_are_not_trained_on(read):
    files = {
        f"all/{kind}/{split}/a.wav": "" for kind in ("fan", "pump") for split in ("train", "test")
    }
    with pytest.warns(AcousticRotWarning, match="left out the test split"):
        dataset = read(files, "all", None)
    assert dataset.names == ["fan/train/a.wav", "pump/train/a.wav"]


def test_a_train_beside_a_bus_is_a_class(read):
    dataset = read({"all/train/a.wav": "", "all/bus/b.wav": ""}, "all", None)
    assert dataset.labels.classes.tolist() == ["bus", "train"]


@pytest.mark.parametrize("other", ["a.old.txt", "a_labels.txt", "labels/a.txt"])
def test_two_label_files_of_one_recording_are_both_named(read, other):
    files = {"a.txt": "2\t3\twren", other: "4\t5\towl", "b.txt": "2\t3\twren"}
    with pytest.warns(AcousticRotWarning, match="several label files") as caught:
        read(files)
    assert all(name in str(caught[0].message).replace("\\", "/") for name in ("a.txt", other))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_way_in_gives_one_spelling(read, tmp_path, spelling):
    assert normalized(spelling) == NAME
    ways = {
        "list.csv": {"list.csv": f"file,label\na.wav,{spelling}\nb.wav,{NAME}"},
        "columns.csv": {"columns.csv": f"file,{spelling}\na.wav,1\nb.wav,0"},
        "a.json": {
            "a.json": pd.DataFrame([{"start": 0, "end": 1, "label": spelling}]).to_json(
                orient="records"
            )
        },
        "sorted": {f"sorted/{spelling}/a.wav": "", f"sorted/{NAME}/b.wav": ""},
    }
    for given, files in ways.items():
        assert read(files, given).labels.classes.tolist() == [NAME]
    frame = pd.DataFrame({"file": [tmp_path / "a.wav"], "label": [spelling]})
    assert Reader().read(frame).labels.classes.tolist() == [NAME]


def test_stray_spaces_count_only_within_quotes_and_are_then_warned_of(read):
    rows = 'a.wav,wood  lark\nb.wav,"[""wood lark ""]"'
    with pytest.warns(AcousticRotWarning, match="count as two classes"):
        assert read({"t.csv": f"file,label\n{rows}"}).labels.classes.tolist() == [
            "wood lark",
            "wood lark ",
        ]


def test_normalizing_twice_changes_nothing():
    letters, rng = list(" \u00a0\u200b\u00ade\u0308\u0301a\u200c,\u2000"), np.random.default_rng(0)
    for _ in range(2000):
        once = normalized("".join(rng.choice(letters, 6)))
        assert normalized(once) == once


def test_an_index_finds_a_name_in_any_spelling_and_warns_of_case(cli, card, tmp_path):
    marks = [card.mark(f"day{day}.wav", "owl") for day in range(3)]
    for mark, label in zip(marks, [*SPELLINGS[:2], NAME.lower()], strict=True):
        mark[3] = label
    table = write_table(tmp_path / "v.csv", marks)
    done = cli("find", card.index, table, "--out", tmp_path / "hits.csv")
    assert {row["label"] for row in read_table(tmp_path / "hits.csv")} == {NAME, NAME.lower()}
    assert f"{NAME!r} and {NAME.lower()!r} count as two classes" in done.err


def test_a_model_keeps_its_spelling_and_is_still_understood(tones, tmp_path):
    files = sorted(tones.glob("*/*.wav"))
    labels = [path.parent.name.replace("low", SPELLINGS[1]) for path in files]
    ar.SceneClassifier(lam=100, tau=100, C=100).fit(files, labels).save(tmp_path / "m")
    model = ar.Model.load(tmp_path / "m")
    assert SPELLINGS[1] in model.classes
    new = write_audio(tmp_path / "test" / SPELLINGS[0] / "a.wav", tone(PITCHES["low"], 2))
    assert ar.evaluate(model, tmp_path / "test")["systems"][0]["test_accuracy"] == 1
    assert {event.label for event in model.detect(new, only=[NAME])} == {SPELLINGS[1]}


def test_an_estimator_warns_of_look_alikes(tones):
    files = sorted(tones.glob("*/*.wav"))
    with pytest.warns(AcousticRotWarning, match="count as two classes"):
        ar.SceneClassifier(lam=100, tau=100, C=100).fit(files, [NAME] * 9 + [SPELLINGS[3]] * 9)
