"""Intervals and a paired test. Both count recordings, whose clips are not independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from acoustic_rot.errors import warn
from acoustic_rot.util.arrays import Floats

# A few recordings that agree do not show that all would. So the variance is estimated as if this
# many more had been seen, each of them wholly right or wholly wrong.
_DOUBTING_RECORDINGS = 2
# With fewer, intervals are wide enough to need explaining.
_ENOUGH_RECORDINGS = 10


class Scored(NamedTuple):
    """A number for each clip of one fold, and the clip's recording."""

    values: Floats
    groups: np.ndarray


class _Estimate(NamedTuple):
    """The mean over folds. Recordings are pooled, since a fold may hold only one."""

    mean: float
    variance: float
    recordings: float  # as many equal ones as would weigh the same
    clips: float
    shares: np.ndarray  # of each recording in the mean

    @classmethod
    def of(cls, folds: Sequence[Scored]) -> "_Estimate":
        values = np.concatenate([fold.values for fold in folds])
        sizes = np.array([len(fold.values) for fold in folds])
        weights = np.repeat(1 / sizes, sizes) / len(folds)
        _, index = np.unique(np.concatenate([fold.groups for fold in folds]), return_inverse=True)
        mean, shares = float(weights @ values), np.bincount(index, weights)
        residuals = np.bincount(index, weights * (values - mean))
        # A recording pulls the mean toward itself, which hides that share of its deviation.
        variance = np.sum(residuals**2 / np.maximum(1 - shares, 1e-9))
        return cls(mean, variance, 1 / float(shares @ shares), 1 / (weights @ weights), shares)

    def doubted(self, worst: float) -> float:
        """The variance, moved toward that of recordings whose values have the variance `worst`."""
        seen = self.recordings - 1
        extra = _DOUBTING_RECORDINGS * worst / self.recordings
        return (seen * self.variance + extra) / (seen + _DOUBTING_RECORDINGS)

    @property
    def freedom(self) -> float:
        return max(self.recordings - 1, 0.5)

    @property
    def quantile(self) -> float:
        return float(special.stdtrit(self.freedom, 0.975))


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


def paired_test(differences: Sequence[Scored]) -> tuple[list[float], float]:
    """For a difference of accuracies on the same clips: Student's 95 % interval, and its own p."""
    estimate = _Estimate.of(differences)
    # However alike the systems were so far, either may fail wholly on a recording not yet seen.
    error = np.sqrt(estimate.doubted(worst=1.0))
    half = estimate.quantile * error
    bounds = np.clip([estimate.mean - half, estimate.mean + half], -1, 1)
    p_value = 2 * special.stdtr(estimate.freedom, -abs(estimate.mean) / error)
    return bounds.tolist(), float(p_value)


def warn_if_dominated(folds: Sequence[Scored], accuracy_name: str) -> None:
    """Say why the intervals are wide, if one recording or a few outweigh the rest."""
    estimate = _Estimate.of(folds)
    count = len(estimate.shares)
    if count == 1:
        cause = "all its clips come from one recording"
    elif estimate.recordings < np.clip(count / 2, 1.5, _ENOUGH_RECORDINGS):
        cause = (
            f"one recording makes up {100 * estimate.shares.max():.0f} % of it, so the {count} "
            f"recordings count as {estimate.recordings:.1f} of equal size"
        )
    else:
        return
    warn(
        f"the interval of the {accuracy_name} is wide because {cause}. Clips of one recording are "
        "not independent; add recordings, or take fewer clips from the longest"
    )
