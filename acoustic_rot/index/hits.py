"""Find each class's best windows that have no verdict yet, by examples, by words or by both.

The search has three stages:

1. One pass over the whole index with a cheap linear score gives a shortlist. The contexts that
   best fit any words are added to it.
2. The kernel classifier scores the shortlist, as a correction to the words' scores.
3. Diversity re-ranking spreads the hits over the collection. As in maximal marginal relevance [1]_,
   hits are chosen greedily, and a candidate is penalized for its redundancy with earlier ones. Here
   redundancy is nearness in time or a shared recording, and it divides the relevance.

References
----------
.. [1] Carbonell and Goldstein (1998). The use of MMR, diversity-based reranking for reordering
   documents and producing summaries. Proc. SIGIR.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from acoustic_rot.features.settings import CONTEXT_SECONDS
from acoustic_rot.features.traits import Flaw
from acoustic_rot.index.labelling import Annotation
from acoustic_rot.index.quantization import step_products
from acoustic_rot.index.space import directions
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.text_search import TextScores
from acoustic_rot.index.training import TrainingSet
from acoustic_rot.model.scorer import squashed
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import Floats, Ints

# A class's shortlist holds this many windows, plus the second number for each hit that is wanted.
_SHORTLIST = 2000
_CANDIDATES_PER_HIT = 10
# Earlier hits and annotations within this many seconds of a window lower its priority.
_NEAR_SECONDS = 10
# This many of them halve it.
_NEAR_TO_HALVE = 1.6
# Consecutive windows belong to a hit's sound event while they keep this share of its relevance.
_EVENT_SHARE = 0.6
# They must also start within this many seconds of the hit.
_EVENT_REACH_SECONDS = 10


class Hit(NamedTuple):
    """An interval of a recording to listen to, as `Index.find` and `Index.suggest` return it.

    Attributes
    ----------
    file : str
        The recording's path.
    start, end : float
        The interval's bounds, in seconds from the start of the recording.
    label : str, default ""
        The class that was searched for. It is empty in a suggestion.
    score : float or None, default None
        How well the interval matches the class, from 0 to 1. It ranks the hits of one class, and is
        not a probability. It is None in a suggestion.

    Examples
    --------
    A hit is a named tuple, so a list of hits converts directly to a table.

    >>> hit = Hit("dawn.wav", 12.5, 13.5, "wren", 0.62)
    >>> hit.end - hit.start
    1.0
    >>> hit._asdict()
    {'file': 'dawn.wav', 'start': 12.5, 'end': 13.5, 'label': 'wren', 'score': 0.62}
    """

    file: str
    start: float
    end: float
    label: str = ""
    score: float | None = None


class _Candidates(NamedTuple):
    """Rows of the index with their linear scores for one class."""

    rows: Ints
    scores: np.ndarray


class _Shortlist(NamedTuple):
    """One class's candidate windows, in the order of the index's rows.

    Attributes
    ----------
    owners : ndarray of int, shape (windows,)
        The number of each window's recording.
    bounds : ndarray of shape (windows, 2)
        Each window's start and end, in seconds.
    relevance : ndarray of shape (windows,)
        Each window's decision score, less the class's median score over the collection.
    """

    owners: Ints
    bounds: Floats
    relevance: Floats


def best_hits(training_set: TrainingSet, annotations: Sequence[Annotation], top: int) -> list[Hit]:
    """Fit a classifier to `training_set`, and return each class's best-matching indexed windows.

    Each class in turn gets up to `top` hits (file, start, end, label, score), chosen to be spread
    over the recordings and listed by descending score. A window is left out if it overlaps one of
    the `annotations`, the intervals that a person has already judged, for that class.
    """
    index, (classifier, medians) = training_set.index, training_set.ranker()
    classes, text = training_set.classes.tolist(), training_set.text
    excluded = [_judged(index, annotations, label) for label in classes]
    # The same dual coefficients with a cosine kernel give a linear stand-in for the classifier.
    with one_blas_thread:
        weights = classifier.scorer.coefficients @ directions(training_set.windows.records)
    size = _SHORTLIST + _CANDIDATES_PER_HIT * top
    shortlists = _shortlisted_rows(index, weights.astype(np.float32), excluded, size)

    def hits(column: int, rows: Ints) -> list[Hit]:
        label = classes[column]
        has_words = bool(text and label in text.by_class)
        if text and has_words:
            rows = np.union1d(rows, _rows_by_text(index, text, label, excluded[column], size))
        if not len(rows):
            return []
        records, (own, _) = index.take(rows), classifier.for_classes(slice(column, column + 1))
        corrections = own.decide(index.space.unpacked(records), Workers(1)).decision_scores[:, 0]
        scores = corrections + training_set.prior(column, rows)
        shortlist = _Shortlist(index.owners(rows), records["bounds"], scores - medians[column])
        chosen = _diversified(index, shortlist, excluded[column], top, has_words=has_words)
        return _as_hits(index, shortlist, chosen, label, scores)

    return [hit for own in training_set.threads.map(hits, enumerate(shortlists)) for hit in own]


def text_hits(
    index: StoredIndex, text: TextScores, label: str, annotations: Sequence[Annotation], top: int
) -> list[Hit]:
    """Return what `best_hits` does, for one class that has words and no labelled window."""
    excluded = _judged(index, annotations, label)
    rows = _rows_by_text(index, text, label, excluded, _SHORTLIST + _CANDIDATES_PER_HIT * top)
    shortlist = _Shortlist(index.owners(rows), index.take(rows)["bounds"], text.prior(label, rows))
    chosen = _diversified(index, shortlist, excluded, top, has_words=True)
    return _as_hits(index, shortlist, chosen, label, shortlist.relevance - 1)


def _judged(index: StoredIndex, annotations: Sequence[Annotation], label: str) -> list[Annotation]:
    """Return the intervals that have a verdict for a class, in each copy of their recordings."""
    return in_every_copy(index, [s for s in annotations if label in s.labels or not s.labels])


def _as_hits(
    index: StoredIndex, shortlist: _Shortlist, chosen: list[int], label: str, scores: Floats
) -> list[Hit]:
    """Return the `chosen` windows of a shortlist, best first, given all its decision `scores`."""
    (owners, bounds, relevance), shown = shortlist, squashed(scores).round(4).tolist()
    return [
        window_hit(index, owners[at], bounds[at])._replace(label=label, score=shown[at])
        for at in sorted(chosen, key=lambda at: -relevance[at])
    ]


def window_hit(index: StoredIndex, recording: int, bounds: Floats) -> Hit:
    """Return a search result with the file, start and end of one window, but no label or score.

    `recording` is a position in `index.recordings`, and `bounds` is (start, end) in seconds.
    """
    start, end = bounds.tolist()
    return Hit(str(index.path(recording)), start, end)


def in_every_copy(index: StoredIndex, spans: Sequence[Annotation]) -> list[Annotation]:
    """Return the annotated intervals, each repeated for every indexed file identical to its own."""
    return [span._replace(recording=n) for span in spans for n in index.copies_of(span.recording)]


def touching(owners: Ints, bounds: Floats, spans: Sequence[Annotation], reach: float = 0.0) -> Ints:
    """Return, for each audio window, how many of the annotated intervals `spans` overlap it.

    The intervals are first widened by `reach` seconds on each side. `owners` holds the number of
    each window's recording, and must be sorted. `bounds` holds the windows' starts and ends in
    seconds, shape (windows, 2).
    """
    counts = np.zeros(len(owners), dtype=int)
    for recording, start, end, _ in spans:
        own = slice(*np.searchsorted(owners, [recording, recording + 1]))
        counts[own] += (bounds[own, 0] < end + reach) & (bounds[own, 1] > start - reach)
    return counts


def _shortlisted_rows(
    index: StoredIndex, weights: np.ndarray, excluded: list[list[Annotation]], size: int
) -> list[Ints]:
    """Return, for each class, the sorted positions in the index of its `size` best windows at most.

    A window's score is the dot product of its unit-length embedding with the class's row of
    `weights`, shape (classes, dimensions). One recording's share is capped if there are enough
    others. Silent windows are left out, as are those that overlap an interval in the class's list
    in `excluded`.
    """
    kept = [_Candidates(np.arange(0), np.empty(0, np.float32)) for _ in weights]
    for rows, records in index.chunks():
        scores = _linear_scores(records, weights)
        scores[:, records["flaw"] == Flaw.SILENT] = -np.inf
        for column, (own, old) in enumerate(zip(scores, kept, strict=True)):
            at = np.flatnonzero(own > (old.scores[-1] if len(old.rows) == size else -np.inf))
            at = at[touching(index.owners(rows[at]), records["bounds"][at], excluded[column]) == 0]
            both = np.concatenate([old.rows, rows[at]]), np.concatenate([old.scores, own[at]])
            kept[column] = _best(index, _Candidates(*both), size)
    return [np.sort(each.rows) for each in kept]


def _rows_by_text(
    index: StoredIndex, text: TextScores, label: str, excluded: list[Annotation], size: int
) -> Ints:
    """Return the sorted rows of about `size` windows, of the contexts that best fit some words.

    Silent windows are left out, as are contexts whose loudest window is in an `excluded` interval.
    """
    contexts, scores = text.contexts, text.by_class[label]
    count, peaks = -(-size * len(contexts) // len(index)), np.arange(0)
    # More candidates than are wanted leave `_best` a choice of recordings.
    order, step = np.argsort(-scores, kind="stable"), _CANDIDATES_PER_HIT * count
    for first in range(0, len(order), step):
        rows = contexts.peaks[np.sort(order[first : first + step])]
        is_open = touching(index.owners(rows), index.take(rows)["bounds"], excluded) == 0
        if len(peaks := np.r_[peaks, rows[is_open & (contexts.emphasis_of(rows) > 0)]]) >= count:
            break
    best = _best(index, _Candidates(peaks, scores[contexts.owners(peaks)]), count).rows
    runs = (np.arange(*contexts.edges[at : at + 2]) for at in contexts.owners(np.sort(best)))
    rows = np.concatenate([np.arange(0), *runs])
    return rows[contexts.emphasis_of(rows) > 0]


def _linear_scores(records: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each class's linear score for each stored window, shape (classes, windows).

    It is the dot product of a row of `weights`, shape (classes, dimensions), with the window's
    embedding in `records`, scaled to unit length.
    """
    with one_blas_thread:
        products = step_products(records, weights.T)
    return np.asarray(products.T / records["length"])


def _best(index: StoredIndex, candidates: _Candidates, size: int) -> _Candidates:
    """Return the `size` highest-scoring of these candidate windows of the index, the best first.

    One recording's share is capped, unless there are too few others.
    """
    # This limit for each recording keeps a few long ones from filling a shortlist.
    most = max(size // 20, 2 * size // len(index.recordings))
    order = np.argsort(-candidates.scores, kind="stable")
    owners = index.owners(candidates.rows[order])
    by_owner = np.argsort(owners, kind="stable")
    # This is each candidate's rank within its own recording.
    ranks = np.empty(len(order), dtype=int)
    ranks[by_owner] = np.arange(len(order)) - np.searchsorted(owners[by_owner], owners[by_owner])
    kept = order[np.sort(np.argsort(ranks >= most, kind="stable")[:size])]
    return _Candidates(candidates.rows[kept], candidates.scores[kept])


def _diversified(
    index: StoredIndex,
    shortlist: _Shortlist,
    annotations: list[Annotation],
    top: int,
    *,
    has_words: bool,
) -> list[int]:
    """Choose up to `top` relevant but varied windows, and return their positions in `shortlist`.

    The choice is greedy. Each chosen window rules out the rest of its sound event, and lowers the
    priority of windows within 10 s and, less so, of all others in its recording. `annotations`, the
    intervals already judged, likewise rule out or penalize the windows near them. Identical copies
    of a recording are treated as one, and a recording whose file has changed is passed over. With
    `has_words`, all windows of a context score alike, so chosen ones are kept further apart.
    """
    (owners, bounds, relevance), reach = shortlist, index.space.windows.length / 4
    if has_words:
        reach = max(reach, CONTEXT_SECONDS / 2 / index.space.encoder.features.network_speed)
    contents = np.array([hash(index.recordings[each].content) for each in owners])
    near, in_recording = touching(owners, bounds, annotations, _NEAR_SECONDS), np.zeros(len(owners))
    is_open = touching(owners, bounds, annotations, reach) == 0
    chosen: list[int] = []
    while len(chosen) < top and is_open.any():
        crowding = (1 + (near / _NEAR_TO_HALVE) ** 3) * np.sqrt(1 + in_recording)
        # The minimum keeps the division from raising a negative relevance.
        priorities = np.minimum(relevance, relevance / crowding)
        best = int(np.where(is_open, priorities, -np.inf).argmax())
        if index.has_changed(owners[best]):
            is_open &= owners != owners[best]
            continue
        chosen.append(best)
        start, end = _event_around(best, shortlist)
        is_own = contents == contents[best]
        is_open &= ~(is_own & (bounds[:, 0] < end + reach) & (bounds[:, 1] > start - reach))
        near += is_own & (np.abs(bounds[:, 0] - bounds[best, 0]) < _NEAR_SECONDS)
        in_recording += is_own
    return chosen


def _event_around(hit: int, shortlist: _Shortlist) -> tuple[float, float]:
    """Return the start and end, in seconds, of the sound event around window `hit` of `shortlist`.

    The event is the run of overlapping windows, within 10 s of that one, that keep at least 60 % of
    its relevance score.
    """
    (owners, bounds, relevance), ends = shortlist, []
    for step in (-1, 1):
        at = hit
        while (
            0 <= (other := at + step) < len(owners)
            and owners[other] == owners[hit]
            and abs(bounds[other, 0] - bounds[at, 0]) < np.ptp(bounds[hit])
            and abs(bounds[other, 0] - bounds[hit, 0]) < _EVENT_REACH_SECONDS
            and relevance[other] >= _EVENT_SHARE * relevance[hit]
        ):
            at = other
        ends.append(at)
    return bounds[ends[0], 0], bounds[ends[1], 1]
