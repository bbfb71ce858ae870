"""The `demo` command, which runs the main workflows on synthetic audio."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from acoustic_rot.cli.options import (
    EVENTS_ONLY,
    add_settings,
    command_line,
    command_of,
    read_settings,
)
from acoustic_rot.errors import inform, warn
from acoustic_rot.settings.keys import Settings

SUMMARY = "try it all on synthetic audio: compare systems, label a clip, and find events"
EXAMPLES = """\
  acoustic-rot demo
  acoustic-rot demo --preset best --out demo/
"""
# The class of the new clip that the trained model is asked to label.
_NEW_SCENE = "park"
# The length of each synthetic clip, in seconds.
_SECONDS = 2
_NEXT_STEPS = """
To do the same with your recordings, in one folder for each class:
  {0} search recordings/ --preset best --baseline --out results/
  {0} train recordings/ --preset best --out scenes.model
  {0} predict scenes.model new.wav
Or with recordings beside their label files:
  {0} train annotated/ --multi-label --out events.model
  {0} detect events.model season/ --out events.csv
Or with recordings that have no labels:
  {0} index card/ --out card.index
  {0} review card.index verdicts.csv"""


def add_arguments(parser: ArgumentParser) -> None:
    """Add the arguments of the `demo` command, a tour on synthetic audio, to `parser`."""
    parser.add_argument(
        "--out", type=Path, metavar="DIR", default=Path("out/demo"), help="default: out/demo"
    )
    add_settings(parser, without=EVENTS_ONLY)


def run(options: Namespace) -> None:
    """Run the `demo` command, which shows the main workflows on synthetic audio written to --out.

    It compares scene classifiers by cross-validation, trains one and labels a new clip with it, and
    then trains and runs a sound event detector.
    """
    rivals = _settings_to_compare(options)

    from acoustic_rot.report.table import systems_table
    from acoustic_rot.workflow.search import search_presets
    from acoustic_rot.workflow.synthetic import write_new_clip, write_scenes
    from acoustic_rot.workflow.train import train

    settings, data = rivals[-1], options.out / "synthetic-scenes"
    inform(f"writing synthetic audio to {data}; the first run also compiles the solvers")
    write_scenes(data, seconds=_SECONDS, channels=1, seed=settings.seed, with_sites=True)
    inform("half of each fold has a recorder and a background that no other fold has")
    results = search_presets(data, rivals, out=options.out, command=command_of(options))
    print(systems_table(results), flush=True)
    inform("The README compares these systems on real recordings.")
    inform(f"report: {options.out / 'report.html'}")

    model = train(data, settings, out=data.with_suffix(".model"))
    inform(f"model, with --preset {settings.preset}: {data.with_suffix('.model')}")
    new = options.out / f"synthetic-{_NEW_SCENE}.wav"
    write_new_clip(new, _NEW_SCENE, seconds=_SECONDS, seed=settings.seed)
    (answer,) = model.predict(new, n_jobs=settings.jobs)
    probabilities = answer.probabilities if model.calibrated else None
    detail = f", with probability {probabilities[answer.label]:.2f}" if probabilities else ""
    print(f"\n{new} is a new clip of {_NEW_SCENE!r}. The model predicts {answer.label!r}{detail}.")
    sys.stdout.flush()  # This keeps stdout and stderr in order when both go to one log.
    _show_events(options.out, settings)
    inform(_NEXT_STEPS.format(command_line()))


def _show_events(out: Path, chosen: Settings) -> None:
    """Write synthetic recordings to `out`, train an event detector, and print and draw its events.

    The recordings are also put in a search index, for the `review` command. Of the `chosen`
    settings, only the seed, the number of jobs and those of the cache are used.
    """
    from acoustic_rot.datasets.layouts.reader import named_clip
    from acoustic_rot.files.ledger import EditedError
    from acoustic_rot.model.detect import Detections
    from acoustic_rot.model.model import parts_of
    from acoustic_rot.workflow.findings import draw_detections
    from acoustic_rot.workflow.index import Index
    from acoustic_rot.workflow.synthetic import NEW_SECONDS, write_events
    from acoustic_rot.workflow.train import train

    marked, new = out / "synthetic-events", out / "synthetic-season" / "dawn.wav"
    inform(f"\nwriting synthetic recordings with annotated events to {marked}")
    write_events(marked, new.parent, seed=chosen.seed)
    shared = {key: getattr(chosen, key) for key in ("seed", "jobs", "cache", "cache_limit")}
    model = train(marked, Settings(multi_label=True, **shared), out=marked.with_suffix(".model"))
    events = model.detect(new, n_jobs=chosen.jobs)
    print(f"\n{new} is a new recording. The model detects these events:")
    for _, start, end, label, probability in events:
        print(f"{start:5.1f} to {end:4.1f} s  {label}, with probability {probability:.2f}")
    sys.stdout.flush()
    found = Detections(named_clip(new), events, NEW_SECONDS)
    try:
        draw_detections(out / "timeline.png", parts_of(model), found)
    except EditedError as error:
        warn(str(error))

    index = Index.build([marked, new.parent], out / "synthetic.index", Settings(**shared))
    review = command_line("review", Path(index), out / "verdicts.csv")
    print(f"\nThese recordings are indexed too. To name their sounds in your browser: {review}")
    sys.stdout.flush()


def _settings_to_compare(options: Namespace) -> list[Settings]:
    """Return the settings of each cross-validation run that the `demo` command compares.

    These are the presets "standard" and "best", or a single run if --preset, --config or
    --regularizer is given. The last run also scores the baseline classifier, and its settings are
    those with which the demo trains a model.
    """
    if options.preset or options.config or options.regularizer:
        is_learned = options.preset in ("best", "pretrained")
        systems = {} if is_learned else {"regularizer": "emd,bskl,hell"}
        return [read_settings(options, baseline=True, **systems)]
    # The demo has too few clips for a grid search, so `standard` gets the paper's λ and τ.
    standard = read_settings(options, lam=100, tau=10, C=100)
    return [standard, read_settings(options, preset="best", baseline=True)]
