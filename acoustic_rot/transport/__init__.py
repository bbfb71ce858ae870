"""Regularized optimal transport, after Dessein, Papadakis and Rouas. It needs no audio."""

from typing import TYPE_CHECKING

from acoustic_rot._lazy import lazy_attributes

if TYPE_CHECKING:
    from acoustic_rot.transport.dual import project, solve
    from acoustic_rot.transport.pairwise import pairwise_distances
    from acoustic_rot.transport.primal import solve_primal
    from acoustic_rot.transport.quadratic import Quadratic
    from acoustic_rot.transport.regularizers import regularizer
    from acoustic_rot.transport.separable import Separable
    from acoustic_rot.transport.solution import Solution
    from acoustic_rot.transport.stopping import Stopping
    from acoustic_rot.transport.weighted import Weighted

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
        "Quadratic": "quadratic",
        "Separable": "separable",
        "Solution": "solution",
        "Stopping": "stopping",
        "Weighted": "weighted",
        "pairwise_distances": "pairwise",
        "project": "dual",
        "regularizer": "regularizers",
        "solve": "dual",
        "solve_primal": "primal",
    },
)
