"""`acoustic-rot detect`."""

import os
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import add_network_place, add_some, read_settings
from acoustic_rot.errors import AcousticRotError, BadFileError, tell, warn
from acoustic_rot.files.atomic import check_writable, refuse_inputs

SUMMARY = "find events in recordings of any length, and say when"
EXAMPLES = """\
  acoustic-rot detect birds.model dawn.flac --timeline dawn.png
  acoustic-rot detect birds.model season/ --out events.csv
  acoustic-rot detect birds.model card.index --out events.csv
  acoustic-rot detect birds.model season/ --format raven --out detections/
"""
_FORMATS = ("tsv", "csv", "json", "audacity", "raven")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL")
    parser.add_argument(
        "paths", type=Path, nargs="+", metavar="PATH", help="a file, a folder or an index"
    )
    parser.add_argument(
        "--threshold",
        type=float,
        metavar="P",
        help="the least probability; by default each class's",
    )
    parser.add_argument(
        "--hop", type=float, metavar="SECONDS", help="between windows; by default half a window"
    )
    parser.add_argument("--format", choices=_FORMATS, help="default: tsv, or the suffix of --out")
    parser.add_argument(
        "--out", metavar="PATH", help="a file, or a folder that gets a file for each recording"
    )
    parser.add_argument(
        "--timeline", type=Path, metavar="PICTURE", help="draw one recording with its events"
    )
    add_network_place(parser)
    add_some(parser, "logmel", "skip_bad", "encoding", "jobs", "cache", "cache_limit", "scheduler")
    add_some(parser, "seed", hidden=True)  # scripts pass one set of flags to every command
    parser.set_defaults(config=None)


def run(options: Namespace) -> None:
    from acoustic_rot.collection.scanning import IndexScanner, clips_to_scan
    from acoustic_rot.collection.storage import is_index
    from acoustic_rot.model.detect import Detector
    from acoustic_rot.model.model import Model, parts_of
    from acoustic_rot.report.events import as_text
    from acoustic_rot.runtime.threads import Workers
    from acoustic_rot.workflow.detect import FolderOutput, check_table, draw_detections, write_table
    from acoustic_rot.workflow.run import Run

    settings = read_settings(options)
    model = parts_of(Model.load(options.model, embed=options.embed))
    scanner = IndexScanner(model, Workers(settings.jobs), settings.logmel)
    clips = clips_to_scan(scanner, options.paths, settings.encoding, options.hop)
    clips, out = list(dict.fromkeys(clips)), Path(options.out) if options.out else None
    is_folder = out and (out.is_dir() or options.out.endswith(("/", "\\")) or not out.suffix)
    suffix = out.suffix.lower()[1:] if out and not is_folder else ""
    style = options.format or (suffix if suffix in _FORMATS else "tsv")
    _check_outputs(options, len(clips), style, None if is_folder else out)
    given = [path for path in options.paths if not is_index(path)]
    folder = FolderOutput(out, style, clips, given) if out and is_folder else None
    if out and not folder:
        check_table(out, clips)

    found = dict.fromkeys(folder.clips if folder else clips)
    with Run(settings) as started:
        scanner.cache = started.store
        detector = Detector.of(scanner, options.threshold, options.hop)
        cluster = started.workers if settings.scheduler else None
        events = 0
        for each in detector.detect(list(found), cluster):
            events += len(each.events)
            if folder and not each.bad:
                folder.write(each)
            found[each.clip] = each._replace(events=[]) if folder and not options.timeline else each
    results = [each for each in found.values() if each]
    bad = [each.bad for each in results if each.bad]
    if len(bad) == len(results):
        raise BadFileError(bad)

    if folder and folder.failures:
        lines = [*folder.failures, *(f"{file}: {cause}" for file, cause in bad)]
        if len(lines) < len(results):
            lines.append("The events of all the other files were written")
        raise AcousticRotError("\n".join(lines))

    if out and not folder:
        write_table(out, style, results)
    elif not out:
        sys.stdout.write(as_text(results, style))
        sys.stdout.flush()
    hours = sum(each.seconds for each in results) / 3600
    tell(f"events: {events:,}, in {hours:.3g} hours" + (f"; written to {out}" if out else ""))
    if options.timeline:
        draw_detections(options.timeline, model, results[0], settings.logmel)
    if bad and not settings.skip_bad:
        raise BadFileError(bad, "The events of all the other files were written")
    for file, cause in bad:
        warn(f"left out {file}: {cause}")


def _check_outputs(options: Namespace, count: int, style: str, file: Path | None) -> None:
    is_folder = options.out and not file
    if style == "audacity" and count > 1 and not is_folder:
        raise AcousticRotError("--format audacity: describes one recording; give a folder as --out")
    refuse_inputs(filter(None, [file, options.timeline]), [options.model, *options.paths])
    if options.timeline:
        from acoustic_rot.report.pictures.figures import check_picture_name

        if count > 1:
            raise AcousticRotError("--timeline: describes one recording; run it once for each")
        check_picture_name(options.timeline)
        if options.out:
            _require_apart(Path(options.out), options.timeline)
        check_writable(options.timeline)


def _require_apart(out: Path, timeline: Path) -> None:
    from acoustic_rot.workflow.detect import folded

    events, picture = (folded(Path(os.path.realpath(path))) for path in (out, timeline))
    if events.is_relative_to(picture):
        raise AcousticRotError(
            f"{timeline}: is named by both --out and --timeline. Give each its own name"
        )
