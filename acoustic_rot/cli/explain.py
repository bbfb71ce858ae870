"""The `explain` command, which shows the training clips that are nearest to a clip."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import add_network_location, add_some
from acoustic_rot.errors import AcousticRotError, inform
from acoustic_rot.files.atomic import refuse_inputs

SUMMARY = "show a clip's nearest training clips, and draw its transport plans to the nearest"
EXAMPLES = """\
  acoustic-rot explain scenes.model new.wav
  acoustic-rot explain scenes.model new.wav --top 10 --out why.svg
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of the `explain` command, which explains a prediction, to `parser`."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="a model file from train")
    parser.add_argument("file", type=Path, metavar="FILE", help="the recording to explain")
    parser.add_argument(
        "--top", type=int, default=5, metavar="K", help="list the K nearest clips (default 5)"
    )
    parser.add_argument(
        "--out", type=Path, metavar="PICTURE", help=".png, .svg or .pdf (default: ./NAME-plan.png)"
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="the folder of the training data, needed to draw the nearest clip's spectrogram",
    )
    add_network_location(parser)
    add_some(parser, "logmel")


def run(options: Namespace) -> None:
    """Run the `explain` command: print a clip's predicted label and its nearest training clips.

    The optimal transport plans between the clip and the nearest one are drawn to a picture file.
    """
    from acoustic_rot.files.ledger import PICTURE, Ledger
    from acoustic_rot.files.tables import tab_line
    from acoustic_rot.model.model import Model, parts_of
    from acoustic_rot.report.pictures.figures import Spectrogram, check_picture_name
    from acoustic_rot.report.pictures.plan_picture import DrawnClip, draw_plans, titled
    from acoustic_rot.workflow.explain import data_folders, explain

    out = options.out or Path(f"{options.file.stem}-plan.png")
    check_picture_name(out)
    refuse_inputs([out], [options.model, options.file])
    Ledger(PICTURE).check(out)
    parts = parts_of(Model.load(options.model, embed=options.embed))
    if options.data and not options.data.exists():
        raise AcousticRotError(f"{options.data}: there is no such file or folder")
    places = [options.data] if options.data else data_folders(parts, options.model, options.file)
    label, neighbours, plans, sound, nearest_sound = explain(
        parts, options.file, options.top, options.logmel, places
    )
    nearest, features = neighbours[0], parts.encoder.features
    clip = DrawnClip(titled("The clip", options.file.name, label), Spectrogram.of(sound, features))
    other = DrawnClip(
        titled("The nearest training clip", nearest.file, nearest.label),
        Spectrogram.of(nearest_sound, features) if nearest_sound else None,
    )
    draw_plans(out, plans, clip, other)
    rows = [(options.file, label), (), ("training clip", "label", "distance")]
    if parts.windows:
        inform(f"explaining the window from {sound.start:g} to {sound.end:g} s")
    rows += [(each.file, each.label, f"{each.distance:.3f}") for each in neighbours]
    sys.stdout.writelines(map(tab_line, rows))
    inform(f"picture of the {'transport plans' if plans else 'spectrograms'}: {out}")
