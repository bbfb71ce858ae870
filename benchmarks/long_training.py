"""Time and memory of training on hours of annotated audio, and of detecting in it.

python -m benchmarks.long_training DATA [--hours 10]

DATA holds annotated recordings of one rate. They are joined at random, with random gains, into
recordings of an hour, so this shows time and memory only.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import soundfile

from acoustic_rot.datasets.layouts.reader import Reader
from benchmarks.common import peak_megabytes, print_header, print_row


def write_hours(data: Path, hours: int, folder: Path) -> None:
    clips, rng = Reader(multi_label=True).read(data).clips, np.random.default_rng(0)
    sounds = [soundfile.read(clip.path, dtype="float32") for clip in clips]
    rate = sounds[0][1]
    for hour in range(hours):
        lines = []
        with soundfile.SoundFile(folder / f"hour{hour}.flac", "w", rate, 1) as file:
            while (now := file.frames / rate) < 3600:
                index = rng.integers(len(clips))
                file.write(sounds[index][0] * np.float32(rng.uniform(0.3, 1)))
                for start, end, (label, *_) in clips[index].events:
                    lines.append(f"{now + start:.6f}\t{now + end:.6f}\t{label}\n")
        (folder / f"hour{hour}.txt").write_text("".join(lines), encoding="utf-8")


def measure(name: str, *arguments: object) -> None:
    start = time.perf_counter()
    command = [sys.executable, "-m", "acoustic_rot", *map(str, arguments)]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"{name} failed")
    print_row(name, f"{time.perf_counter() - start:.0f}", f"{peak_megabytes(usage):.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--hours", type=int, default=10)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        (data := Path(scratch, "data")).mkdir()
        write_hours(options.data, options.hours, data)
        model, cache = Path(scratch, "model"), ["--cache", Path(scratch, "cache")]
        print_header("Command", "Seconds", "Peak MB")
        measure(
            f"`train`, {options.hours} hours",
            "train",
            data,
            "--multi-label",
            "--out",
            model,
            *cache,
        )
        measure("`detect`, one hour", "detect", model, data / "hour0.flac", *cache)


if __name__ == "__main__":
    main()
