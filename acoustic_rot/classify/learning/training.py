"""Training machines: exactly on the whole kernel, or approximately through landmarks."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.svm import SVC, LinearSVC

from acoustic_rot.classify.machine import Machine
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.kernels.fused import strips
from acoustic_rot.util.arrays import Floats, Ints

# For each pair of classes. On an indefinite kernel LIBSVM is not sure to finish soon.
SVM_MAX_ITER = 1_000_000
_LINEAR_MAX_ITER = 200
_LINEAR_TOLERANCE = 1e-3
# Distances are accurate to about this, so a smaller ridge would fit their errors.
_LEAST_RIDGE = 1e-6
_ROWS_AT_ONCE = 64
_INVERSE_ITERATIONS = 5


class Trained(NamedTuple):
    machine: Machine
    anchors: Ints  # the kernel's columns that the machine uses
    capped: bool


class Trainer(Protocol):
    def fit(self, C: float) -> Trained: ...


@contextmanager
def caps_counted() -> Iterator[None]:
    """Silence scikit-learn's warning for each fit; callers report `Trained.capped` once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        yield


class ExactTrainer:
    """scikit-learn's SVC on a kernel of training clips × training clips."""

    def __init__(self, kernel: Floats, labels: Labels, *, balanced: bool = False) -> None:
        self._kernel, self._weights = kernel, "balanced" if balanced else None
        self._classes, self._labels = labels.classes, labels

    def fit(self, C: float) -> Trained:
        svc = SVC(
            kernel="precomputed",
            C=C,
            class_weight=self._weights,
            max_iter=SVM_MAX_ITER,
            random_state=0,
        )
        svc.fit(self._kernel, self._labels.targets, self._labels.weights)
        sign = -1 if len(self._classes) == 2 else 1  # scikit-learn flips LIBSVM's signs for two
        machine = Machine(
            self._classes, svc.n_support_, sign * svc.dual_coef_, sign * svc.intercept_
        )
        return Trained(machine, svc.support_, bool(svc.fit_status_))


class LeastSquaresTrainer:
    """The least-squares SVM, each class against the rest: ridge regression on targets of ±1.

    An indefinite kernel could cancel the ridge 1 / C, and amplify noise without bound. The ridge is
    therefore raised until it is twice as large as any negative eigenvalue.
    """

    def __init__(self, kernel: Floats, labels: Labels) -> None:
        """Overwrites half of `kernel`, which saves a copy of it."""
        self._kernel, self._diagonal = kernel, kernel.diagonal().copy()
        self._classes, self._signs = labels.classes, _signs(labels)
        self._weights = 1.0 if labels.weights is None else labels.weights
        self._in_use = threading.Lock()
        self._potrf, self._potrs = lapack.get_lapack_funcs(("potrf", "potrs"), (kernel,))

    def fit(self, C: float) -> Trained:
        ridge, count = max(1 / C, _LEAST_RIDGE), len(self._signs)
        sides = np.column_stack([self._signs, np.ones(count)])
        with self._in_use:
            while (
                not self._factorize(ridge)
                or self._least_eigenvalue() < ridge / np.max(self._weights) / 2
            ):
                ridge *= 3
            solved = self._solve(sides)
        # The intercepts make each class's coefficients sum to zero.
        intercepts = solved[:, :-1].sum(axis=0) / solved[:, -1].sum()
        coefficients = solved[:, :-1].T - np.outer(intercepts, solved[:, -1])
        machine = Machine(self._classes, np.empty(0, dtype=int), coefficients, intercepts)
        return Trained(machine, np.arange(count), False)

    def _solve(self, sides: Floats) -> Floats:
        return np.asarray(self._potrs(self._kernel.T, sides, lower=True)[0], dtype=float)

    def _least_eigenvalue(self) -> float:
        """Of what was factorized, by inverse iteration. One far below the rest shows soon."""
        vector, length = np.random.default_rng(0).standard_normal(len(self._kernel)), 1.0
        for _ in range(_INVERSE_ITERATIONS):
            vector = self._solve(vector / np.linalg.norm(vector))
            length = float(np.linalg.norm(vector))
        return 1 / length

    def _factorize(self, ridge: float) -> bool:
        """Put the Cholesky factor in the upper triangle, from the kernel in the lower one."""
        for row in range(0, len(self._kernel), _ROWS_AT_ONCE):
            some = slice(row, row + _ROWS_AT_ONCE)
            corner = np.tril(self._kernel[some, some])
            self._kernel[some, row:] = self._kernel[row:, some].T
            self._kernel[some, some] = corner + corner.T
        np.fill_diagonal(self._kernel, self._diagonal + ridge / self._weights)
        _, failure = self._potrf(self._kernel.T, lower=True, clean=False, overwrite_a=True)
        return not failure


def _signs(labels: Labels) -> Floats:
    return np.where(labels.rows, 1.0, -1.0)


class BlendedTrainer(NamedTuple):
    """A mean of two one-against-the-rest machines. The second's anchors are the first's first."""

    with_copies: Trainer
    without: Trainer
    share: float  # of the first

    def fit(self, C: float) -> Trained:
        return self.fit_both(C)[0]

    def fit_both(self, C: float) -> tuple[Trained, Trained]:
        """The mean, and the second alone."""
        (first, anchors, _), alone = self.with_copies.fit(C), self.without.fit(C)
        second = alone.machine
        coefficients = self.share * first.coefficients
        coefficients[:, : second.coefficients.shape[1]] += (1 - self.share) * second.coefficients
        intercepts = self.share * first.intercepts + (1 - self.share) * second.intercepts
        blended = replace(first, coefficients=coefficients, intercepts=intercepts)
        return Trained(blended, anchors, False), alone


class LandmarkTrainer:
    """A linear SVM on Nyström features, from a kernel of training clips × landmarks.

    The landmarks' own kernel may be indefinite. Its negative eigenvalues count by their size, and
    the largest of them is taken for the noise level, below which no direction is amplified.
    """

    def __init__(
        self,
        kernel: Floats,
        labels: Labels,
        landmarks: Ints,
        loss: str = "hinge",
        *,
        balanced: bool = False,
    ) -> None:
        """Overwrites `kernel`; `landmarks` are their rows in it."""
        own = kernel[landmarks]
        values, vectors = np.linalg.eigh((own + own.T) / 2)
        noise = max(-values[0], 1e-8 * np.abs(values).max(), 1e-300)
        self._map, self._centre = vectors / np.sqrt(np.abs(values) + noise), kernel.mean(axis=0)
        for rows in strips(len(kernel)):
            kernel[rows] = (kernel[rows] - self._centre) @ self._map
        # Values this small change nothing, and stall LIBLINEAR with denormal products.
        kernel[np.abs(kernel) < 1e-30] = 0.0
        self._features, self._loss, self._balanced = kernel, loss, balanced
        self._classes, self._labels = labels.classes, labels

    def fit(self, C: float) -> Trained:
        weights, offsets, capped = (self._hinge if self._loss == "hinge" else self._squares)(C)
        coefficients = weights @ self._map.T
        intercepts = offsets - coefficients @ self._centre
        machine = Machine(self._classes, np.empty(0, dtype=int), coefficients, intercepts)
        return Trained(machine, np.arange(len(self._map)), capped)

    def _hinge(self, C: float) -> tuple[Floats, Floats, bool]:
        # The primal solver draws no random numbers, so threads cannot change its result.
        svm = LinearSVC(
            C=C,
            class_weight="balanced" if self._balanced else None,
            dual=False,
            tol=_LINEAR_TOLERANCE,
            max_iter=_LINEAR_MAX_ITER,
            random_state=0,
        )
        svm.fit(self._features, self._labels.targets, self._labels.weights)
        signs = np.array([-1, 1] if len(self._classes) == 2 else [1])
        return signs[:, None] * svm.coef_, signs * svm.intercept_, svm.n_iter_ >= _LINEAR_MAX_ITER

    def _squares(self, C: float) -> tuple[Floats, Floats, bool]:
        ridge = Ridge(max(1 / C, _LEAST_RIDGE)).fit(
            self._features, _signs(self._labels), self._labels.weights
        )
        return np.atleast_2d(ridge.coef_), ridge.intercept_, False


def choose_landmarks(labels: Labels, count: int, seed: int) -> Ints:
    """Random clips, taken from the classes in turn."""
    shuffled = np.random.default_rng(seed).permutation(len(labels))
    turn = np.empty(len(labels), dtype=int)
    for target in np.unique(labels.targets):
        members = labels.targets[shuffled] == target
        turn[members] = np.arange(members.sum())
    return np.sort(shuffled[np.argsort(turn, kind="stable")[:count]])
