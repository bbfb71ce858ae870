"""Which clips a person should label next."""

import warnings

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from acoustic_rot.datasets.labels import Labels
from acoustic_rot.distances.whitened import Whitened
from acoustic_rot.learn.planning import sureness
from acoustic_rot.util.arrays import Ints

# For each clip to suggest, so many of the least sure are spread out.
_CANDIDATES = 8


def suggestions(clips: Whitened, labels: Labels, count: int, seed: int) -> Ints:
    """The most typical clips or, once two classes have labels, a spread of the least sure.

    The first clips have the `labels`. The others are counted from 0, and so is the result.
    """
    vectors = np.hstack(clips.on_sphere().vectors())[len(labels) :]
    candidates = np.arange(len(vectors))
    if len(labels.classes) > 1 and len(vectors) > count:
        candidates = np.argsort(sureness(clips, labels))[: _CANDIDATES * count]
    return candidates[_central(vectors[candidates], count, seed)]


def _central(vectors: np.ndarray, count: int, seed: int) -> Ints:
    """One nearest each centre of k-means, from the largest cluster down."""
    if len(vectors) <= count:
        return np.arange(len(vectors))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # of identical clips
        clusters = KMeans(count, n_init=3, random_state=seed).fit(vectors)
    distances, chosen = clusters.transform(vectors), []
    for cluster in np.argsort(-np.bincount(clusters.labels_, minlength=count), kind="stable"):
        chosen.append(distances[:, cluster].argmin())
        distances[chosen[-1]] = np.inf
    return np.array(chosen)
