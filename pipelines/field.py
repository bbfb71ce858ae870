"""Measure the accuracy of a model trained on clean clips, in rooms and over backgrounds.

python pipelines/field.py FOLDER [--preset NAME | --config FILE] [--seeds 0,1,2]

FOLDER holds train.csv, and a list of the same classes for each condition; clean.csv is one.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np

from acoustic_rot import AcousticRotWarning, Model, Settings, train
from acoustic_rot.datasets.layouts.reader import Reader


def scores(model: Model, path: Path) -> tuple[float, float]:
    """Return the accuracy on a list of clips, and the mean probability of the predicted labels."""
    predictions, truth = model.predict(path), Reader().read(path).labels.names
    confidences = [each.probabilities[each.label] for each in predictions]
    return np.mean([each.label for each in predictions] == truth), np.mean(confidences)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--preset", default="best")
    parser.add_argument("--config", type=Path, help="settings to use in place of the preset")
    parser.add_argument("--seeds", default="0,1,2")
    options = parser.parse_args()
    warnings.simplefilter("ignore", AcousticRotWarning)
    hard = sorted(p for p in options.folder.glob("*.csv") if p.stem not in ("train", "clean"))
    paths, runs = [options.folder / "clean.csv", *hard], []
    for seed in map(int, options.seeds.split(",")):
        settings = Settings(
            options.config, preset=None if options.config else options.preset, seed=seed
        )
        model = train(options.folder / "train.csv", settings)
        runs.append([scores(model, path) for path in paths])

    print("| % |", " | ".join(path.stem for path in paths), "| Mean, without clean |")
    print("| --- " * (2 + len(paths)) + "|")
    for name, row in zip(["Accuracy", "Probability"], 100 * np.mean(runs, axis=0).T, strict=True):
        print(f"| {name} |", " | ".join(f"{x:.1f}" for x in [*row, row[1:].mean()]), "|")


if __name__ == "__main__":
    main()
