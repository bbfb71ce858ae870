"""Examples to learn from or to test on: a batch of features with its labels.

Here each row is a clip with a single label. `windows.py` has the multi-label case.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, ClassVar

import numpy as np

from acoustic_rot.datasets.dataset import Clip, Dataset, Fold
from acoustic_rot.datasets.folds import first_folds
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.encoders.batch import ChunkedBatch
from acoustic_rot.encoders.catalogue import learned_costs
from acoustic_rot.kernels.metric import Metric, learn_metrics
from acoustic_rot.learn.names import ClassNames
from acoustic_rot.learn.outcomes import Detail, Outcome
from acoustic_rot.model.calibration import LEAST_CLIPS, SoftmaxCalibration
from acoustic_rot.model.heads import Head, SingleLabelHead
from acoustic_rot.model.scorer import Decisions
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Bools, Ints

Folds = Sequence[Fold]
# A function that trains on one side of a fold of rows, and returns the outcome on the other.
Validate = Callable[[Fold], Any]
# Metrics by their stream, and by whether they count the augmentation deltas.
_Metrics = dict[tuple[str, bool], Metric]

# At most this many test clips of each fold are used for calibration.
_MOST_HELD_OUT = 2000


@dataclass
class Examples:
    """The features and labels of a single-label dataset, with a row for each clip.

    Attributes
    ----------
    dataset : Dataset
        It says which rows come from the same recording. None of its files is opened.
    batch : ChunkedBatch
    labels : Labels
    trainable : ndarray of bool, shape (rows,)
        Only these rows are learned from.
    names : ClassNames or None
        The words for the classes, if they are to give prior scores.
    """

    dataset: Dataset
    batch: ChunkedBatch
    labels: Labels
    trainable: Bools
    names: ClassNames | None = field(default=None, kw_only=True)
    _metrics: dict[tuple[bytes, float], _Metrics] = field(default_factory=dict, kw_only=True)

    # It takes this many held-out clips to calibrate a head.
    LEAST_HELD_OUT: ClassVar[int] = LEAST_CLIPS
    # These are relative increases in the held-out loss. The augmentation deltas are dropped if they
    # cause more than the first. The share of augmented clips fades to 0 as they near the second.
    TOLERATED_INCREASES: ClassVar[tuple[float, float]] = 0.04, 0.15

    @classmethod
    def of_clips(cls, dataset: Dataset, batch: ChunkedBatch) -> "Examples":
        """Return a dataset's labels paired with `batch`, its features, as one example a clip.

        Only the clips that have a label are marked for use in training.
        """
        return cls(dataset, batch, dataset.labels, np.asarray(dataset.labels.known.any(axis=1)))

    @property
    def everything(self) -> Fold:
        """The train/test split that trains on every example and tests none."""
        return Fold(np.arange(len(self.labels)), np.arange(0))

    def usable(self, rows: Ints) -> Ints:
        """Return those of the example indices `rows` that are marked for use in training."""
        return rows[self.trainable[rows]]

    def metrics(
        self, rows: Ints, shrinkage: float, threads: Workers, wanted: Mapping[str, Sequence[bool]]
    ) -> _Metrics:
        """Return Mahalanobis metrics learned by LDA from the examples at the indices `rows`.

        The keys are (stream, flag). A stream is a kind of feature, and the flag says whether the
        changes that augmentation causes count as within-class scatter. `wanted` lists the flags
        needed for each stream, and `shrinkage`, from 0 to 1, moves that scatter toward the
        identity. Metrics are cached by `rows`, so the result may hold others too.
        """
        known = self._metrics.setdefault((rows.tobytes(), shrinkage), {})
        missing = {s: own for s, own in wanted.items() if any((s, u) not in known for u in own)}
        if missing:
            classes = self.labels.rows[:, self.labels.rows[rows].any(axis=0)]
            parts = ((batch, classes[own]) for own, batch in self.batch.parts(rows))
            learned = learn_metrics(parts, learned_costs(missing), shrinkage, threads, missing)
            for name, metrics in learned.items():
                known |= zip(product([name], missing[name]), metrics, strict=True)
        return known

    def rows(self, fold: Fold) -> Fold:
        """Return a split of clip indices as example indices, which here are the same."""
        return fold

    def clip(self, row: int) -> Clip:
        """Return the dataset's clip, with its file and labels, for the example at index `row`."""
        return self.dataset.clips[row]

    def outcome(self, classes: np.ndarray, decided: Decisions, rows: Ints, in_detail: bool) -> Any:
        """Return the predicted and true labels of the examples `rows`, as an `Outcome`.

        `decided` is a classifier's output for those examples, and `classes` names its columns. With
        `in_detail`, the outcome keeps both of these too.
        """
        truth = self.labels.of_clips(rows).names
        outcome = Outcome.of(classes, decided.winners, decided.scores, truth)
        return outcome._replace(detail=Detail(classes, decided)) if in_detail else outcome

    def fit_head(
        self, folds: Folds, held_out: Validate, classes: np.ndarray, enough: int, tau: float
    ) -> Head:
        """Return the map from decision scores to probabilities, calibrated on held-out clips.

        Parameters
        ----------
        folds : sequence of Fold
            Folds of the dataset's clips.
        held_out : callable
            It trains on a fold, and returns the decision scores and truth of its test clips.
        classes : ndarray of str
            The classifier's classes. Only the multi-label override uses them.
        enough : int
            Folds are run only until they have held out this many clips.
        tau : float
            The kernel's width. Only the multi-label override uses it.
        """
        parts = [
            held_out(Fold(train, test[:: -(-len(test) // _MOST_HELD_OUT)])).held_out()
            for train, test in first_folds(folds, enough)
        ]
        usable = [part for part in parts if len(part.targets)]
        return SingleLabelHead(SoftmaxCalibration.fit(usable))

    def through_head(self, outcome: Any, head: Head, clips: Ints) -> Any:
        """Return test results with class probabilities added, shape (clips, classes).

        The calibration `head` computes them from the decision scores that `outcome` must have kept.
        If it is not calibrated, `outcome` is returned unchanged. `clips` is not used.
        """
        assert isinstance(head, SingleLabelHead)
        if head.curve is None:
            return outcome
        return outcome._replace(probabilities=head.curve.probabilities(outcome.detail.decisions))
