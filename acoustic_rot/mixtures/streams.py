"""The streams. Each is one way to make a mixture of a clip, and all that differs is said here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.features.descriptions import phases, segments, texture
from acoustic_rot.features.descriptions.analysis import Analysis
from acoustic_rot.mixtures.centroids import AnyMixture, Centroids, cluster
from acoustic_rot.mixtures.fitting import fit_mixture
from acoustic_rot.mixtures.metric import LearnedCost
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.util.arrays import Floats, Ints

Description: TypeAlias = Callable[[Floats], Floats]

_LEAST_MASS = 1e-9
_MOST_LAYERS = 4
_STEPS_A_SEGMENT = 5  # of a network, which gives about ten a second


@dataclass(frozen=True)
class Stream:
    """How a clip is described, summarized and compared.

    Attributes:
        meaning: What it hears, for someone who has not read the manual.
        describe: To vectors evenly spread in time.
        summarize: From those vectors to a mixture.
        cost: How the ground cost between centroids is learned. Without it the mixtures are
            Gaussian, under the paper's cost.
        component_bytes: About how much memory a component takes.
        weight: Its usual share of a distance, beside the other streams'.
        doubt: How far the logarithm of a learned weight is expected to stray from that.
    """

    meaning: str
    describe: Callable[[Analysis], Floats]
    summarize: Callable[[Floats, Analysis, MixtureSettings], AnyMixture]
    cost: LearnedCost | None
    component_bytes: int
    weight: float = 1.0
    doubt: float = 0.35

    @property
    def is_ordered(self) -> bool:
        """Whether its components are phases, in the order of time."""
        return bool(self.cost and self.cost.is_ordered)

    def fit(self, analysis: Analysis, settings: MixtureSettings) -> AnyMixture:
        return self.summarize(self.describe(analysis), analysis, settings)

    def members(self, analysis: Analysis, mixture: AnyMixture) -> Ints:
        """The component that each of the clip's vectors belongs to."""
        if self.is_ordered:
            return phases.places(analysis.power, len(mixture.weights)).astype(int)
        vectors, misfits = self.describe(analysis), []
        for k, mean in enumerate(mixture.means):
            if isinstance(mixture, Mixture):
                variances = mixture.variances[k]
                size = np.log(variances).sum() - 2 * np.log(mixture.weights[k])
                misfits.append((vectors - mean) ** 2 @ (1 / variances) + size)
            else:
                misfits.append(((vectors - mean) ** 2).sum(axis=1))
        return np.asarray(np.argmin(misfits, axis=0))


def _gaussians(vectors: Floats, analysis: Analysis, settings: MixtureSettings) -> Mixture:
    return fit_mixture(vectors, settings)


def _gaussian_means(vectors: Floats, analysis: Analysis, settings: MixtureSettings) -> Centroids:
    # The variances are dropped, so narrow components do no harm.
    mixture = fit_mixture(vectors, replace(settings, prune=0.0))
    return Centroids(mixture.weights, mixture.means)


def _loud_clusters(vectors: Floats, analysis: Analysis, settings: MixtureSettings) -> Centroids:
    if len(vectors) == 1:
        return _only(vectors)
    masses = (
        segments.segment_masses(analysis.frame_powers, len(vectors)) ** phases.LOUDNESS_EXPONENT
    )
    return cluster(vectors, np.maximum(masses, _LEAST_MASS), settings.components)


def _salient_clusters(vectors: Floats, analysis: Analysis, settings: MixtureSettings) -> Centroids:
    if len(vectors) == 1:
        return _only(vectors)
    masses = segments.segment_masses(analysis.salience, len(vectors))
    return cluster(vectors, np.maximum(masses, _LEAST_MASS), settings.components)


def _only(vectors: Floats) -> Centroids:
    return Centroids(np.ones(1), vectors.astype(np.float32))


def _phases(power: Floats, analysis: Analysis, settings: MixtureSettings) -> Centroids:
    count = settings.components
    return Centroids(np.full(count, 1 / count), phases.phases(power, count))


def _layer(number: int, analysis: Analysis) -> Floats:
    """Half-second means, and no more of them than the spectrogram has frames to weigh them by."""
    assert analysis.embedding is not None
    steps = analysis.embedding[number]
    count = min(round(len(steps) / _STEPS_A_SEGMENT), len(analysis.log_mel) - 1)
    return segments.slowed(steps, max(count, 1))


def _evenly_weighted(meaning: str, describe: Description, features: int) -> Stream:
    cost = LearnedCost()
    return Stream(meaning, lambda each: describe(each.log_mel), _gaussian_means, cost, 8 * features)


def _by_loudness(
    meaning: str, describe: Description, features: int, dimensions: int = 64
) -> Stream:
    cost = LearnedCost(damping=1.0, within_clip=0.5, dimensions=dimensions)
    return Stream(meaning, lambda each: describe(each.log_mel), _loud_clusters, cost, 8 * features)


def _of_foreground(meaning: str, describe: Description, features: int) -> Stream:
    cost = LearnedCost(damping=1.0, within_clip=0.5, dimensions=48)
    meaning = f"{meaning}, in what stands out of the background"
    return Stream(
        meaning, lambda each: describe(each.foreground), _salient_clusters, cost, 8 * features
    )


def _of_network(number: int) -> Stream:
    cost = LearnedCost(damping=1.0, within_clip=0.5)
    meaning = "what a layer of the pretrained network hears"
    return Stream(meaning, partial(_layer, number), _loud_clusters, cost, 8 * 768, 2.0, 1.5)


_LEVELS, _RHYTHM = "how loud each frequency is", "how fast the sound fluctuates"
_DETAIL, _SHAPE = (
    "fine detail, such as clicks and harmonics",
    "slow shapes, such as glides and decays",
)
_detail, _shape = partial(texture.texture, step=2), partial(texture.contour, step=2)

NETWORK_STREAMS = {f"network_{number + 1}": _of_network(number) for number in range(_MOST_LAYERS)}
STREAMS = {
    "mfcc": Stream(
        "the timbre of each instant",
        lambda each: mfcc(each.log_mel, each.kind),
        _gaussians,
        None,
        1000,
    ),
    "spectrum": _evenly_weighted(_LEVELS, segments.levels, 192),
    "modulation": _evenly_weighted(_RHYTHM, segments.modulation, 280),
    "levels": _by_loudness(_LEVELS, segments.levels, 192),
    "peaks": _by_loudness(_LEVELS, segments.peaks, 320, 48),
    "rhythm": _by_loudness(_RHYTHM, segments.modulation, 280),
    "coupling": _by_loudness("which frequencies move together", segments.coupling, 300),
    "texture": _by_loudness(_DETAIL, texture.texture, 768),
    "contour": _by_loudness(_SHAPE, texture.contour, 768),
    "detail": _by_loudness(_DETAIL, _detail, 768, 48),
    "shape": _by_loudness(_SHAPE, _shape, 768, 48),
    "foreground_levels": _of_foreground(_LEVELS, segments.levels, 192),
    "foreground_rhythm": _of_foreground(_RHYTHM, segments.modulation, 280),
    "foreground_detail": _of_foreground(_DETAIL, _detail, 768),
    "foreground_shape": _of_foreground(_SHAPE, _shape, 768),
    "phases": Stream(
        "how the sound unfolds, from its start to its end",
        lambda each: each.power,
        _phases,
        LearnedCost(damping=1.0, dimensions=24, shrinkage_factor=0.2, is_ordered=True),
        8 * 160,
        doubt=0.8,  # the order in time is most of a word, and nothing to a scene
    ),
    **NETWORK_STREAMS,
}
