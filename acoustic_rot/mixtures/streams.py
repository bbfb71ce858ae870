"""The streams. Each is one way to make a mixture of a clip, and all that differs is said here."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from acoustic_rot.features import segments, texture
from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.mixtures.centroids import AnyMixture, Centroids, cluster
from acoustic_rot.mixtures.fitting import fit_mixture
from acoustic_rot.mixtures.metric import LearnedCost
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.util.arrays import Floats, Ints

# A segment's mass is its power to this exponent, about as the ear judges loudness.
_LOUDNESS_EXPONENT = 0.3


@dataclass(frozen=True)
class Stream:
    """How a clip is described, summarized and compared.

    Attributes:
        meaning: What it hears, for someone who has not read the manual.
        describe: From a spectrogram and the kind of MFCCs, to vectors evenly spread in time.
        summarize: From those vectors and their spectrogram, to a mixture.
        cost: How the ground cost between centroids is learned. Without it the mixtures are
            Gaussian, under the paper's cost.
        component_bytes: About how much memory a component takes.
    """

    meaning: str
    describe: Callable[[Floats, str], Floats]
    summarize: Callable[[Floats, Floats, MixtureSettings], AnyMixture]
    cost: LearnedCost | None
    component_bytes: int

    def fit(self, log_mel: Floats, kind: str, settings: MixtureSettings) -> AnyMixture:
        return self.summarize(self.describe(log_mel, kind), log_mel, settings)

    def members(self, log_mel: Floats, kind: str, mixture: AnyMixture) -> Ints:
        """The component that each of the clip's vectors belongs to."""
        vectors, misfits = self.describe(log_mel, kind), []
        for k, mean in enumerate(mixture.means):
            if isinstance(mixture, Mixture):
                variances = mixture.variances[k]
                size = np.log(variances).sum() - 2 * np.log(mixture.weights[k])
                misfits.append((vectors - mean) ** 2 @ (1 / variances) + size)
            else:
                misfits.append(((vectors - mean) ** 2).sum(axis=1))
        return np.asarray(np.argmin(misfits, axis=0))


def _gaussians(vectors: Floats, log_mel: Floats, settings: MixtureSettings) -> Mixture:
    return fit_mixture(vectors, settings)


def _gaussian_means(vectors: Floats, log_mel: Floats, settings: MixtureSettings) -> Centroids:
    # The variances are dropped, so narrow components do no harm.
    mixture = fit_mixture(vectors, replace(settings, prune=0.0))
    return Centroids(mixture.weights, mixture.means)


def _loud_clusters(vectors: Floats, log_mel: Floats, settings: MixtureSettings) -> Centroids:
    masses = segments.loudness(log_mel, len(vectors)) ** _LOUDNESS_EXPONENT
    return cluster(vectors, np.maximum(masses, 1e-9), settings.components)


def _evenly_weighted(meaning: str, describe: Callable[[Floats], Floats], features: int) -> Stream:
    cost = LearnedCost()
    return Stream(
        meaning, lambda log_mel, _: describe(log_mel), _gaussian_means, cost, 8 * features
    )


def _by_loudness(meaning: str, describe: Callable[[Floats], Floats], features: int) -> Stream:
    cost = LearnedCost(damping=1.0, within_clip=0.5)
    return Stream(meaning, lambda log_mel, _: describe(log_mel), _loud_clusters, cost, 8 * features)


STREAMS = {
    "mfcc": Stream("the timbre of each instant", mfcc, _gaussians, None, 1000),
    "spectrum": _evenly_weighted("how loud each frequency is", segments.levels, 192),
    "modulation": _evenly_weighted("how fast the sound fluctuates", segments.modulation, 280),
    "levels": _by_loudness("how loud each frequency is", segments.levels, 192),
    "rhythm": _by_loudness("how fast the sound fluctuates", segments.modulation, 280),
    "coupling": _by_loudness("which frequencies move together", segments.coupling, 300),
    "texture": _by_loudness("fine detail, such as clicks and harmonics", texture.texture, 768),
    "contour": _by_loudness("slow shapes, such as glides and decays", texture.contour, 768),
}
