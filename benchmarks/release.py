"""`search --preset best` and `detect` beside the last release, in turns and from an empty cache."""

import argparse
import tempfile
from pathlib import Path

from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.workflow.synthetic import write_scenes
from benchmarks.common import CHECKOUT, RELEASE, measure, print_header, print_row, unpack_commit
from benchmarks.season import write_hours


def search(tree: Path, *arguments: object) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        places = "--out", scratch, "--cache", Path(scratch, "cache")
        return measure("search", *arguments, "--preset", "best", *places, tree=tree)


def compare_searches(release: Path, datasets: list[Path], flags: list[str], folder: Path) -> None:
    write_scenes(scenes := folder / "scenes", recordings=4)
    for tree in (CHECKOUT, release):  # compiles
        search(tree, scenes)
    for data in datasets:
        row(f"`search`, {data.name}", search(CHECKOUT, data, *flags), search(release, data, *flags))


def compare_detection(release: Path, data: Path, folder: Path) -> None:
    """Both detect with the release's model."""
    clips, model = list(Reader(multi_label=True).read(data).clips), folder / "model"

    def both(work: str, *arguments: object) -> None:
        runs = [
            measure(*arguments, "--cache", tempfile.mkdtemp(dir=folder), tree=tree)
            for tree in (CHECKOUT, release)
        ]
        row(work, *runs)

    both(f"`train --multi-label`, {data.name}", "train", data, "--multi-label", "--out", model)
    both("`predict`, one clip", "predict", model, clips[0].path)
    both(f"`detect`, {data.name}", "detect", model, data)
    (hour,) = write_hours(clips, 1, folder / "hours")
    both("`detect`, an hour, one core", "detect", model, hour, "--jobs", 1)
    both("`detect`, an hour", "detect", model, hour)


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
