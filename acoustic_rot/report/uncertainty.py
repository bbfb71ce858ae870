"""Intervals and a paired test. Both resample recordings, whose clips are not independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from acoustic_rot._arrays import Floats

_RESAMPLES = 2000


class Scored(NamedTuple):
    """A number for each clip of one fold, and the clip's recording."""

    values: Floats
    groups: np.ndarray

    def by_recording(self) -> tuple[Floats, Floats]:
        """Each recording's sum of values, and its number of clips."""
        _, index = np.unique(self.groups, return_inverse=True)
        return np.bincount(index, self.values).astype(float), np.bincount(index).astype(float)


def interval(folds: Sequence[Scored], seed: int) -> list[float]:
    """The 95 % bootstrap interval of the mean over folds, resampling within each fold."""
    rng, means = np.random.default_rng(seed), np.zeros(_RESAMPLES)
    for fold in folds:
        sums, counts = fold.by_recording()
        for resample in range(_RESAMPLES):
            drawn = rng.integers(len(sums), size=len(sums))
            means[resample] += sums[drawn].sum() / counts[drawn].sum() / len(folds)
    return list(np.percentile(means, [2.5, 97.5]).tolist())


def paired_p_value(differences: Sequence[Scored], seed: int) -> float:
    """Two-sided: how often swapping the systems on random recordings gives such a difference."""
    shares = np.concatenate([fold.by_recording()[0] / len(fold.values) for fold in differences])
    rng = np.random.default_rng(seed)
    swapped = [rng.choice([-1.0, 1.0], len(shares)) @ shares for _ in range(_RESAMPLES)]
    as_large = np.count_nonzero(np.abs(swapped) >= abs(shares.sum()) - 1e-12)
    return float((as_large + 1) / (_RESAMPLES + 1))
