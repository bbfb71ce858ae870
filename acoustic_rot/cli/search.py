"""`acoustic-rot search`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import (
    DATA_HELP,
    add_settings,
    add_unlabelled,
    read_settings,
    suggest_best,
)
from acoustic_rot.errors import tell

SUMMARY = "cross-validate λ, τ and C, and write a report"
EXAMPLES = """\
  acoustic-rot search recordings/ --preset best --baseline --out results/
  acoustic-rot search development/ --test evaluation/ --regularizer all --out results/
  acoustic-rot search list.csv --regularizer bskl --lam 0.1,1 --tau 3,10,30 --out results/
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help=DATA_HELP)
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="for the results")
    parser.add_argument("--test", type=Path, metavar="DATA", help="refit, then label this set once")
    add_unlabelled(parser)
    add_settings(parser)


def run(options: Namespace) -> None:
    settings = read_settings(options)

    from acoustic_rot.report.files import submission_files
    from acoustic_rot.report.table import systems_table
    from acoustic_rot.workflow.search import search

    others = {"test": options.test, "unlabelled": options.unlabelled}
    results = search(options.data, settings, **others, out=options.out)
    print(systems_table(results))
    for path in submission_files(options.out, results):
        tell(f"submission: {path}")
    tell(f"report: {options.out / 'report.html'}")
    if not options.unlabelled:
        suggest_best(settings)
