"""The whole training procedure: choosing λ, τ and C, adapting, fitting and calibrating.

`fit` trains one model, and `cross_validate` scores a grid on the dataset's folds.

A score is too optimistic if its test clips also helped to tune the system [1]_. So each fold has
its own `Learner`, which adapts and calibrates on inner folds within that fold's training clips.
With `Learner.choose`, λ, τ and C are chosen there too, which is nested cross-validation.

References
----------
.. [1] G. C. Cawley and N. L. C. Talbot (2010). On over-fitting in model selection and subsequent
   selection bias in performance evaluation. Journal of Machine Learning Research 11, 2079-2107.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.datasets.folds import calibration_folds, first_folds, inner_folds
from acoustic_rot.encoders.catalogue import any_learned
from acoustic_rot.errors import warn
from acoustic_rot.kernels.starting_weights import starting_weights
from acoustic_rot.learn.adaptation import adapted, with_class_weights
from acoustic_rot.learn.examples import Examples
from acoustic_rot.learn.fitting import Fitter, SolveStatistics
from acoustic_rot.learn.outcomes import best_point, first_best, from_the_middle, mean_score, merit
from acoustic_rot.learn.trainers import quiet_sklearn
from acoustic_rot.learn.unlabelled import Unlabelled
from acoustic_rot.model.classifier import Classifier, GridPoint
from acoustic_rot.model.heads import Head, Scan
from acoustic_rot.runtime.memory import usable_memory
from acoustic_rot.runtime.progress import progress
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.settings.keys import Settings, point_count
from acoustic_rot.util.arrays import Ints

# This many held-out clips fix a familiarity, which is the share of them that look less familiar
# than a clip, to about a hundredth. More would only cost time.
_ENOUGH_HELD_OUT = 1000
# This many held-out clips tell a grid's points apart to well under a percentage point of accuracy.
ENOUGH_TO_CHOOSE = 4000
# Divided by the root of the number of recordings, this is about three standard errors of a
# difference of accuracies, at worst. A point that is further behind the best is dropped.
_HOPELESS_GAP = 2.0
_MOST_FOLDS_AT_ONCE = 4
# Folds that run together may take this share of the memory.
_FOLDS_MEMORY_SHARE = 0.25
# With its augmented clips, a pair of clips is nine entries of 4 bytes in each of three matrices.
_BYTES_PER_PAIR = 9 * 3 * 4


class Learner(NamedTuple):
    """An adapted fitter, with inner folds of the clips that it may learn from.

    The folds index the dataset's clips. There are none if the recordings are too few.
    """

    fitter: Fitter
    folds: Sequence[Fold]

    @classmethod
    def of(cls, fitter: Fitter, fold: Fold | None = None) -> "Learner":
        """Return `fitter`, tuned, with inner cross-validation folds of `fold`'s training clips.

        With None, the inner folds cover all the clips. The weights of features and augmentations
        are tuned on the first inner fold, and the fitter is then set to use any unlabelled clips.
        """
        examples, count, seed = fitter.examples, fitter.settings.folds, fitter.settings.seed
        if examples.names and len(examples.labels.classes) < 2:
            folds = []
        elif fold:
            folds = inner_folds(examples.dataset, fold, count, seed)
        else:
            folds = calibration_folds(examples.dataset, count, seed, examples.LEAST_HELD_OUT)
        rows = examples.rows(fold) if fold else examples.everything
        train = examples.usable(rows.train)
        sizes = examples.labels.rows[train].sum(axis=0)
        per_class = sizes[sizes > 0].mean() if sizes.any() else np.inf
        fitter = fitter.under(weights=starting_weights(examples.batch, train, per_class))
        fitter = adapted(fitter, examples.rows(folds[0])) if folds else fitter
        if examples.names and examples.names.without_clips(examples.labels):
            folds = []  # They lack some classes, so nothing can be calibrated on them.
        return cls(fitter.with_pseudo_labels(rows), folds)

    def choose(self, enough: float = np.inf) -> GridPoint:
        """Return the hyperparameters that score best in cross-validation on the training clips.

        Only as many folds are run as it takes to hold out `enough` clips. Candidates that have
        fallen hopelessly behind are not run on the later ones.
        """
        fitter, grid = self.fitter, self.fitter.grid
        if len(grid) == 1:
            return grid[0]
        if not self.folds:
            warn(
                f"{fitter.examples.dataset.root}: a fold has too few training recordings to "
                "choose λ, τ and C from, so it takes the middle of the grid. Add recordings"
            )
            return from_the_middle(grid)[0]
        settings, groups = fitter.settings, fitter.examples.dataset.groups
        # Scores that count each class alike may hang on a few clips, so they prune no point.
        may_prune = settings.class_weight != "balanced" and not settings.multi_label
        outcomes: dict[GridPoint, list[Any]] = {point: [] for point in from_the_middle(grid)}
        recordings = 0
        for fold in first_folds(self.folds, enough):
            left = [point for point in grid if point in outcomes]
            for point, outcome in fitter.validate(fitter.examples.rows(fold), left).items():
                outcomes[point].append(outcome)
            recordings += len(set(groups[fold.test]))
            if may_prune:
                scores = {point: mean_score(own) for point, own in outcomes.items()}
                least = max(scores.values()) - _HOPELESS_GAP / recordings**0.5
                outcomes = {point: own for point, own in outcomes.items() if scores[point] >= least}
        return first_best(outcomes, settings.class_weight)

    def at(self, point: GridPoint) -> "Learner":
        """Return a copy that shifts class scores by the class weights, if the settings give any.

        The strength of the shift is fitted by cross-validation, at the hyperparameters `point`.
        """
        return self._replace(fitter=with_class_weights(self.fitter, self.folds, point))

    def head(self, point: GridPoint, classes: np.ndarray, enough: int = _ENOUGH_HELD_OUT) -> Head:
        """Return the map from scores to probabilities of `classes`, fitted by cross-validation.

        Classifiers with the hyperparameters `point` are trained on folds of the training clips. For
        single-label data, folds are run only until `enough` clips have been held out.
        """

        def held_out(fold: Fold) -> Any:
            return self.fitter.validate(fold, [point])[point]

        return self.fitter.examples.fit_head(self.folds, held_out, classes, enough, point.tau)

    def fit(self, point: GridPoint) -> tuple[Classifier, Ints]:
        """Return a calibrated classifier trained on all examples at the hyperparameters `point`.

        The second result holds the example index of each training clip that the classifier stores.
        """
        classifier, kept = self.fitter.fit(point)
        return replace(classifier, head=self.head(point, classifier.scorer.classes)), kept

    def test(self, point: GridPoint, test: Examples) -> Any:
        """Train on all examples at the hyperparameters `point`, and return predictions for `test`.

        They are an `Outcome` of predicted and true labels or, for multi-label data, a list with
        each clip's class probabilities over time, as `ClipScores`.
        """
        return answer_test_set(self.fit(point)[0], test, self.fitter.workers, self.fitter.stats)


def answer_test_set(
    classifier: Classifier, test: Examples, workers: Workers, stats: SolveStatistics
) -> Any:
    """Return a classifier's predictions for a test set, as `predict` or `detect` would give them.

    They are an `Outcome` of predicted and true labels or, for multi-label data, a list with each
    clip's class probabilities over time, as `ClipScores`. The pairs of clips that were compared are
    counted in `stats`.
    """
    rows = np.arange(len(test.labels))
    scan: Scan = test.batch.take(rows, lambda part: classifier.scan(part, workers))
    pairs = classifier.distance.pairs(len(rows), len(classifier.support_vectors))
    stats.add(classifier.point.lam, pairs, int(scan.unconverged.sum()))
    outcome = test.outcome(classifier.scorer.classes, scan.decisions, rows, in_detail=True)
    return test.through_head(outcome, classifier.head, np.arange(len(test.dataset.clips)))


class Fitted(NamedTuple):
    """The result of `fit`.

    Attributes
    ----------
    classifier : Classifier
    kept : ndarray of int
        The index among the examples of each clip that the classifier stores.
    fitter : Fitter
        The adapted fitter that made it.
    outcomes : list of Outcome or WindowOutcome
        The chosen point's outcome on each fold. It is empty if there was only one point.
    """

    classifier: Classifier
    kept: Ints
    fitter: Fitter
    outcomes: list[Any]


def fit(
    examples: Examples,
    settings: Settings,
    workers: Workers,
    store: Store,
    unlabelled: Unlabelled | None = None,
) -> Fitted:
    """Train a calibrated classifier on all the examples, and on any `unlabelled` clips.

    If `settings` gives several choices of hyperparameters, the best is first chosen by
    cross-validation on the dataset's folds. `store` caches the distances. The result holds the
    classifier, the example indices of the clips that it stores, the tuned fitter, and the best
    choice's results on each fold.
    """
    fitters = [
        Fitter.of(examples, name, settings, workers, store, unlabelled)
        for name in settings.regularizer
    ]
    fitter, point = fitters[0], fitters[0].grid[0]
    outcomes: list[Any] = []
    if point_count(settings) > 1:
        candidates = []
        for each in fitters:
            _, grid = cross_validate(each)
            best = best_point(grid, settings.class_weight)
            candidates.append((merit(grid[best], settings.class_weight), each, best, grid[best]))
        _, fitter, point, outcomes = max(candidates, key=lambda each: each[0])
    learner = Learner.of(fitter).at(point)
    return Fitted(*learner.fit(point), learner.fitter, outcomes)


def cross_validate(fitter: Fitter) -> tuple[list[Learner], dict[GridPoint, list[Any]]]:
    """Train and test every choice of hyperparameters in the grid on each of the dataset's folds.

    Return a `Learner` for each fold, which is the fitter as tuned on that fold's training clips,
    and a mapping from each choice to its test results on each fold.
    """
    folds = fitter.examples.dataset.folds

    def learn(fold: Fold) -> tuple[Learner, dict[GridPoint, Any]]:
        learner = Learner.of(fitter, fold)
        return learner, learner.fitter.validate(fitter.examples.rows(fold), fitter.grid)

    count = _folds_at_once(fitter)
    # A fold that runs alone shows its own progress bars.
    bar = progress("folds", len(folds)) if count > 1 else nullcontext(lambda amount: None)
    with bar as advance, quiet_sklearn():
        done = Workers(count).map(learn, zip(folds), advance)
    learners, by_fold = map(list, zip(*done, strict=True))
    return learners, {point: [each[point] for each in by_fold] for point in fitter.grid}


def _folds_at_once(fitter: Fitter) -> int:
    """Return how many folds to run side by side, within the limits of threads and memory.

    It pays only where each fold learns its own distance, since that has long serial steps during
    which another fold can use the idle threads.
    """
    settings, rows = fitter.settings, len(fitter.examples.labels)
    is_plain = not (fitter.unlabelled or settings.scheduler or settings.multi_label)
    if not (is_plain and any_learned(fitter.adaptation.weights)):
        return 1
    room = _FOLDS_MEMORY_SHARE * usable_memory() / (_BYTES_PER_PAIR * rows**2)
    return max(1, min(fitter.threads.count, _MOST_FOLDS_AT_ONCE, int(room)))
