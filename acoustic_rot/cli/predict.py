"""`acoustic-rot predict`."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import add_some

SUMMARY = "label files, folders or datasets with a model"
EXAMPLES = """\
  acoustic-rot predict scenes.model new.wav more/
  acoustic-rot predict scenes.model evaluation/ > submission.txt
  acoustic-rot predict scenes.model walk.flac --window 30 --top 3 --format csv
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument(
        "paths", type=Path, nargs="+", metavar="PATH", help="a file, folder or dataset"
    )
    parser.add_argument(
        "--window", type=float, metavar="SECONDS", help="label each stretch this long"
    )
    parser.add_argument("--top", type=int, metavar="K", help="give the K best classes with scores")
    parser.add_argument(
        "--format", choices=["tsv", "csv", "json"], default="tsv", help="default: tsv"
    )
    add_some(parser, "logmel", "skip_bad", "encoding", "jobs")
    # Scripts pass one set of flags to every command. The model fixes its seed, and needs no cache.
    add_some(parser, "cache", "seed", hidden=True)


def run(options: Namespace) -> None:
    from acoustic_rot._checks import check_count
    from acoustic_rot.report.predictions import format_predictions
    from acoustic_rot.workflow.model import Model

    top = None if options.top is None else check_count("--top", options.top)
    predictions = Model.load(options.model).predict(
        options.paths,
        window=options.window,
        logmel=options.logmel,
        skip_bad=bool(options.skip_bad),
        encoding=options.encoding,
        n_jobs=-1 if options.jobs is None else options.jobs,
    )
    sys.stdout.write(format_predictions(predictions, options.format, top))
