"""The prior scores that the names of its classes give a single-label classifier.

A clip's logits are linear in its CLAP embedding, and their softmax gives each class a probability.
Kernel ridge regression learns a correction to these; see `learn/names.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from acoustic_rot.encoders.batch import Batch
from acoustic_rot.util.arrays import Bools, Floats

# The stream that lies in the space which sounds share with words.
EMBEDDING = "clap_embedding"
# The prior is a softmax at this temperature. A softer one leaves more for the labels to decide.
_TEMPERATURE = 2.0
# Regression on one-hot targets gives the right class less than a probability would. Where the two
# compete, the former is multiplied by this.
_REGRESSION_GAIN = 4 / 3


class NamePrior(NamedTuple):
    """A map from clips' CLAP embeddings to prior decision scores.

    Attributes
    ----------
    vectors : ndarray of shape (classes, 512)
        The unit vector of each class's descriptions.
    centre : ndarray of shape (512,)
        It is subtracted from each embedding, since some names fit every sound better than others.
    sharpness : float
        The logits are the cosines times this inverse temperature. At 0 the names say nothing.
    weight : float
        The factor on the prior scores.
    has_clips : ndarray of bool, shape (classes,)
        Whether the regression had any clip of the class.
    """

    vectors: Floats
    centre: Floats
    sharpness: float
    weight: float
    has_clips: Bools

    def similarities(self, embeddings: np.ndarray) -> Floats:
        """Return each centred embedding's product with each name's vector, (clips, classes)."""
        return np.asarray((embeddings - self.centre) @ self.vectors.T)

    def scores(self, embeddings: np.ndarray) -> Floats:
        """Return the prior scores, shape (clips, classes), for a regression with targets of ±1."""
        logits = self.sharpness / _TEMPERATURE * self.similarities(embeddings)
        return np.asarray(2 * self.weight * softmax(logits, axis=1))

    def corrected(self, corrections: Floats, embeddings: np.ndarray) -> Floats:
        """Return decision scores, shape (clips, classes): the prior plus the learned `corrections`.

        The regression has learned that no clip is of a class without clips. So the names alone
        score such a class, and the regression only divides what they leave to the other classes.
        """
        scores = self.scores(embeddings) + corrections
        if self.has_clips.all():
            return scores
        probabilities = softmax(self.sharpness * self.similarities(embeddings), axis=1)
        left = _REGRESSION_GAIN * probabilities[:, self.has_clips].sum(axis=1, keepdims=True)
        return np.where(self.has_clips, left * (scores + 1), 2 * probabilities) - 1


def embeddings_of(batch: Batch) -> np.ndarray:
    """Return the CLAP embeddings of a batch that no metric has mapped, shape (clips, 512)."""
    return batch.streams[EMBEDDING].means()
