"""The `find` command, which searches an index by example or by text."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import add_index_options, command_line, read_settings
from acoustic_rot.errors import counted, inform, warn

SUMMARY = "search an index for sounds like your examples, or that fit your words"
EXAMPLES = """\
  acoustic-rot find card.index examples/ --top 20 --out hits.csv
  acoustic-rot find card.index verdicts.csv --out more.csv
  acoustic-rot find card.index --text "glass breaking" --text "dog=a dog barks" --out hits.csv
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of the `find` command, which searches indexed audio, to `parser`."""
    parser.add_argument("index", type=Path, metavar="INDEX", help="a folder made by index")
    parser.add_argument(
        "labels",
        type=Path,
        nargs="?",
        metavar="LABELS",
        help="example clips, annotations or verdicts",
    )
    parser.add_argument(
        "--text",
        metavar="WORDS",
        action="append",
        help="describe a sound, as WORDS or LABEL=WORDS; may be repeated. The index must have been "
        "built with --preset pretrained",
    )
    parser.add_argument(
        "--top", type=int, metavar="N", default=20, help="hits for each class (default 20)"
    )
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="the CSV to write")
    add_index_options(parser, "unmarked", "layout", "label_column", "skip_bad")


def run(options: Namespace) -> None:
    """Run the `find` command: search indexed recordings for sounds that fit examples or words.

    The --top best matches of each class are written to the CSV file --out, and the command for
    reviewing them is printed.
    """
    if not (options.labels or options.text):
        options.refuse("give LABELS, or --text with words to search for")

    from acoustic_rot.files.ledger import HITS, Ledger
    from acoustic_rot.index.storage import StoredIndex
    from acoustic_rot.index.table import write_hits
    from acoustic_rot.workflow.by_example import find
    from acoustic_rot.workflow.run import Run

    settings, index = read_settings(options), StoredIndex(options.index, options.embed)
    Ledger(HITS).check(options.out)
    with Run(settings, [options.out]) as started:
        hits = find(started, index, options.labels, options.text, options.top)
    write_hits(options.out, hits)
    recordings = counted(len({hit.file for hit in hits}), "recording")
    print(f"{counted(len(hits), 'hit')}, in {recordings}: {options.out}")
    if hits:
        examples = ["--examples", options.labels] if options.labels else []
        review = command_line("review", options.index, options.out, *examples)
        inform(f"To judge them: {review}")
    else:
        warn(
            f"{options.index}: there are no hits, since every window has a verdict, is silent, or "
            "is of a file that has changed"
        )
