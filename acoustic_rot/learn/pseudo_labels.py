"""Self-training, in which unlabelled clips get pseudo-labels by optimal transport.

In each round, kernel ridge regression scores the unlabelled clips, and a transport plan π from
clips to classes turns the scores S into labels::

    minimize  −⟨π, S⟩ + λ φ(π) + ρ KL(πᵀ 1 ‖ q)  subject to  π ≥ 0,  π 1 = 1.

Here φ is a regularizer, by default the negative entropy, and q holds the number of clips that each
class is expected to get. The last term keeps a few classes from taking all the clips. Each clip
gets the class of its row's largest entry, and the most confident clips of each class join the
training set. Their share grows from round to round.

Assigning pseudo-labels by optimal transport is also the idea of Sinkhorn label allocation [1]_,
which has upper bounds on the classes' shares in place of the penalty. See docs/unlabelled.md.

References
----------
.. [1] K. S. Tai, P. Bailis and G. Valiant (2021). Sinkhorn label allocation: semi-supervised
   classification via annealed self-training. International Conference on Machine Learning.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.labels import Labels
from acoustic_rot.errors import ConvergenceWarning, warn
from acoustic_rot.kernels.distance import exponential_kernel
from acoustic_rot.kernels.whitened import Whitened, mean_distances
from acoustic_rot.learn.names import NamedClips
from acoustic_rot.learn.ridge import KernelRidge
from acoustic_rot.learn.trainers import RidgeTrainer
from acoustic_rot.transport.penalized import solve_quietly
from acoustic_rot.transport.solvers.preparation import SolverOptions
from acoustic_rot.util.arrays import Floats, Ints

# The kernel's τ and the regression's C during self-training.
_TAU = 30.0
_C = 100.0
# The share of each class's clips that is kept, round by round.
_KEPT_SHARES = 0.15, 0.3, 0.5, 0.7, 0.9
# The sample weight of a pseudo-labelled clip, where a labelled one has 1.
_WEIGHT = 0.015
# A class with more clips gets larger decision scores, about as this power of their number.
_GROWTH_POWER = 0.5
# Trust rises from 0 to 1 over this range of the unlabelled clips' decisiveness, relative to that of
# the labelled ones. See `_trust`.
_DECISIVENESS_RANGE = 0.5, 0.85
# Trust falls from 1 to 0 over this range of the standardized score that a clip forgoes, on average,
# when every class must get its share.
_FORGONE_RANGE = 0.45, 0.65
# Beyond this many labels a class, wrong pseudo-labels do ever less harm, so the test of trust is
# eased. It is also the pseudo-count that smooths the classes' expected shares.
_FEW_LABELS = 4
# The labelled clips' decisiveness is taken to be at least this share of the greatest possible.
_LEAST_DECISIVENESS = 0.15
# The λ of plans with exact shares. It is small, so that they are nearly hard assignments.
_SHARP_LAM = 0.1
# The number of random score vectors from which the level of chance is estimated.
_NOISE_CLIPS = 2000
# A window is background if every class's decision score is below this. The targets are -1 and 1.
_BACKGROUND_SCORE = -0.75
# Only each row's largest entry is used, so a rough plan is enough.
_SOLVER_OPTIONS = SolverOptions(tol=1e-4)


@dataclass
class LabelTransport:
    """Assigns clips to classes by semi-relaxed optimal transport, and counts its failures.

    Each clip's mass is exact. `rho` is the penalty on departing from the classes' expected shares,
    and at 0 the plan is a softmax with the temperature `lam`.
    """

    regularizer: str = "bskl"
    lam: float = 0.25
    rho: float = 1.5
    unconverged: int = 0

    def plan(self, scores: Floats, shares: Floats, *, exact: bool = False) -> Floats:
        """Return a soft assignment of clips to classes by optimal transport; each row sums to 1.

        It has the shape of `scores`, (clips, classes), and favours high scores. `shares` holds the
        classes' expected relative sizes, and departing from them is penalized. With `exact`, they
        are met exactly, and the assignment is nearly hard.
        """
        clips, cost = np.ones(len(scores)), scores.max(axis=1, keepdims=True) - scores
        used = LabelTransport("bskl", _SHARP_LAM, math.inf) if exact else self
        problem = clips, len(scores) * shares / shares.sum(), cost, used.regularizer, used.lam
        solution = solve_quietly(*problem, None, _SOLVER_OPTIONS, (math.inf, used.rho))
        self.unconverged += not solution.converged
        return np.asarray(solution.plan)

    def warn_if_unconverged(self) -> None:
        """Issue a `ConvergenceWarning` if any transport plan so far has failed to converge."""
        if count := self.unconverged:
            cause = f"{count} transport plans did not converge, so pseudo-labels may be off"
            warn(f"unlabelled: {cause}. Compare with the labels alone", ConvergenceWarning)


class PseudoLabels(NamedTuple):
    """The unlabelled rows that were given a label, and those labels.

    Attributes
    ----------
    rows : ndarray of int
        Their indices, counted from the first unlabelled row.
    targets : ndarray of int
        The column of each one's class, or -1 for background.
    weight : float
        The sample weight of each, relative to that of a labelled row.
    """

    rows: Ints
    targets: Ints
    weight: float


NO_PSEUDO_LABELS = PseudoLabels(np.arange(0), np.arange(0), 0.0)


def assign_pseudo_labels(
    clips: Whitened, labels: Labels, transport: LabelTransport, names: NamedClips | None = None
) -> PseudoLabels:
    """Label clips by self-training, and return their indices, their classes and one common weight.

    The first `len(labels)` of `clips` have these labels, one each. The others are unlabelled, and
    the indices count from the first of them. `transport` assigns them to classes. With `names`, the
    classes' names give prior scores, and a class needs no labelled clip. The result is empty if the
    clips seem to be of other classes, or to lack many of the known ones.
    """
    if names and not names.prior.has_clips.all():
        trust = float(names.hold_most_classes())
    else:
        trust = _trust(clips, labels, transport, names.scores() if names else 0.0)
    return _self_train(clips, labels, transport, trust, names)[0] if trust else NO_PSEUDO_LABELS


def confidence_margins(clips: Whitened, labels: Labels) -> Floats:
    """Return how far each unlabelled clip's best score leads its second best, after self-training.

    The first `len(labels)` of `clips` have these labels, and the others are unlabelled. The scores
    are standardized, and a small margin means an uncertain clip.
    """
    transport = LabelTransport()
    ranked = np.sort(_self_train(clips, labels, transport, 1.0)[1], axis=1)
    transport.warn_if_unconverged()
    return np.asarray(ranked[:, -1] - ranked[:, -2])


def find_background(windows: Whitened, labels: Labels) -> PseudoLabels:
    """Return the unlabelled windows in which no class is detected, pseudo-labelled as background.

    The first `len(labels)` of the audio `windows` have these labels, and train a multi-label
    classifier for the others. The result holds indices counted from the first unlabelled window,
    the class -1 for each, and a sample weight.
    """
    count = len(labels)
    kernel = _kernel(windows.vectors(), np.arange(count))
    scorer = RidgeTrainer(kernel[:count], labels.with_assumed_negatives()).fit(_C).scorer
    scores = scorer.decide(kernel[count:]).decision_scores
    rows = np.flatnonzero(scores.max(axis=1) < _BACKGROUND_SCORE)
    return PseudoLabels(rows, np.full(len(rows), -1), _WEIGHT)


def even_sizes(labelled: Floats, total: Floats) -> Floats:
    """Return the size that each class would have if all had got equally many pseudo-labels.

    `labelled` counts each class's labelled clips, and `total` includes its pseudo-labelled ones.
    """
    return np.asarray(labelled + (total - labelled).mean())


def growth_gains(labelled: Floats, total: Floats) -> Floats:
    """Return a factor for each class's scores that undoes the effect of uneven pseudo-label counts.

    `labelled` counts each class's labelled clips, and `total` includes its pseudo-labelled ones. A
    class that got more pseudo-labels than the others has a smaller factor.
    """
    growth = total / even_sizes(labelled, total)
    return np.asarray((growth / growth.mean()) ** -_GROWTH_POWER)


def _self_train(
    clips: Whitened,
    labels: Labels,
    transport: LabelTransport,
    trust: float,
    names: NamedClips | None = None,
) -> tuple[PseudoLabels, Floats]:
    """Run the rounds of self-training, and return the pseudo-labels and the last round's scores.

    The first `len(labels)` of `clips` have these labels, and `transport` assigns the others to
    classes. The scores are those of the unlabelled clips, standardized, shape (clips, classes).
    `trust`, from 0 to 1, scales both the share of clips that get a label and their sample weight.
    If some class has no labelled clip, the first round's scores come from the `names` alone.
    """
    count, known = len(labels), labels.rows.astype(np.float32)
    is_complete, prior = known.any(axis=0).all(), names.centred_scores() if names else 0.0
    # Labelled clips of only some classes say nothing of the whole collection's mean or proportions.
    clips = (clips.aligned(count) if is_complete else clips).on_sphere()
    shares = _expected_shares(labels) if is_complete else np.ones(len(labels.classes))
    rows, classes, vectors = np.arange(count), known, clips.vectors()
    for share in _KEPT_SHARES:
        if is_complete or len(rows) > count:
            if len(rows) > count or _labels_per_class(labels) > 2 * _FEW_LABELS:
                vectors = clips.relearned(rows, classes[:, classes.any(axis=0)])
            weights = np.where(rows < count, 1, _WEIGHT)
            gains = np.sqrt(growth_gains(known.sum(axis=0), classes.sum(axis=0).clip(min=1)))
            scores = gains * _ridge_scores(vectors, rows, classes, weights, prior)
        else:
            scores = np.log(prior)
        scores = _standardized(scores[count:])
        plan = transport.plan(scores, shares)
        # The shares move halfway to the plan's, so that uneven classes are pushed ever less.
        shares = (shares / shares.sum() + plan.mean(axis=0)) / 2
        targets = plan.argmax(axis=1)
        kept = _most_confident(scores, targets, share * trust)
        if names and not is_complete:
            kept = kept[~names.contradict(targets)[kept]]
        rows = np.concatenate([np.arange(count), count + kept])
        classes = np.vstack([known, np.eye(len(labels.classes), dtype=np.float32)[targets[kept]]])
    return PseudoLabels(kept, targets[kept], _WEIGHT * trust), scores


def _kernel(vectors: list[np.ndarray], rows: Ints) -> Floats:
    """Return exp(-distance / τ) from every clip to the clips `rows`, shape (clips, len(rows)).

    `vectors` has a (clips, dimensions) array for each kind of feature, and the distance is the mean
    over these of ‖x − y‖ / √2. τ is fixed.
    """
    return exponential_kernel(mean_distances(vectors, [own[rows] for own in vectors]), _TAU)


def _ridge_scores(
    vectors: list[Floats], rows: Ints, classes: np.ndarray, weights: Floats, prior: Floats | float
) -> Floats:
    """Return all clips' scores (clips, classes) from kernel ridge regression on the clips `rows`.

    Those training clips get leave-one-out scores. `classes` holds their one-hot labels, and
    `weights` their sample weights. `vectors` has a (clips, dimensions) array for each kind of
    feature. The regression corrects the `prior` scores, which broadcast to the result's shape.
    """
    kernel, targets = _kernel(vectors, rows), classes - classes.mean(axis=0)
    prior = np.broadcast_to(prior, (len(kernel), classes.shape[1]))
    ridge = KernelRidge(kernel[rows], targets, weights[:, None], prior[rows], overwrite=True)
    fit = ridge.fit(_C, keep=True)
    scores = fit.scores(kernel) + prior
    scores[rows] = fit.held_out_scores(np.arange(len(rows)))
    return scores


def _standardized(scores: Floats) -> Floats:
    """Return scores (clips, classes) less each clip's mean, scaled to unit overall variance."""
    centred = scores - scores.mean(axis=1, keepdims=True)
    return np.asarray(centred / max(centred.std(), 1e-12))


def _most_confident(scores: Floats, targets: Ints, share: float) -> Ints:
    """Return the sorted indices of the best-scoring `share` of the clips assigned to each class.

    `scores` has shape (clips, classes), `targets` holds each clip's class index, and `share` is
    from 0 to 1.
    """
    kept = []
    for target in np.unique(targets):
        members = np.flatnonzero(targets == target)
        ranked = members[np.argsort(-scores[members, target])]
        kept.append(ranked[: math.ceil(share * len(members))])
    return np.sort(np.concatenate(kept))


def _expected_shares(labels: Labels) -> Floats:
    """Return each class's expected relative size: its number of labelled clips, plus a constant.

    The constant keeps the sizes near equal while labels are few. They are not normalized.
    """
    return np.asarray(labels.rows.sum(axis=0) + float(_FEW_LABELS))


def _labels_per_class(labels: Labels) -> float:
    """Return the mean number of labelled clips in a class."""
    return len(labels) / len(labels.classes)


def _trust(
    clips: Whitened, labels: Labels, transport: LabelTransport, prior: Floats | float
) -> float:
    """Return how well the unlabelled clips fit the classes of the labelled ones, from 0 to 1.

    The first `len(labels)` of `clips` have these labels, and `transport` assigns the others to
    classes in the expected proportions. The result is the lesser of two tests. The first finds
    outliers: it is low if the scores of the assigned classes exceed chance by much less than they
    do for labelled clips. The second finds absent classes: it is low if having to fill every class
    scores far less than giving each clip its best class would. `prior` holds any prior scores
    for the clips.
    """
    count, classes = len(labels), labels.rows.astype(np.float32)
    scores = _ridge_scores(clips.vectors(), np.arange(count), classes, np.ones(count), prior)
    assigned = _assigned_score(scores[count:], _expected_shares(labels), transport)
    noise = np.random.default_rng(0).standard_normal((_NOISE_CLIPS, len(labels.classes)))
    by_chance = _assigned_score(noise, _expected_shares(labels), transport)
    # This is the largest standardized score, that of a clip which fits exactly one class.
    at_most = math.sqrt(len(labels.classes) - 1)
    usual = _assigned_score(scores[:count], classes.sum(axis=0), transport) - by_chance
    usual = max(usual, _LEAST_DECISIVENESS * (at_most - by_chance))
    forgone = _standardized(scores[count:]).max(axis=1).mean() - assigned

    strictness = min(1, _FEW_LABELS / _labels_per_class(labels))
    are_known = np.interp(
        (assigned - by_chance) / (strictness * usual), _DECISIVENESS_RANGE, (0, 1)
    )
    are_present = np.interp(strictness * forgone, _FORGONE_RANGE, (1, 0))
    return float(min(are_known, are_present))


def _assigned_score(scores: Floats, shares: Floats, transport: LabelTransport) -> float:
    """Return the clips' mean standardized score for the classes that `transport` assigns them to.

    `scores` has shape (clips, classes). The classes are filled in exactly the proportions `shares`.
    """
    scores = _standardized(scores)
    plan = transport.plan(scores, shares.astype(float), exact=True)
    return float((plan * scores).sum() / len(scores))
