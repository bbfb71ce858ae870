"""The `suggest` command, which chooses clips to label next (active learning)."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import (
    EVENTS_ONLY,
    SEARCH_ONLY,
    add_settings,
    command_line,
    read_settings,
)
from acoustic_rot.errors import inform

SUMMARY = "choose the clips that are most useful to label next"
EXAMPLES = """\
  acoustic-rot suggest clips/ --count 30 --out todo.csv
  acoustic-rot suggest clips/ labels.csv --count 20 --out more.csv
  acoustic-rot suggest card.index --unusual --out odd.csv
"""
# The settings of the kernel classifier, which this command does not train.
_CLASSIFIER = "regularizer", "lam", "tau", "C", "landmarks", "loss", "class_weight"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of the `suggest` command, which chooses clips to label, to `parser`."""
    parser.add_argument(
        "path", type=Path, metavar="PATH", help="a folder or a list of clips, or an index"
    )
    parser.add_argument("labels", type=Path, metavar="LABELS", nargs="?", help="the labels so far")
    parser.add_argument("--count", type=int, metavar="N", default=20, help="how many (default 20)")
    parser.add_argument("--out", type=Path, metavar="FILE", required=True, help="the CSV to write")
    parser.add_argument(
        "--unusual", action="store_true", help="list the sounds of an index least like the rest"
    )
    add_settings(parser, without=(*SEARCH_ONLY, *EVENTS_ONLY, *_CLASSIFIER, "folds", "leave_out"))


def run(options: Namespace) -> None:
    """Run the `suggest` command: write the clips most worth labelling next to the CSV file --out.

    Notes then tell the user how to label them and train on them.
    """
    settings = read_settings(options)

    from acoustic_rot.index.storage import is_index
    from acoustic_rot.workflow.suggest import suggest

    chosen = suggest(
        options.path, options.labels, options.count, options.out, settings, unusual=options.unusual
    )
    print(f"{len(chosen)} clips to label: {options.out}")
    together = f"add its rows to {options.labels}, " if options.labels else ""
    kind = "--multi-label " if is_index(options.path) else ""
    inform(f"Fill in its label column, {together}and train with {kind}--unlabelled {options.path}")
    inform(f"To do that in your browser: {command_line('review', options.path, options.out)}")
