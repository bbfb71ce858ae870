"""Whole commands in new processes, on all cores, from a cold cache but with compiled code."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from acoustic_rot.datasets.layouts.reader import Reader
from benchmarks.common import data_options, peak_megabytes, print_header, print_row


def measure(*arguments: object) -> tuple[float, float]:
    """A command's seconds and peak megabytes."""
    command = [sys.executable, "-m", "acoustic_rot", *map(str, arguments)]
    start = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return time.perf_counter() - start, peak_megabytes(usage)


def row(label: str, *arguments: object) -> None:
    seconds, peak = measure(*arguments)
    print_row(label, f"{seconds:.2f}", f"{peak:.0f}")


def main() -> None:
    parser = data_options(__doc__)
    parser.add_argument("--scratch", type=Path, help="keep the results in this new folder")
    options = parser.parse_args()
    data = [options.data, *(["--logmel", options.logmel] if options.logmel else [])]
    print_header("Command", "Seconds", "Peak MB")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.scratch or Path(scratch)
        folder.mkdir(exist_ok=not options.scratch)
        searches = {"default": "", "best": "--preset best", "all": "--regularizer all --baseline"}
        for name, flags in searches.items():
            places = "--out", folder / name, "--cache", folder / name / "cache"
            row(f"`search {flags}".strip() + "`", "search", *data, *flags.split(), *places)
        fixed = "--lam", 100, "--tau", 10, "--C", 10, "--cache", folder / "default" / "cache"
        row("`train` after `search`", "train", *data, *fixed, "--out", folder / "model")
        row(
            "`predict`, one clip",
            "predict",
            folder / "model",
            Reader().read(options.data).clips[0].path,
        )
        row("`demo`", "demo", "--out", folder / "demo", "--cache", folder / "demo" / "cache")
        # Its peak would be that of this process, from which it is forked.
        print_row("`--help`", f"{measure('--help')[0]:.2f}", "")
        systems = json.loads((folder / "all" / "results.json").read_text())["systems"]
    pairs, unconverged = (
        sum(system[key] for system in systems) for key in ("pairs", "unconverged")
    )
    print(f"\nOf {pairs:,} pairs under all regularizers, {unconverged} did not converge.")


if __name__ == "__main__":
    main()
