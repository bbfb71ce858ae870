"""The `review` command, which serves the page for labelling and verifying sounds."""

import logging
import threading
import webbrowser
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from acoustic_rot.cli.options import add_index_options, command_line, read_settings
from acoustic_rot.errors import AcousticRotError, counted, inform, warn
from acoustic_rot.files.tables import printable
from acoustic_rot.settings.keys import checked_settings
from acoustic_rot.settings.values import share
from acoustic_rot.util.checks import check_count

SUMMARY = "listen to sounds in the browser, and label or verify them"
EXAMPLES = """\
  acoustic-rot review card.index verdicts.csv
  acoustic-rot review card.index verdicts.csv --examples examples/
  acoustic-rot review season/ events.csv --sample 50 --precision 0.9
  acoustic-rot review clips/ labels.csv
"""
# The default of --precision, as a fraction.
_PRECISION = 0.9


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of the `review` command, for labelling sounds in a browser, to `parser`."""
    parser.add_argument("path", type=Path, metavar="PATH", help="an index, folder or list")
    parser.add_argument(
        "table", type=Path, metavar="TABLE.csv", help="stores your verdicts; it need not exist yet"
    )
    parser.add_argument(
        "--examples", type=Path, metavar="LABELS", help="labelled examples to add to the table"
    )
    parser.add_argument(
        "--sample", type=int, metavar="N", help="measure precision on N random events of each class"
    )
    parser.add_argument(
        "--precision",
        type=float,
        metavar="P",
        help="with --sample, find the threshold that reaches this precision (default 0.9)",
    )
    parser.add_argument("--port", type=int, metavar="N", default=0, help="default: any free port")
    parser.add_argument("--no-browser", action="store_true", help="only print the page's address")
    add_index_options(parser, "skip_bad")


def run(options: Namespace) -> None:
    """Run the `review` command: serve a local web page for listening to sounds and labelling them.

    When the person has finished, print the number of verdicts, any estimates of precision, and the
    command that trains a model on the labels.
    """
    from acoustic_rot.review.opening import open_session
    from acoustic_rot.review.precision import PrecisionSampler
    from acoustic_rot.review.server import ReviewServer
    from acoustic_rot.workflow.run import Run

    check_count("port", options.port, least=0, most=65_535)
    settings, sampler = checked_settings(read_settings(options), preset="best"), None
    if options.sample is not None:
        target = share("precision", _PRECISION if options.precision is None else options.precision)
        sampler = PrecisionSampler(check_count("sample", options.sample), target, settings.seed)
    elif options.precision is not None:
        raise AcousticRotError("--precision: this option needs a random sample. Add --sample 50")
    with Run(settings) as started:
        session = open_session(
            started, options.path, options.table, options.examples, command_line, sampler
        )
        server = ReviewServer(session, options.port)
        print(server.address, flush=True)
        inform("Open that address. Each verdict is saved at once; Ctrl-C stops the server")
        # Each page of hits reads the table again, which would repeat the same notes.
        logging.getLogger("acoustic_rot").setLevel(logging.WARNING)
        if not options.no_browser:  # A text-mode browser would block, so it gets its own thread.
            threading.Thread(target=webbrowser.open, args=[server.address], daemon=True).start()
        with suppress(KeyboardInterrupt):
            server.run()
        with session.lock:
            state = session.state()
    print(f"\n{options.table}: {counted(state['verdicts'], 'verdict')}")
    if state["conflicts"]:
        warn(f"{options.table}: the table has {counted(state['conflicts'], 'conflict')} to settle")
    if sampler:
        _print_precision(state["classes"], options.path)
    if state["command"]:
        print(f"To train a model: {state['command']}")


def _print_precision(classes: list[dict[str, Any]], path: Path) -> None:
    """Print each class's estimated precision, and a `detect` command with the thresholds found.

    Each of `classes` has a "label", the estimate as text under "advice", and the "threshold" that
    reaches the target precision, or None. `path` is the audio that the command is to scan.
    """
    flags = []
    for each in classes:
        print(f"{printable(each['label'])}: {each['advice'] or 'Its sample has no verdicts yet.'}")
        if each["threshold"] is not None:
            flags += ["--threshold", f"{each['label']}={max(each['threshold'], 0):g}"]
    if flags:
        print(f"To use those thresholds: {command_line('detect', 'MODEL', path, *flags)}")
