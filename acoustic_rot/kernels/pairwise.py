"""Distances between all pairs of mixtures, as an array."""

import warnings
from collections.abc import Iterable

from acoustic_rot.errors import AcousticRotError, ConvergenceWarning
from acoustic_rot.kernels.blocks import solve_fused
from acoustic_rot.kernels.matrix import Assembly, Layout, Side
from acoustic_rot.mixtures.cost import check_comparable
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.runtime.memory import require_memory
from acoustic_rot.runtime.threads import Workers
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
    layout, unconverged = Layout(Side([rows]), None if columns is None else Side([columns])), 0
    assembly = Assembly(layout, out=out)
    tasks = ((block, block.task([solver])) for block in layout.blocks)
    for block, (result,) in workers.run(solve_fused, tasks):
        assembly.put(block, result.values)
        unconverged += int(result.unconverged.sum())
    warn_unconverged(unconverged, layout.pairs, str(solver))
    return assembly.matrix


def warn_unconverged(count: int, pairs: int, what: str) -> None:
    if count:
        warnings.warn(
            f"{what}: {count:,} of {pairs:,} pairs ({count / pairs:.1%}) hit the iteration cap "
            "before converging",
            ConvergenceWarning,
            stacklevel=3,
        )
