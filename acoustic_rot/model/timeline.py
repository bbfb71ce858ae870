"""Turning the scores of overlapping windows into a value for each moment, and those into events.

The starts and ends of all windows cut a recording into *steps*, which do not overlap. With the
usual hop of half a window, a step is half a window long.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acoustic_rot.util.arrays import Bools, Floats, Ints, RowTable

# How far the context of a step reaches on each side, in window lengths.
CONTEXT_WINDOWS = 3
# A neighbourhood's mean decision score rises through this range as it becomes one lasting event.
_LASTING_SCORES = 0.0, 0.2
# Within such an event, a step's score is this much above the smoothed score, under a negative
# weight. That matches the gain of an isolated event, which the thresholds were chosen for.
_LASTING_GAIN = 0.5
# The usual weight of the neighbourhood, which smooths the scores.
SMOOTHING = 0.4


@dataclass(frozen=True, eq=False)
class WindowScores(RowTable):
    """The scores of consecutive windows, before they are combined with those of their neighbours.

    Attributes
    ----------
    bounds : ndarray of shape (windows, 2)
        Each window's start and end, in seconds.
    values : ndarray of shape (windows, classes)
        Probabilities for a single-label head, and decision scores for a multi-label head.
    is_silent : ndarray of shape (windows,)
        Whether the window is digital silence.
    """

    bounds: Floats
    values: Floats
    is_silent: Bools


class ClassInterval(NamedTuple):
    """An interval, in seconds, in which one class stays at or above its threshold.

    `column` is the class's index, and `peak` is its highest value in the interval.
    """

    start: float
    end: float
    column: int
    peak: float


class Timeline(NamedTuple):
    """A piecewise constant value over time for each class.

    Attributes
    ----------
    edges : ndarray of shape (steps + 1,)
        Step k lasts from ``edges[k]`` to ``edges[k + 1]``, in seconds.
    values : ndarray of shape (steps, classes)
        Each class's value in each step.
    """

    edges: Floats
    values: Floats

    @classmethod
    def of(cls, bounds: Floats, values: Floats) -> "Timeline":
        """Return each class's value over time, as the mean of the windows that cover each time.

        It is constant between the windows' edges. `bounds` (windows, 2) holds their starts and ends
        in seconds, and `values` has shape (windows, classes). The windows must be in the order of
        time, and leave no gap.
        """
        edges = np.unique(bounds)
        first = np.searchsorted(bounds[:, 1], edges[:-1], side="right")
        last = np.searchsorted(bounds[:, 0], edges[:-1], side="right")
        sums = np.zeros((len(first), values.shape[1]), values.dtype)
        for offset in range((last - first).max()):
            covered = first + offset < last
            sums[covered] += values[first[covered] + offset]
        sums /= (last - first)[:, None]
        return cls(edges, sums)

    @classmethod
    def with_context(cls, bounds: Floats, decision_scores: Floats, context: float) -> "Timeline":
        """Return each class's score over time, from overlapping windows, mixed with a moving mean.

        `bounds` (windows, 2) holds the windows' starts and ends in seconds, and `decision_scores`
        has shape (windows, classes). `context` is the weight of the mean over three window lengths
        on each side. A positive weight suits sounds that repeat, since a class is then likelier
        near high scores. A negative one suits isolated events, which it sets off from a background.
        Lest that hide an event that lasts long, a class gains where the mean itself shows it.
        """
        edges, values = cls.of(bounds, decision_scores)
        middles, reach = (edges[:-1] + edges[1:]) / 2, CONTEXT_WINDOWS * np.ptp(bounds[0])
        starts, ends = (np.clip(middles + side, edges[0], edges[-1]) for side in (-reach, reach))
        for track in values.T:
            integral = np.r_[0, np.cumsum(track * np.diff(edges))]
            near = np.interp(ends, edges, integral) - np.interp(starts, edges, integral)
            near /= ends - starts
            mixed = track + context * (near - track)
            if context < 0:
                lasting = track + SMOOTHING * (near - track) + _LASTING_GAIN
                mixed += np.interp(near, _LASTING_SCORES, (0, 1)) * np.maximum(lasting - mixed, 0)
            track[:] = mixed
        return cls(edges, values)

    @property
    def bounds(self) -> Floats:
        """The start and end, in seconds, of each time step of constant value, shape (steps, 2)."""
        return np.column_stack([self.edges[:-1], self.edges[1:]])

    def steps_in(self, start: float, end: float) -> Ints:
        """Return the indices of the time steps that overlap `start` to `end`, in seconds.

        If none does, the result holds the index of the nearest step.
        """
        count = len(self.values)
        first = np.clip(np.searchsorted(self.edges, start, side="right") - 1, 0, count - 1)
        return np.arange(first, np.clip(np.searchsorted(self.edges, end), first + 1, count))

    def without(self, spans: Sequence[tuple[float, float]]) -> "Timeline":
        """Return the timeline with all classes at 0 in each time step that one of `spans` overlaps.

        Each span is a (start, end) pair in seconds.
        """
        values = self.values.copy() if spans else self.values
        for start, end in spans:
            if start < self.edges[-1] and end > self.edges[0]:
                values[self.steps_in(start, end)] = 0
        return Timeline(self.edges, values)

    def intervals(self, thresholds: Floats) -> list[ClassInterval]:
        """Return the intervals in which a class is at or above its threshold, sorted by start.

        Each is (start, end, class index, peak value), with times in seconds. `thresholds` has shape
        (classes,). A value of 0 never counts, even if the threshold is 0.
        """
        found = []
        for column, (values, threshold) in enumerate(zip(self.values.T, thresholds, strict=True)):
            is_over = np.r_[False, (values >= threshold) & (values > 0), False]
            for first, last in np.flatnonzero(np.diff(is_over)).reshape(-1, 2):
                start, end = self.edges[[first, last]].tolist()
                found.append(ClassInterval(start, end, column, float(values[first:last].max())))
        return sorted(found)
