"""The `index` command, which builds or updates a searchable index of recordings."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import add_some, command_line, read_settings
from acoustic_rot.errors import BadFileError, inform
from acoustic_rot.settings.keys import checked_settings

SUMMARY = "encode a collection of recordings once, so that find and review can search it"
EXAMPLES = """\
  acoustic-rot index card/ --out card.index
  acoustic-rot index card/ --preset pretrained --out card.index
  acoustic-rot index card/ second-card/ --out card.index --skip-bad
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of the `index` command, which makes recordings searchable, to `parser`."""
    parser.add_argument("paths", type=Path, nargs="+", metavar="PATH", help="a file or a folder")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", required=True, help="the index to make or to update"
    )
    parser.add_argument(
        "--segment", type=float, metavar="SECONDS", help="the length of a window (default 1)"
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of settings")
    parser.add_argument(
        "--preset", metavar="NAME", help="best (the default), or pretrained, to search by text too"
    )
    add_some(parser, "band", "channel", "embed", "logmel", "skip_bad", "encoding", "seed")
    add_some(parser, "jobs", "cache", "cache_limit", "scheduler")


def run(options: Namespace) -> None:
    """Run the `index` command: encode recordings into a new or existing search index at --out.

    A summary of the index is printed, and then any unusable files are reported.
    """
    settings = checked_settings(read_settings(options), preset="best")

    from acoustic_rot.encoders.screening import warn_of_skipped
    from acoustic_rot.workflow.indexing import build, summary

    index, bad = build(options.paths, options.out, settings)
    print(f"{options.out}: {summary(index)}", flush=True)
    if bad and not settings.skip_bad:
        raise BadFileError(bad, "All the other files are in the index")
    warn_of_skipped(bad)
    inform(f"To listen to what it holds: {command_line('review', options.out, 'verdicts.csv')}")
