"""From a collection, and any labels so far, to a table of the clips to label next."""

import csv
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.collection.suggestions import suggestions
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.distances.whitened import Whitened
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.files.atomic import check_writable, write_text
from acoustic_rot.files.encodings import read_text
from acoustic_rot.files.tables import csv_line
from acoustic_rot.runtime.threads import one_blas_thread
from acoustic_rot.settings.keys import Settings, checked_settings
from acoustic_rot.streams.screening import refuse_or_skip, screen
from acoustic_rot.util.checks import check_count
from acoustic_rot.workflow.preparation import described, recipe_of, require_learned_cost
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.unlabelled import unlabelled_dataset

_COLUMNS = ["file", "start", "end", "label", "score", "verdict"]


def suggest(path: Any, labels: Any, count: int, out: Path, settings: Settings) -> list[Clip]:
    """Write the table. It holds no guesses, which would sway the person or pass for their word."""
    check_count("count", count)
    check_writable(out)
    _refuse_filled_in(out)
    with Run(checked_settings(settings, from_best=True), [out]) as run:
        labelled = () if labels is None else run.read(labels, "development").clips
        chosen = _choose(run, list(labelled), run.collect(path), count)
    if not chosen:
        raise AcousticRotError(f"{path}: all of its clips are labelled already")
    if len(chosen) < count:
        warn(f"{path}: has only {len(chosen)} clips without a label")
    write_text(out, "".join(map(csv_line, [_COLUMNS, *(_row(clip, out) for clip in chosen)])))
    return chosen


def _choose(run: Run, labelled: list[Clip], others: list[Clip], count: int) -> list[Clip]:
    settings, recipe = run.settings, recipe_of(run)
    require_learned_cost(recipe, "suggest")
    clips, any_length = [*labelled, *others], bool(settings.segment)
    screened = screen(clips, recipe.features, run.threads, run.store, any_length=any_length)
    refuse_or_skip(screened, skip_bad=settings.skip_bad)
    known = [each.clip for index, each in screened.good.items() if index < len(labelled)]
    usable = [each for index, each in screened.good.items() if index >= len(labelled)]
    unknown = unlabelled_dataset(usable, known, settings.segment, None, settings.seed).clips
    if len(unknown) <= count:
        return list(unknown)
    both = Dataset(Path("clips"), "files", (*known, *unknown))
    batch = described(run, both, recipe.with_bands(screened.audio_bands)).batch
    whitened = Whitened.of(batch, np.arange(len(batch)), run.threads)
    with one_blas_thread:
        rows = suggestions(whitened, both.labels[: len(known)], count, settings.seed)
    return [unknown[row] for row in rows]


def _row(clip: Clip, table: Path) -> list[Any]:
    assert clip.path
    file, start = clip.path.absolute(), clip.source.start
    if file.is_relative_to(table.absolute().parent):
        file = Path(os.path.relpath(file, table.parent))
    end = math.floor((start + clip.seconds) * 1e6) / 1e6
    return [file.as_posix(), f"{start:.10g}", f"{end:.10g}", "", "", ""]


def _refuse_filled_in(table: Path) -> None:
    """Only an earlier table that nobody has touched may be replaced."""
    if not table.is_file():
        return
    header, *rows = [*csv.reader(read_text(table, "latin-1").splitlines())] or [_COLUMNS]
    if header != _COLUMNS or any(cell.strip() for row in rows for cell in row[3:]):
        raise AcousticRotError(f"{table}: exists, and may hold your labels; choose another --out")
