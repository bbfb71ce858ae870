import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from sklearn.cluster import KMeans

from acoustic_rot import Mixture, ground_cost, pairwise_distances
from acoustic_rot.encoders.batch import Batch, ExtraPoints, Vectors
from acoustic_rot.encoders.catalogue import learned_costs
from acoustic_rot.encoders.stream import Centroids, LearnedCost, cluster
from acoustic_rot.kernels.metric import Moments, learn_metrics
from acoustic_rot.runtime.threads import Workers

PLAIN = LearnedCost()


def learn(means, labels, shrinkage=0.25, cost=PLAIN, offsets_in_clip=None, deltas=None, parts=1):
    """`offsets_in_clip` and `deltas` have shape (clips, any, features)."""

    def extras(points):
        if points is None:
            return {}
        sizes = np.full(len(points), points.shape[1])
        return {"a": ExtraPoints(sizes, points.reshape(-1, points.shape[2]))}

    batch = Batch({"a": Vectors.of_points(means)}, None, extras(offsets_in_clip), extras(deltas))
    classes = np.zeros((len(means), 0)) if labels is None else labels[:, None] == np.unique(labels)
    moments = Moments("a", batch)
    for rows in np.array_split(np.arange(len(means)), parts):
        moments.add(batch[rows], classes[rows])
    return moments.metrics(cost, shrinkage, [True])[0]


def cost(metric, a, b):
    return pdist(metric.map(Vectors.of_points(np.array([a, b]))).points)[0]


def test_a_learned_cost_discounts_what_varies_within_a_class():
    rng = np.random.default_rng(0)
    labels = np.arange(200) % 2
    means = rng.normal(0, 5, (200, 1)) + np.outer(labels, [1, -1]) + rng.normal(0, 0.1, (200, 2))
    metric = learn(means, labels, 0.01)
    assert cost(metric, [0, 0], [1, -1]) > 5 * cost(metric, [0, 0], [1, 1])


@pytest.mark.parametrize("labels", [np.arange(200) % 2, None])
def test_it_discounts_what_recorders_change_with_labels_or_without(labels):
    rng = np.random.default_rng(0)
    means, deltas = rng.normal(size=(200, 2)), rng.normal(0, 10, (200, 2, 1)) * [1, 0]
    metric = learn(means, labels, 0.01, deltas=deltas)
    assert cost(metric, [0, 0], [0, 1]) > 8 * cost(metric, [0, 0], [1, 0])


def test_a_feature_that_barely_moved_in_training_does_not_take_over():
    means = np.random.default_rng(0).normal(size=(200, 2)) * [1, 1e-4]
    metric = learn(means, np.arange(200) % 2, cost=LearnedCost(damping=1))
    assert cost(metric, [0, 0], [0, 1]) < 6 * cost(metric, [0, 0], [1, 0])


@pytest.mark.parametrize("scale", [1e-2, 1, 1e4])
def test_training_clips_are_equally_far_apart_at_any_scale(scale):
    means = scale * np.random.default_rng(0).normal(size=(300, 90))
    metric = learn(means, np.arange(300) % 3, cost=LearnedCost(1, 0.5))
    mapped = metric.map(Vectors.of_points(means)).points
    assert np.sqrt(np.mean(pdist(mapped) ** 2 / 2)) == pytest.approx(12, rel=0.01)


def test_centroids_are_gaussians_of_unit_variance():
    rng = np.random.default_rng(0)
    clips = [Centroids(rng.dirichlet([3] * k), rng.normal(9, 4, (k, 7))) for k in [1, 3, 4] * 7]
    gaussians = [Mixture(c.weights, c.means, np.ones(c.means.shape)) for c in clips]
    expected = cdist(clips[1].means, clips[2].means) / np.sqrt(2)
    np.testing.assert_allclose(ground_cost(clips[1], clips[2]), expected)
    np.testing.assert_allclose(pairwise_distances(clips), pairwise_distances(gaussians), atol=1e-6)


def test_clusters_are_scikit_learns_weighted_k_means():
    rng = np.random.default_rng(0)
    kinds = np.arange(60) % 3
    vectors, masses = rng.normal(5 * np.eye(3)[kinds]), kinds + rng.uniform(0.1, 2, 60)
    found = cluster(vectors, masses, 3)
    expected = KMeans(3, init=5 * np.eye(3)).fit(vectors, sample_weight=masses)
    np.testing.assert_allclose(found.means, expected.cluster_centers_, atol=1e-5)
    np.testing.assert_allclose(found.weights, np.bincount(expected.labels_, masses) / masses.sum())


@pytest.mark.parametrize("count", [4, 40])
def test_clips_that_vary_far_more_within_than_between_get_a_cost(count):
    rng = np.random.default_rng(0)
    offsets_in_clip = np.tile(100 * rng.standard_normal(60), (count, 2, 1))
    means = rng.normal(0, 1e-3, (count, 60))
    metric = learn(
        means, np.arange(count) % 2, cost=LearnedCost(1, 0.5), offsets_in_clip=offsets_in_clip
    )
    assert np.isfinite(metric.projection).all()


@pytest.mark.parametrize("parts", [1, 5])
@pytest.mark.parametrize("size", [10, 30, 200])
def test_the_cost_is_that_of_the_definition_however_the_clips_pass(size, parts):
    rng, labels = np.random.default_rng(0), np.arange(12) % 3
    centres, offsets_in_clip, deltas = rng.standard_normal((3, 12, size))
    metric = learn(
        centres, labels, 0.25, LearnedCost(0, 0.5), offsets_in_clip[:, None], deltas[:, None], parts
    )

    points, offsets_in_clip, deltas = (
        x / centres.std(axis=0) for x in (centres, offsets_in_clip, deltas)
    )
    residuals = points - np.array([points[labels == label].mean(axis=0) for label in labels])
    within_scatter = (
        residuals.T @ residuals + offsets_in_clip.T @ offsets_in_clip / 2 + deltas.T @ deltas
    ) / 12
    within_scatter = 0.75 * within_scatter + 0.25 * np.mean(residuals**2) * np.eye(size)
    expected = pdist(points, "mahalanobis", VI=np.linalg.inv(within_scatter))
    found = pdist(centres @ metric.projection)
    np.testing.assert_allclose(found / found.mean(), expected / expected.mean(), rtol=1e-3)


def test_one_clip_a_class_is_whitened_no_more_than_without_labels():
    rng = np.random.default_rng(0)
    points, offsets = rng.normal(size=(2, 6, 40)).astype(np.float32)
    within = {"peaks": ExtraPoints(np.ones(6, dtype=int), offsets)}
    batch, costs = Batch({"peaks": Vectors(points)}, None, within), learned_costs(["peaks"])
    (labelled,), (unlabelled,) = (
        learn_metrics([(batch, classes)], costs, 0.25, Workers(1))["peaks"]
        for classes in (np.eye(6, dtype=bool), None)
    )
    np.testing.assert_allclose(labelled.projection, unlabelled.projection, atol=1e-3)
