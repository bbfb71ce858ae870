"""What the benchmarks share."""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from acoustic_rot import Mixture, Settings
from acoustic_rot.workflow.prepare.preparation import Part, prepare
from acoustic_rot.workflow.prepare.run import Run


def data_options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="TUT Acoustic Scenes 2016")
    parser.add_argument("--logmel")
    return parser


def real_mixtures(options: argparse.Namespace) -> tuple[list[Mixture], Part]:
    with Run(Settings(logmel=options.logmel)) as run:
        training = prepare(run, run.read(options.data, "development")).training
        return list(training.mixtures["mfcc"]), training


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of some runs, in seconds, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def in_fresh_process(work: Callable[..., None], *arguments: Any) -> None:
    """So that `peak_megabytes` counts this work alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
        fresh.submit(work, *arguments).result()


def peak_megabytes(usage: Any = None) -> float:
    """The most memory that this process has held, or the one whose `usage` is given."""
    unit = 1 if sys.platform == "darwin" else 1024
    return (usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss * unit / 1e6


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
