"""Score the windows of an index by descriptions in words.

A context's score is the product of the words' vector with its embedding, less its background. One
round of pseudo-relevance feedback [1]_ then moves the query towards its best contexts, which makes
up for the gap between the vectors of words and those of sounds.

References
----------
.. [1] J. J. Rocchio (1971). Relevance feedback in information retrieval. In The SMART Retrieval
   System, 313-323.
"""

from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.descriptions import Descriptions
from acoustic_rot.encoders.networks.network import ClapNetwork
from acoustic_rot.encoders.texts import class_vectors
from acoustic_rot.index.contexts import Contexts
from acoustic_rot.index.storage import StoredIndex
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import one_blas_thread
from acoustic_rot.util.arrays import Floats, Ints

# The query moves towards the mean of this many best contexts, which has this weight beside it.
_FEEDBACK_CONTEXTS = 10
_FEEDBACK_WEIGHT = 0.5
# A context with this score clearly holds the sound, and gets the prior score of a verdict of yes.
_CLEAR_SCORE = 0.5


class TextScores(NamedTuple):
    """How well each context of an index fits the words of each class.

    Attributes
    ----------
    contexts : Contexts
    by_class : dict of str to ndarray of shape (contexts,)
    """

    contexts: Contexts
    by_class: dict[str, np.ndarray]

    @classmethod
    def of(cls, index: StoredIndex, words: Descriptions, store: Store) -> "TextScores":
        """Score an index by each class's `words`. `store` caches the vectors of descriptions."""
        contexts, network = index.contexts, index.space_with_network.encoder.network
        assert isinstance(network, ClapNetwork)
        queries = class_vectors(network, words.values(), store)
        with one_blas_thread:
            for query, scores in zip(queries, contexts.products(queries).T, strict=True):
                best = contexts.foregrounds(np.argsort(-scores)[:_FEEDBACK_CONTEXTS]).mean(axis=0)
                query += _FEEDBACK_WEIGHT * best / max(np.linalg.norm(best), 1e-6)
                query /= np.linalg.norm(query)
            return cls(contexts, dict(zip(words, contexts.products(queries).T, strict=True)))

    def prior(self, label: str, rows: Ints) -> Floats:
        """Return a class's prior scores for the windows `rows`, for targets of -1 and 1.

        They are 0 for a class without words, and for a row of -1, which is outside the index. The
        square leaves middling scores little weight, and a quiet window has little of its context's.
        """
        if label not in self.by_class:
            return np.zeros(len(rows))
        scores = self.by_class[label][self.contexts.owners(rows)].clip(min=0) / _CLEAR_SCORE
        return np.where(rows < 0, 0.0, 2 * scores**2 * self.contexts.emphasis_of(rows))
