"""This checkout beside an earlier commit, in turns and in new processes."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import data_options, print_header, print_row, real_mixtures, timed

CHECKOUT = Path(__file__).parent.parent
# Runs under either version. A search solves its four λ from one ground cost, as "together" does.
SOLVING = """
import json, pickle, sys, time
from acoustic_rot import Mixture, pairwise_distances
from acoustic_rot.kernels.blocks import Solver, Stack, partition, solve_block

mixtures = [Mixture(*parts) for parts in pickle.load(open(sys.argv[1], "rb"))]
lams = 10.0, 100.0, 1e3, 1e4
runs = [Stack.of([mixtures[i] for i in run]) for run in partition(mixtures)]
solvers = [Solver.of("hell", lam) for lam in lams]
pairwise_distances(mixtures[:9])
start = time.perf_counter()
for k, rows in enumerate(runs):
    for columns in [None, *runs[k + 1 :]]:
        solve_block(rows, columns, solvers)
middle = time.perf_counter()
for lam in lams:
    pairwise_distances(mixtures, None, "hell", lam)
print(json.dumps([middle - start, time.perf_counter() - middle]))
"""


def python(tree: Path, *arguments: object) -> str:
    command = [sys.executable, *map(str, arguments)]
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        command, cwd=tree, env=environment, check=True, capture_output=True, text=True
    ).stdout


def search_seconds(tree: Path, *arguments: object) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        places = "--out", scratch, "--cache", Path(scratch, "cache")
        return timed(lambda: python(tree, "-m", "acoustic_rot", "search", *arguments, *places))[0]


def kernel(tree: Path, *arguments: object) -> np.ndarray:
    with tempfile.TemporaryDirectory() as scratch:
        places = "--out", Path(scratch, "k.npz"), "--cache", Path(scratch, "cache")
        python(tree, "-m", "acoustic_rot", "kernel", *arguments, *places)
        return np.load(Path(scratch, "k.npz"))["kernel"]


def row(work: str, own: float, earlier: float) -> None:
    print_row(work, f"{own:.1f}", f"{earlier:.1f}", f"{earlier / own:.2f}×")


def main() -> None:
    parser = data_options(__doc__)
    parser.add_argument("--esc50", type=Path, help="also search ESC-50 with the best preset")
    parser.add_argument("--commit", default="d195bbe")
    parser.add_argument("--kernel", action="store_true", help="also compare the kernels")
    parser.add_argument("--turns", type=int, default=3, help="each time is the best of so many")
    options = parser.parse_args()
    tut = [options.data.resolve(), *(["--logmel", options.logmel] if options.logmel else [])]
    searches = {"`search TUT --baseline`": [*tut, "--baseline"]}
    if options.esc50:
        searches["`search ESC-50 --preset best`"] = [options.esc50.resolve(), "--preset", "best"]

    with tempfile.TemporaryDirectory() as scratch:
        trees = CHECKOUT, Path(scratch)
        archive = subprocess.check_output(["git", "archive", options.commit], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
        parts = [(each.weights, each.means, each.variances) for each in real_mixtures(options)[0]]
        (mixtures := Path(scratch, "mixtures")).write_bytes(pickle.dumps(parts))
        python(CHECKOUT, "-m", "acoustic_rot", "demo", "--out", Path(scratch, "demo"))
        for tree in trees:  # compiles
            for flags in (["--baseline"], ["--preset", "best"]):
                search_seconds(tree, Path(scratch, "demo", "synthetic-scenes"), *flags)

        print_header("Work", "Ours, s", f"{options.commit}, s", "Speed-up")
        turns = range(options.turns)
        times = [[json.loads(python(t, "-c", SOLVING, mixtures)) for t in trees] for _ in turns]
        together, apart = np.min(times, axis=0).T
        row("`hell` at its four λ, as a search solves them", *together)
        row("The same in four calls of `pairwise_distances`", *apart)
        for label, arguments in searches.items():
            times = [[search_seconds(tree, *arguments) for tree in trees] for _ in turns]
            row(label, *np.min(times, axis=0))
        if options.kernel:
            own, earlier = (kernel(tree, *tut) for tree in trees)
            print(f"\nThe default kernels differ by at most {np.abs(own - earlier).max():.0e}.")


if __name__ == "__main__":
    main()
