"""Measure the time and memory of searching, reviewing and detecting in a large index.

python -m benchmarks.index DATA [--hours 100,1000] [--preset NAME]

DATA holds short annotated recordings of one sample rate, which are joined into an hour and indexed.
That hour's vectors are then repeated with jitter, so the results say nothing about accuracy.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.files.tables import csv_line
from acoustic_rot.index.contexts import Contexts
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.writing import Writer
from benchmarks.common import measure, print_header, print_row
from benchmarks.season import write_hours

# Each component of a repeated vector moves by up to this many quantization steps.
JITTER = 6
# The number of examples of each class.
EXAMPLES = 3
# The number of review pages that are timed, after a first one that is not.
PAGES = 8
# The searches by text. The first is not timed on the page.
QUERIES = "a crow", "an owl hoots", "rain", "crickets", "a woodpecker", "a car passes", "wind"


def grow(folder: Path, hours: int) -> None:
    """Grow the index to `hours` recordings, by adding jittered copies of its first one's windows.

    Each new recording's file is a hard link to the first, so that it can be played.
    """
    index, rng = StoredIndex(folder), np.random.default_rng(hours)
    writer, first = Writer(index), index.path(0)
    records = index.take(index.rows_of(0))

    def jittered(records: np.ndarray) -> np.ndarray:
        steps = records["steps"] + rng.integers(-JITTER, JITTER + 1, records["steps"].shape)
        (own := records.copy())["steps"] = steps.clip(-127, 127)
        return own

    contexts = None
    if index.space.has_contexts:
        stored = index.contexts
        contexts = Contexts(
            stored.records[: stored.counts[0]], stored.emphasis[: len(records)], stored.counts[:1]
        )
    for hour in range(len(index.recordings), hours):
        os.link(first, path := first.with_stem(f"more{hour}"))
        name = writer.name_of(path)
        writer.add(
            index.recordings[0]._replace(name=name, content=name, sample=name),
            jittered(records),
            contexts and replace(contexts, records=jittered(contexts.records)),
        )
    writer.commit()


def write_examples(hour: Path, classes: int, table: Path) -> Path:
    """Write a few annotations of the `classes` commonest classes to `table`, and return it."""
    marks = [line.split("\t") for line in hour.with_suffix(".txt").read_text().splitlines()]
    rows = [["file", "start", "end", "label", "score", "verdict"]]
    for label, count in Counter(label for _, _, label in marks).most_common(classes):
        own = [mark for mark in marks if mark[2] == label][:: count // EXAMPLES][:EXAMPLES]
        rows += [[hour, *mark, "", "yes"] for mark in own]
    table.write_text("".join(map(csv_line, rows)), encoding="utf-8")
    return table


def review(index: Path, table: Path, queries: Sequence[str] = ()) -> tuple[float, float, float]:
    """Answer several pages of `review`, and return (median seconds, longest seconds, peak MB).

    The times are for fetching the next page with its pictures. The memory is the server's. With
    `queries`, each page is a search for one of those.
    """
    command = [sys.executable, "-m", "acoustic_rot", "-q", "review", index, table, "--no-browser"]
    server = psutil.Popen(command, stdout=subprocess.PIPE, text=True)
    home, token = server.stdout.readline().strip().split("?")

    def ask(path: str, **body: object) -> bytes:
        data, headers = json.dumps(body).encode(), {"Content-Type": "application/json"}
        request = urllib.request.Request(f"{home}{path}?{token}", data if body else None, headers)
        with urllib.request.urlopen(request) as response:
            return response.read()

    times, peak = [], 0
    try:
        for words in queries or [""] * (PAGES + 1):
            start = time.perf_counter()
            cards = json.loads(ask("page", queue="", words=words))["cards"]
            for card in cards:
                ask(f"cards/{card['id']}.svg")
            times.append(time.perf_counter() - start)
            peak = max(peak, server.memory_info().rss)
            for at, card in enumerate(cards):
                ask("answer", card=card["id"], verdict="yes" if at % 2 else "no")
    finally:
        server.kill()
    return float(np.median(times[1:])), max(times[1:]), peak / 1e6


def main() -> None:
    """Run the benchmark, and print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--hours", type=lambda s: [*map(int, s.split(","))], default=[100, 1000])
    parser.add_argument("--preset", default="best")
    options = parser.parse_args()
    clips = list(Reader("development", multi_label=True).read(options.data).clips)

    def row(hours: int, work: str, *arguments: object) -> float:
        seconds, peak = measure(*arguments)
        print_row(hours, work, f"{seconds:.1f}", f"{peak:.0f}")
        return seconds

    print_header("Hours", "Work", "Seconds", "MB")
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (hour,) = write_hours(clips, 1, folder / "card")
        index, model = folder / "index", folder / "m"
        row(1, "`index`", "index", hour, "--preset", options.preset, "--out", index)
        tables = {n: write_examples(hour, n, folder / f"{n}.csv") for n in (1, 25)}
        for hours in options.hours:
            grow(index, hours)
            size = sum(path.stat().st_size for path in index.iterdir()) / 1e6
            print_row(hours, "On disk, for each hour", "", f"{size / hours:.1f}")
            for count, table in tables.items():
                out = folder / "hits.csv"
                row(hours, f"`find`, {count} classes", "find", index, table, "--out", out)
            verdicts = shutil.copy(tables[1], folder / f"verdicts{hours}.csv")
            usual, longest, peak = review(index, verdicts)
            times = f"{usual:.2f}, at most {longest:.2f}"
            print_row(hours, "`review`, next page", times, f"{peak:.0f}")
            row(hours, "`suggest --unusual`", "suggest", index, "--unusual", "--out", out)
            if options.preset == "pretrained":
                flags = "--text", QUERIES[0], "--cache", folder / f"texts{hours}", "--out", out
                row(hours, "`find --text`", "find", index, *flags)
                usual, longest, peak = review(index, folder / f"words{hours}.csv", QUERIES)
                times = f"{usual:.2f}, at most {longest:.2f}"
                print_row(hours, "`review`, search by text", times, f"{peak:.0f}")
            flags = "--multi-label", "--unlabelled", index, "--out", model
            row(hours, "`train`", "train", verdicts, *flags)
            stored = row(hours, "`detect` in the index", "detect", model, index)
            cache = "--cache", folder / f"cache{hours}"
            audio = [hour, *(hour.with_stem(f"more{more}") for more in range(1, 6))]
            from_audio = row(len(audio), "`detect` in audio", "detect", model, *audio, *cache)
            speedup = from_audio / len(audio) * hours / stored
            print_row(hours, "How many times as fast", f"{speedup:.0f}", "")


if __name__ == "__main__":
    main()
