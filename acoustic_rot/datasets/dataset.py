"""Clips, folds and the dataset that holds them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot._arrays import Ints


@dataclass(frozen=True)
class Clip:
    """One file.

    Attributes:
        name: As the dataset lists it; results use this.
        path: The file to read, which may be a spectrogram standing in for the listed audio.
        label: Its class, if known.
        group: The recording that it was cut from. Clips of one recording are not independent.
        excluded: Damaged spans to leave out, in seconds.
    """

    name: str
    path: Path
    label: str | None = None
    group: str = ""
    excluded: tuple[tuple[float, float], ...] = ()


class Fold(NamedTuple):
    """Indices of clips."""

    train: Ints
    test: Ints


@dataclass(frozen=True)
class Dataset:
    """Clips with their folds. `fold_source` is "official", "stratified" or, without any, "none"."""

    root: Path
    layout: str
    clips: tuple[Clip, ...]
    folds: tuple[Fold, ...] = ()
    fold_source: str = "none"
    synthetic: bool = False

    @property
    def labels(self) -> np.ndarray:
        """An empty string stands for no label."""
        return np.array([clip.label or "" for clip in self.clips])

    @property
    def groups(self) -> np.ndarray:
        return np.array([clip.group for clip in self.clips])

    def without(self, dropped: Collection[int]) -> "Dataset":
        kept = np.array([index not in dropped for index in range(len(self.clips))])
        new_index = np.cumsum(kept) - 1
        folds = [Fold(*(new_index[side[kept[side]]] for side in fold)) for fold in self.folds]
        return replace(
            self,
            clips=tuple(clip for clip, keep in zip(self.clips, kept, strict=True) if keep),
            folds=tuple(fold for fold in folds if len(fold.test)),
        )
