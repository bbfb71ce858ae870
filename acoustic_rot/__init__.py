"""Audio scene classification with regularized optimal transport.

The public interface is the names below and those of `acoustic_rot.transport`. Other modules, and
whatever begins with an underscore, may change.
"""

from typing import TYPE_CHECKING

from acoustic_rot.util.lazy import lazy_attributes
from acoustic_rot.util.version import __version__ as __version__

if TYPE_CHECKING:
    from acoustic_rot import transport
    from acoustic_rot.distances.ground_cost import ground_cost
    from acoustic_rot.distances.pairwise import pairwise_distances
    from acoustic_rot.errors import AcousticRotError, AcousticRotWarning, ConvergenceWarning
    from acoustic_rot.estimators.scenes import SceneClassifier
    from acoustic_rot.estimators.stages import (
        FeatureExtractor,
        GMMBaseline,
        MixtureFitter,
        RotKernel,
    )
    from acoustic_rot.model.model import Model
    from acoustic_rot.settings.keys import Settings
    from acoustic_rot.streams.gaussians import Mixture
    from acoustic_rot.workflow.kernel import export_kernel
    from acoustic_rot.workflow.search import search
    from acoustic_rot.workflow.train import train

__all__ = [
    "AcousticRotError",
    "AcousticRotWarning",
    "ConvergenceWarning",
    "FeatureExtractor",
    "GMMBaseline",
    "Mixture",
    "MixtureFitter",
    "Model",
    "RotKernel",
    "SceneClassifier",
    "Settings",
    "export_kernel",
    "ground_cost",
    "pairwise_distances",
    "search",
    "train",
    "transport",
]

__getattr__ = lazy_attributes(
    __name__,
    {
        "AcousticRotError": "errors",
        "AcousticRotWarning": "errors",
        "ConvergenceWarning": "errors",
        "FeatureExtractor": "estimators.stages",
        "GMMBaseline": "estimators.stages",
        "Mixture": "streams.gaussians",
        "MixtureFitter": "estimators.stages",
        "Model": "model.model",
        "RotKernel": "estimators.stages",
        "SceneClassifier": "estimators.scenes",
        "Settings": "settings.keys",
        "export_kernel": "workflow.kernel",
        "ground_cost": "distances.ground_cost",
        "pairwise_distances": "distances.pairwise",
        "search": "workflow.search",
        "train": "workflow.train",
        "transport": "transport",
    },
)
