"""Learning a Mahalanobis ground cost by regularized linear discriminant analysis (LDA).

Clips of one class differ in level, microphone and place. Whitening this within-class scatter makes
mass cheap to move along such differences, and costly to move along those that tell classes apart.

On standardized features, the within-class scatter W is the sum of three covariances: of the clips
about their class means, of the points within a clip, and of the augmentation deltas, which are the
changes that a simulated recorder causes. Without labels, only the last two are used. As in
regularized discriminant analysis [1]_, W is shrunk toward the identity, by the shrinkage α::

    W' = (1 − α) W + α v I

Here v is the mean variance about the class means or, if no class has two clips, that of the other
two terms. The columns of the projection A are the leading solutions a of T a = μ W' a, where T is
the total covariance. The cost between two points is then ‖Aᵀ(x − y)‖ / √2. Up to a scale, that is
their Mahalanobis distance under W', in the directions that are kept.

All of this is learned from sums that are gathered a chunk at a time, so the clips need not be in
memory together.

References
----------
.. [1] J. H. Friedman (1989). Regularized discriminant analysis. Journal of the American Statistical
   Association 84(405), 165-175.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from acoustic_rot.encoders.batch import Batch, Mixtures, Phases, StreamValues, Vectors
from acoustic_rot.encoders.gaussians import usable_scale
from acoustic_rot.encoders.stream import LearnedCost
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Bools, Floats

# The map is scaled so that this is the typical cost between two training clips. One τ then suits
# any data, and since MFCC mixtures are about as far apart, the paper's λ and τ grids apply.
TYPICAL_COST = 12.0
# Eigenvalues are found in single precision, so one may be off by this share of their sum.
_ROUNDING = 2e-6
# A floor on the standardized within-class variance, which is 0 if each class has only one clip.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True)
class Metric:
    """An affine map of a stream's points, after which the ground cost is Euclidean.

    Attributes
    ----------
    centre : ndarray of shape (features,)
        The mean of the training points.
    projection : ndarray of shape (features, kept dimensions)
        It is applied to points less the centre, and includes their standardization.
    scale : ndarray of shape (features,)
        Each feature's standard deviation, with the damping of `LearnedCost`.
    """

    centre: Floats
    projection: Floats
    scale: Floats

    def map(self, values: StreamValues) -> StreamValues:
        """Return clips' features with each vector centred and multiplied by the learned projection.

        The result is of the same kind as `values`, and mixtures keep their weights.
        """
        if isinstance(values, Vectors):
            offsets = values.points - self.centre.astype(np.float32)
            return Vectors(offsets @ self.projection.astype(np.float32))
        points = (values.points.reshape(-1, len(self.centre)) - self.centre) @ self.projection
        if isinstance(values, Mixtures):
            return replace(values, points=points)
        return Phases.of_points(points.reshape(*values.points.shape[:2], points.shape[1]))

    def mean_square_z(self, values: StreamValues) -> Floats:
        """Return the mean squared z-score of each clip's mean feature vector, shape (clips,).

        The z-scores are against the training data, and cover all features before projection.
        """
        deviations = values.means() - self.centre.astype(np.float32)
        deviations /= self.scale.astype(np.float32)
        return np.asarray(np.einsum("ij,ij->i", deviations, deviations) / len(self.scale))


class _Scatter:
    """A running sum of the outer products of some rows, each of length `size`.

    While the rows are fewer than half of `size`, they are kept in `rows` instead of being summed.
    """

    def __init__(self, size: int, precision: type[np.floating]) -> None:
        self.rows, self.count = np.empty((0, size), precision), 0
        self._sum: Floats | None = None

    def add(self, rows: np.ndarray) -> None:
        """Add the outer product of each vector in `rows` (..., features) to the running sum."""
        size = self.rows.shape[1]
        rows = rows.reshape(-1, size).astype(self.rows.dtype, copy=False)
        self.rows = np.concatenate([self.rows, rows]) if len(self.rows) else rows
        self.count += len(rows)
        if 2 * self.count >= size and len(self.rows):
            self._sum = np.zeros((size, size)) if self._sum is None else self._sum
            self._sum += self.rows.T @ self.rows
            self.rows = self.rows[:0].copy()

    def standardized(self, scale: Floats, basis: Floats | None) -> Floats:
        """Return the sum of the outer products of the added vectors, each divided by `scale`.

        The shape is (features, features), or (k, k) in the coordinates of a `basis` (features, k).
        A basis may be given only while the vectors are fewer than half as many as the features.
        """
        if self._sum is not None:
            return self._sum / np.outer(scale, scale)
        return _outer_sum(self.rows, scale, basis)


class Moments:
    """The running sums from which one stream's metric is learned.

    If the stream has temporal phases, each phase has its own class means. `first` is any batch of
    the training rows, which gives the number of features.
    """

    def __init__(self, stream: str, first: Batch) -> None:
        self._stream = stream
        # This is subtracted from all points, so that the sums do not lose precision.
        self._origin = points_of(first.streams[stream])[0, 0].astype(float)
        size = len(self._origin)
        self._points = _Scatter(size, np.float64)
        self._offsets, self._deltas = _Scatter(size, np.float32), _Scatter(size, np.float32)
        self._squares, self._augmented = np.zeros(size), 0
        # These are XᵀX and XᵀY for the regression of the points Y on the classes and a constant.
        self._gram: np.ndarray = np.zeros(())
        self._sums: np.ndarray = np.zeros(())

    def add(self, batch: Batch, classes: Bools) -> None:
        """Add the features of some training clips to the running sums that LDA is computed from.

        `classes` marks each clip's classes, shape (clips, classes), and has no columns if there are
        no labels.
        """
        points = points_of(batch.streams[self._stream]) - self._origin
        design = np.column_stack([classes, np.ones(len(points))])
        self._points.add(points)
        self._squares += np.einsum("ikd,ikd->d", points, points)
        self._gram = self._gram + design.T @ design
        self._sums = self._sums + np.tensordot(design, points, (0, 0))
        if (offsets_in_clip := batch.offsets_in_clip.get(self._stream)) is not None:
            self._offsets.add(offsets_in_clip.points)
        # Only labels can show that a swap of left and right is harmless.
        for tables in (batch.deltas, batch.swaps if classes.size else {}):
            if (deltas := tables.get(self._stream)) is not None:
                self._deltas.add(deltas.points)
                self._augmented += int(np.count_nonzero(deltas.sizes))

    def metrics(
        self, cost: LearnedCost, shrinkage: float, uses_deltas: Sequence[bool]
    ) -> list[Metric]:
        """Return a regularized LDA projection of the added clips for each flag in `uses_deltas`.

        The flag says whether the changes that augmentation causes count as within-class scatter.
        `shrinkage`, from 0 to 1, moves that scatter toward the identity; at 1 the axes are those of
        PCA. `cost` holds the other options, such as the number of dimensions to keep.
        """
        shrinkage = shrinkage if shrinkage == 1 else shrinkage * cost.shrinkage_factor
        (_, phases, size), count = self._sums.shape, self._points.count
        mean = self._sums[-1].sum(axis=0) / count
        variances = np.maximum(self._squares / count - mean**2, 0)
        scale = usable_scale(np.sqrt(variances + cost.damping * variances.mean()))
        basis = self._basis(scale)

        second_moments = self._points.standardized(scale, basis) / count
        total = second_moments - _outer_sum(mean[None], scale, basis)
        within = cost.within_clip * self._offsets.standardized(scale, basis) * (phases / count)
        augmentation = self._deltas.standardized(scale, basis) / (max(self._augmented, 1) * phases)
        if has_labels := len(self._gram) > 1:
            unexplained = second_moments - _outer_sum(self._explained(), scale, basis) / count
            within += unexplained
        # With one clip a class, the labels show no variance about the class means.
        has_repeats = has_labels and self._gram.diagonal()[:-1].max() > 1
        typical = np.trace(unexplained if has_repeats else within + augmentation) / size
        floor = shrinkage * max(typical, _LEAST_VARIANCE) * np.eye(len(total))

        metrics = {}
        for with_deltas in {each and bool(self._augmented) for each in uses_deltas}:
            scatter = within + augmentation if with_deltas else within
            kept = min(cost.dimensions, max(count - 1, 1), size)
            axes = discriminant_axes(total, (1 - shrinkage) * scatter + floor, kept)
            axes = axes if basis is None else basis @ axes
            # An eigenvector's sign is arbitrary, and rounding may flip it. An index stores the
            # mapped points, so each axis is made to point along its largest component.
            axes *= np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(kept)])
            # A stream that never varied in training is mapped to 0, so a change costs nothing.
            projection = np.ascontiguousarray(variances.any() * axes / scale[:, None])
            metrics[with_deltas] = Metric(self._origin + mean, projection, scale)
        return [metrics[each and bool(self._augmented)] for each in uses_deltas]

    def _basis(self, scale: Floats) -> Floats | None:
        """Return an orthonormal basis (features, vectors) that spans the added vectors / `scale`.

        LDA's solution lies in that span, so the basis makes the problem smaller. It is None if the
        vectors are at least half as many as the features.
        """
        scatters = self._points, self._offsets, self._deltas
        if 2 * sum(each.count for each in scatters) >= len(scale):
            return None
        return np.asarray(np.linalg.qr((np.concatenate([s.rows for s in scatters]) / scale).T)[0])

    def _explained(self) -> Floats:
        """Return a matrix R, shape (k, features), such that RᵀR is the scatter of the class means.

        That is the uncentred scatter of the least-squares fit of the features to the class labels.
        """
        values, vectors = np.linalg.eigh(self._gram)
        kept = values > 1e-10 * values[-1]
        rows = np.tensordot(vectors[:, kept] / np.sqrt(values[kept]), self._sums, (0, 0))
        return rows.reshape(-1, rows.shape[-1])


def learn_metrics(
    parts: Iterable[tuple[Batch, Bools | None]],
    costs: Mapping[str, LearnedCost],
    shrinkage: float,
    threads: Workers,
    uses_deltas: Mapping[str, Sequence[bool]] | None = None,
) -> dict[str, list[Metric]]:
    """Learn Mahalanobis metrics by regularized LDA for each stream, or kind of feature.

    Parameters
    ----------
    parts : iterable of (Batch, ndarray of shape (clips, classes) or None)
        The training clips' features a chunk at a time, with their labels or without.
    costs : mapping of str to LearnedCost
        The streams to learn, each with options such as the number of dimensions to keep.
    shrinkage : float
        Moves the within-class scatter toward the identity, from 0 to 1.
    threads : Workers
    uses_deltas : mapping of str to sequence of bool, optional
        For each stream, one value for each metric that is wanted of it: whether the changes that
        augmentation causes count as within-class scatter. By default, one metric in which they do.

    Returns
    -------
    dict of str to list of Metric
        Each stream's metrics, as affine projections after which the distance is Euclidean.
    """
    moments: dict[str, Moments] = {}
    for batch, classes in parts:
        moments = moments or {name: Moments(name, batch) for name in costs}
        rows = np.zeros((len(batch), 0), dtype=bool) if classes is None else classes
        threads.map(Moments.add, [(each, batch, rows) for each in moments.values()])
    wanted = uses_deltas or dict.fromkeys(costs, (True,))
    tasks = [(each, costs[name], shrinkage, wanted[name]) for name, each in moments.items()]
    return dict(zip(moments, threads.map(Moments.metrics, tasks), strict=True))


def unsupervised_metrics(
    parts: Iterable[Batch], costs: Mapping[str, LearnedCost], shrinkage: float, threads: Workers
) -> dict[str, Metric]:
    """Return a whitening projection for each kind of feature in `costs`, learned without labels.

    It discounts variation within a clip and under augmentation. `parts` yields the clips' features
    in chunks, and `costs` holds options such as the number of dimensions to keep. `shrinkage`, from
    0 to 1, moves the discounted scatter toward the identity.
    """
    learned = learn_metrics(((part, None) for part in parts), costs, shrinkage, threads)
    return {name: metric for name, (metric,) in learned.items()}


def points_of(values: StreamValues) -> np.ndarray:
    """Return each clip's feature vectors as one array of shape (clips, vectors, features).

    A clip that is held as successive phases in time has a vector for each. Any other has one, its
    mean.
    """
    return values.points if isinstance(values, Phases) else values.means()[:, None]


def _outer_sum(rows: np.ndarray, scale: Floats, basis: Floats | None) -> Floats:
    """Return XᵀX for X = `rows / scale`, or for X = `rows / scale @ basis` if a basis is given."""
    standardized = rows / scale if basis is None else rows / scale @ basis
    return np.asarray(standardized.T @ standardized)


def discriminant_axes(total: Floats, within: Floats, count: int) -> Floats:
    """Return the `count` leading axes of linear discriminant analysis, shape (features, count).

    They are the generalized eigenvectors of the `total` and the `within`-class covariance, scaled
    so that the root mean square of ‖x − y‖ / √2 between projected vectors is `TYPICAL_COST`.
    """

    def solve(within: Floats) -> tuple[Floats, Floats]:
        wanted = [len(total) - count, len(total) - 1]
        pair = total.astype(np.float32), within.astype(np.float32)
        variances, axes = scipy.linalg.eigh(*pair, subset_by_index=wanted, check_finite=False)
        return variances.astype(float), axes.astype(float)

    try:
        variances, axes = solve(within)
    except np.linalg.LinAlgError:
        # Rounding errors outweighed the shrinkage, so the matrix was not positive definite.
        variances, axes = solve(within + _ROUNDING * within.trace() * np.eye(len(within)))
    return np.asarray(TYPICAL_COST / np.sqrt(max(variances.sum(), 1e-12)) * axes)
