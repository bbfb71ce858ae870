"""The work of the `suggest` command: choose what to label next, and write it as a table."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.encoders.screening import refuse_or_skip, screen
from acoustic_rot.errors import AcousticRotError, warn
from acoustic_rot.files.ledger import HITS, Ledger
from acoustic_rot.index.hits import Hit
from acoustic_rot.index.storage import StoredIndex, is_index
from acoustic_rot.index.suggestions import suggestions
from acoustic_rot.index.table import write_hits
from acoustic_rot.kernels.whitened import Whitened
from acoustic_rot.runtime.threads import one_blas_thread
from acoustic_rot.settings.keys import Settings, checked_settings, given_network
from acoustic_rot.util.checks import check_count
from acoustic_rot.workflow.by_example import suggest_windows
from acoustic_rot.workflow.indexing import require_same_settings
from acoustic_rot.workflow.preparation import encoded_examples, encoder_of, require_learned_cost
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.unlabelled import unlabelled_dataset


def suggest(
    path: Any, labels: Any, count: int, out: Path, settings: Settings, *, unusual: bool = False
) -> list[Hit]:
    """Choose up to `count` clips or windows for a person to label next, and return them.

    Each has a file, and a start and end in seconds, and they are also written to the CSV file
    `out`. `path` is a search index or a collection of clips, and `labels` the labels so far, or
    None. No predicted label is given, since it would sway the person or be mistaken for their own.
    With `unusual`, which needs an index, they are the sounds that are least like the rest.
    """
    check_count("count", count)
    Ledger(HITS).check(out)
    with Run(checked_settings(settings, preset="best"), [out]) as run:
        if is_index(path):
            require_same_settings(
                index := StoredIndex(Path(path), given_network(settings)), settings
            )
            chosen = suggest_windows(run, index, labels, count, unusual=unusual)
        elif unusual:
            raise AcousticRotError(
                f"{path}: --unusual needs an index. Build one: acoustic-rot index RECORDINGS "
                "--preset pretrained --out NEW.index"
            )
        else:
            labelled = () if labels is None else run.read(labels, "development").clips
            chosen = list(map(as_hit, _choose(run, list(labelled), run.collect(path), count)))
    kind = "sounds" if is_index(path) else "clips"
    if not chosen:
        raise AcousticRotError(f"{path}: all of its {kind} are labelled already")
    if len(chosen) < count:
        warn(f"{path}: only {len(chosen)} of its {kind} have no label")
    write_hits(out, chosen)
    return chosen


def as_hit(clip: Clip) -> Hit:
    """Return a clip of known duration as (file, start, end) in seconds, with no label or score.

    The end is rounded down to 1 µs.
    """
    start = clip.source.start
    return Hit(str(clip.path), start, math.floor((start + clip.seconds) * 1e6) / 1e6)


def whitened_clips(
    run: Run, labelled: list[Clip], others: list[Clip]
) -> tuple[Dataset, int, Callable[[], Whitened]]:
    """Check the clips' files, and return the usable clips with a function to get their features.

    Returns
    -------
    dataset : Dataset
        The usable `labelled` clips, followed by the unlabelled ones among `others`. Those may have
        been cut to resemble the labelled ones, and subsampled if there are very many.
    labelled_count : int
        The number of labelled clips in it.
    whitened : callable
        A function that returns all those clips' features, whitened by a projection that is learned
        without labels. They are computed on its first call.
    """
    settings, encoder = run.settings, encoder_of(run)
    require_learned_cost(encoder, "suggest")
    clips, any_length = [*labelled, *others], bool(settings.segment)
    screened = screen(clips, encoder.features, run.threads, run.store, any_length=any_length)
    refuse_or_skip(screened, skip_bad=settings.skip_bad)
    known = [each.clip for index, each in screened.good.items() if index < len(labelled)]
    usable = [each for index, each in screened.good.items() if index >= len(labelled)]
    unknown = unlabelled_dataset(usable, known, settings.segment, None, settings.seed).clips
    both = Dataset(Path("clips"), "files", (*known, *unknown))

    def whitened() -> Whitened:
        batch = encoded_examples(run, both, encoder.with_features(bands=screened.audio_bands)).batch
        return Whitened.of(batch, np.arange(len(batch)), run.threads)

    return both, len(known), cache(whitened)


def _choose(run: Run, labelled: list[Clip], others: list[Clip], count: int) -> list[Clip]:
    """Return the `count` unlabelled clips, cut from `others`, that a person should label next.

    They are typical ones or, once `labelled` has two classes, varied ones of uncertain class. If
    there are no more than `count`, all are returned.
    """
    both, known, whitened = whitened_clips(run, labelled, others)
    if len(unknown := both.clips[known:]) <= count:
        return list(unknown)
    vectors = whitened()
    with one_blas_thread:
        rows = suggestions(vectors, both.labels[:known], count, run.settings.seed)
    return [unknown[row] for row in rows]
