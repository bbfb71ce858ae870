"""Learning how much each stream, imitation and class should count, within the training clips."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.learning.class_weights import likeliest_factor, log_weights
from acoustic_rot.classify.learning.examples import Adaptation, Examples
from acoustic_rot.classify.learning.stream_weights import Trial, harm
from acoustic_rot.classify.learning.tuning import Tuner
from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.kernels.fused import (
    Metrics,
    StreamMixtures,
    Weights,
    apply_metrics,
    fused_matrices,
    select,
    usual_weights,
)
from acoustic_rot.mixtures.centroids import Means
from acoustic_rot.mixtures.imitations import BACKGROUND, RECORDER
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.settings.keys import Settings, changed
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Ints

# So many clips settle a dozen numbers; more would only cost time.
_MOST_TRAINED, _MOST_HELD_OUT = 2000, 1000
_COPIES_SHARE = 0.7
# Shares of the held-out loss. Recorders are dropped past the first; copies fade by the second.
_TOLERATED_HARM, _FULL_HARM = 0.04, 0.15
# Annotated recordings come from the field already, so imitating may cost next to nothing.
_HARM_TO_WINDOWS = 0.005


def usual_adaptation(examples: Examples, settings: Settings) -> Adaptation:
    """Only a least-squares machine learns from copies."""
    has_copies = examples.has(BACKGROUND) and settings.loss == "squared"
    has_all_streams = all(STREAMS[stream].cost for stream in examples.mixtures)
    copies = _COPIES_SHARE if has_copies and has_all_streams else 0.0
    return Adaptation(usual_weights(examples.mixtures), examples.has(RECORDER), copies)


def adapted(tuner: Tuner, folds: Sequence[Fold]) -> Tuner:
    """From the first of these folds. It is done once for a grid, at its middle."""
    streams = list(tuner.examples.mixtures)
    if not (tuner.settings.adaptive and folds and all(STREAMS[each].cost for each in streams)):
        return tuner
    rng, usable = np.random.default_rng(tuner.settings.seed), tuner.examples.usable
    train, test = usable(folds[0].train), usable(folds[0].test)
    fold = Fold(_at_most(_MOST_TRAINED, train, rng), _at_most(_MOST_HELD_OUT, test, rng))
    if not (len(fold.test) and tuner.labels[fold.train].rows.any()):
        return tuner
    point, usual = (
        tuner.grid[len(tuner.grid) // 2],
        np.array(list(tuner.adaptation.weights.values())),
    )

    if tuner.adaptation.recorders:
        most = _HARM_TO_WINDOWS if tuner.settings.multi_label else _TOLERATED_HARM
        tuner = tuner.under(recorders=_recorders_harm(tuner, fold, point) <= most)
    trial = _trial(tuner, fold, point, _under(tuner, fold, tuner.metrics(fold.train)))
    with one_blas_thread:
        weights = trial.best_weights(usual, np.array([STREAMS[each].doubt for each in streams]))
    held_rows = trial.held_rows
    del trial
    # Rounded, so that the last bits of a sum cannot change the cache's keys.
    tuner = tuner.under(weights=dict(zip(streams, weights.round(4).tolist(), strict=True)))

    if tuner.adaptation.copies and len(tuner.examples.copies(fold.train)[1]):
        exact = replace(tuner, settings=changed(tuner.settings, landmarks=None))
        most = _HARM_TO_WINDOWS if tuner.settings.multi_label else _FULL_HARM
        rise = harm(*exact.margins_with_and_without_copies(fold, point), held_rows)
        tuner = tuner.under(copies=round(_COPIES_SHARE * float(np.clip(1 - rise / most, 0, 1)), 2))
    return tuner


def with_class_weights(tuner: Tuner, folds: Sequence[Fold], point: Point) -> Tuner:
    class_weight = tuner.settings.class_weight
    if class_weight == "none" or tuner.settings.multi_label:
        return tuner
    held_out = [
        (outcome, log_weights(class_weight, tuner.labels[fold.train], outcome.detail.classes))
        for fold, outcome in zip(folds, tuner.validate(folds, [point])[point], strict=True)
    ]
    return tuner.under(class_factor=likeliest_factor(held_out))


def _at_most(count: int, clips: Ints, rng: np.random.Generator) -> Ints:
    return clips if len(clips) <= count else np.sort(rng.permutation(clips)[:count])


def _recorders_harm(tuner: Tuner, fold: Fold, point: Point) -> float:
    """Judged on each clip's mean, which is quick."""
    threads, weights = Workers(tuner.settings.jobs), tuner.adaptation.weights
    margins = []
    for metrics in tuner.examples.metrics(
        fold.train, tuner.settings.shrinkage, threads, [True, False]
    ):
        means = {s: Means.of(own) for s, own in _under(tuner, fold, metrics).items()}
        trial = _trial(tuner, fold, point, means, [weights])
        with one_blas_thread:
            margins.append(trial.margins(np.ones(1)))
    return harm(margins[0], margins[1], trial.held_rows)


def _under(tuner: Tuner, fold: Fold, metrics: Metrics) -> StreamMixtures:
    return apply_metrics(select(tuner.examples.compared, np.concatenate(fold)), metrics)


def _trial(
    tuner: Tuner,
    fold: Fold,
    point: Point,
    mixtures: StreamMixtures,
    blends: Sequence[Weights] | None = None,
) -> Trial:
    """With a matrix for each of `blends` of the streams; by default, for each stream alone."""
    blends = blends or [{stream: 1.0} for stream in mixtures]
    solver, count = Solver.of(point.regularizer, point.lam, tuner.settings.method), len(fold.train)
    own = np.empty((len(blends), count, count), np.float32)
    held = np.empty((len(blends), len(fold.test), count), np.float32)
    for at, weights in enumerate(blends):
        (matrix,) = fused_matrices(mixtures, None, weights, [solver], tuner.workers, Store())
        tuner.tally.add(point.lam, matrix)
        own[at], held[at] = np.split(matrix.take(None, np.arange(count), np.float32), [count])
    labels = tuner.labels[fold.train]
    held_rows = tuner.labels[fold.test].under(labels.classes)
    return Trial(own, held, labels.rows, held_rows, point.tau, max(1 / point.C, 1e-3))
