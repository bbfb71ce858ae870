"""Training on hours of annotated audio and detecting in them, beside the last release.

python -m benchmarks.season DATA [--hours 10]

DATA holds short annotated recordings of one rate. They are joined at random, with random gains,
into recordings of an hour, so this shows time and memory only.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from acoustic_rot import Model
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.files.tables import csv_line
from acoustic_rot.model.model import parts_of
from benchmarks.common import RELEASE, measure, print_header, print_row, unpack_commit

# The work on which one core is compared with two. Starting takes a few seconds of either.
COMPARED_HOURS = 3


def write_hours(clips: list[Clip], hours: int, folder: Path) -> list[Path]:
    rng, sounds = np.random.default_rng(0), [soundfile.read(c.path, dtype="float32") for c in clips]
    rate, paths = sounds[0][1], [folder / f"hour{hour}.flac" for hour in range(hours)]
    folder.mkdir()
    for path in paths:
        lines = []
        with soundfile.SoundFile(path, "w", rate, 1, compression_level=0) as file:
            while (now := file.frames / rate) < 3600:
                index = rng.integers(len(clips))
                file.write(sounds[index][0] * np.float32(rng.uniform(0.3, 1)))
                for start, end, (label, *_) in clips[index].events:
                    lines.append(f"{now + start:.6f}\t{now + end:.6f}\t{label}\n")
        path.with_suffix(".txt").write_text("".join(lines), encoding="utf-8")
    return paths


def joined(hours: list[Path], path: Path) -> Path:
    rate = soundfile.info(hours[0]).samplerate
    with soundfile.SoundFile(path, "w", rate, 1, compression_level=0) as file:
        for block in (b for hour in hours for b in soundfile.blocks(hour, 2**20, dtype="int16")):
            file.write(block)
    return path


def in_minutes(hours: list[Path], folder: Path) -> Path:
    folder.mkdir()
    rate = soundfile.info(hours[0]).samplerate
    for hour in hours:
        for minute, block in enumerate(soundfile.blocks(hour, 60 * rate, frames=3600 * rate)):
            soundfile.write(folder / f"{hour.stem}-{minute}.flac", block, rate, compression_level=0)
    return folder


def write_windows(model: Path, clips: list[Clip], path: Path) -> Path:
    """A list of as many windows as the model holds, each with one label."""
    parts, rows = parts_of(Model.load(model)), [("file", "label", "start", "end")]
    for source, label in zip(parts.sources, parts.labels, strict=True):
        (file,) = (clip.path for clip in clips if clip.path.match(str(source.origin)))
        rows.append((file.resolve(), label.split(",")[0] or "nothing", *source.span))
    path.write_text("".join(map(csv_line, rows)), encoding="utf-8")
    return path


def row(work: str, *arguments: object, **options: Path) -> tuple[float, float]:
    seconds, peak = measure(*arguments, **options)
    print_row(work, f"{seconds:.1f}", f"{peak:.0f}")
    return seconds, peak


def compare(data: Path, count: int, folder: Path) -> None:
    clips = list(Reader(multi_label=True).read(data).clips)
    hours, release = write_hours(clips, count, folder / "hours"), unpack_commit(RELEASE, folder)
    model, earlier = folder / "model", folder / "earlier.model"

    def cold() -> list[object]:
        return ["--cache", tempfile.mkdtemp(dir=folder)]

    def detect(work: str, path: Path, jobs: int) -> tuple[float, float]:
        return row(f"`detect`, {work}", "detect", model, path, "--jobs", jobs, *cold())

    print_header("Work", "Seconds", "Peak MB")
    row("`train` on the recordings", "train", data, "--multi-label", "--out", model, *cold())
    windows = write_windows(model, clips, folder / "windows.csv")
    measure("train", windows, "--preset", "best", "--out", earlier, *cold(), tree=release)
    measure("predict", earlier, clips[0].path, "--window", 1, tree=release)  # compiles
    measure("detect", model, clips[0].path, *cold())

    flags = hours[0], "--window", 1, "--jobs", 1
    before, _ = row(
        f"{RELEASE}'s `predict`, an hour, one core", "predict", earlier, *flags, tree=release
    )
    ratios = {f"Our time over {RELEASE}'s": detect("an hour, one core", hours[0], 1)[0] / before}
    one = detect("an hour", hours[0], 2)
    many = detect(f"{count} hours in one file", joined(hours, folder / "all.flac"), 2)
    ratios[f"Time of {count} hours over one"], ratios["Memory"] = np.divide(many, one)
    some = hours[:COMPARED_HOURS]
    for name, path in {
        "one file": joined(some, folder / "some.flac"),
        "files of a minute": in_minutes(some, folder / "minutes"),
    }.items():
        work = f"{len(some)} hours in {name}"
        alone, together = detect(f"{work}, one core", path, 1), detect(work, path, 2)
        ratios[f"Speed of two cores on {name}"] = alone[0] / together[0]
    row(
        f"`train` on {count} hours",
        "train",
        hours[0].parent,
        "--multi-label",
        "--out",
        model,
        *cold(),
    )
    print("", *(f"{name}: {ratio:.2f}" for name, ratio in ratios.items()), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--hours", type=int, default=10)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compare(options.data, options.hours, Path(scratch))


if __name__ == "__main__":
    main()
