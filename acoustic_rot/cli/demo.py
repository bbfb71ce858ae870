"""`acoustic-rot demo`."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import add_settings, note, read_settings

SUMMARY = "synthesize a small dataset and run a search on it"
EXAMPLES = """\
  acoustic-rot demo
  acoustic-rot demo --preset best --out demo/
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", default=Path("out/demo"), help="default: out/demo"
    )
    add_settings(parser, searching=True)


def run(options: Namespace) -> None:
    systems = {} if options.preset == "best" else {"regularizer": "emd,bskl,hell"}
    settings = read_settings(options, baseline=True, **systems)

    from acoustic_rot.datasets.synthetic import write_scenes
    from acoustic_rot.report.table import systems_table
    from acoustic_rot.workflow.search import search

    data = options.out / "synthetic-scenes"
    note(options, f"writing synthetic audio to {data}; the first run also compiles the solvers")
    write_scenes(data, seed=settings.seed)
    print(systems_table(search(data, settings, out=options.out)))
    note(options, f"report: {options.out / 'report.html'}")
