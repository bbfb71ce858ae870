"""Each headline gain, on a small part of the real data. Each test fails if its feature is ignored.

The gain under other recorders is tested in test_best.py.
"""

from pathlib import Path

import numpy as np
import pytest
from helpers import write_table

from acoustic_rot import Index, SceneClassifier, Settings, search
from acoustic_rot.datasets.layouts.reader import Reader

pytestmark = pytest.mark.filterwarnings("ignore::acoustic_rot.AcousticRotWarning")


def digits(shared, speakers, takes):
    """The paths and the labels of these takes of each digit, by some of the six speakers."""
    paths = sorted((shared / "data" / "digits" / "audio").iterdir())
    names = sorted({path.stem.split("_")[1] for path in paths})
    wanted = {f"{names[speaker]}_{take}" for speaker in speakers for take in takes}
    paths = [path for path in paths if path.stem[2:] in wanted]
    return paths, [path.name[0] for path in paths]


def test_best_beats_the_papers_system(shared):
    dataset = Reader().read(shared / "data" / "esc10")
    paths, labels = np.array([clip.path for clip in dataset.clips]), dataset.labels.names
    training, test = dataset.folds[0].test, dataset.folds[1].test
    standard, best = (
        SceneClassifier(preset=preset)
        .fit(paths[training], labels[training])
        .score(paths[test], labels[test])
        for preset in ("standard", "best")
    )
    assert best > standard + 0.1


def test_unlabelled_clips_add_to_three_labels_a_class(shared):
    few, test = digits(shared, [0, 1, 2], [0]), digits(shared, range(6), [8, 9, 10])
    unlabelled, _ = digits(shared, range(6), range(1, 8))
    alone = SceneClassifier(preset="best").fit(*few).score(*test)
    helped = SceneClassifier(preset="best").fit(*few, unlabelled=unlabelled).score(*test)
    assert helped > alone + 0.05


def test_a_pretrained_network_helps_with_new_speakers(shared):
    pytest.importorskip("transformers", reason="the extra `embed` is not installed")
    training, test = digits(shared, [3, 4, 5], range(5)), digits(shared, [0, 1, 2], range(4))
    alone, helped = (
        SceneClassifier(preset="best", embed=embed).fit(*training).score(*test)
        for embed in (None, "openai/whisper-tiny")
    )
    assert helped > alone + 0.05


def test_a_detector_beats_the_baseline(shared):
    birds = shared / "data" / "birds"
    settings = Settings(preset="best", multi_label=True, baseline=True, folds=2)
    systems = search(birds / "fold1", settings)["systems"]
    precisions = {each["name"]: each["cv_mean_average_precision"] for each in systems}
    baseline = precisions.pop("gmm")
    assert min(precisions.values()) > baseline + 0.05


def test_verdicts_improve_the_hits_of_a_search_by_example(shared, tmp_path):
    folders = [shared / "data" / "birds" / f"fold{number}" for number in (1, 2)]
    clips = [c for each in folders for c in Reader(multi_label=True).read(each).clips]
    events = {clip.path.name: clip.events for clip in clips}
    firsts = {event.labels[0]: (clip.path, event) for clip in clips for event in clip.events}
    examples = [[path, *event[:2], label, "", "yes"] for label, (path, event) in firsts.items()]

    def judged(index, rows, top):
        return [
            [
                *hit,
                "yes" if any(is_hit(hit, each) for each in events[Path(hit.file).name]) else "no",
            ]
            for hit in index.find(write_table(tmp_path / "verdicts.csv", rows), top)
        ]

    def is_hit(hit, event):
        return hit.label in event.labels and event.start < hit.end and event.end > hit.start

    def precisions(seed):
        index = Index.build(folders, tmp_path / f"index{seed}", Settings(seed=seed))
        page = judged(index, examples, 10)
        # The same windows are passed over in both searches, but only one learns their verdicts.
        unlearned = [[*row[:-1], "unsure"] for row in page]
        return [
            np.mean([row[-1] == "yes" for row in judged(index, examples + rows, 10)])
            for rows in (unlearned, page)
        ]

    # From one seed to another, the gain varies by a fifth.
    before, after = np.mean([precisions(seed) for seed in range(2)], axis=0)
    assert after > before + 0.05
