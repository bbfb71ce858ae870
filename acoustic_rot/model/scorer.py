"""A trained kernel classifier as plain arrays, so that predicting needs no scikit-learn.

It holds either the paper's SVM, which decides by LIBSVM's one-against-one voting [1]_, or a
one-vs-rest classifier such as kernel ridge regression.

References
----------
.. [1] Chang and Lin (2011), "LIBSVM: A Library for Support Vector Machines".
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from acoustic_rot.model.prior import NamePrior
from acoustic_rot.util.arrays import Floats, Ints, RowTable


@dataclass(frozen=True, eq=False)
class Decisions(RowTable):
    """A classifier's outputs for some clips or windows, before any calibration.

    Attributes
    ----------
    winners : ndarray of shape (clips,)
        The index of each clip's predicted class.
    scores : ndarray of shape (clips, classes)
        Values from 0 to 1 that rank the classes, as shown to users. None exceeds the winner's.
    decision_scores : ndarray of shape (clips, classes)
        Each class's decision value against the rest or, under one-against-one voting, its lowest
        against any other class. The winner's is raised to the highest of them.
    closeness : ndarray of shape (clips,)
        The logarithm of the largest kernel value. For the exponential kernel, that is minus the
        distance to the nearest support vector, divided by τ.
    typicality : ndarray of shape (clips,)
        How ordinary the clip's features are; see `Distance.typicality`. Without a learned ground
        cost, it equals `closeness`.
    """

    winners: Ints
    scores: Floats
    decision_scores: Floats
    closeness: Floats
    typicality: Floats

    @classmethod
    def of_decision_scores(cls, values: Floats, closeness: Floats | None = None) -> "Decisions":
        """Return each clip's best class and its scores, from one-vs-rest `values` (clips, classes).

        The result holds the values both as they are and squashed into (0, 1). `closeness` is the
        log of each clip's kernel value with its nearest support vector, and is 0 if not given.
        """
        closeness = np.zeros(len(values)) if closeness is None else closeness
        return cls(values.argmax(axis=1), squashed(values), values, closeness, closeness)

    def with_typicality(self, typicality: Floats | None) -> "Decisions":
        """Return a copy with `typicality`, each clip's likeness to the training features, replaced.

        With None, nothing is changed.
        """
        return self if typicality is None else replace(self, typicality=typicality)


@dataclass(frozen=True)
class KernelScorer:
    """A classifier that is linear in a clip's kernel values with the support vectors.

    Attributes
    ----------
    classes : ndarray of shape (classes,)
        The names of the classes.
    counts : ndarray of shape (classes,) or (0,)
        For one-against-one voting, the number of support vectors of each class; they are ordered by
        class. It is empty for a one-vs-rest classifier.
    coefficients : ndarray
        The dual coefficients. Their shape is (classes - 1, support vectors) for one-against-one, in
        LIBSVM's layout, and (classes, support vectors) for one-vs-rest.
    intercepts : ndarray
        One for each pair of classes, in the order (0, 1), (0, 2), ..., or one for each class.
    prior : NamePrior or None
        The scores that the classes' names give. A one-vs-rest classifier's own are added to them.
    """

    classes: np.ndarray
    counts: Ints
    coefficients: Floats
    intercepts: Floats
    prior: NamePrior | None = None

    @classmethod
    def one_vs_rest(cls, classes: np.ndarray, coefficients: Floats, intercepts: Floats) -> Self:
        """Return a one-vs-rest classifier that scores ``kernel @ coefficients.T + intercepts``.

        `coefficients` has shape (classes, support vectors), and `classes` holds the class names.
        """
        return cls(classes, np.arange(0), coefficients, intercepts)

    def decide(self, kernel: Floats, embeddings: np.ndarray | None = None) -> Decisions:
        """Return predicted classes and class scores, from a (clips, support vectors) kernel.

        A scorer with a `prior` also needs the clips' CLAP `embeddings`, shape (clips, 512).
        """
        closeness = np.log(kernel.max(axis=1, initial=1e-300))
        if len(self.counts):
            return Decisions(*self._vote(kernel), closeness, closeness)
        decision_scores = kernel @ self.coefficients.T + self.intercepts
        if self.prior:
            assert embeddings is not None
            decision_scores = self.prior.corrected(decision_scores, embeddings)
        return Decisions.of_decision_scores(decision_scores, closeness)

    def with_prior(self, classes: np.ndarray, prior: NamePrior) -> "KernelScorer":
        """Return this one-vs-rest scorer as a correction to `prior`, which has these `classes`.

        Its own classes must be those of which the prior `has_clips`.
        """
        coefficients = np.zeros((len(classes), self.coefficients.shape[1]))
        intercepts = np.zeros(len(classes))
        coefficients[prior.has_clips] = self.coefficients
        intercepts[prior.has_clips] = self.intercepts
        return KernelScorer(classes, self.counts, coefficients, intercepts, prior)

    def with_offsets(self, offsets: Floats) -> "KernelScorer":
        """Return a scorer in which each class's decision score is raised by its offset.

        Under one-against-one voting, each pair's decision value moves by half the difference of
        its offsets, since one class gains what the other loses.
        """
        if not len(self.counts):
            return replace(self, intercepts=self.intercepts + offsets)
        first, second = np.triu_indices(len(offsets), 1)
        return replace(self, intercepts=self.intercepts + (offsets[first] - offsets[second]) / 2)

    def scaled(self, gains: Floats) -> "KernelScorer":
        """Return a one-vs-rest scorer whose decision scores are multiplied by each class's gain."""
        coefficients = gains[:, None] * self.coefficients
        return replace(self, coefficients=coefficients, intercepts=gains * self.intercepts)

    def _vote(self, kernel: Floats) -> tuple[Ints, Floats, Floats]:
        """Classify by one-against-one voting, from a kernel of shape (clips, support vectors).

        Return each clip's winning class index, and two arrays of shape (clips, classes). The first
        counts each class's votes on a scale of 0 to 1, with ties broken by its mean decision value.
        The second is its lowest decision value against any other class. In both, the winner's entry
        is raised to the highest.
        """
        classes, starts = len(self.classes), np.r_[0, np.cumsum(self.counts)]
        if len(self.intercepts) != classes * (classes - 1) // 2:
            raise ValueError("its classes and intercepts disagree")
        votes, sums = np.zeros((2, len(kernel), classes))
        worst, done = np.full((len(kernel), classes), np.inf), 0
        for first in range(classes - 1):
            later, others = starts[first + 1], slice(first + 1, None)
            own = slice(starts[first], later)
            # Column j of `pairwise` is the decision value of `first` against the j-th later class.
            terms = kernel[:, later:] * self.coefficients[first, later:]
            pairwise = np.add.reduceat(terms, starts[first + 1 : -1] - later, axis=1)
            pairwise += kernel[:, own] @ self.coefficients[first:, own].T
            pairwise += self.intercepts[done : done + pairwise.shape[1]]
            done += pairwise.shape[1]
            votes[:, first] += (pairwise > 0).sum(axis=1)
            votes[:, others] += pairwise <= 0
            sums[:, first] += pairwise.sum(axis=1)
            sums[:, others] -= pairwise
            worst[:, first] = np.minimum(worst[:, first], pairwise.min(axis=1))
            worst[:, others] = np.minimum(worst[:, others], -pairwise)
        winners = votes.argmax(axis=1)  # As in LIBSVM, a tie goes to the earlier class.
        scores = (votes + squashed(sums / (classes - 1))) / classes
        # The vote decides, so no class may rank above its winner by either measure.
        for ranking in (scores, worst):
            ranking[np.arange(len(kernel)), winners] = ranking.max(axis=1)
        return winners, scores, worst


def squashed(values: Floats) -> Floats:
    """Return the values mapped in order into (0, 1), with 0 going to 0.5 (a rescaled softsign)."""
    return (1 + values / (1 + np.abs(values))) / 2
