"""Measure query by example: from three examples of a class to a detector.

python -m pipelines.by_example DATA [--extra FOLDER] [--foreign] [--verdicts 0,50,100] [--preset
NAME]

It runs the commands `index`, `find` and `train`. DATA holds exhaustively annotated recordings in
folds. For each fold and class, the collection is the other folds, plus any --extra recordings, in
which the class must never occur. Three of the class's windows are the examples. The annotations
then stand in for a person who judges ten hits in each round. After each number of --verdicts, a
detector is trained, and scored on whether each recording of the held-out fold holds the class.

With --foreign, the examples are calls that are cut out and passed through a simulated recorder.
"""

import argparse
import contextlib
import csv
import io
import shutil
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile
import soxr
from sklearn.metrics import average_precision_score

from acoustic_rot import Model, cli
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.interval_labels import label_intervals
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.files.tables import csv_line
from acoustic_rot.index.scanning import IndexScanner
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.model.detect import Detector
from acoustic_rot.model.model import parts_of
from acoustic_rot.runtime.threads import Workers

# The number of examples that the search for a class starts from.
EXAMPLES = 3
# The number of hits that get a verdict before the classifier is fitted again.
HITS_A_ROUND = 10
# The sample rate of the simulated other recorder, in Hz.
FOREIGN_RATE = 24_000
# A cut-out call keeps this many seconds before and after its annotation.
FOREIGN_MARGIN = 0.1


def command(*arguments: object) -> str:
    """Run an acoustic-rot command in this process and return its output. Exit if it fails."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = cli.run(["-q", *map(str, arguments)])
    if status:
        raise SystemExit(err.getvalue())
    return out.getvalue()


def holds(clip: Clip | None, start: float, end: float, label: str) -> bool:
    """Return whether an event of the class overlaps the span by half of the shorter of the two."""
    for first, last, labels in clip.events if clip else ():
        shared = min(end, last) - max(start, first)
        if label in labels and 2 * shared >= min(last - first, end - start):
            return True
    return False


def window_of(clip: Clip, label: str, rng: np.random.Generator) -> tuple[Path, float, float]:
    """Return (path, start, end) of a random 1 s window of the clip that holds the class."""
    starts = np.arange(0, max(soundfile.info(clip.path).duration - 0.75, 0.1), 0.5)
    bounds = np.column_stack([starts, starts + 1])
    present, _ = label_intervals(clip, bounds, np.array([label]), "background")
    start = rng.choice(starts[present[:, 0]])
    return clip.path, start, start + 1


def cut_out(clip: Clip, label: str, rng: np.random.Generator, path: Path) -> tuple[Path, str, str]:
    """Write a random call of the class to `path`, at another rate and gain, with a tinny filter.

    Return the cells (path, "", "") of a table's row, whose empty times stand for the whole file.
    """
    marks = [each for each in clip.events if label in each.labels]
    start, end, _ = marks[rng.integers(len(marks))]
    samples, rate = soundfile.read(clip.path)
    first, last = (round(max(0, t) * rate) for t in (start - FOREIGN_MARGIN, end + FOREIGN_MARGIN))
    samples = scipy.signal.lfilter(*scipy.signal.butter(2, 350, "high", fs=rate), samples)
    samples += scipy.signal.lfilter(*scipy.signal.iirpeak(2500, 2, fs=rate), samples)
    samples = soxr.resample(samples[first:last], rate, FOREIGN_RATE)
    soundfile.write(path, 0.9 * samples / np.abs(samples).max(), FOREIGN_RATE)
    return path, "", ""


def one_class(options, label, train, test, work, rng):
    """Simulate the search for one class, and yield `detected` at each number of verdicts."""
    own = [clip for clip in train if label in clip.labels]
    chosen = [own[at] for at in rng.permutation(len(own))[:EXAMPLES]]
    if options.foreign:
        spans = [cut_out(c, label, rng, work / f"call{at}.wav") for at, c in enumerate(chosen)]
    else:
        spans = [window_of(clip, label, rng) for clip in chosen]
    rows = [["file", "start", "end", "label", "score", "verdict"]]
    rows += [[*span, label, "", "yes"] for span in spans]
    table, hits, model = work / "verdicts.csv", work / "hits.csv", work / "class.model"
    by_path = {clip.path: clip for clip in train}
    for count in range(0, max(options.verdicts) + 1, HITS_A_ROUND):
        table.write_text("".join(map(csv_line, rows)), encoding="utf-8")
        if count in options.verdicts:
            command("train", table, "--multi-label", "--unlabelled", work / "index", "--out", model)
            yield detected(model, work / "with-test", test)
        if count < max(options.verdicts):
            command("find", work / "index", table, "--top", HITS_A_ROUND, "--out", hits)
            for file, start, end, _, score, _ in list(csv.reader(hits.open(encoding="utf-8")))[1:]:
                is_right = holds(by_path.get(Path(file)), float(start), float(end), label)
                rows.append([file, start, end, label, score, "yes" if is_right else "no"])


def detected(model: Path, index: Path, test: list[Clip]) -> np.ndarray:
    """Return each test clip's highest event probability, and whether it reaches the threshold.

    The result has shape (2, clips). This works as `detect` does, but does not round probabilities.
    """
    scanner = IndexScanner(parts_of(Model.load(model)), Workers(1))
    paths = {clip.path for clip in test}
    clips = [clip for clip in scanner.listed(StoredIndex(index)) if clip.path in paths]
    found = {each.clip.path: each.events for each in Detector.of(scanner, 0, None).detect(clips)}
    peaks = np.array([max(event.probability for event in found[clip.path]) for clip in test])
    return np.array([peaks, peaks >= scanner.model.classifier.head.thresholds(1)])


def main() -> None:
    """Run the experiment, and print a Markdown table with a row for each number of verdicts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--extra", type=Path, nargs="*", default=[])
    parser.add_argument("--foreign", action="store_true")
    parser.add_argument("--verdicts", type=lambda s: [*map(int, s.split(","))], default="0,50,100")
    parser.add_argument("--preset", default="best")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    dataset = Reader("development", multi_label=True).read(options.data.resolve())

    precisions, answers, truths = [], [], []
    for number, fold in enumerate(dataset.folds):
        train, test = ([dataset.clips[at] for at in side] for side in fold)
        with tempfile.TemporaryDirectory() as folder:
            work = Path(folder)
            flags = "--preset", options.preset, "--out", work / "index"
            command("index", *(clip.path for clip in train), *options.extra, *flags)
            # The test fold is added to a copy, whose distance is already fixed and so learns
            # nothing from it. Detecting in that copy saves reading the audio for each model.
            shutil.copytree(work / "index", work / "with-test")
            command("index", *(clip.path for clip in test), "--out", work / "with-test")
            own = []
            for column, label in enumerate(dataset.labels.classes.tolist()):
                if (truth := dataset.labels.rows[fold.test, column]).any():
                    rng = np.random.default_rng([options.seed, number, column])
                    answers.append(list(one_class(options, label, train, test, work, rng)))
                    truths.append(truth)
                    own.append([average_precision_score(truth, p) for p, _ in answers[-1]])
        precisions.append(np.mean(own, axis=0))

    truth = np.concatenate(truths)
    print("| Verdicts | AP | Precision | Recall | Mean probability of the files with events |")
    for at, count in enumerate(options.verdicts):
        peaks, is_found = np.hstack([each[at] for each in answers])
        found = is_found > 0
        scores = np.mean(precisions, 0)[at], truth[found].mean(), found[truth].mean()
        cells = [f"{100 * each:.1f}" for each in (*scores, peaks[found].mean())]
        print(f"| {count} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
