"""Intervals and a paired test. Both count recordings, whose clips are not independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from acoustic_rot.errors import warn
from acoustic_rot.util.arrays import Floats

# A few recordings that agree do not show that all would. So the variance is estimated as if this
# many more had been seen, each of them wholly right or wholly wrong.
_DOUBTING_RECORDINGS = 2
# With fewer, intervals are wide enough to need explaining.
_ENOUGH_RECORDINGS = 10
_LEAST_P = 1e-12


class Scored(NamedTuple):
    """A number for each clip of one fold, the clip's recording, and its share if those differ."""

    values: Floats
    groups: np.ndarray
    shares: Floats | None = None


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
        within = [np.full(len(v), 1 / len(v)) if own is None else own for v, _, own in folds]
        weights = np.concatenate(within) / len(folds)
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

    def error(self, worst: float, runs: Sequence[Floats]) -> "_Error":
        """See `_Error.of` for `runs`, and `doubted` for `worst`."""
        return _Error.of(self.doubted(worst), self.recordings, runs)


class _Error(NamedTuple):
    """Independent parts of a variance. As in Banerjee's bound, each has its own Student's t.

    One t for their sum would trust a few seeds that happen to agree.
    """

    variances: Floats
    freedoms: Floats

    @classmethod
    def of(cls, variance: float, recordings: float, runs: Sequence[Floats]) -> "_Error":
        """From a variance over recordings, and `runs`: each system's scores under its seeds.

        A lucky seed helps on all recordings at once, so their spread cannot show it.
        """
        variances, freedoms = [variance], [max(recordings - 1, 0.5)]
        if varied := [each for each in runs if np.ptp(each) > 0]:
            of_means = np.array([each.var(ddof=1) / len(each) for each in varied])
            shares, counts = of_means / of_means.sum(), np.array(list(map(len, varied)))
            variances.append(of_means.sum())
            freedoms.append(1 / (shares**2 / (counts - 1)).sum())  # Welch's
        return cls(np.array(variances), np.array(freedoms))

    def margin(self, level: float) -> float:
        return float(np.sqrt(special.stdtrit(self.freedoms, level / 2) ** 2 @ self.variances))

    def p_value(self, size: float) -> float:
        """The level at which the margin is this size."""
        if len(self.variances) == 1:
            return float(2 * special.stdtr(self.freedoms[0], -size / self.variances[0] ** 0.5))
        if not self.margin(1) < size < self.margin(_LEAST_P):
            return _LEAST_P if size > self.margin(1) else 1.0
        log_p = optimize.brentq(lambda x: self.margin(np.exp(x)) - size, np.log(_LEAST_P), 0)
        return float(np.exp(log_p))


def interval(folds: Sequence[Scored], runs: Sequence[Floats] = ()) -> list[float]:
    """For an accuracy, at 95 %: Clopper and Pearson's, on the effective number of clips.

    If the values are means over seeds, `runs` holds the array of those runs' accuracies.
    """
    estimate = _Estimate.of(folds)
    share = min(max(estimate.mean, 0.0), 1.0)
    spread = share * (1 - share)
    # Where all clips agree, each recording counts as one.
    worst = spread if spread > 1e-9 else 1.0
    error = estimate.error(worst, runs)
    if spread <= 1e-9:
        error = _Error(np.array([1 / estimate.recordings]), error.freedoms[:1])
    count = min(worst * (1.96 / error.margin(0.05)) ** 2, estimate.clips)
    hits, misses = share * count, (1 - share) * count
    low = special.betaincinv(hits, misses + 1, 0.025) if hits > 1e-9 else 0.0
    high = special.betaincinv(hits + 1, misses, 0.975) if misses > 1e-9 else 1.0
    return [float(low), float(high)]


def paired_test(
    differences: Sequence[Scored], runs: Sequence[Floats] = ()
) -> tuple[list[float], float]:
    """For a difference of accuracies on the same clips: Student's 95 % interval, and its own p."""
    estimate = _Estimate.of(differences)
    # However alike the systems were so far, either may fail wholly on a recording not yet seen.
    error = estimate.error(1.0, runs)
    half = error.margin(0.05)
    bounds = np.clip([estimate.mean - half, estimate.mean + half], -1, 1)
    return bounds.tolist(), error.p_value(abs(estimate.mean))


def bootstrap_test(
    value: float, samples: Floats, recordings: int, runs: Sequence[Floats] = ()
) -> tuple[list[float], float]:
    """Return the 95 % interval of a score or a difference, and the p of its being 0.

    `samples` are its values on bootstrap samples of the recordings, whose spread is taken for its
    standard error. `runs` holds the scores of each system in it, under their seeds.
    """
    variance = np.nanvar(samples, ddof=1) * recordings / (recordings - 1)
    # However alike the systems were so far, they may differ on the next recording.
    error = _Error.of(float(variance) + recordings**-2, recordings, runs)
    half = error.margin(0.05)
    return np.clip([value - half, value + half], -1, 1).tolist(), error.p_value(abs(value))


def holm(p_values: Sequence[float]) -> list[float]:
    """Raised so that, over all these tests, a level bounds the chance of even one false finding."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    raised = np.array(p_values)[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(raised), 1)
    return list(adjusted.tolist())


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
