"""`search --preset best` and `detect` beside the last release, in turns and from an empty cache."""

import argparse
import tempfile
from pathlib import Path

import soundfile

from acoustic_rot import Model
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.files.tables import csv_line
from acoustic_rot.model.model import parts_of
from acoustic_rot.workflow.synthetic import write_scenes
from benchmarks.common import CHECKOUT, RELEASE, measure, print_header, print_row, unpack_commit
from benchmarks.season import write_hours


def search(tree: Path, *arguments: object) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        places = "--out", scratch, "--cache", Path(scratch, "cache")
        return measure("search", *arguments, "--preset", "best", *places, tree=tree)


def write_windows(model: Path, clips: list[Clip], path: Path) -> Path:
    """A list of as many windows as the model holds, each with one label."""
    parts, rows = parts_of(Model.load(model)), [("file", "label", "start", "end")]
    for source, label in zip(parts.sources, parts.labels, strict=True):
        (file,) = (clip.path for clip in clips if clip.path.match(str(source.origin)))
        rows.append((file.resolve(), label.split(",")[0] or "nothing", *source.span))
    path.write_text("".join(map(csv_line, rows)), encoding="utf-8")
    return path


def compare_searches(release: Path, datasets: list[Path], flags: list[str], folder: Path) -> None:
    write_scenes(scenes := folder / "scenes", recordings=4)
    for tree in (CHECKOUT, release):  # compiles
        search(tree, scenes)
    for data in datasets:
        row(f"`search`, {data.name}", search(CHECKOUT, data, *flags), search(release, data, *flags))


def compare_detection(release: Path, data: Path, folder: Path) -> None:
    """The release has no `detect`, so it labels windows of 1 s that do not overlap."""
    clips = list(Reader(multi_label=True).read(data).clips)
    model, earlier, cache = folder / "model", folder / "earlier.model", ["--cache", folder / "c"]
    measure("train", data, "--multi-label", "--out", model, *cache)
    windows = write_windows(model, clips, folder / "windows.csv")
    measure("train", windows, "--preset", "best", "--out", earlier, *cache, tree=release)
    (hour,) = write_hours(clips, 1, folder / "hours")
    samples, rate = soundfile.read(hour, dtype="int16")
    for path in (folder / "hour.wav", folder / "hour.flac"):
        soundfile.write(path, samples, rate)
        own = measure("detect", model, path, "--jobs", 1, *cache)
        before = measure("predict", earlier, path, "--window", 1, "--jobs", 1, tree=release)
        row(f"`detect`, {path.name}, one core", own, before)


def row(work: str, own: tuple[float, float], before: tuple[float, float]) -> None:
    print_row(
        work, f"{own[0]:.1f}", f"{own[1]:.0f}", f"{before[0]:.1f}", f"{own[0] / before[0]:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="+", help="to search")
    parser.add_argument("--logmel")
    parser.add_argument("--events", type=Path, help="short annotated recordings, to time detect")
    options = parser.parse_args()
    flags = ["--logmel", options.logmel] if options.logmel else []
    print_header("Work", "Seconds", "Peak MB", f"{RELEASE}, seconds", "Ratio")
    with tempfile.TemporaryDirectory() as scratch:
        release = unpack_commit(RELEASE, Path(scratch))
        compare_searches(release, options.data, flags, Path(scratch))
        if options.events:
            compare_detection(release, options.events, Path(scratch))


if __name__ == "__main__":
    main()
