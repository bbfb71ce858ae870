"""Measure search by text, and the search for unusual sounds, on fully annotated recordings.

python -m pipelines.by_text MARKS.csv [--unusual ODD.csv] [--preset pretrained] [--index FOLDER]

MARKS.csv has the columns file, start, end and label, and each label is searched for by its name.
The annotations then stand in for a person who judges the first page of hits, and the second page is
found with and without the words. ODD.csv lists one-off sounds in the same recordings.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from acoustic_rot import Index, Settings
from acoustic_rot.datasets.layouts.reader import Reader
from acoustic_rot.files.tables import csv_line
from pipelines.by_example import holds

# The number of hits on a page, and of unusual sounds that are listed.
PAGE = 10
UNUSUAL = 20


def main() -> None:
    """Run the experiment, and print the rows of a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("marks", type=Path)
    parser.add_argument("--unusual", type=Path)
    parser.add_argument("--preset", default="pretrained")
    parser.add_argument("--index", type=Path, help="where to keep the index")
    options = parser.parse_args()
    reader = Reader("development", multi_label=True)
    dataset = reader.read(options.marks.resolve())
    by_path, names = (
        {str(clip.path): clip for clip in dataset.clips},
        dataset.labels.classes.tolist(),
    )

    def verdicts(hits: list) -> list[bool]:
        return [holds(by_path[hit.file], hit.start, hit.end, hit.label) for hit in hits]

    with tempfile.TemporaryDirectory() as folder:
        place = options.index or Path(folder, "index")
        index = Index.build(list(by_path), place.resolve(), Settings(preset=options.preset))
        if options.preset == "pretrained":
            hits = index.find(text=names, top=PAGE)
            print(
                f"| Right among a name's {PAGE} best hits | {100 * np.mean(verdicts(hits)):.0f} % |"
            )
            rows = [["file", "start", "end", "label", "score", "verdict"]]
            rows += [
                [*h, "yes" if own else "no"] for h, own in zip(hits, verdicts(hits), strict=True)
            ]
            (table := Path(folder, "verdicts.csv")).write_text("".join(map(csv_line, rows)))
            events = {(str(c.path), e) for c in dataset.clips for e in c.events}
            for title, text in {"with": names, "without": None}.items():
                found = heard(events, hits + index.find(table, PAGE, text=text))
                print(f"| Events on two pages, {title} words on both | {found} of {len(events)} |")
        if options.unusual:
            odd = reader.read(options.unusual.resolve()).clips
            events = {(str(clip.path), event) for clip in odd for event in clip.events}
            found = heard(events, index.suggest(UNUSUAL, unusual=True))
            print(f"| One-off sounds among the {UNUSUAL} most unusual | {found} of {len(events)} |")


def heard(events: set, hits: list) -> int:
    """Return how many of the (file, event) pairs overlap a hit of their class, or without a class.

    The overlap must be half of the shorter of the two.
    """
    return sum(
        any(
            hit.file == file
            and hit.label in ("", *labels)
            and 2 * (min(hit.end, end) - max(hit.start, start))
            >= min(end - start, hit.end - hit.start)
            for hit in hits
        )
        for file, (start, end, labels) in events
    )


if __name__ == "__main__":
    main()
