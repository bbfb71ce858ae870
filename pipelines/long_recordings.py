"""Join a dataset's clips into long annotated recordings, to try docs/guide.md on.

Each fold becomes one recording. The last is left without labels, as the new one.
"""

import argparse
from pathlib import Path

import numpy as np
import soundfile
import soxr

from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.layouts.reader import SYNTHETIC_MARK, Reader
from acoustic_rot.decoding.audio import read_audio

RATE = 44_100
CLIPS_A_SPAN = 4


def mono(clip: Clip) -> np.ndarray:
    blocks, rates = zip(*read_audio(clip.path), strict=True)
    return soxr.resample(np.concatenate(blocks).mean(axis=1), rates[0], RATE).clip(-1, 1)


def join(clips: list[Clip], path: Path, rng: np.random.Generator) -> str:
    """Write the recording, and return its label track."""
    spans = []
    for label in sorted({clip.label for clip in clips}):
        alike = [clip for clip in clips if clip.label == label]
        spans += [alike[at : at + CLIPS_A_SPAN] for at in range(0, len(alike), CLIPS_A_SPAN)]
    track = ""
    with soundfile.SoundFile(path, "x", RATE, channels=1) as file:
        for span in (spans[index] for index in rng.permutation(len(spans))):
            start = file.frames / RATE
            file.write(np.concatenate([mono(clip) for clip in span]))
            track += f"{start:.6f}\t{file.frames / RATE:.6f}\t{span[0].label}\n"
    return track


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="audio with folds of its own, such as ESC-10")
    parser.add_argument("out", type=Path, help="a new folder")
    options = parser.parse_args()
    dataset, rng = Reader().read(options.data), np.random.default_rng(0)
    if len(dataset.folds) < 2 or options.out.exists():
        parser.error("the data must have folds of its own, and the folder must be new")
    *known, new = ([dataset.clips[i] for i in fold.test] for fold in dataset.folds)
    (folder := options.out / "recordings").mkdir(parents=True)
    if dataset.synthetic:
        (folder / SYNTHETIC_MARK).write_text("This audio is synthetic.\n", encoding="utf-8")
    for day, clips in enumerate(known, start=1):
        track = join(clips, folder / f"day{day}.flac", rng)
        (folder / f"day{day}.txt").write_text(track, encoding="utf-8")
    track = join(new, options.out / "new.flac", rng)
    (options.out / "new-truth.txt").write_text(track, encoding="utf-8")


if __name__ == "__main__":
    main()
