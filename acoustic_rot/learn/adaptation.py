"""Learning how much each stream, augmentation and class should count, within the training clips.

Each choice is made by its effect on the loss of rows that are held out of the training clips. The
result is a fitter with a new `Adaptation`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acoustic_rot.datasets.dataset import Fold
from acoustic_rot.encoders.batch import Batch, Vectors
from acoustic_rot.encoders.catalogue import CLAP_STREAMS, PAIR_STREAMS, STREAMS, all_learned
from acoustic_rot.kernels.distance import Distance, usual_weights
from acoustic_rot.learn.class_weights import likeliest_factor, log_weights
from acoustic_rot.learn.fitting import AUGMENTED_SHARE, Fitter
from acoustic_rot.learn.stream_weights import HoldoutProblem, loss_increase
from acoustic_rot.learn.trainers import BlendedTrainer
from acoustic_rot.model.classifier import GridPoint
from acoustic_rot.runtime.threads import one_blas_thread
from acoustic_rot.settings.keys import changed
from acoustic_rot.util.arrays import Bools, Floats, Ints

# These many training and held-out rows settle a dozen numbers. More would only cost time.
_MOST_TRAINED = 2000
_MOST_HELD_OUT = 1000
# A change of the held-out loss by less than this share counts as none.
_NEGLIGIBLE_CHANGE = 0.01
# Weights are rounded to so many decimals, so that the last bits of a sum cannot change cache keys.
_DECIMALS = 4


def adapted(fitter: Fitter, fold: Fold) -> Fitter:
    """Return the fitter with its feature weights and augmentations tuned on one train/test split.

    Three things are chosen in turn by the loss on the test examples of `fold`: whether the learned
    distance discounts the changes that augmentation causes, the weight of each stream (kind of
    feature), and the weight of the classifier that also learns from augmented clips. This is done
    once, with the hyperparameters in the middle of the search grid.

    The fitter is returned unchanged unless `adaptive` is set, every stream has a learned metric,
    and the fold has both test examples and training examples with a class.
    """
    examples, usual = fitter.examples, fitter.adaptation.weights
    if not (fitter.settings.adaptive and all_learned(usual)):
        return fitter
    rng = np.random.default_rng(fitter.settings.seed)
    train, test = map(examples.usable, fold)
    fold = Fold(_at_most(_MOST_TRAINED, train, rng), _at_most(_MOST_HELD_OUT, test, rng))
    if not (len(fold.test) and examples.labels.rows[fold.train].any()):
        return fitter
    point = fitter.grid[len(fitter.grid) // 2]
    delta_tolerance, augmented_tolerance = examples.TOLERATED_INCREASES
    batch = examples.batch.take(np.concatenate(fold))

    if fitter.adaptation.recorders:
        binaural = [name for name in usual if name in PAIR_STREAMS]
        monaural = [name for name in usual if name not in PAIR_STREAMS]
        for switch, streams in {"recorders": monaural, "swaps": binaural}.items():
            if streams:
                increase = _increase_by_deltas(fitter, fold, point, batch, switch, streams)
                fitter = fitter.under(**{switch: increase <= delta_tolerance})
    fitter = fitter.under(weights=_best_weights(fitter, fold, point, batch))
    if fitter.adaptation.copies and len(examples.batch.augmented(fold.train)[1]):
        increase = _increase_by_augmented_clips(fitter, fold, point)
        kept = float(np.clip(1 - increase / augmented_tolerance, 0, 1))
        fitter = fitter.under(copies=round(AUGMENTED_SHARE * kept, 2))
    return fitter


def with_class_weights(fitter: Fitter, folds: Sequence[Fold], point: GridPoint) -> Fitter:
    """Return the fitter set to shift each class's score by a factor times the log of its weight.

    The factor of this logit adjustment is fitted by cross-validation on `folds`, with the
    hyperparameters `point`. Nothing changes if no class weights are set, or the data is
    multi-label.
    """
    class_weight, held_out = fitter.settings.class_weight, []
    if class_weight == "none" or fitter.settings.multi_label:
        return fitter
    for fold in folds:
        outcome, labels = fitter.validate(fold, [point])[point], fitter.examples.labels[fold.train]
        held_out.append((outcome, log_weights(class_weight, labels, outcome.detail.classes)))
    return fitter.under(class_factor=likeliest_factor(held_out))


def _at_most(count: int, rows: Ints, rng: np.random.Generator) -> Ints:
    """Return `count` of the indices `rows`, drawn at random and sorted, or all if no more exist."""
    return rows if len(rows) <= count else np.sort(rng.permutation(rows)[:count])


def _best_weights(fitter: Fitter, fold: Fold, point: GridPoint, batch: Batch) -> dict[str, float]:
    """Return each stream's (kind of feature's) weight in the distance, by name; they sum to 1.

    They minimize the loss on the fold's test examples at the hyperparameters `point`, under a
    prior. `batch` holds the features of its training and then its test examples, not yet projected.
    An encoder that adds nothing gets no weight.
    """
    distance, usual = fitter.distance(fold.train, point.lam), fitter.adaptation.weights
    by_stream = [replace(distance, weights={stream: 1.0}) for stream in usual]
    problem = _holdout_problem(fitter, fold, point, distance.map(batch), by_stream)
    deviations = np.array([STREAMS[stream].weight_deviation for stream in usual])
    with one_blas_thread:
        weights = problem.best_weights(np.array(list(usual.values())), deviations)
        weights = weights.round(_DECIMALS).clip(min=10.0**-_DECIMALS)
        for is_own in _optional_encoders(list(usual), fitter):
            rest = weights * ~is_own
            if is_own.any() and rest.any() and _adds_nothing(problem, weights * is_own, rest):
                weights = (rest / rest.sum()).round(_DECIMALS)
                break
    return dict(zip(usual, weights.tolist(), strict=True))


def _adds_nothing(problem: HoldoutProblem, own: Floats, rest: Floats) -> bool:
    """Return whether the held-out clips show that an encoder can be dropped.

    `own` holds its streams' weights, and `rest` those of the others. It must be the weaker part,
    since where both are flawless on a few clips, nothing shows which will cope with harder ones.
    Dropping it must also be shown to be harmless. For an encoder that is no better than chance, it
    is enough that no harm shows.
    """

    def is_worse(first: Floats, second: Floats, margin: float = _NEGLIGIBLE_CHANGE) -> bool:
        return loss_increase(first, second, problem.held_labels) > margin

    together, alone, without = (
        problem.decision_scores(w / w.sum()) for w in (own + rest, own, rest)
    )
    if not is_worse(alone, without):
        return False
    if not is_worse(np.broadcast_to(alone.mean(axis=0), alone.shape), alone):
        return not is_worse(without, together)
    return is_worse(together, without, -_NEGLIGIBLE_CHANGE)


def _optional_encoders(streams: list[str], fitter: Fitter) -> list[Bools]:
    """Return a mask of the `streams` for each encoder that may be dropped if it adds nothing.

    Those are CLAP and, beside it, the hand-crafted monaural features. A detector always keeps the
    latter, since they tell when a sound begins and ends, which the loss of windows hardly shows.
    CLAP is kept if some class has only its name.
    """
    is_clap = np.isin(streams, list(CLAP_STREAMS))
    if not is_clap.any():
        return []
    is_hand_crafted = ~is_clap & ~np.isin(streams, list(PAIR_STREAMS))
    if (names := fitter.examples.names) and names.without_clips(fitter.examples.labels):
        return [is_hand_crafted]
    return [is_clap] if fitter.settings.multi_label else [is_clap, is_hand_crafted]


def _increase_by_deltas(
    fitter: Fitter, fold: Fold, point: GridPoint, batch: Batch, switch: str, streams: list[str]
) -> float:
    """Return the relative rise in the fold's test loss if the distance discounts augmentation.

    The rise is less one standard error. `switch` names the augmentation: "recorders" for simulated
    recorders, or "swaps" for exchanging left and right. Only the kinds of feature in `streams` are
    compared, each by one mean vector for an example, at the hyperparameters `point`. `batch` holds
    the features of the fold's training and then its test examples.
    """
    # This learns and keeps the metrics with and without the deltas, in one pass over the clips.
    both = dict.fromkeys(fitter.adaptation.weights, (True, False))
    fitter.examples.metrics(fold.train, fitter.settings.shrinkage, fitter.threads, both)
    scores = []
    for is_used in (True, False):
        distance = fitter.under(**{switch: is_used}).distance(fold.train, point.lam)
        distance = replace(distance, weights=usual_weights(streams))
        means = {name: Vectors(own.means()) for name, own in distance.map(batch).streams.items()}
        problem = _holdout_problem(fitter, fold, point, Batch(dict(means)), [distance])
        with one_blas_thread:
            scores.append(problem.decision_scores(np.ones(1)))
    return loss_increase(scores[0], scores[1], problem.held_labels)


def _increase_by_augmented_clips(fitter: Fitter, fold: Fold, point: GridPoint) -> float:
    """Return the relative rise in the fold's test loss when augmented clips are trained on too.

    The rise is less one standard error, and `point` holds the hyperparameters.
    """
    exact = replace(fitter, settings=changed(fitter.settings, landmarks=None))
    split = replace(exact.split(fold, [point.lam]), names=None)
    with one_blas_thread:
        trainer = split.trainer(point)
        assert isinstance(trainer, BlendedTrainer)
        fits = trainer.fit_both(point.C)
        blended, alone = split.decide(point, fits)
    held_labels = fitter.examples.labels.of_clips(fold.test).under(fits[0].scorer.classes)
    return loss_increase(blended.decision_scores, alone.decision_scores, held_labels)


def _holdout_problem(
    fitter: Fitter, fold: Fold, point: GridPoint, mapped: Batch, distances: Sequence[Distance]
) -> HoldoutProblem:
    """Return a fold's train × train and test × train matrices under each of the `distances`.

    The result also holds the fold's labels, and the kernel width and ridge from the hyperparameters
    `point`. `mapped` holds the features of the fold's training and then its test examples,
    projected by the learned metrics.
    """
    count = len(fold.train)
    own = np.empty((len(distances), count, count), np.float32)
    held = np.empty((len(distances), len(fold.test), count), np.float32)
    for at, distance in enumerate(distances):
        batch = Batch({name: mapped.streams[name] for name in distance.weights})
        among = distance.between(batch[:count], None, fitter.workers, own[at])
        across = distance.between(batch[count:], batch[:count], fitter.workers, held[at])
        pairs = distance.pairs(count, None) + distance.pairs(len(fold.test), count)
        unconverged = int(among.unconverged.sum() + across.unconverged.sum())
        fitter.stats.add(point.lam, pairs, unconverged)
    labels = fitter.examples.labels[fold.train].with_assumed_negatives()
    held_labels = fitter.examples.labels.of_clips(fold.test).under(labels.classes)
    return HoldoutProblem(own, held, labels, held_labels, point.tau, max(1 / point.C, 1e-3))
