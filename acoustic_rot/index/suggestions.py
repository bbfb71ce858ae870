"""Active learning: choose the clips or windows that a person should label next.

Clips are chosen by uncertainty sampling with the smallest-margin criterion, followed by k-means so
that the batch is varied, much as in [1]_. An index's windows are chosen by greedy facility
location, a case of the greedy maximization of a submodular function [2]_.

References
----------
.. [1] F. Zhdanov (2019). Diverse mini-batch active learning. arXiv:1901.05954.
.. [2] G. L. Nemhauser, L. A. Wolsey and M. L. Fisher (1978). An analysis of approximations for
   maximizing submodular set functions, I. Mathematical Programming 14(1), 265-294.
"""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from acoustic_rot.datasets.labels import Labels
from acoustic_rot.index.hits import Hit, in_every_copy, touching, window_hit
from acoustic_rot.index.labelling import Annotation
from acoustic_rot.index.space import directions
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.kernels.whitened import Whitened
from acoustic_rot.learn.pseudo_labels import confidence_margins
from acoustic_rot.runtime.threads import one_blas_thread
from acoustic_rot.util.arrays import Ints

# For each clip to suggest, this many of the most uncertain ones are clustered.
_CANDIDATES_PER_CLIP = 8
# Typical windows are chosen from a random sample of this many, plus the number that is wanted.
_SAMPLE_WINDOWS = 2500
# Unusual sounds within this many window lengths of each other count as one event.
_EVENT_WINDOWS = 4


def suggestions(clips: Whitened, labels: Labels, count: int, seed: int) -> Ints:
    """Return the indices, among the unlabelled clips, of up to `count` for a person to label next.

    `clips` holds the whitened features of the `len(labels)` labelled clips, followed by those of
    the unlabelled ones. The choice is the clips nearest to k-means centres. Once two classes have
    labels, only the clips of most uncertain class are clustered.
    """
    vectors = np.hstack(clips.on_sphere().vectors())[len(labels) :]
    candidates = np.arange(len(vectors))
    if len(labels.classes) > 1 and len(vectors) > count:
        candidates = np.argsort(confidence_margins(clips, labels))[: _CANDIDATES_PER_CLIP * count]
    return candidates[_cluster_representatives(vectors[candidates], count, seed)]


def _cluster_representatives(vectors: np.ndarray, count: int, seed: int) -> Ints:
    """Return the index of one vector near each of `count` k-means centres, largest cluster first.

    If there are no more than `count` vectors, all are returned.
    """
    if len(vectors) <= count:
        return np.arange(len(vectors))
    with warnings.catch_warnings():
        # Identical clips can leave k-means with too few distinct clusters, which does no harm.
        warnings.simplefilter("ignore", ConvergenceWarning)
        clusters = KMeans(count, n_init=3, random_state=seed).fit(vectors)
    distances, chosen = clusters.transform(vectors), []
    for cluster in np.argsort(-np.bincount(clusters.labels_, minlength=count), kind="stable"):
        chosen.append(distances[:, cluster].argmin())
        distances[chosen[-1]] = np.inf
    return np.array(chosen)


def typical_windows(
    index: StoredIndex, annotations: Sequence[Annotation], count: int, seed: int
) -> list[Hit]:
    """Return up to `count` indexed windows that best represent the sound that is not yet annotated.

    Each result has a file, and a start and end in seconds. They are chosen from a random sample by
    greedy facility location: each most reduces the sum of the distances from every window to its
    nearest chosen or annotated one, where background windows weigh least. Distances are between
    unit-length embeddings. No result overlaps an annotation or an earlier result.
    """
    rows = np.sort(index.sample(_SAMPLE_WINDOWS + count, seed)[0])
    records, owners = index.take(rows), index.owners(rows)
    bounds, vectors = records["bounds"], directions(records)
    with one_blas_thread:
        distances = np.sqrt(np.maximum(1 - vectors @ vectors.T, 0))
        annotated = directions(index.take(_middle_rows(index, annotations)))
        nearest = np.sqrt(np.maximum(1 - (vectors @ annotated.T).max(axis=1, initial=-1), 0))
    # Most of a collection is background, which lies near the origin and needs no label. So a
    # window's weight is the square of its rank by distance from the origin.
    weights = np.argsort(np.argsort(records["length"] * records["scale"])) ** 2.0
    is_open = touching(owners, bounds, in_every_copy(index, annotations)) == 0
    chosen: list[Hit] = []
    while len(chosen) < count and is_open.any():
        gains = np.maximum(nearest - distances, 0) @ weights
        best = int(np.where(is_open, gains, -1).argmax())
        if index.has_changed(owners[best]):
            is_open &= owners != owners[best]
            continue
        chosen.append(hit := window_hit(index, owners[best], bounds[best]))
        nearest = np.minimum(nearest, distances[best])
        spans = in_every_copy(index, [Annotation(owners[best], hit.start, hit.end, ())])
        is_open &= touching(owners, bounds, spans) == 0
    return chosen


def first_windows(
    index: StoredIndex, rows: Ints, annotations: Sequence[Annotation], count: int
) -> list[Hit]:
    """Return the first `count` of the windows `rows` that are separate events, and not annotated.

    Each result has a file, and a start and end in seconds. A window is passed over if it lies near
    an annotation or an earlier result, or if its file has changed.
    """
    reach, spans = _EVENT_WINDOWS * index.space.windows.length, in_every_copy(index, annotations)
    order = np.argsort(rows)
    owners, bounds = index.owners(rows[order]), index.take(rows[order])["bounds"]
    is_open, chosen = touching(owners, bounds, spans, reach) == 0, list[Hit]()
    for at in np.argsort(order):
        if len(chosen) < count and is_open[at] and not index.has_changed(owners[at]):
            chosen.append(hit := window_hit(index, owners[at], bounds[at]))
            spans = in_every_copy(index, [Annotation(owners[at], hit.start, hit.end, ())])
            is_open &= touching(owners, bounds, spans, reach) == 0
    return chosen


def _middle_rows(index: StoredIndex, annotations: Sequence[Annotation]) -> Ints:
    """Return the position in the index of the window at the middle of each annotated interval."""
    length, rows = index.space.windows.length, []
    for number, start, end, _ in annotations:
        recording = index.recordings[number]
        middle = (start + min(end, recording.seconds)) / 2
        window = np.clip(round(2 * middle / length) - 1, 0, recording.windows - 1)
        rows.append(index.edges[number] + window)
    return np.array(rows, dtype=int)
