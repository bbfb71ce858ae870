"""`search --preset best` beside an earlier commit, in turns and from an empty cache."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from acoustic_rot.workflow.synthetic import write_scenes
from benchmarks.common import CHECKOUT, RELEASE, measure, print_header, print_row, unpack_commit


def search(tree: Path, *arguments: object) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        places = "--out", scratch, "--cache", Path(scratch, "cache")
        return measure("search", *arguments, "--preset", "best", *places, tree=tree)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="+")
    parser.add_argument("--logmel")
    parser.add_argument("--commit", default=RELEASE)
    parser.add_argument("--turns", type=int, default=1, help="each time is the best of so many")
    options = parser.parse_args()
    flags = ["--logmel", options.logmel] if options.logmel else []

    with tempfile.TemporaryDirectory() as scratch:
        trees = CHECKOUT, unpack_commit(options.commit, Path(scratch))
        write_scenes(scenes := Path(scratch, "scenes"), recordings=4)
        for tree in trees:  # compiles
            search(tree, scenes)
        print_header("Data", "Seconds", "Peak MB", f"{options.commit}, seconds", "Ratio")
        for data in options.data:
            turns = [[search(tree, data, *flags) for tree in trees] for _ in range(options.turns)]
            (own, peak), (earlier, _) = np.min(turns, axis=0)
            print_row(
                data.name, f"{own:.0f}", f"{peak:.0f}", f"{earlier:.0f}", f"{own / earlier:.2f}"
            )


if __name__ == "__main__":
    main()
