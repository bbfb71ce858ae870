"""Probabilities and thresholds for multi-label models, in which each class is present or absent.

The method is Platt scaling [1]_: a logistic curve of the decision score, fitted on held-out data.
Here the score is first compressed by asinh, the classes share the curve's slope, and the parameters
have normal priors. The data are either the steps of annotated recordings (see `timeline`), or
verdicts, which are a person's yes or no on single windows of an index.

References
----------
.. [1] Platt (1999), "Probabilistic Outputs for Support Vector Machines and Comparisons to
   Regularized Likelihood Methods".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from acoustic_rot.model.likelihood import logistic_loss, map_estimate
from acoustic_rot.util.arrays import Bools, Floats, Ints

# The decision score that kernel ridge regression is trained to give where a class is absent.
ABSENT_SCORE = -1.0
# The smallest spread that is assumed of those scores.
_LEAST_SPREAD = 0.1
# The curve without any held-out data, and the centre of the priors. With the two values above, it
# gives even odds to a decision score of 0.
_PRIOR_SLOPE = 3.0
_PRIOR_OFFSET = -9.0
# The priors' standard deviations: of the log slope, the shared offset, and each class's own offset.
_PRIOR_DEVIATIONS = 1.0, 10.0, 0.5
# The probabilities among which each class's threshold is chosen.
_THRESHOLDS = np.arange(0.1, 0.91, 0.025)
# A class's threshold is chosen as if it also had this many positive steps of the average class.
_BORROWED_STEPS = 100
# The cost of a miss relative to a false alarm, which is β² of the F score. It is below 1 because
# recordings in use hold more background than those that people annotate.
_MISS_COST = 0.7

# A step with this decision score is much like a training example.
CLEAR_SCORE = 0.2
# Such a step gets at least these log odds, unless the held-out steps contradict it. With few
# recordings, the held-out positives are mostly misses, which would flatten the curve.
_CLEAR_LOG_ODDS = 1.0
# The weight of the quadratic penalty for falling short of those log odds.
_CLEAR_PENALTY = 1000

# The rest are for calibrating on verdicts.
# The prior puts even odds at this share of a class's lift; see `VerdictScores.lift`.
_EVEN_LIFT = 0.6
# The standard deviation of the priors on that point (on the asinh scale) and on the log slope.
_VERDICTS_DEVIATION = 0.5
# In a lift, the scores on the training windows count as so many held-out examples.
_FITTED_WEIGHT = 1
# The scores of the unreviewed windows are summarized in a histogram of so many bins.
_BINS = 200
# The threshold is fixed: nobody knows what the verdicts missed, so no F score can choose one.
_VERDICTS_THRESHOLD = 0.3
# The weight of a step's neighbourhood; see `Timeline.with_context`.
_VERDICTS_CONTEXT = 0.3


class VerdictScores(NamedTuple):
    """One class's decision scores on the windows that have a verdict for it.

    Attributes
    ----------
    held_out : ndarray of shape (windows,)
        The scores when each window is held out of training.
    fitted : ndarray of shape (windows,)
        The scores of the classifier that was trained on all of them.
    truth : ndarray of shape (windows,)
        Whether the verdict is yes.
    weights : ndarray of shape (windows,)
        Each window's weight in training.
    """

    held_out: Floats
    fitted: Floats
    truth: Bools
    weights: Floats

    def lift(self, centre: float) -> float:
        """Return how far above the decision score `centre` a new example of the class should score.

        The estimate is the median held-out score of the confirmed examples. With few examples that
        is too low, so their median score in training is mixed in.
        """
        count = self.weights[self.truth].sum()
        held_out, fitted = np.median(self.held_out[self.truth]), np.median(self.fitted[self.truth])
        expected = (count * held_out + _FITTED_WEIGHT * fitted) / (count + _FITTED_WEIGHT)
        return float(expected - centre)


class PresenceCalibration(NamedTuple):
    """A map from decision scores to each class's probability of being present, and its thresholds.

    The log odds are ``slope * asinh((score - centre) / spread) + offset``.

    Attributes
    ----------
    slope, spread : float
        All classes share these, since a rare class has too little data to determine its own.
    context : float
        The weight of a step's neighbourhood in the scores that the map expects; see
        `Timeline.with_context`.
    centres : ndarray of shape (classes,)
        Each class's typical decision score where it is absent.
    offsets : ndarray of shape (classes,)
        Each class's log odds at its centre.
    thresholds : ndarray of shape (classes,)
        The probability from which each class counts as present.
    reach, limit : float
        The bounds on a window's novelty, or 0 for none; see the module `novelty`.
    """

    slope: float
    spread: float
    context: float
    centres: Floats
    offsets: Floats
    thresholds: Floats
    reach: float = 0.0
    limit: float = 0.0

    @classmethod
    def fit(
        cls, decision_scores: Floats, truth: Bools, known: Bools, context: float = 0.0
    ) -> "PresenceCalibration":
        """Return each class's Platt scaling and detection threshold, fitted to held-out scores.

        The arrays have shape (time steps, classes), and only entries that are `known` count. If
        the known entries of all classes together are all present or all absent, nothing is fitted:
        every class then gets the prior's sigmoid, and a threshold of 0.5. `context`, the weight
        that neighbouring times had in the scores, is only stored.
        """
        present, absent, count = known & truth, known & ~truth, truth.shape[1]
        if not (absent.any() and present.any()):
            centres, offsets = np.full(count, ABSENT_SCORE), np.full(count, _PRIOR_OFFSET)
            return cls(_PRIOR_SLOPE, _LEAST_SPREAD, context, centres, offsets, np.full(count, 0.5))
        usual = np.median(decision_scores[absent])
        columns = zip(decision_scores.T, absent.T, strict=True)
        centres = np.array([np.median(own[rows]) if rows.any() else usual for own, rows in columns])
        centred = decision_scores - centres
        # The gap bounds the spread from below. Otherwise, where absent steps score almost alike,
        # the slightest rise would count as presence.
        gap = float(np.median(centred[present]))
        spread = max(float(np.abs(centred)[absent].mean()), gap / 4, _LEAST_SPREAD)
        is_clear = decision_scores >= CLEAR_SCORE
        is_refuted = (is_clear & absent).sum() > (is_clear & present).sum() + 2
        clear = None if is_refuted else float(np.arcsinh(max(CLEAR_SCORE - usual, gap) / spread))
        slope, offsets = _fit_to_steps(np.arcsinh(centred / spread), truth, known, clear)
        curve = cls(slope, spread, context, centres, offsets, np.empty(0))
        thresholds = _best_thresholds(curve.probabilities(decision_scores), truth, known)
        return curve._replace(thresholds=thresholds)

    @classmethod
    def of_verdicts(
        cls, classes: Sequence[VerdictScores], collection: Floats, share: float
    ) -> "PresenceCalibration":
        """Return a Platt scaling for each class, fitted to a person's yes or no on some windows.

        People mostly review the best hits, so those answers alone would make a class seem too
        common. To correct this, the collection's windows count as absent, in their true number, if
        they score at most halfway from the median to a typical example of the class.

        Parameters
        ----------
        classes : sequence of VerdictScores
            For each class, the decision scores of the reviewed windows, and the answers.
        collection : ndarray of shape (windows, classes)
            The decision scores of a random sample of the collection's windows.
        share : float
            The share of the collection that is in the sample.
        """
        centres = np.median(collection, axis=0)
        lifts = np.array([own.lift(centre) for own, centre in zip(classes, centres, strict=True)])
        deviation = np.median(np.abs(collection - centres))
        spread = float(max(3 * deviation, np.median(lifts) / 8, 1e-3))
        lifts = np.maximum(lifts, spread)
        scores, truth, weights, columns = [], [], [], []
        for column, own in enumerate(classes):
            unreviewed = collection[:, column] - centres[column]
            counts, edges = np.histogram(unreviewed[unreviewed <= lifts[column] / 2], _BINS)
            scores += [own.held_out - centres[column], (edges[:-1] + edges[1:]) / 2]
            truth += [own.truth, np.zeros(_BINS)]
            weights += [own.weights, counts / share]
            columns += [column] * (len(own.truth) + _BINS)
        slope, midpoints = _fit_to_verdicts(
            np.arcsinh(np.concatenate(scores) / spread),
            np.concatenate(truth),
            np.concatenate(weights),
            np.array(columns),
            np.arcsinh(_EVEN_LIFT * lifts / spread),
        )
        thresholds = np.full(len(classes), _VERDICTS_THRESHOLD)
        return cls(slope, spread, _VERDICTS_CONTEXT, centres, -slope * midpoints, thresholds)

    def probabilities(self, decision_scores: Floats) -> Floats:
        """Return each class's probability of presence, from scores (time steps, classes)."""
        return np.asarray(np.exp(-np.logaddexp(0, -self.log_odds(decision_scores))))

    def log_odds(self, decision_scores: Floats) -> Floats:
        """Return each class's log odds of presence, from scores (time steps, classes)."""
        compressed = np.arcsinh((decision_scores - self.centres) / self.spread)
        return np.asarray(self.slope * compressed + self.offsets)


def _fit_to_steps(
    scores: Floats, truth: Bools, known: Bools, clear: float | None
) -> tuple[float, Floats]:
    """Return the slope and each class's offset for log odds of slope × score + offset.

    They are the maximum a posteriori fit to `truth` where it is `known`. All three arrays have
    shape (time steps, classes). `clear` is a score that should get log odds of at least
    `_CLEAR_LOG_ODDS`, or None for no such demand.
    """
    # These are Platt's smoothed targets: n of n suggest (n + 1) / (n + 2), and not certainty.
    present, absent = (known & truth).sum(), (known & ~truth).sum()
    targets = np.where(truth, (present + 1) / (present + 2), 1 / (absent + 2))
    start = np.r_[np.log(_PRIOR_SLOPE), _PRIOR_OFFSET, np.zeros(truth.shape[1])]
    deviations = np.repeat(_PRIOR_DEVIATIONS, [1, 1, truth.shape[1]])

    def loss(values: Floats) -> tuple[float, Floats]:
        slope, shared_offset = np.exp(values[0]), values[1]
        scaled = slope * scores
        losses, errors = logistic_loss(scaled + shared_offset + values[2:], targets, known)
        total = losses.sum()
        gradient = np.r_[(errors * scaled).sum(), errors.sum(), errors.sum(axis=0)]
        if clear is not None and (lack := _CLEAR_LOG_ODDS - slope * clear - shared_offset) > 0:
            total += _CLEAR_PENALTY * lack**2 / 2
            gradient[:2] -= _CLEAR_PENALTY * lack * np.r_[slope * clear, 1]
        return float(total), gradient

    found = map_estimate(loss, start, deviations, [(-3, 4)])
    return float(np.exp(found[0])), found[1] + found[2:]


def _fit_to_verdicts(
    scores: Floats, truth: Floats, weights: Floats, columns: Ints, expected: Floats
) -> tuple[float, Floats]:
    """Return the slope and each class's midpoint for log odds of slope × (score − midpoint).

    They are the maximum a posteriori fit. The first four arrays have an entry for each observation:
    its score, whether the class is present, its weight, and its class's index. `expected` holds the
    prior means of the midpoints.
    """

    def loss(values: Floats) -> tuple[float, Floats]:
        logits = np.exp(values[0]) * (scores - values[1:][columns])
        losses, errors = logistic_loss(logits, truth, weights)
        gradient = np.r_[errors @ logits, -np.exp(values[0]) * np.bincount(columns, errors)]
        return float(losses.sum()), gradient

    found = map_estimate(
        loss, np.r_[np.log(_PRIOR_SLOPE), expected], _VERDICTS_DEVIATION, [(-1, 3)]
    )
    return float(np.exp(found[0])), found[1:]


def _best_thresholds(probabilities: Floats, truth: Bools, known: Bools) -> Floats:
    """Return each class's probability threshold of highest F score; among equals, nearest to 0.5.

    The arrays have shape (time steps, classes), and only entries that are `known` count. Each
    class's counts are smoothed with those of all classes.
    """
    present = (known & truth).sum(axis=0)
    borrowed = _BORROWED_STEPS / present.sum()

    def detected(cells: Bools) -> Floats:
        """Count the cells over each threshold by class, with those borrowed from all classes."""
        counts = np.array([(cells & (probabilities >= each)).sum(axis=0) for each in _THRESHOLDS])
        return np.asarray(counts + borrowed * counts.sum(axis=1, keepdims=True))

    scores = detected(known & truth) / (detected(known) + _MISS_COST * (present + _BORROWED_STEPS))
    best = (scores - 1e-6 * np.abs(_THRESHOLDS - 0.5)[:, None]).argmax(axis=0)
    return np.asarray(_THRESHOLDS[best].round(3))
