"""Identical files, which a fold must not both train and test on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.errors import some, warn


def with_copies_together(dataset: Dataset) -> Dataset:
    """Join the groups of clips whose files have one digest, and say so."""
    files: dict[str, dict[str, str]] = {}  # for each content, its files' groups
    for clip in dataset.clips:
        files.setdefault(clip.content, {})[clip.file] = clip.group
    if not (copies := [each for each in files.values() if len(each) > 1]):
        return dataset
    warn(
        f"{dataset.root}: some files are identical, and no fold will both train and test on one "
        f"sound: {some((' = '.join(list(each)[:2]) for each in copies), 3)}. Remove the copies"
    )
    _warn_of_two_labels(dataset)

    joined: dict[str, str] = {}

    def leader(group: str) -> str:
        while group in joined:
            group = joined[group]
        return group

    for each in copies:
        first, *others = sorted(set(map(leader, each.values())))
        joined |= dict.fromkeys(others, first)
    # Folds that came with the data keep their test clips, and lose those clips' copies in training.
    folds = (_without_copies(fold, dataset.clips) for fold in dataset.folds)
    clips = (clip._replace(group=leader(clip.group)) for clip in dataset.clips)
    return replace(dataset, clips=tuple(clips), folds=tuple(folds))


def _without_copies(fold: Fold, clips: Sequence[Clip]) -> Fold:
    contents, files = {clips[i].content for i in fold.test}, {clips[i].file for i in fold.test}
    kept = [clips[i].content not in contents or clips[i].file in files for i in fold.train]
    return Fold(fold.train[np.array(kept, dtype=bool)], fold.test)


def _warn_of_two_labels(dataset: Dataset) -> None:
    first = {clip.key: clip for clip in reversed(dataset.clips) if clip.label}
    if clashes := [
        f"{other.name} ({other.label}) = {clip.name} ({clip.label})"
        for clip in dataset.clips
        if clip.label and (other := first[clip.key]).label != clip.label
    ]:
        warn(
            f"{dataset.root}: identical files carry two labels: {some(clashes, 3)}. "
            "Keep the right one"
        )
