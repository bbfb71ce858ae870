"""How well scores put the clips that hold a class before those that do not."""

import numpy as np

from acoustic_rot.util.arrays import Bools, Floats


class Ranking:
    """One class's clips, sorted once, so that many weightings of them cost little.

    Its figures are scikit-learn's. They are NaN where they are undefined.
    """

    def __init__(self, scores: Floats, truth: Bools, weights: Floats | None = None) -> None:
        """`weights` has a row for each weighting, and so has each figure."""
        order = np.argsort(-scores, kind="stable")
        weights = (np.ones((1, len(order))) if weights is None else weights)[:, order]
        # Clips of equal scores come in together.
        ends = np.r_[np.flatnonzero(np.diff(scores[order])), len(order) - 1]
        self._hits = np.cumsum(weights * truth[order], axis=1)[:, ends]
        self._false = np.cumsum(weights * ~truth[order], axis=1)[:, ends]

    @property
    def precision(self) -> Floats:
        return np.asarray(self._hits / np.maximum(self._hits + self._false, 1e-300))

    @property
    def recall(self) -> Floats:
        return _shares(self._hits)

    @property
    def average_precision(self) -> Floats:
        return np.asarray((np.diff(self.recall, prepend=0) * self.precision).sum(axis=1))

    @property
    def auc(self) -> Floats:
        mean_recall = self.recall - np.diff(self.recall, prepend=0) / 2
        return np.asarray((np.diff(_shares(self._false), prepend=0) * mean_recall).sum(axis=1))


def _shares(counts: Floats) -> Floats:
    return np.asarray(counts / np.where(counts[:, -1:] > 0, counts[:, -1:], np.nan))
