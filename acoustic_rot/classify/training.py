"""Training machines: exactly on the whole kernel, or approximately through landmarks."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVC, LinearSVC

from acoustic_rot._arrays import Floats, Ints
from acoustic_rot.classify.machine import Machine
from acoustic_rot.kernels.fused import strips

# For each pair of classes. On an indefinite kernel LIBSVM is not sure to finish soon.
SVM_MAX_ITER = 1_000_000
_LINEAR_MAX_ITER = 200
_LINEAR_TOLERANCE = 1e-3


class Trained(NamedTuple):
    machine: Machine
    anchors: Ints  # the kernel's columns that the machine uses
    capped: bool


@contextmanager
def caps_counted() -> Iterator[None]:
    """Silence scikit-learn's warning for each fit; callers report `Trained.capped` once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        yield


class ExactTrainer:
    """scikit-learn's SVC on a kernel of training clips × training clips."""

    def __init__(self, kernel: Floats, labels: np.ndarray) -> None:
        self._kernel = kernel
        self._classes, self._targets = np.unique(labels, return_inverse=True)

    def fit(self, C: float) -> Trained:
        svc = SVC(kernel="precomputed", C=C, max_iter=SVM_MAX_ITER, random_state=0)
        svc.fit(self._kernel, self._targets)
        sign = -1 if len(self._classes) == 2 else 1  # scikit-learn flips LIBSVM's signs for two
        machine = Machine(
            self._classes, svc.n_support_, sign * svc.dual_coef_, sign * svc.intercept_
        )
        return Trained(machine, svc.support_, bool(svc.fit_status_))


class LandmarkTrainer:
    """A linear SVM on Nyström features, from a kernel of training clips × landmarks.

    The landmarks' own kernel may be indefinite. Its negative eigenvalues count by their size, and
    the largest of them is taken for the noise level, below which no direction is amplified.
    """

    def __init__(self, kernel: Floats, labels: np.ndarray, landmarks: Ints) -> None:
        """Overwrites `kernel`; `landmarks` are their rows in it."""
        own = kernel[landmarks]
        values, vectors = np.linalg.eigh((own + own.T) / 2)
        noise = max(-values[0], 1e-8 * np.abs(values).max(), 1e-300)
        self._map, self._centre = vectors / np.sqrt(np.abs(values) + noise), kernel.mean(axis=0)
        for rows in strips(len(kernel)):
            kernel[rows] = (kernel[rows] - self._centre) @ self._map
        # Values this small change nothing, and stall LIBLINEAR with denormal products.
        kernel[np.abs(kernel) < 1e-30] = 0.0
        self._features = kernel
        self._classes, self._targets = np.unique(labels, return_inverse=True)

    def fit(self, C: float) -> Trained:
        # The primal solver draws no random numbers, so threads cannot change its result.
        svm = LinearSVC(
            C=C, dual=False, tol=_LINEAR_TOLERANCE, max_iter=_LINEAR_MAX_ITER, random_state=0
        )
        svm.fit(self._features, self._targets)
        coefficients = svm.coef_ @ self._map.T
        intercepts = svm.intercept_ - coefficients @ self._centre
        if len(self._classes) == 2:
            coefficients, intercepts = (
                np.vstack([-coefficients, coefficients]),
                intercepts * [-1, 1],
            )
        machine = Machine(self._classes, np.empty(0, dtype=int), coefficients, intercepts)
        return Trained(machine, np.arange(len(self._map)), svm.n_iter_ >= _LINEAR_MAX_ITER)


def choose_landmarks(labels: np.ndarray, count: int, seed: int) -> Ints:
    """Random clips, taken from the classes in turn."""
    shuffled = np.random.default_rng(seed).permutation(len(labels))
    turn = np.empty(len(labels), dtype=int)
    for label in np.unique(labels):
        members = labels[shuffled] == label
        turn[members] = np.arange(members.sum())
    return np.sort(shuffled[np.argsort(turn, kind="stable")[:count]])
