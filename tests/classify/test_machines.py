import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.preprocessing import KernelCenterer
from sklearn.svm import SVC, LinearSVC

from acoustic_rot.classify.classifier import Point
from acoustic_rot.classify.training import (
    ExactTrainer,
    LandmarkTrainer,
    LeastSquaresTrainer,
    choose_landmarks,
)
from acoustic_rot.classify.tuning import Outcome, best_point, grid_edges


def blobs(classes, spread=0.6):
    rng = np.random.default_rng(classes)
    labels = np.arange(400) % classes
    points = rng.normal(size=(classes, 3))[labels] + rng.normal(0, spread, (400, 3))
    return np.exp(-cdist(points, points[:200])), labels


@pytest.mark.parametrize("classes", [2, 3, 9])
def test_decisions_are_scikit_learns_ties_included(classes):
    kernel, labels = blobs(classes, spread=2)
    machine, anchors, _ = ExactTrainer(kernel[:200], labels[:200]).fit(10)
    winners, scores = machine.decide(kernel[:, anchors])
    expected = SVC(kernel="precomputed", C=10).fit(kernel[:200], labels[:200]).predict(kernel)
    np.testing.assert_array_equal(winners, expected)
    np.testing.assert_array_equal(scores[np.arange(400), winners], scores.max(axis=1))
    assert 0 <= scores.min() < scores.max() <= 1


@pytest.mark.parametrize("classes", [2, 4])
def test_landmarks_match_scikit_learns_nystroem_on_a_definite_kernel(classes):
    kernel, labels = blobs(classes)
    landmarks = choose_landmarks(labels[:200], 40, seed=0)
    assert np.bincount(labels[landmarks]).tolist() == [40 // classes] * classes
    machine = LandmarkTrainer(kernel[:200, landmarks], labels[:200], landmarks).fit(1).machine

    def lookup(i, j):
        return kernel[int(i[0]), int(j[0])] if j[0] < 200 else kernel[int(j[0]), int(i[0])]

    features = (
        Nystroem(lookup, n_components=40).fit(landmarks[:, None]).transform(np.arange(400)[:, None])
    )
    features -= features[:200].mean(axis=0)
    expected = LinearSVC().fit(features[:200], labels[:200]).predict(features)
    assert np.mean(machine.decide(kernel[:, landmarks]).winners == expected) > 0.99


def test_landmarks_cope_with_an_indefinite_kernel():
    kernel, labels = blobs(3, spread=0.2)
    kernel[:200] -= 0.3 * np.eye(200)
    landmarks = np.arange(60)
    assert np.linalg.eigvalsh(kernel[:60, :60])[0] < -0.1
    machine = LandmarkTrainer(kernel[:200, :60].copy(), labels[:200], landmarks).fit(10).machine
    assert np.mean(machine.decide(kernel[200:, :60]).winners == labels[200:]) > 0.95


@pytest.mark.parametrize("classes", [2, 5])
def test_least_squares_is_kernel_ridge_with_an_intercept(classes):
    kernel, labels = blobs(classes)
    centring, signs = KernelCenterer().fit(kernel[:200]), 2 * np.eye(classes)[labels[:200]] - 1
    exact = LeastSquaresTrainer(kernel[:200].copy(), labels[:200])
    through_all = LandmarkTrainer(kernel[:200].copy(), labels[:200], np.arange(200), "squared")
    for C in (0.1, 100):
        ridge = KernelRidge(1 / C, kernel="precomputed")
        ridge.fit(centring.transform(kernel[:200]), signs - signs.mean(axis=0))
        expected = ridge.predict(centring.transform(kernel)) + signs.mean(axis=0)
        for machine in (exact.fit(C).machine, through_all.fit(C).machine):
            margins = kernel @ machine.coefficients.T + machine.intercepts
            np.testing.assert_allclose(margins, expected, atol=1e-4)


def test_a_negative_eigenvalue_cannot_cancel_the_ridge():
    kernel, labels = blobs(3, spread=0.2)
    kernel[:200] -= (np.linalg.eigvalsh(kernel[:200])[60] + 0.01) * np.eye(200)
    machine = LeastSquaresTrainer(kernel[:200].copy(), labels[:200]).fit(100).machine
    assert np.mean(machine.decide(kernel[200:]).winners == labels[200:]) > 0.95


def test_ties_go_to_the_middle_of_the_grid_and_edges_are_named():
    grid = [Point("hell", 1, tau, C) for tau in (1, 2, 3) for C in (1, 2, 3)]
    outcomes = {point: [Outcome(None, None, 0.5)] for point in grid}
    assert best_point(outcomes) == grid[4]
    assert grid_edges(grid[4], grid) == []
    outcomes[grid[5]] = [Outcome(None, None, 0.6)]
    assert grid_edges(best_point(outcomes), grid) == ["C"]
