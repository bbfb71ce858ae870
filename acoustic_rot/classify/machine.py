"""A trained support vector machine, as plain arrays. Using one needs no scikit-learn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acoustic_rot._arrays import Floats, Ints


class Decisions(NamedTuple):
    """Each clip's winning class, and each class's score from 0 to 1; the winner's is highest."""

    winners: Ints
    scores: Floats

    @classmethod
    def joined(cls, parts: Sequence["Decisions"]) -> "Decisions":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Machine:
    """Decisions that are linear in a clip's kernel values with some training clips, its anchors.

    With `counts`, it is LIBSVM's one-against-one machine: the anchors are its support vectors,
    `counts[c]` of them for class c, and `coefficients` has shape (classes - 1, anchors).
    With `counts` empty, it is one-against-the-rest, with a row for each class.
    """

    classes: np.ndarray
    counts: Ints
    coefficients: Floats
    intercepts: Floats

    def decide(self, kernel: Floats) -> Decisions:
        """`kernel` has shape (clips, anchors)."""
        if len(self.counts):
            return self._vote(kernel)
        margins = kernel @ self.coefficients.T + self.intercepts
        return Decisions(margins.argmax(axis=1), (1 + _squashed(margins)) / 2)

    def _vote(self, kernel: Floats) -> Decisions:
        classes, ends = len(self.classes), np.cumsum(self.counts)
        spans = [slice(end - count, end) for end, count in zip(ends, self.counts, strict=True)]
        pulls = np.stack([kernel[:, span] @ self.coefficients[:, span].T for span in spans], axis=1)
        first, second = np.triu_indices(classes, 1)
        duels = pulls[:, first, second - 1] + pulls[:, second, first] + self.intercepts

        wins, margins = np.zeros((2, len(kernel), classes, classes))
        wins[:, first, second], wins[:, second, first] = duels > 0, duels <= 0
        margins[:, first, second], margins[:, second, first] = duels, -duels
        votes = wins.sum(axis=2)
        winners = votes.argmax(axis=1)  # as in LIBSVM, a tie goes to the earlier class
        scores = (votes + (1 + _squashed(margins.sum(axis=2) / (classes - 1))) / 2) / classes
        scores[np.arange(len(kernel)), winners] = scores.max(axis=1)
        return Decisions(winners, scores)


def _squashed(margins: Floats) -> Floats:
    return margins / (1 + np.abs(margins))
