"""Intervals and a paired test. Both count recordings, whose clips are not independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from acoustic_rot.features.segments import even_edges
from acoustic_rot.util.arrays import Floats

_RESAMPLES = 2000
# A few recordings that agree do not show that all would. So the variance is estimated as if this
# many more had been seen, each of them wholly right or wholly wrong.
_DOUBTING_RECORDINGS = 2


class Scored(NamedTuple):
    """A number for each clip of one fold, and the clip's recording."""

    values: Floats
    groups: np.ndarray


class _Estimate(NamedTuple):
    """The mean over folds. Recordings are pooled, since a fold may hold only one."""

    mean: float
    mean_size: float  # of the values
    variance: float
    recordings: float  # as many equal ones as would weigh the same
    clips: float

    @classmethod
    def of(cls, folds: Sequence[Scored]) -> "_Estimate":
        values = np.concatenate([fold.values for fold in folds])
        weights = np.concatenate([np.full(len(f.values), 1 / len(f.values)) for f in folds]) / len(
            folds
        )
        _, index = np.unique(np.concatenate([fold.groups for fold in folds]), return_inverse=True)
        mean, shares = float(weights @ values), np.bincount(index, weights)
        residuals = np.bincount(index, weights * (values - mean))
        # A recording pulls the mean toward itself, which hides that share of its deviation.
        variance = np.sum(residuals**2 / np.maximum(1 - shares, 1e-9))
        return cls(
            mean,
            weights @ np.abs(values),
            variance,
            1 / float(shares @ shares),
            1 / (weights @ weights),
        )

    def doubted(self, worst: float) -> float:
        """The variance, moved toward that of recordings whose values have the variance `worst`."""
        seen = self.recordings - 1
        extra = _DOUBTING_RECORDINGS * worst / self.recordings
        return (seen * self.variance + extra) / (seen + _DOUBTING_RECORDINGS)

    @property
    def quantile(self) -> float:
        return float(special.stdtrit(max(self.recordings - 1, 0.5), 0.975))


def interval(folds: Sequence[Scored]) -> list[float]:
    """For an accuracy, at 95 %: Clopper and Pearson's, on the effective number of clips."""
    estimate = _Estimate.of(folds)
    share = min(max(estimate.mean, 0.0), 1.0)
    spread = share * (1 - share)
    count = spread / estimate.doubted(spread) if spread > 1e-9 else estimate.recordings
    count = min(count * (1.96 / estimate.quantile) ** 2, estimate.clips)
    hits, misses = share * count, (1 - share) * count
    low = special.betaincinv(hits, misses + 1, 0.025) if hits > 1e-9 else 0.0
    high = special.betaincinv(hits + 1, misses, 0.975) if misses > 1e-9 else 1.0
    return [float(low), float(high)]


def difference_interval(differences: Sequence[Scored]) -> list[float]:
    """For a difference of accuracies on the same clips, at 95 %: Student's."""
    estimate = _Estimate.of(differences)
    worst = min(1.0, estimate.mean_size + 1 / estimate.recordings)
    half = estimate.quantile * np.sqrt(estimate.doubted(worst))
    return [max(-1.0, float(estimate.mean - half)), min(1.0, float(estimate.mean + half))]


def paired_p_value(differences: Sequence[Scored], seed: int) -> float:
    """Two-sided: how often swapping the systems on random recordings gives such a difference."""
    _, index = np.unique(np.concatenate([f.groups for f in differences]), return_inverse=True)
    shares = np.bincount(index, np.concatenate([f.values / len(f.values) for f in differences]))
    rng = np.random.default_rng(seed)
    sizes = np.diff(even_edges(_RESAMPLES, 1 + len(shares) // 500))  # to bound memory
    swapped = np.concatenate([rng.choice([-1.0, 1.0], (n, len(shares))) @ shares for n in sizes])
    as_large = np.count_nonzero(np.abs(swapped) >= abs(shares.sum()) - 1e-12)
    return float((as_large + 1) / (_RESAMPLES + 1))
