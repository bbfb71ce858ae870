"""Find the sounds of an index that are least like the rest.

A sound's strangeness is its mean distance to its three nearest neighbours, as in distance-based
outlier detection [1]_. Those within half a minute of it do not count, since they are often the same
event. A first pass against a random sample shortlists the sounds, and a second one is exact.

References
----------
.. [1] F. Angiulli and C. Pizzuti (2002). Fast outlier detection in high dimensional spaces.
   Principles of Data Mining and Knowledge Discovery, 15-27.
"""

from typing import NamedTuple

import numpy as np

from acoustic_rot.encoders.catalogue import CLAP_STREAMS
from acoustic_rot.features.traits import Flaw
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import Floats, Ints, strips

_NEIGHBOURS = 3
_NEAR_SECONDS = 30
# This is added to the squared distance of a sound that is so near in time. It is far beyond any
# other, so such a neighbour counts only in a collection that has no others.
_NEAR_PENALTY = 1000
# The sizes of the random sample, and of the shortlist.
_SAMPLE = 2000
_SHORTLIST = 1000
# Without CLAP's contexts, one window stands for each run of so many.
_RUN_WINDOWS = 10


class _Sounds(NamedTuple):
    """Some windows of an index.

    Attributes
    ----------
    starts : ndarray of shape (windows,)
        The times in seconds.
    recordings : ndarray of int, shape (windows,)
        A number that is the same for copies of one recording.
    parts : dict of str to ndarray of shape (windows, dimensions)
        The vectors that describe them. Each part counts equally in a distance.
    """

    starts: Floats
    recordings: Ints
    parts: dict[str, np.ndarray]


def unusual_rows(index: StoredIndex, threads: Workers, seed: int) -> Ints:
    """Return up to 1000 windows of the index by their rows, the one least like the rest first.

    Each stands for about ten consecutive windows, of which it is the most prominent.
    """
    if not len(rows := _prominent_rows(index)):
        return rows
    originals = np.array([index.copies_of(at)[0] for at in range(len(index.recordings))])

    def sounds(own: Ints) -> _Sounds:
        records = index.take(own)
        streams = index.space.unpacked(records).streams
        # Beside the network's features, the hand-crafted ones mostly find unusual backgrounds.
        names = [name for name in streams if name in CLAP_STREAMS] or list(streams)
        parts = {"window": np.hstack([streams[name].points for name in names])}
        if index.space.has_contexts:
            parts["context"] = index.contexts.foregrounds(index.contexts.owners(own))
        return _Sounds(records["bounds"][:, 0], originals[index.owners(own)], parts)

    sample = sounds(np.sort(np.random.default_rng(seed).permutation(rows)[:_SAMPLE]))
    scales = {name: max(own.var(axis=0).sum(), 1e-12) ** -0.5 for name, own in sample.parts.items()}

    def to_sample(own: Ints) -> Floats:
        return _nearest(_squared_distances(sounds(own), sample, scales))

    pieces = [(rows[each],) for each in strips(len(rows))]
    with one_blas_thread:
        nearest = np.concatenate(threads.map(to_sample, pieces))
        if len(rows) > _SAMPLE:
            shortlist = sounds(rows := np.sort(rows[_strangest(nearest)]))

            def from_shortlist(own: Ints) -> Floats:
                return _nearest(_squared_distances(shortlist, sounds(own), scales))

            nearest = _nearest(np.hstack(threads.map(from_shortlist, pieces)))
    return rows[_strangest(nearest)]


def _prominent_rows(index: StoredIndex) -> Ints:
    """Return each context's loudest window, or else the most distinctive of each run of windows.

    Most of a collection is background, which lies near the origin. Silence is left out.
    """
    if index.space.has_contexts:
        peaks = index.contexts.peaks
        return peaks[index.contexts.emphasis_of(peaks) > 0]
    found = []
    for rows, records in index.chunks():
        norms = records["length"] * records["scale"] * (records["flaw"] != Flaw.SILENT)
        owners = index.owners(rows)
        runs = owners * len(index) + (rows - index.edges[owners]) // _RUN_WINDOWS
        order = np.lexsort([-norms, runs])
        best = order[np.unique(runs[order], return_index=True)[1]]
        found.append(rows[best[norms[best] > 0]])
    return np.concatenate(found)


def _squared_distances(rows: _Sounds, columns: _Sounds, scales: dict[str, float]) -> np.ndarray:
    """Return the squared distances between two sets of sounds, with a penalty for nearness in time.

    `scales` holds the factor on each part of their vectors.
    """
    down, across = (
        np.hstack([own.parts[name] * np.float32(scale) for name, scale in scales.items()])
        for own in (rows, columns)
    )
    squares = down @ (-2 * across.T)
    squares += np.einsum("ij,ij->i", down, down)[:, None]
    squares += np.einsum("ij,ij->i", across, across)
    same = np.nonzero(rows.recordings[:, None] == columns.recordings)
    is_near = np.abs(rows.starts[same[0]] - columns.starts[same[1]]) < _NEAR_SECONDS
    squares[same] += _NEAR_PENALTY * is_near
    return np.asarray(squares)


def _nearest(squares: np.ndarray) -> np.ndarray:
    """Return the three least values of each row, or all if there are fewer."""
    return np.partition(squares, min(_NEIGHBOURS, squares.shape[1]) - 1)[:, :_NEIGHBOURS].copy()


def _strangest(nearest: np.ndarray) -> Ints:
    """Return the indices of up to 1000 sounds, given the squared distances to their neighbours."""
    return np.argsort(-np.sqrt(nearest.clip(min=0)).mean(axis=1), kind="stable")[:_SHORTLIST]
