"""Choosing the unlabelled clips for semi-supervised training, and reporting how they were used."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from acoustic_rot.datasets.dataset import WHOLE, Clip, Dataset
from acoustic_rot.encoders.screening import UsableClip
from acoustic_rot.errors import inform, warn
from acoustic_rot.features.settings import Windows
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.unlabelled import Unlabelled, overlap

# At most this many unlabelled clips are used. Time and memory grow as their square, and more add
# little accuracy.
_MOST_CLIPS = 4000
# This is the same limit for the windows of multi-label data.
_MOST_WINDOWS = 3000
# For multi-label data, recordings are cut into pieces of this many window lengths.
_WINDOWS_A_PIECE = 5


def unlabelled_dataset(
    usable: Sequence[UsableClip],
    labelled: Sequence[Clip],
    segment: float | None,
    windows: Windows | None,
    seed: int,
) -> Dataset:
    """Return the unlabelled recordings `usable` as a dataset of clips like the `labelled` ones.

    They are cut into pieces of five window lengths if `windows` is given, or else of `segment`
    seconds. With neither, only a recording over twice as long as the longest labelled clip is cut,
    to the median labelled length. Pieces that are labelled or given twice are left out. If too many
    remain, a random sample is drawn with `seed`.
    """
    lengths, most = [clip.seconds for clip in labelled], _MOST_CLIPS
    if windows:
        segment = _WINDOWS_A_PIECE * windows.length
        most = _MOST_WINDOWS // (2 * _WINDOWS_A_PIECE - 1)  # Windows overlap by half.
    longest_uncut = 2 * max(lengths, default=np.inf)
    typical = float(np.median(lengths)) if lengths else None
    pieces = []
    for each in usable:
        is_long = each.seconds > longest_uncut
        pieces += each.segments(segment or (typical if is_long else None))
    clips = _unlabelled_among(list({clip.key: clip for clip in pieces}.values()), labelled)
    if len(clips) > most:
        inform(f"unlabelled: {most:,} of the {len(clips):,} clips are used, drawn at random")
        drawn = np.sort(np.random.default_rng(seed).permutation(len(clips))[:most])
        clips = [clips[index] for index in drawn]
    return Dataset(Path("unlabelled"), "files", tuple(clips), multi_label=bool(windows))


def describe_unlabelled(unlabelled: Unlabelled, test: Examples | None) -> dict[str, Any]:
    """Describe the unlabelled training data for results.json, and warn if it overlaps the test set.

    The keys are "clips" (the number of clips or windows), "in_test_set" (how many are from the test
    set or its recordings) and "digest" (a hash of the data).
    """
    in_test = overlap(unlabelled, test) if test else 0
    if test:
        warn_of_transduction(test.dataset, in_test)
    rows = unlabelled.rows
    return {"clips": len(rows.batch), "in_test_set": in_test, "digest": rows.dataset.digest()}


def warn_of_transduction(test: Dataset, count: int) -> None:
    """Warn that the test score is transductive if `count` is not 0.

    `count` is the number of unlabelled training clips that came from the test set's recordings.
    """
    if count:
        warn(
            f"{test.root}: {count:,} of the unlabelled clips are from this test set or its "
            "recordings, so the test score is transductive. Challenges such as DCASE forbid that. "
            "Leave them out for a score on unseen clips"
        )


def report_pseudo_labels(summaries: Sequence[dict[str, Any]], name: str) -> None:
    """Tell the user how many unlabelled clips got each pseudo-label, or warn if none got any.

    `summaries` holds a dict of counts for one fit, or for each fold, in which case they are
    averaged. Its keys are "offered", "used" (by class), "background" and "strangers" (left without
    a label). `name` is the classifier's name in the message.
    """

    def mean(counts: Iterable[int]) -> str:
        return f"{round(sum(counts) / len(summaries)):,}"

    offered = mean(each["offered"] for each in summaries)
    outliers = mean(each["strangers"] for each in summaries)
    used = {label: mean(s["used"][label] for s in summaries) for label in summaries[0]["used"]}
    if any(each["background"] for each in summaries):
        used = {"background": mean(each["background"] for each in summaries)}
    if not any(each["offered"] for each in summaries):
        warn(f"{name}: no unlabelled clip was used, since all are from held-out recordings")
    elif all(each["strangers"] == each["offered"] for each in summaries):
        warn(
            f"{name}: no unlabelled clip got a pseudo-label, and all {offered} were left out as "
            "outliers. They do not fit the classes: many may be of no class, many classes may be "
            "absent, or the clips may be too few. Label some of them; `suggest` says which"
        )
    else:
        where = " in an average fold" if len(summaries) > 1 else ""
        counts = ", ".join(f"{count} for {label}" for label, count in used.items())
        inform(
            f"{name}: of {offered} unlabelled clips{where}, these got pseudo-labels: {counts}. "
            f"The other {outliers} were left out as outliers or as too uncertain"
        )


def _unlabelled_among(clips: Sequence[Clip], labelled: Sequence[Clip]) -> list[Clip]:
    """Return the clips whose midpoint lies in no labelled clip of the same audio."""
    spans = defaultdict(list)
    for clip in labelled:
        spans[clip.content].append(clip.source.span or WHOLE)

    def is_labelled(clip: Clip) -> bool:
        middle = clip.source.start + clip.seconds / 2
        return any(start <= middle <= end for start, end in spans.get(clip.content, ()))

    return [clip for clip in clips if not is_labelled(clip)]
