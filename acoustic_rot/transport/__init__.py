"""Regularized optimal transport, after Dessein, Papadakis and Rouas. It needs no audio."""

from typing import TYPE_CHECKING

from acoustic_rot.util.lazy import lazy_attributes

if TYPE_CHECKING:
    from acoustic_rot.transport.pairwise import pairwise_distances
    from acoustic_rot.transport.penalized import project, solve
    from acoustic_rot.transport.primal import solve_primal
    from acoustic_rot.transport.regularizers.built_in import regularizer
    from acoustic_rot.transport.regularizers.quadratic import Quadratic
    from acoustic_rot.transport.regularizers.separable import Separable
    from acoustic_rot.transport.regularizers.weighted import Weighted
    from acoustic_rot.transport.solution import Solution
    from acoustic_rot.transport.solvers.stopping import Stopping

__all__ = [
    "Quadratic",
    "Separable",
    "Solution",
    "Stopping",
    "Weighted",
    "pairwise_distances",
    "project",
    "regularizer",
    "solve",
    "solve_primal",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "Quadratic": "regularizers.quadratic",
        "Separable": "regularizers.separable",
        "Solution": "solution",
        "Stopping": "solvers.stopping",
        "Weighted": "regularizers.weighted",
        "pairwise_distances": "pairwise",
        "project": "penalized",
        "regularizer": "regularizers.built_in",
        "solve": "penalized",
        "solve_primal": "primal",
    },
)
