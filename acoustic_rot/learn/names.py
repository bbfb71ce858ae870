"""Learning how far to trust the names of the classes, which give a classifier its prior scores.

The names have seen no training clip, so even one labelled clip a class is a fair test of them. The
inverse temperature of their softmax is fitted to the labelled clips, as in temperature scaling
[1]_. For names that are meaningless or mixed up, it comes out near 0. The prior is then the same
for every clip, and changes nothing.

References
----------
.. [1] C. Guo, G. Pleiss, Y. Sun and K. Q. Weinberger (2017). On calibration of modern neural
   networks. International Conference on Machine Learning.
.. [2] Z. Zhao, E. Wallace, S. Feng, D. Klein and S. Singh (2021). Calibrate before use: improving
   few-shot performance of language models. International Conference on Machine Learning.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import entr, log_softmax, softmax

from acoustic_rot.datasets.descriptions import Descriptions
from acoustic_rot.datasets.labels import Labels
from acoustic_rot.encoders.networks.network import ClapNetwork
from acoustic_rot.encoders.texts import class_vectors, noise_embedding
from acoustic_rot.model.prior import NamePrior
from acoustic_rot.runtime.store import Store
from acoustic_rot.util.arrays import Bools, Floats, Ints

# The mean and the standard deviation of the normal prior on the inverse temperature. The mean is
# about what everyday names get, and is used as it is if no clip has a label.
USUAL_SHARPNESS = 25.0
_SHARPNESS_DEVIATION = 12.0
# The weight of the prior scores is 1 with one labelled clip a class, and halves with this many
# more. With many labels, names add nothing, and are misled by backgrounds that the labels have
# learned.
_LABELS_TO_HALVE = 3
# Until every class has clips, their mean is unknown. This share of the embedding of plain noise is
# subtracted in its place, which is a mild form of contextual calibration [2]_.
_NOISE_SHARE = 0.2
# Unlabelled clips hold most classes if the names predict over this share of the classes for them,
# and if their scores' variance is over this share of their mean square.
_LEAST_COVERAGE = 0.55
_LEAST_VARIED_SHARE = 0.55
# Fewer unlabelled clips a class than this do not show the collection's mean.
_LEAST_CLIPS_A_CLASS = 3
# Until every class has a label, no pseudo-label overrules a name that has this probability.
_CERTAIN = 0.9


@dataclass(frozen=True, eq=False)
class ClassNames:
    """The words that describe a dataset's classes. They are encoded when first needed.

    Attributes
    ----------
    descriptions : dict of str to tuple of str
        One or more descriptions for each class.
    declared : frozenset of str
        The classes that the user named. A classifier has them even if it has no clip of them.
    network : ClapNetwork
    floor_db : float
        The floor of the network's spectrogram, in dB below its peak.
    store : Store
        It caches the descriptions' vectors.
    """

    descriptions: Descriptions
    declared: frozenset[str]
    network: ClapNetwork
    floor_db: float
    store: Store

    def classes_beside(self, labels: Labels) -> np.ndarray:
        """Return the sorted classes of a classifier: the declared ones, and those in `labels`."""
        return np.array(sorted(self.declared.union(labels.classes.tolist())))

    def without_clips(self, labels: Labels) -> list[str]:
        """Return the declared classes of which `labels` has no clip, sorted."""
        return sorted(self.declared.difference(labels.classes[labels.rows.any(axis=0)].tolist()))

    def prior(self, embeddings: np.ndarray, labels: Labels, labelled: int) -> NamePrior:
        """Return the prior for a classifier of some clips, with the classes of `classes_beside`.

        `embeddings` holds the clips' CLAP embeddings, shape (clips, 512). The first `labelled` of
        them have real `labels`. Any others have pseudo-labels, which may have come from the names,
        and so are not used to judge those.
        """
        classes = self.classes_beside(labels)
        rows, vectors = labels.under(classes).rows, np.array([self._vectors[c] for c in classes])
        has_clips = np.asarray(rows.any(axis=0))
        if has_clips.all():
            centre = (rows / rows.sum(axis=0)).mean(axis=1) @ embeddings
        else:
            centre = _NOISE_SHARE * self._noise
        prior = NamePrior(vectors, centre, USUAL_SHARPNESS, 1.0, has_clips)
        if not labelled:
            return prior
        sharpness = _fitted_sharpness(prior.similarities(embeddings[:labelled]), rows[:labelled])
        per_class = labelled / rows[:labelled].any(axis=0).sum()
        weight = _LABELS_TO_HALVE / (_LABELS_TO_HALVE + per_class - 1)
        return prior._replace(sharpness=sharpness, weight=float(weight))

    @cached_property
    def _vectors(self) -> dict[str, Floats]:
        """The unit vector of each class's descriptions, shape (512,)."""
        vectors = class_vectors(self.network, self.descriptions.values(), self.store)
        return dict(zip(self.descriptions, vectors, strict=True))

    @cached_property
    def _noise(self) -> Floats:
        """The network's embedding of plain noise, shape (512,)."""
        return noise_embedding(self.network, self.floor_db)


class NamedClips(NamedTuple):
    """Labelled and unlabelled clips, with the prior that the classes' names give them.

    Attributes
    ----------
    prior : NamePrior
        It is fitted to the labelled clips.
    embeddings : ndarray of shape (clips, 512)
        The clips' CLAP embeddings.
    labelled : int
        The number of labelled clips, which come first.
    """

    prior: NamePrior
    embeddings: np.ndarray
    labelled: int

    def scores(self) -> Floats:
        """Return the prior scores for a regression with targets of 0 and 1, (clips, classes)."""
        return self.prior.scores(self.embeddings) / 2

    def centred_scores(self) -> Floats:
        """Return `scores`, with the unlabelled clips centred on their own mean.

        That removes the advantage of a name which fits all of them. It is sound only if they hold
        most of the classes.
        """
        centre = self.embeddings[self.labelled :].mean(axis=0)
        scores = self._replace(prior=self.prior._replace(centre=centre)).scores()
        if self.prior.has_clips.all():
            scores[: self.labelled] = self.scores()[: self.labelled]
        return scores

    def hold_most_classes(self) -> bool:
        """Return whether, by the names alone, the unlabelled clips hold most of the classes.

        The predicted classes are counted by their perplexity, so that rare ones count little. Clips
        of a single class may be predicted as several, but their scores then vary little.
        """
        cosines = self.embeddings[self.labelled :] @ self.prior.vectors.T
        (clips, classes), scores = cosines.shape, cosines - cosines.mean(axis=1, keepdims=True)
        predicted = np.exp(entr(np.bincount(scores.argmax(axis=1)) / clips).sum())
        is_varied = scores.var(axis=0).mean() > _LEAST_VARIED_SHARE * np.mean(scores**2)
        is_enough = clips >= _LEAST_CLIPS_A_CLASS * classes
        return bool(is_enough and is_varied and predicted > _LEAST_COVERAGE * classes)

    def contradict(self, targets: Ints) -> Bools:
        """Return a mask of the unlabelled clips for which the names are certain of another class.

        `targets` holds the index of the class that is proposed for each.
        """
        logits = self.prior.sharpness * self.prior.similarities(self.embeddings[self.labelled :])
        is_certain = softmax(logits, axis=1).max(axis=1) > _CERTAIN
        return np.asarray(is_certain & (logits.argmax(axis=1) != targets))


def _fitted_sharpness(similarities: Floats, rows: Bools) -> float:
    """Return the inverse temperature at which a softmax of `similarities` best predicts the labels.

    Both arrays have the shape (clips, classes). The estimate is maximum a posteriori, and is not
    negative. It is rounded, so that the last bits of a sum cannot change a model.
    """

    def loss(sharpness: float) -> float:
        penalty = ((sharpness - USUAL_SHARPNESS) / _SHARPNESS_DEVIATION) ** 2 / 2
        return float(penalty - log_softmax(sharpness * similarities, axis=1)[rows].sum())

    return round(float(minimize_scalar(loss, bounds=(0, 2 * USUAL_SHARPNESS)).x), 2)
