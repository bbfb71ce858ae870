"""The `train` command, which fits a model and saves it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import (
    DATA_HELP,
    SEARCH_ONLY,
    add_settings,
    add_unlabelled,
    read_settings,
    suggest_best,
)
from acoustic_rot.errors import counted, first_few, inform

SUMMARY = "train a model, tuning any of λ, τ and C that has several values"
EXAMPLES = """\
  acoustic-rot train recordings/ --preset best --out scenes.model
  acoustic-rot train recordings/ --preset pretrained --out scenes.model
  acoustic-rot train recordings/ --lam 100 --tau 10 --C 100 --out scenes.model
  acoustic-rot train few/ --unlabelled card/ --out scenes.model
  acoustic-rot train --classes "dog,siren,rain" --out sounds.model
  acoustic-rot train annotated/ --multi-label --out events.model
"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of the `train` command, which fits and saves a model, to `parser`."""
    parser.add_argument("data", type=Path, nargs="?", metavar="DATA", help=DATA_HELP)
    parser.add_argument("--out", type=Path, metavar="MODEL", required=True, help="the model file")
    parser.add_argument(
        "--classes",
        metavar="NAMES",
        help='the classes in words, as in "dog,siren", or a table of label,description; DATA is '
        "then optional, and the preset defaults to pretrained",
    )
    add_unlabelled(parser)
    add_settings(parser, without=SEARCH_ONLY)


def run(options: Namespace) -> None:
    """Run the `train` command: fit a model to labelled audio or to names, and save it to --out.

    Its hyperparameters, any cross-validation accuracy, and its size are printed.
    """
    if options.data is None and options.classes is None:
        options.refuse("give DATA, or --classes with the names of the classes")
    settings = read_settings(options)

    from acoustic_rot.workflow.train import train

    model = train(
        options.data,
        settings,
        classes=options.classes,
        unlabelled=options.unlabelled,
        out=options.out,
    )
    summary = "{regularizer}, lam {lam:g}, tau {tau:g}, C {C:g}, {clips} clips".format(**model.info)
    if "index" in model.info:
        summary = f"{counted(model.info['index']['judged'], 'window')} with a verdict"
    if options.data is None:
        summary = (
            f"{len(model.classes)} classes, with no labelled clips: {first_few(model.classes)}"
        )
    if model.multi_label:
        summary += f"; multi-label, with {counted(len(model.classes), 'class')}"
    accuracy, balanced = model.info["cv_accuracy"], model.info["cv_balanced_accuracy"]
    if accuracy is not None:
        summary += f"; best cross-validation score of the grid (optimistic): {accuracy:.1%}"
        summary += f" (balanced: {balanced:.1%})" if abs(accuracy - balanced) > 0.02 else ""
    print(f"{summary}; {model.size}")
    inform(f"model: {options.out}")
    if not (options.unlabelled or options.classes):
        suggest_best(settings)
