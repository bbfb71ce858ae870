"""A model's whole encoder: preprocessing, the encoders of its streams, and augmentation."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any

import numpy as np

from acoustic_rot.encoders.augmented import Augmentation, levelled, mean_point, offsets_in_clip
from acoustic_rot.encoders.batch import Batch, Mixtures, Phases, Spans, StreamValues, Vectors
from acoustic_rot.encoders.catalogue import (
    CLAP_STREAMS,
    NETWORK_STREAMS,
    PAIR_STREAMS,
    SAMPLE_STREAMS,
    SPECTROGRAM_STREAMS,
    STREAMS,
    any_learned,
    learned_costs,
)
from acoustic_rot.encoders.encoder import Encoder, Encoding, NetworkEncoder, SpectrogramEncoder
from acoustic_rot.encoders.networks.network import ClapNetwork, Network
from acoustic_rot.encoders.pretrained import PretrainedEncoder
from acoustic_rot.encoders.stream import AnyMixture
from acoustic_rot.features.descriptors.analysis import Analysis
from acoustic_rot.features.imputation import HighBandImputer
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import PAPER_BANDS, FeatureSettings, MixtureSettings
from acoustic_rot.features.traits import Flaw
from acoustic_rot.runtime.processes import as_processes
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Bools, Floats

# The fixed cost of encoding a clip, as the seconds of sound that take equally long.
_OVERHEAD_SECONDS = 2
# Starting worker processes pays off beyond this many seconds of sound.
_SECONDS_WORTH_PROCESSES = 2000


@dataclass(frozen=True)
class CombinedEncoder(Encoder):
    """Everything that decides a clip's features. A model keeps it, to encode new clips alike.

    Attributes
    ----------
    features : FeatureSettings
        How audio becomes a log-mel spectrogram.
    streams : dict of str to MixtureSettings
        The streams that it computes, by name.
    averaged : tuple of str
        The streams of which a clip keeps only the mean vector.
    for_training : bool
        Whether batches also hold the variation that a ground cost is learned from.
    augmentation : Augmentation or None
        How training clips are augmented.
    focus : float or None
        A clip far longer than so many seconds is cropped to its most salient part.
    network : Network or None
        Computes CLAP's streams, or else the streams `network_1` and so on.
    imputer : HighBandImputer or None
        Fills in the high bands that another sample rate or codec has changed.
    mono_defaults : dict of str to tuple of float
        For each binaural stream, the mean training vector, which mono sounds get in place of their
        own. It is empty if training had mono sounds too.
    """

    features: FeatureSettings
    streams: dict[str, MixtureSettings]
    averaged: tuple[str, ...] = ()
    for_training: bool = False
    augmentation: Augmentation | None = None
    focus: float | None = None
    network: Network | None = None
    imputer: HighBandImputer | None = None
    mono_defaults: dict[str, tuple[float, ...]] = field(default_factory=dict)

    @property
    def rate(self) -> float:
        """The sample rate in Hz to which audio is resampled for its spectrogram."""
        return self.features.rate

    def encode(self, sounds: Sequence[Sound]) -> list[Encoding]:
        """Return, for each sound, a dict from each feature type's name to the sound's mixture.

        A mixture is a few weighted Gaussians or cluster centres that summarize the sound's feature
        vectors. The sounds must have been through `preprocessed` already.
        """
        by_sound = zip(*(part.encode(sounds) for part in self._parts()), strict=True)
        return [{name: own for part in each for name, own in part.items()} for each in by_sound]

    def trace(self, sound: Sound) -> dict[str, tuple[Floats, AnyMixture]]:
        """Return one sound's feature vectors and their mixture, by the name of the feature type.

        The vectors have shape (time, features), and are evenly spread over the sound. The mixture
        is the one that `encode` gives.
        """
        return {name: own for part in self._parts() for name, own in part.trace(sound).items()}

    def batch(self, sounds: Sequence[Sound]) -> Batch:
        """Preprocess and encode sounds, and return their features, times and recording conditions.

        The batch has one row for each sound. If the encoder is `for_training`, it also holds the
        scatter within each sound and the results of any data augmentation.
        """
        inputs = [self.preprocessed(self.focused(sound)) for sound in sounds]
        encodings = self.encode(inputs)
        streams, is_mono = self.stacked(encodings)
        bounds = np.array([(sound.start, sound.end) for sound in sounds])
        facts = np.array([sound.traits for sound in sounds], dtype=float)
        facts[is_mono & (facts[:, 0] == Flaw.NONE), 0] = Flaw.MONO
        spans = Spans(np.zeros(len(sounds), dtype=int), bounds, facts)
        if not self.for_training:
            return Batch(streams, spans)
        offsets = {
            name: offsets_in_clip([each[name] for each in encodings], streams[name].means())
            for name, cost in learned_costs(streams).items()
            if cost.within_clip
        }
        batch = Batch(streams, spans, offsets)
        if not self.augmentation:
            return batch
        return self.augmentation.applied(batch, self._parts(), inputs, encodings)

    def stacked(self, encodings: Sequence[Encoding]) -> tuple[dict[str, StreamValues], Bools]:
        """Gather the sounds' mixtures into one table per feature type, with a row for each sound.

        Return the tables by the feature type's name, and a mask of the mono sounds whose stereo
        features were replaced by the training means in `mono_defaults`.
        """
        streams: dict[str, StreamValues] = {}
        for name in self.streams:
            kind, mixtures = self.kind(name), [each[name] for each in encodings]
            if kind is Mixtures:
                streams[name] = Mixtures.of(mixtures)
            else:
                streams[name] = kind.of_points(np.array([mean_point(name, m) for m in mixtures]))
        is_mono = mono_rows(streams) if self.mono_defaults else np.zeros(len(encodings), dtype=bool)
        for name, point in self.mono_defaults.items():
            streams[name].points[is_mono] = point
        return streams, is_mono

    def focused(self, sound: Sound) -> Sound:
        """Return the `self.focus` seconds of a sound that stand out most from its background.

        The whole sound is returned if `focus` is not set, if the sound is at most 1.5 times that
        long, or if nothing stands out.
        """
        if not self.focus:
            return sound
        whole = Analysis(sound.log_mel, self.features.kind)
        frames = whole.salient_frames(max(1, round(self.focus * self.features.frames_per_second)))
        return sound.part(frames, self.features)

    def preprocessed(self, sound: Sound) -> Sound:
        """Return the sound with its log-mel spectrogram made comparable with the training clips'.

        If the encoder has an imputer, high bands that another sample rate or codec has changed are
        filled in. If `features.levelled` is set, the mean log power is subtracted.
        """
        log_mel = sound.log_mel
        if self.imputer and sound.traits.rate:
            log_mel = self.imputer.filled(log_mel, sound.traits, self.features)
        return sound._replace(log_mel=levelled(log_mel, self.features))

    def kind(self, stream: str) -> type[StreamValues]:
        """Return the class that stores the feature type named `stream` for a batch of clips.

        It is `Vectors` for one mean vector per clip, `Phases` for a vector per consecutive stage of
        a clip, and otherwise `Mixtures`.
        """
        if stream in self.averaged:
            return Vectors
        return Phases if STREAMS[stream].is_ordered else Mixtures

    def with_features(self, **changes: Any) -> "CombinedEncoder":
        """Return a copy of the encoder with these fields of its `FeatureSettings` changed."""
        return replace(self, features=replace(self.features, **changes))

    def only(self, names: Collection[str]) -> "CombinedEncoder":
        """Return an encoder of just these streams. If none needs the network, it has none."""
        streams = {name: own for name, own in self.streams.items() if name in names}
        kept = replace(
            self, streams=streams, averaged=tuple(n for n in self.averaged if n in names)
        )
        if streams.keys().isdisjoint(SAMPLE_STREAMS):
            return replace(kept, network=None).with_features(keeps_samples=False, in_context=False)
        return kept

    def for_baseline(self) -> "CombinedEncoder":
        """Return an encoder that only reads the plain 40-band spectrograms of the GMM baseline.

        It has no feature types, stereo spectra, or removal of DC or gain. So presets that differ
        only in those give equal encoders, and share the baseline's cached features.
        """
        channel = "mid" if self.features.channel == "both" else self.features.channel
        plain = replace(self.only(()).features, bands=PAPER_BANDS, channel=channel)
        return CombinedEncoder(replace(plain, centred=False, levelled=False, single=False), {})

    def workers_for(self, seconds: Iterable[float], workers: Workers) -> Workers:
        """Return `workers`, switched to processes if that is faster for clips of these durations.

        That is so for over about 2000 s of hand-crafted features, which take many short calls,
        between which threads queue for the GIL. EM and networks do not. `seconds` is consumed only
        as far as is needed.
        """
        if workers.count == 1 or self.network or not any_learned(self.streams):
            return workers
        totals = accumulate(each + _OVERHEAD_SECONDS for each in seconds)
        is_long = any(total > _SECONDS_WORTH_PROCESSES for total in totals)
        return as_processes(workers) if is_long else workers

    def _parts(self) -> list[Encoder]:
        """Return the encoders among which the streams are divided."""

        def among(known: Collection[str]) -> dict[str, MixtureSettings]:
            return {name: own for name, own in self.streams.items() if name in known}

        parts: list[Encoder] = [SpectrogramEncoder(self.features, among(SPECTROGRAM_STREAMS))]
        if self.network:
            parts.append(NetworkEncoder(self.network, among(NETWORK_STREAMS)))
        if isinstance(self.network, ClapNetwork):
            parts.append(PretrainedEncoder(self.network, self.features, among(CLAP_STREAMS)))
        return [part for part in parts if part.streams]


def mono_rows(streams: Mapping[str, StreamValues]) -> Bools:
    """Return a mask of the clips that have one channel or two equal ones, of shape (clips,).

    `streams` holds the clips' features by the name of their type. A clip counts as mono if all its
    stereo features are zero.
    """
    points = np.hstack([streams[name].points for name in PAIR_STREAMS])
    return np.asarray(~points.any(axis=1))
