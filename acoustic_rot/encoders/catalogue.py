"""The catalogue of all streams, by name.

Never change a released stream, since stored models depend on its values.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from acoustic_rot.encoders.gaussians import Mixture, fit_mixture
from acoustic_rot.encoders.networks.checkpoint import MOST_LAYERS
from acoustic_rot.encoders.retired import RETIRED_STREAMS
from acoustic_rot.encoders.stream import (
    USUAL_COST,
    Centroids,
    Descriptor,
    LearnedCost,
    SpectrogramStream,
    Stream,
    by_loudness,
    loud_clusters,
    salient_clusters,
)
from acoustic_rot.features.cepstra import mfcc
from acoustic_rot.features.descriptors import binaural, phases, segments, texture
from acoustic_rot.features.descriptors.analysis import Analysis
from acoustic_rot.features.settings import MixtureSettings
from acoustic_rot.util.arrays import Floats


def learned_costs(streams: Iterable[str]) -> dict[str, LearnedCost]:
    """Return the settings for learning each named feature type's Mahalanobis distance, by name.

    Feature types (`streams`) whose distance is fixed, such as "mfcc", are left out.
    """
    return {name: cost for name in streams if (cost := STREAMS[name].cost)}


def any_learned(streams: Iterable[str]) -> bool:
    """Return whether any of the named feature types has a distance that is learned in training."""
    return bool(learned_costs(streams))


def all_learned(streams: Iterable[str]) -> bool:
    """Return whether all of the named feature types have a distance that is learned in training."""
    return all(STREAMS[stream].cost for stream in streams)


def _gaussians(vectors: Floats, analysis: Analysis, settings: MixtureSettings) -> Mixture:
    """Fit a diagonal GMM to vectors of shape (time, features), and prune it.

    Components whose weight or any variance is at most `settings.prune` are dropped. `analysis` is
    not used.
    """
    return fit_mixture(vectors, settings)


def _phases(power: Floats, analysis: Analysis, settings: MixtureSettings) -> Centroids:
    """Summarize a mel power spectrogram as the mean log spectra of consecutive stages in time.

    There are `settings.components` stages, which share the clip's summed loudness equally, and each
    becomes a point of equal weight. `analysis` is not used.
    """
    count = settings.components
    return Centroids(np.full(count, 1 / count), phases.phases(power, count))


def _of_foreground(meaning: str, extract: Descriptor, size: int) -> SpectrogramStream:
    """Define a feature type that applies `extract` to the log-mel spectrogram after denoising.

    `extract` gives a vector of `size` features for each segment. These are clustered, weighted by
    how far each segment stands out from the background. `meaning` describes the feature in reports.
    """
    meaning = f"{meaning}, in what stands out of the background"
    stream = Stream(meaning, USUAL_COST._replace(dimensions=48), 8 * size)
    return SpectrogramStream(stream, lambda each: extract(each.foreground), salient_clusters)


def _of_pair(meaning: str, extract: Callable[[Analysis], Floats], size: int) -> SpectrogramStream:
    """Define a stereo feature type, for which `extract` gives `size` features for each segment.

    A clip's segments are clustered, weighted by their loudness. `meaning` describes the feature in
    reports.
    """
    # Direction may decide the class or be irrelevant, so the prior on the weight is wide.
    stream = Stream(meaning, USUAL_COST._replace(dimensions=16), 8 * size, 0.5, 1.5)
    return SpectrogramStream(stream, extract, loud_clusters)


# The meanings that two streams share.
_LEVELS = "how loud each frequency is"
_RHYTHM = "how fast the sound fluctuates"
_DETAIL = "fine detail, such as clicks and harmonics"
_SHAPE = "slow shapes, such as glides and decays"
_detail = partial(texture.texture, step=2)
_shape = partial(texture.contour, step=2)

_MFCC = Stream("the timbre of each instant", None, 1000)
_PHASES = Stream(
    "how the sound unfolds, from its start to its end",
    LearnedCost(damping=1.0, dimensions=24, shrinkage_factor=0.2),
    8 * 160,
    weight_deviation=0.8,  # Order in time matters greatly for a word, but not for a scene.
    is_ordered=True,
)
_LAYER = Stream("what a layer of the pretrained network hears", USUAL_COST, 8 * 768, 2.0, 1.5)

# One stream for each layer that is taken from a pretrained network.
NETWORK_STREAMS = {f"network_{number + 1}": _LAYER for number in range(MOST_LAYERS)}
# The streams of the network CLAP, by `PretrainedEncoder`. Later stages know more about everyday
# sounds, and earlier ones more about speech and birds.
CLAP_STREAMS = {
    name: Stream(meaning, USUAL_COST, 8 * 768, 2.0, 0.7)
    for name, meaning in [
        ("clap_stage_2", "the fine patterns that the pretrained network hears"),
        ("clap_stage_3", "the broad patterns that the pretrained network hears"),
        ("clap_stage_4", "the kinds of sound that the pretrained network hears"),
        ("clap_embedding", "how the pretrained network would describe the sound"),
    ]
}
# All streams that need a network.
SAMPLE_STREAMS = NETWORK_STREAMS | CLAP_STREAMS
# The binaural streams, which compare two channels.
PAIR_STREAMS = {
    "balance": _of_pair("which channel is louder", binaural.balance, 32),
    "coherence": _of_pair(
        "how alike the channels are, and which is earlier", binaural.coherence, 96
    ),
    "side": _of_pair("how loud the channels' difference is", binaural.side, 48),
}
# All streams that need no network, each with the functions that compute it.
SPECTROGRAM_STREAMS = {
    "mfcc": SpectrogramStream(_MFCC, lambda each: mfcc(each.log_mel, each.kind), _gaussians),
    "peaks": by_loudness(_LEVELS, segments.peaks, 320, 48),
    "rhythm": by_loudness(_RHYTHM, segments.modulation, 280),
    "coupling": by_loudness("which frequencies move together", segments.coupling, 300),
    "detail": by_loudness(_DETAIL, _detail, 768, 48),
    "shape": by_loudness(_SHAPE, _shape, 768, 48),
    "foreground_levels": _of_foreground(_LEVELS, segments.levels, 192),
    "foreground_rhythm": _of_foreground(_RHYTHM, segments.modulation, 280),
    "foreground_detail": _of_foreground(_DETAIL, _detail, 768),
    "foreground_shape": _of_foreground(_SHAPE, _shape, 768),
    "phases": SpectrogramStream(_PHASES, lambda each: each.power, _phases),
    **PAIR_STREAMS,
    **RETIRED_STREAMS,
}
# The streams that the setting `streams` may name. The binaural streams, and those of a network's
# layers, have settings of their own.
SELECTABLE_STREAMS = [
    name for name in SPECTROGRAM_STREAMS | CLAP_STREAMS if name not in PAIR_STREAMS
]
STREAMS = {name: each.stream for name, each in SPECTROGRAM_STREAMS.items()} | SAMPLE_STREAMS
