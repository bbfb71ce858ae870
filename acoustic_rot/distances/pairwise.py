"""Distances between all pairs of mixtures, as an array."""

from collections.abc import Iterable

import numpy as np

from acoustic_rot.distances.distance import Distance, warn_unconverged
from acoustic_rot.distances.ground_cost import check_comparable
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.runtime.memory import require_memory
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.streams.batch import Batch, Mixtures
from acoustic_rot.streams.gaussians import Mixture
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.transport.regularizers.separable import Separable
from acoustic_rot.util.arrays import Floats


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
    """The rot mover's distance from each of `mixtures` to each of `others`.

    The distance is ⟨plan, ground cost⟩, so that of a mixture to itself is zero only for "emd".
    Pairs that do not converge are counted in a `ConvergenceWarning`.

    Args:
        mixtures: The rows.
        others: The columns; by default `mixtures`, which gives a symmetric matrix.
        regularizer: A name or a `transport.Separable`.
        lam: The penalty λ.
        n_jobs: Threads; -1 for all cores. The result does not depend on it.
        method: "auto" converges; "alternating" is the paper's protocol, caps included.
        out: An array to fill block by block, such as a `numpy.memmap` larger than memory.

    Example:
        >>> from acoustic_rot import Mixture
        >>> pair = [Mixture([1], [[0]], [[1]]), Mixture([1], [[2]], [[1]])]
        >>> pairwise_distances(pair).round(3).tolist()
        [[0.0, 1.414], [1.414, 0.0]]
    """
    if isinstance(mixtures, Mixture) or isinstance(others, Mixture):
        raise AcousticRotError("mixtures and others: must be lists of mixtures")
    rows, columns = list(mixtures), None if others is None else list(others)
    solver, workers = Solver.of(regularizer, lam, method), Workers(n_jobs)
    shape = len(rows), len(rows if columns is None else columns)
    if out is None:
        what = "A distance matrix of {:,} × {:,}".format(*shape)
        require_memory(8 * shape[0] * shape[1], what, "Pass a numpy.memmap as out.")
    elif out.shape != shape or out.dtype.kind != "f":
        raise AcousticRotError(f"out: must be a floating-point array of shape {shape}")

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
