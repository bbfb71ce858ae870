"""The questions that can be put to an index, which the commands and the review page share."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from acoustic_rot.datasets.descriptions import Descriptions
from acoustic_rot.index.attribution import Attribution
from acoustic_rot.index.hits import Hit, best_hits, text_hits
from acoustic_rot.index.labelling import Annotation, IndexLabels
from acoustic_rot.index.rates import downsampled, warn_of_downsampled
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.index.suggestions import first_windows, typical_windows
from acoustic_rot.index.text_search import TextScores
from acoustic_rot.index.training import TrainingSet
from acoustic_rot.index.unusual import unusual_rows
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Ints


class IndexSearch:
    """Searches one index, and notes which sound each result is from.

    A recording whose file has changed since it was indexed gives no results, and a warning.

    Parameters
    ----------
    index : StoredIndex
    threads : Workers
    store : Store
        It caches the vectors of descriptions.
    seed : int
        The seed of the random samples of windows.
    """

    def __init__(self, index: StoredIndex, threads: Workers, store: Store, seed: int) -> None:
        self._index, self._threads, self._store, self._seed = index, threads, store, seed
        self.attribution = Attribution(index)
        if index.space.has_checksums:  # Format 1 was meant to downsample some recordings.
            warn_of_downsampled(index, downsampled(index))

    def hits(self, labels: IndexLabels, words: Descriptions, top: int) -> list[Hit]:
        """Return up to `top` windows for each class of `labels`, the best of each first.

        A class needs a positive example in `labels`, or descriptions in `words`. If it has both,
        the words give prior scores, which the examples and verdicts correct.
        """
        index, found = self._index, list[Hit]()
        text = TextScores.of(index, words, self._store) if words else None
        is_learned = labels.windows.known.any(axis=0) | ~np.isin(labels.classes, list(words))
        if is_learned.any():
            learned = TrainingSet.of(
                index, labels.only(is_learned), self._threads, self._seed, text
            )
            found += best_hits(learned, labels.annotations, top)
        for label in labels.classes[~is_learned].tolist():
            assert text
            found += text_hits(index, text, label, labels.annotations, top)
        self.attribution.notes.add_words(words)
        return self._offered(sorted(found, key=lambda hit: hit.label))

    def typical(self, annotations: Sequence[Annotation], count: int) -> list[Hit]:
        """Return up to `count` windows that best represent the sound that is not yet annotated."""
        return self._offered(typical_windows(self._index, annotations, count, self._seed))

    def unusual(self, annotations: Sequence[Annotation], count: int) -> list[Hit]:
        """Return up to `count` windows that are least like the rest, and are not yet annotated."""
        return self._offered(first_windows(self._index, self._unusual_rows, annotations, count))

    @cached_property
    def _unusual_rows(self) -> Ints:
        """The rows of the index's most unusual windows, in order."""
        return unusual_rows(self._index, self._threads, self._seed)

    def _offered(self, hits: list[Hit]) -> list[Hit]:
        """Note that the hits are being offered for a verdict, and return them."""
        self._index.warn_of_changed()
        ends = self.attribution.offered([(Path(hit.file), hit.start, hit.end) for hit in hits])
        return [hit._replace(end=end) for hit, end in zip(hits, ends, strict=True)]
