"""The training set of a detector that learns from a few labelled windows of an index.

The detector is a kernel ridge regression, and is trained, scored and stored like any other. What is
particular to an index is which windows it learns from. Few are labelled, so unlabelled ones serve
as negatives with a small weight, as in positive-unlabelled learning [1]_. Some of these weak
negatives are drawn at random. Others come from one round of hard negative mining [2]_: they are
among the unlabelled windows that a first fit scores highest.

References
----------
.. [1] J. Bekker and J. Davis (2020). Learning from positive and unlabeled data: a survey. Machine
   Learning 109(4), 719-760.
.. [2] P. Felzenszwalb, R. Girshick, D. McAllester and D. Ramanan (2010). Object detection with
   discriminatively trained part based models. IEEE Transactions on Pattern Analysis and Machine
   Intelligence 32(9), 1627-1645.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acoustic_rot.datasets.labels import Labels
from acoustic_rot.errors import AcousticRotError, first_few
from acoustic_rot.index.labelling import IndexLabels, LabelledWindows
from acoustic_rot.index.space import POINT
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.text_search import TextScores
from acoustic_rot.kernels.distance import exponential_kernel
from acoustic_rot.learn.trainers import RidgeTrainer, Trained
from acoustic_rot.model.classifier import Classifier
from acoustic_rot.model.heads import MultiLabelHead, SingleLabelHead
from acoustic_rot.model.novelty import collection_limit
from acoustic_rot.model.presence import PresenceCalibration, VerdictScores
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Bools, Floats, Ints

# The weak negatives come from a random sample of this many unlabelled windows.
_SAMPLE_WINDOWS = 2000
# Each class takes this many of the sample as they come.
_RANDOM_NEGATIVES = 400
# It also takes this many hard negatives, from this share of the rest that it scores highest.
_HARD_NEGATIVES = 200
_HARD_SHARE = 0.2
# All classes together take at most this many, since each is one more support vector.
_MOST_HARD_NEGATIVES = 800
# A weak negative counts little beside a labelled window, since some do hold the class.
_WEAK_WEIGHT = 0.03
# Labelled negatives do the hard negatives' job better, and this many halve their weight.
_NEGATIVES_TO_HALVE = 20
# The weight of words falls with this power of the number of examples.
_WORDS_EXPONENT = -1 / 3
# Limits on labelled windows bound the time of a fit. Two are for one class, and the last for all.
_MOST_POSITIVES = 700
_MOST_NEGATIVES = 1300
_MOST_LABELLED = 5000
# A recording's windows are held out in groups of this many seconds, since neighbours sound alike.
_GROUP_SECONDS = 60
# This many random windows show how the scores are distributed over the collection.
_CALIBRATION_WINDOWS = 20_000


@dataclass
class TrainingSet:
    """The labelled windows of an index, followed by a random sample of its other windows.

    The first `labelled_count` of `windows` are the labelled ones. With `text`, words give prior
    scores, and a classifier learns only the correction to them.
    """

    index: StoredIndex
    classes: np.ndarray
    windows: LabelledWindows
    labelled_count: int
    threads: Workers
    seed: int
    text: TextScores | None = None

    @classmethod
    def of(
        cls,
        index: StoredIndex,
        labels: IndexLabels,
        threads: Workers,
        seed: int,
        text: TextScores | None = None,
    ) -> "TrainingSet":
        """Return a training set of the labelled windows, followed by random windows of the index.

        It has at most 5000 of the former and 2000 of the latter, which serve as weak negatives.
        Raise an error if some class has neither a positive window nor scores in `text`.
        """
        own = _subsampled(labels.windows, np.random.default_rng(seed))
        described = text.by_class if text else ()
        if lacking := set(labels.classes[~own.yes.any(axis=0)].tolist()).difference(described):
            names = first_few(lacking)
            raise AcousticRotError(f"{names}: no example holds any sound. Give non-silent examples")
        rows, records = index.sample(_SAMPLE_WINDOWS, seed)
        unknown = np.zeros((len(rows), len(labels.classes)), dtype=bool)
        sample = LabelledWindows(
            records, index.owners(rows), rows, unknown, unknown, np.zeros(len(rows))
        )
        windows = LabelledWindows.concatenate([own, sample])
        return cls(index, labels.classes, windows, len(own), threads, seed, text)

    def prior(self, column: int, rows: Ints) -> Floats:
        """Return the prior scores that the words of class number `column` give the windows `rows`.

        They count less as examples accumulate, and less still if they fail to score those highly.
        """
        if not self.text:
            return np.zeros(len(rows))
        label, is_example = self.classes[column], self.windows.yes[:, column]
        weights = self.windows.weights[is_example]
        fits = (self.text.prior(label, self.windows.rows[is_example]) / 2).clip(max=1)
        fit, count = 1 + weights @ fits, 1 + weights.sum()
        return np.asarray(fit / count * count**_WORDS_EXPONENT * self.text.prior(label, rows))

    @cached_property
    def _priors(self) -> Floats:
        """The prior scores of the training windows, shape (windows, classes)."""
        return np.column_stack([self.prior(k, self.windows.rows) for k in range(len(self.classes))])

    @cached_property
    def labels(self) -> Labels:
        """The training targets and sample weights, each of shape (windows, classes).

        Some unlabelled windows count as negatives of small weight: random ones, and hard ones that
        a first fit scored highly. A weight of 0 means that the class does not use the window.
        """
        trainer = RidgeTrainer(self._kernel, self._weighted(None), self._priors)
        scorer = trainer.fit(POINT.C, self.threads).scorer
        return self._weighted(scorer.decide(self._kernel).decision_scores + self._priors)

    def ranker(self) -> tuple[Classifier, Floats]:
        """Fit and return an uncalibrated kernel ridge classifier, with its median decision scores.

        The medians, shape (classes,), are over the random sample of indexed windows. The support
        vectors are all the training windows, with coefficients of 0 where they are not used. The
        medians include the `prior`, but the classifier's own scores do not.
        """
        trained = RidgeTrainer(self._kernel, self.labels, self._priors).fit(POINT.C, self.threads)
        sample = slice(self.labelled_count, None)
        scores = trained.scorer.decide(self._kernel[sample]).decision_scores + self._priors[sample]
        return self._classifier(trained), np.median(scores, axis=0)

    def detector(self) -> tuple[Classifier, LabelledWindows]:
        """Fit a kernel ridge classifier that gives each class's probability of being in a window.

        Return it with the training windows that it keeps as support vectors.
        """
        trained = RidgeTrainer(self._kernel, self.labels).fit(POINT.C, self.threads, self.groups)
        classifier, kept = self._classifier(trained).for_classes(slice(None))
        _, sample = self.index.sample(_CALIBRATION_WINDOWS, self.seed + 1)
        collection = classifier.decide(self.index.space.unpacked(sample), self.threads)
        share = min(1.0, _CALIBRATION_WINDOWS / len(self.index))
        verdicts = self._verdict_scores(trained)
        curve = PresenceCalibration.of_verdicts(verdicts, collection.decision_scores, share)
        # A small index is mostly support vectors, so it does not show how far new sound lies.
        if len(self.index) > 2 * len(kept):
            curve = curve._replace(limit=collection_limit(-collection.closeness, POINT.tau))
        return replace(classifier, head=MultiLabelHead(curve)), self.windows[kept]

    @cached_property
    def groups(self) -> Ints:
        """A group number for each training window, by which windows are held out together.

        Windows share a number if they start in the same minute of the same recording.
        """
        minutes = self.windows.records["bounds"][:, 0] // _GROUP_SECONDS
        return np.unique(self.windows.owners * 1e6 + minutes, return_inverse=True)[1]

    @cached_property
    def _kernel(self) -> Floats:
        """The kernel exp(-distance / τ) between all training windows, shape (windows, windows)."""
        space = self.index.space
        solved = space.distance.between(space.unpacked(self.windows.records), None, self.threads)
        return exponential_kernel(solved.values, POINT.tau)

    def _classifier(self, trained: Trained) -> Classifier:
        """Wrap a ridge fit as an uncalibrated classifier, with every training window as support."""
        space = self.index.space
        vectors = space.unpacked(self.windows.records)
        return Classifier(POINT, space.distance, vectors, trained.scorer, SingleLabelHead())

    def _weighted(self, scores: Floats | None) -> Labels:
        """Return the training targets and sample weights, each of shape (windows, classes).

        Some random unlabelled windows count as negatives of small weight. If `scores` holds a first
        fit's decision scores, of that same shape, some of the highest-scoring unlabelled windows
        are added as hard negatives.
        """
        weights, count = np.zeros(self.windows.yes.shape), len(self.windows)
        sample = np.arange(self.labelled_count, count)
        for column, own in enumerate(weights.T):
            yes, known = self.windows.yes[:, column], self.windows.known[:, column]
            present, absent = _evenly(yes, _MOST_POSITIVES), _evenly(known & ~yes, _MOST_NEGATIVES)
            # Sounds repeat, so the windows near an example are the likeliest to hold the class.
            is_apart = ~np.isin(self.groups[sample], self.groups[yes])
            apart = sample[is_apart] if 2 * is_apart.sum() >= len(sample) else sample
            random, rest = np.split(apart, [_RANDOM_NEGATIVES])
            own[present], own[absent], own[random] = self.windows.weights[present], 1, _WEAK_WEIGHT
            if scores is not None:
                ranked = rest[np.argsort(-scores[rest, column])]
                # The sample's order is random, so sorting makes the choice among the best random.
                hard = np.sort(ranked[: int(_HARD_SHARE * len(rest))])
                most = min(_HARD_NEGATIVES, _MOST_HARD_NEGATIVES // len(self.classes))
                own[hard[:most]] = _WEAK_WEIGHT / (1 + len(absent) / _NEGATIVES_TO_HALVE)
        return Labels(self.classes, self.windows.yes, weights > 0, np.ones(count, bool), weights)

    def _verdict_scores(self, trained: Trained) -> list[VerdictScores]:
        """Return, for each class, the data with which to calibrate the fit `trained`.

        For each labelled window that the class was trained on, this holds the decision score when
        held out, the score when trained on, whether the class is present, and the sample weight.
        """
        labels = self.labels.of_clips(labelled := slice(self.labelled_count))
        assert trained.held_out is not None and labels.weights is not None
        fitted = trained.scorer.decide(self._kernel[labelled]).decision_scores
        tables = trained.held_out[labelled], fitted, labels.rows, labels.weights
        return [
            VerdictScores(*(table[known, column] for table in tables))
            for column, known in enumerate(labels.known.T)
        ]


def _subsampled(windows: LabelledWindows, rng: np.random.Generator) -> LabelledWindows:
    """Return at most 5000 of the windows, drawn at random but favouring rare classes' positives."""
    order = rng.permutation(len(windows))
    yes, last = windows.yes[order], _MOST_POSITIVES
    # This is each window's best rank among the positives of any class. Negatives come last.
    ranks = np.where(yes, np.cumsum(yes, axis=0), last).min(axis=1, initial=last)
    return windows[np.sort(order[np.argsort(ranks, kind="stable")[:_MOST_LABELLED]])]


def _evenly(is_wanted: Bools, most: int) -> Ints:
    """Return the indices where `is_wanted` holds, thinned evenly to at most `most`."""
    rows = np.flatnonzero(is_wanted)
    return rows if len(rows) <= most else rows[np.arange(most) * len(rows) // most]
