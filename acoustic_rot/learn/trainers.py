"""Trainers, which fit a classifier to one kernel for any value of C.

`SvmTrainer` and `RidgeTrainer` use the whole kernel, and `LandmarkTrainer` approximates it.
`BlendedTrainer` averages two others. scikit-learn is imported where it is used, which spares
`evaluate` and `compare` half a second.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from acoustic_rot.datasets.labels import Labels
from acoustic_rot.learn.ridge import FeatureRidge, KernelRidge
from acoustic_rot.model.scorer import KernelScorer
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Floats, Ints, strips

# LIBSVM's iteration cap for each pair of classes. On an indefinite kernel it may not finish soon.
SVM_MAX_ITER = 1_000_000
# LIBLINEAR's iteration cap and stopping tolerance, for the SVM on landmarks.
_LINEAR_MAX_ITER = 200
_LINEAR_TOLERANCE = 1e-3


class Trained(NamedTuple):
    """The result of one fit.

    Attributes
    ----------
    scorer : KernelScorer
    support : ndarray of int
        The kernel's columns that the scorer uses, which are its support vectors.
    capped : bool
        Whether the solver stopped at its iteration cap.
    held_out : ndarray of shape (clips, classes), or None
        The training clips' leave-group-out decision scores, if they were asked for.
    """

    scorer: KernelScorer
    support: Ints
    capped: bool
    held_out: Floats | None = None


class Trainer(Protocol):
    """A training kernel with its labels, to which a classifier can be fitted."""

    def fit(self, C: float) -> Trained:
        """Return a classifier fitted to the stored kernel. A larger C regularizes it less."""


@contextmanager
def quiet_sklearn() -> Iterator[None]:
    """Silence scikit-learn's warnings about convergence and about the number of classes.

    They would be repeated for every fit. Callers count `Trained.capped` instead, and report it
    once.
    """
    from sklearn.exceptions import ConvergenceWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        yield


class SvmTrainer:
    """The paper's SVM: scikit-learn's one-against-one `SVC`, on a kernel of shape (clips, clips).

    With `balanced`, each class's errors are weighted inversely to its size.
    """

    def __init__(self, kernel: Floats, labels: Labels, *, balanced: bool = False) -> None:
        self._kernel, self._labels = kernel, labels
        self._class_weight = "balanced" if balanced else None

    def fit(self, C: float) -> Trained:
        """Return a one-against-one SVM fitted to the stored kernel, with the soft-margin cost C."""
        from sklearn.svm import SVC

        options = {"kernel": "precomputed", "max_iter": SVM_MAX_ITER, "random_state": 0}
        svc = SVC(C=C, class_weight=self._class_weight, **options)
        svc.fit(self._kernel, self._labels.targets, self._labels.weights)
        classes = self._labels.classes
        # For two classes, scikit-learn flips LIBSVM's signs.
        sign = -1 if len(classes) == 2 else 1
        scorer = KernelScorer(classes, svc.n_support_, sign * svc.dual_coef_, sign * svc.intercept_)
        return Trained(scorer, svc.support_, bool(svc.fit_status_))


class RidgeTrainer:
    """Kernel ridge regression on targets of ±1, each class against the rest.

    Parameters
    ----------
    kernel : ndarray of shape (clips, clips)
    labels : Labels
        Each class learns from the clips where it is known.
    prior : ndarray that broadcasts to (clips, classes)
        Prior scores. The classifier then gives only the correction to them.
    overwrite : bool
        Whether half of `kernel` may be overwritten, which saves a copy of it.
    """

    def __init__(
        self,
        kernel: Floats,
        labels: Labels,
        prior: Floats | float = 0.0,
        *,
        overwrite: bool = False,
    ) -> None:
        self._ridge = KernelRidge(kernel, *ridge_problem(labels), prior, overwrite=overwrite)
        self._classes = labels.classes

    def fit(self, C: float, threads: Workers | None = None, groups: Ints | None = None) -> Trained:
        """Return a one-vs-rest classifier fitted by kernel ridge regression, with the ridge 1 / C.

        If `groups` numbers each clip's group, the result also holds each clip's scores from a fit
        without its group. `threads`, if given, fit classes side by side.
        """
        fit = self._ridge.fit(C, threads, keep=groups is not None)
        scorer = KernelScorer.one_vs_rest(self._classes, fit.coefficients.T.copy(), fit.intercepts)
        held_out = None if groups is None else fit.held_out_scores(groups)
        return Trained(scorer, np.arange(len(fit.coefficients)), False, held_out)


def ridge_problem(labels: Labels) -> tuple[Floats, Floats]:
    """Return regression targets and sample weights for the labels, each of shape (clips, classes).

    A target is 1 where the class is present, and else -1. A weight is 0 where the label is unknown.
    """
    weights = 1.0 if labels.weights is None else labels.weights.reshape(len(labels), -1)
    return np.where(labels.rows, 1.0, -1.0), np.asarray(labels.known * weights)


class BlendedTrainer(NamedTuple):
    """A weighted mean of two one-vs-rest classifiers, trained with and without augmented clips.

    `share` is the weight of the first. The original clips come before the augmented ones, so the
    second classifier's support vectors begin the list of the first's.
    """

    with_augmented: Trainer
    without: Trainer
    share: float

    def fit(self, C: float) -> Trained:
        """Return the weighted mean of two classifiers, fitted with and without augmented clips.

        A larger C regularizes both less.
        """
        return self.fit_both(C)[0]

    def fit_both(self, C: float) -> tuple[Trained, Trained]:
        """Fit classifiers with and without augmented clips; return their blend, and the second.

        The blend is a weighted mean of their coefficients. A larger C regularizes both less.
        """
        both, alone = self.with_augmented.fit(C), self.without.fit(C)
        first, second = both.scorer, alone.scorer
        coefficients = self.share * first.coefficients
        coefficients[:, : second.coefficients.shape[1]] += (1 - self.share) * second.coefficients
        intercepts = self.share * first.intercepts + (1 - self.share) * second.intercepts
        blended = replace(first, coefficients=coefficients, intercepts=intercepts)
        return both._replace(scorer=blended), alone


class LandmarkTrainer:
    """A linear classifier on Nyström features [1]_, which approximate the kernel at less cost.

    The landmarks are a subset of the training clips. If their own kernel is U diag(s) Uᵀ, a clip
    whose kernel with them is k has the features::

        (k − mean k) U diag(|s| + ε)^(−1/2)

    That kernel may be indefinite, so negative eigenvalues count by their size. The largest such
    size is taken for the noise level ε, below which no direction is amplified.

    Parameters
    ----------
    kernel : ndarray of shape (clips, landmarks)
        It is overwritten with the features.
    labels : Labels
    landmarks : ndarray of int, shape (landmarks,)
        The landmarks' rows in `kernel`.
    loss : {"hinge", "squared"}
        Whether to fit LIBLINEAR's SVM, whose loss is the squared hinge, or ridge regression.
    prior : ndarray that broadcasts to (clips, classes)
        Prior scores, to which ridge regression gives only the correction.
    balanced : bool
        Whether the SVM weights each class's errors inversely to its size.

    References
    ----------
    .. [1] C. K. I. Williams and M. Seeger (2001). Using the Nyström method to speed up kernel
       machines. Advances in Neural Information Processing Systems.
    """

    def __init__(
        self,
        kernel: Floats,
        labels: Labels,
        landmarks: Ints,
        loss: str,
        prior: Floats | float = 0.0,
        *,
        balanced: bool = False,
    ) -> None:
        own = kernel[landmarks]
        values, vectors = np.linalg.eigh((own + own.T) / 2)
        noise = max(-values[0], 1e-8 * np.abs(values).max(), 1e-300)
        self._map, self._centre = vectors / np.sqrt(np.abs(values) + noise), kernel.mean(axis=0)
        for rows in strips(len(kernel)):
            features = (kernel[rows] - self._centre) @ self._map
            # Values this small change nothing, and stall LIBLINEAR with denormal products.
            kernel[rows] = np.where(np.abs(features) < 1e-30, 0.0, features)
        self._features, self._labels, self._loss, self._prior = kernel, labels, loss, prior
        self._class_weight = "balanced" if balanced else None

    def fit(self, C: float) -> Trained:
        """Return a one-vs-rest classifier fitted to a Nyström approximation of the kernel.

        Its support vectors are the approximation's landmark clips. A larger C regularizes it less.
        """
        weights, offsets, capped = (self._hinge if self._loss == "hinge" else self._squares)(C)
        coefficients = weights @ self._map.T
        intercepts = offsets - coefficients @ self._centre
        scorer = KernelScorer.one_vs_rest(self._labels.classes, coefficients, intercepts)
        return Trained(scorer, np.arange(len(self._map)), capped)

    def _hinge(self, C: float) -> tuple[Floats, Floats, bool]:
        """Fit a linear SVM with the soft-margin cost C to the Nyström features.

        Return its weights (classes, features), its intercepts (classes,), and whether it stopped at
        its iteration cap.
        """
        from sklearn.svm import LinearSVC

        # The primal solver draws no random numbers, so threads cannot change its result.
        limits = {"tol": _LINEAR_TOLERANCE, "max_iter": _LINEAR_MAX_ITER}
        svm = LinearSVC(C=C, class_weight=self._class_weight, dual=False, random_state=0, **limits)
        svm.fit(self._features, self._labels.targets, self._labels.weights)
        signs = np.array([-1, 1] if len(self._labels.classes) == 2 else [1])
        return signs[:, None] * svm.coef_, signs * svm.intercept_, svm.n_iter_ >= _LINEAR_MAX_ITER

    def _squares(self, C: float) -> tuple[Floats, Floats, bool]:
        """Fit ridge regression with the ridge 1 / C to the Nyström features.

        Return its weights (classes, features), its intercepts (classes,), and False, which says
        that it hit no iteration cap.
        """
        fit = FeatureRidge(self._features, *ridge_problem(self._labels), self._prior).fit(C)
        return fit.coefficients.T, fit.intercepts, False


def choose_landmarks(labels: Labels, count: int, seed: int) -> Ints:
    """Return the sorted indices of up to `count` random clips, drawn from the classes in turn."""
    shuffled = np.random.default_rng(seed).permutation(len(labels))
    turn = np.empty(len(labels), dtype=int)
    for target in np.unique(labels.targets):
        members = labels.targets[shuffled] == target
        turn[members] = np.arange(members.sum())
    return np.sort(shuffled[np.argsort(turn, kind="stable")[:count]])
