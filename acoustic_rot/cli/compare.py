"""`acoustic-rot compare`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import add_some
from acoustic_rot.errors import tell

SUMMARY = "test the systems of several searches against each other, for a paper"
EXAMPLES = """\
  acoustic-rot compare results/
  acoustic-rot compare standard/ best-0/ best-1/ best-2/ --out paper/
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "results", type=Path, nargs="+", metavar="RESULTS", help="a results.json, or its folder"
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for the tables as Markdown, LaTeX and CSV, and the figures as PDF and SVG",
    )
    add_some(parser, "cache", "cache_limit", "jobs", hidden=True)  # scripts pass these to all


def run(options: Namespace) -> None:
    from acoustic_rot.workflow.compare import compare

    print(compare(options.results, options.out))
    if options.out:
        tell(f"tables and figures: {options.out}")
