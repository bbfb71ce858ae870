"""The distance between clips, and the exponential kernel.

Comparing clips takes two steps. `Distance.map` projects a batch by the learned metrics, and
`Distance.between` compares two batches that are mapped in this way.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from acoustic_rot.encoders.batch import Batch, Mixtures
from acoustic_rot.encoders.catalogue import STREAMS
from acoustic_rot.encoders.gaussians import Mixture
from acoustic_rot.errors import AcousticRotError, ConvergenceWarning, warn
from acoustic_rot.kernels.blocks import Solved, blocks_of, put, solve_block
from acoustic_rot.kernels.ground_cost import check_comparable
from acoustic_rot.kernels.metric import Metric
from acoustic_rot.runtime.memory import require_memory
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.transport.regularizers.separable import Separable
from acoustic_rot.util.arrays import Floats


@dataclass(frozen=True)
class Distance:
    """The weighted mean of the streams' rot mover's distances.

    A rot mover's distance is the transport cost of a regularized optimal transport (ROT) plan; see
    `pairwise_distances`. If a stream has one point for each clip, that is just the ground cost.

    Attributes
    ----------
    solver : Solver
        The regularizer, λ and method.
    weights : mapping of str to float
        Each stream's share.
    metrics : mapping of str to Metric
        The metric of each stream whose ground cost is learned; see `metric.learn_metrics`.
    """

    solver: Solver
    weights: Mapping[str, float]
    metrics: Mapping[str, Metric] = field(default_factory=dict)

    def map(self, batch: Batch) -> Batch:
        """Return the clips' features projected by the learned metrics, ready to be compared.

        Euclidean distances between projected vectors are then Mahalanobis distances. Kinds of
        feature without a learned metric are unchanged. Those without a weight are dropped, and so
        is augmented data.
        """
        with one_blas_thread:
            mapped = {name: each.map(batch.streams[name]) for name, each in self.metrics.items()}
        kept = {name: own for name, own in batch.streams.items() if name in self.weights}
        return Batch(kept | mapped, batch.spans)

    def between(
        self, rows: Batch, columns: Batch | None, workers: Workers, out: Floats | None = None
    ) -> Solved:
        """Return the distances between clips, (rows, columns), and each row's unconverged count.

        That count is of optimal transport problems. Both batches hold features that `map` has
        projected. Without `columns`, `rows` is compared with itself. `out` is filled if given.
        """
        shape = len(rows), len(rows if columns is None else columns)
        solved = Solved(np.empty(shape) if out is None else out, np.zeros(len(rows), dtype=int))
        tasks = (
            (block, (*block.sides(rows, columns), self.weights, [self.solver]))
            for block in blocks_of(rows, columns)
        )
        for block, ((values, unconverged),) in workers.run(solve_block, tasks):
            for down, across, is_mirrored in block.places(columns is None):
                put(solved.values, down, across, values.T if is_mirrored else values)
            solved.unconverged[block.rows] += unconverged
        return solved

    def pairs(self, rows: int, columns: int | None) -> int:
        """Return the number of pairs of `rows` × `columns` clips, times that of kinds of feature.

        With None, the `rows` clips are compared among themselves, each unordered pair once.
        """
        return len(self.weights) * (rows * (rows + 1) // 2 if columns is None else rows * columns)

    def typicality(self, batch: Batch) -> Floats | None:
        """Return how like the training data each clip is, shape (clips,); higher is more alike.

        It is minus the logarithm of the mean squared z-score of the clip's unprojected features,
        averaged over the kinds of feature that have a learned metric. It is None if none has.
        """
        squares = [each.mean_square_z(batch.streams[name]) for name, each in self.metrics.items()]
        return -np.log(np.mean(squares, axis=0, dtype=float) + 1e-12) if squares else None


def usual_weights(streams: Collection[str]) -> dict[str, float]:
    """Return each named kind of feature's default weight in the distance, scaled to sum to 1."""
    total = sum(STREAMS[stream].weight for stream in streams)
    return {stream: STREAMS[stream].weight / total for stream in streams}


def exponential_kernel(distances: Floats, tau: float) -> Floats:
    """Return the kernel exp(-distances / tau), computed in place in `distances`."""
    return np.exp(np.divide(distances, -tau, out=distances), out=distances)


def warn_unconverged(count: int, pairs: int, what: str) -> None:
    """Warn that the transport solver did not converge for `count` of `pairs` pairs of clips.

    Nothing happens if `count` is 0. The message begins with `what`, such as the solver's name.
    """
    if count:
        warn(
            f"{what}: {count:,} of {pairs:,} pairs ({count / pairs:.1%}) hit the iteration cap "
            "before converging",
            ConvergenceWarning,
        )


def pairwise_distances(
    mixtures: Iterable[Mixture],
    others: Iterable[Mixture] | None = None,
    regularizer: str | Separable = "hell",
    lam: float = 100.0,
    n_jobs: int | None = 1,
    *,
    method: str = "auto",
    out: Floats | None = None,
) -> Floats:
    """Return the rot mover's distance from each of `mixtures` to each of `others`.

    For two mixtures with the weights p and q, and the `ground_cost` γ between their components, the
    distance of Dessein, Papadakis and Rouas [1]_ is ⟨π, γ⟩, where the transport plan π solves::

        minimize  ⟨π, γ⟩ + λ φ(π)  subject to  π ≥ 0,  π 1 = p,  πᵀ 1 = q.

    The regularizer φ spreads the plan out. So the distance from a mixture of several components to
    itself is in general zero only without one, as for "emd".

    Parameters
    ----------
    mixtures : iterable of Mixture
        The mixtures of the rows. They may differ in their numbers of components, but not in
        dimension.
    others : iterable of Mixture, optional
        The mixtures of the columns. By default they are `mixtures`, and the result is symmetric.
    regularizer : str or transport.Separable, default "hell"
        The regularizer φ, by name or as an object. "emd" gives the earth mover's distance.
    lam : float, default 100.0
        The weight λ of the regularizer. 0 gives the earth mover's distance.
    n_jobs : int or None, default 1
        The number of threads, or -1 for all cores. The result does not depend on it.
    method : {"auto", "alternating"}, default "auto"
        "auto" solves each problem to convergence. "alternating" follows the paper's protocol, with
        its iteration caps.
    out : ndarray of float, shape (len(mixtures), len(others)), optional
        An array to fill block by block, such as a `numpy.memmap` that is larger than memory.

    Returns
    -------
    ndarray of shape (len(mixtures), len(others))
        The distances. It is `out`, if that was given.

    Raises
    ------
    AcousticRotError
        If an argument is invalid, or if the result would not fit in memory.

    Warns
    -----
    ConvergenceWarning
        If any pairs did not converge. The warning counts them.

    See Also
    --------
    transport.pairwise_distances : The same distance between histograms that share one cost matrix.

    References
    ----------
    .. [1] A. Dessein, N. Papadakis and J.-L. Rouas. Regularized optimal transport and the ROT
       mover's distance.

    Examples
    --------
    >>> from acoustic_rot import Mixture, pairwise_distances
    >>> pair = [Mixture([1], [[0]], [[1]]), Mixture([1], [[2]], [[1]])]
    >>> pairwise_distances(pair).round(3).tolist()
    [[0.0, 1.414], [1.414, 0.0]]

    Here half of the mass has to move, at that same cost:

    >>> both = Mixture([0.5, 0.5], [[0], [2]], [[1], [1]])
    >>> pairwise_distances([both], pair, regularizer="emd").round(3).tolist()
    [[0.707, 0.707]]
    """
    if isinstance(mixtures, Mixture) or isinstance(others, Mixture):
        raise AcousticRotError("mixtures and others: each must be a list, even of one Mixture")
    rows, columns = list(mixtures), None if others is None else list(others)
    solver, workers = Solver.of(regularizer, lam, method), Workers(n_jobs)
    shape = len(rows), len(rows if columns is None else columns)
    if out is None:
        what = "A distance matrix of {:,} × {:,}".format(*shape)
        require_memory(8 * shape[0] * shape[1], what, "Pass a numpy.memmap as out.")
    elif out.shape != shape or out.dtype.kind != "f":
        raise AcousticRotError(f"out: it must be a floating-point array of shape {shape}")

    check_comparable(mixtures=rows, **({} if columns is None else {"others": columns}))
    if not (rows and shape[1]):
        return np.empty(shape) if out is None else out
    first = Batch({"mixtures": Mixtures.of(rows)})
    second = None if columns is None else Batch({"mixtures": Mixtures.of(columns)})
    distance = Distance(solver, {"mixtures": 1.0})
    distances, unconverged = distance.between(first, second, workers, out)
    pairs = distance.pairs(len(rows), None if columns is None else len(columns))
    warn_unconverged(int(unconverged.sum()), pairs, str(solver))
    return distances
