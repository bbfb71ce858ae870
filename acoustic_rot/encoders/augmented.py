"""Data augmentation in training: how a clip's features change under other recording conditions.

`features/augmentation.py` alters the spectrograms, and `features/sample_augmentation.py` the
samples that CLAP hears. Here they are encoded, and serve in two ways.
The deltas under another recorder, or with left and right swapped, join the within-class scatter, so
that the ground cost learns to ignore them. Clips in a room or over a background become further
training examples.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from acoustic_rot.encoders.batch import Batch, ExtraPoints, StreamValues
from acoustic_rot.encoders.catalogue import PAIR_STREAMS, STREAMS
from acoustic_rot.encoders.encoder import Encoder, Encoding, SpectrogramEncoder
from acoustic_rot.encoders.pretrained import PretrainedEncoder
from acoustic_rot.encoders.stream import AnyMixture
from acoustic_rot.features import augmentation, sample_augmentation
from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.descriptors.binaural import swapped
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import CONTEXT_SECONDS, FeatureSettings
from acoustic_rot.util.arrays import Floats

# One sound's `mean_point` for each stream.
_Points: TypeAlias = dict[str, np.ndarray]

# Log power is clipped at this value relative to its peak, so that the power does not underflow.
_DEEPEST_LOG_POWER = -60


class Augmentation(NamedTuple):
    """How training augments its clips with other recorders, rooms and backgrounds.

    Attributes
    ----------
    share : float
        The share of the clips that is augmented, drawn at random.
    may_crop : bool
        Whether any loud part of a clip may be taken to have the clip's labels.
    seed : int
        The random draws for a sound depend only on this and on the sound.
    """

    share: float
    may_crop: bool
    seed: int

    def applied(
        self,
        batch: Batch,
        encoders: Sequence[Encoder],
        sounds: Sequence[Sound],
        encodings: Sequence[Encoding],
    ) -> Batch:
        """Return `batch`, the features of `sounds`, with the results of data augmentation added.

        `encodings` are the sounds' unaugmented mixtures. For a random share of the sounds, and each
        feature type with a learned distance, three fields are filled: `deltas`, how the mean
        feature vector moves under a simulated recorder; `swaps`, how it moves when left and right
        are exchanged; and `augmented`, its values with added noise and with reverberation.
        """
        found = [self._of_sound(encoders, *each) for each in zip(sounds, encodings, strict=True)]
        learned = {name: own for name, own in batch.streams.items() if STREAMS[name].cost}
        deltas, swaps, augmented = (
            {name: _table(by_sound, name, own) for name, own in learned.items()}
            for by_sound in zip(*found, strict=True)
        )
        return replace(batch, deltas=deltas, swaps=swaps, augmented=augmented)

    def _of_sound(
        self, encoders: Sequence[Encoder], sound: Sound, encoding: Encoding
    ) -> tuple[list[_Points], list[_Points], list[_Points]]:
        """Augment one sound, and return three lists of mean feature vectors or their changes.

        Each item is a dict from a feature type's name to an array. The first list holds √2 times
        the change under a simulated recorder. The second holds the change when left and right are
        exchanged, if there are stereo features. The third holds the vectors with added noise and
        with reverberation. `encoding` is the sound's unaugmented mixtures. All lists are empty
        unless the sound is drawn, with probability `self.share`.
        """
        rng = np.random.default_rng([self.seed, int(abs(sound.log_mel.mean()) * 1e4)])
        if rng.random() >= self.share:
            return [], [], []
        own = {name: mean_point(name, mixture) for name, mixture in encoding.items()}
        # Streams that are not augmented, such as the binaural ones, keep the clip's own values.
        clips, swaps = [own, own], []
        delta: _Points = {}
        for encoder in encoders:
            if isinstance(encoder, SpectrogramEncoder):
                delta, altered = self._of_spectrogram(encoder, sound, own, rng)
                swaps = _swap_deltas(encoder, sound, own)
            elif isinstance(encoder, PretrainedEncoder) and self.may_crop:
                altered = _of_samples(encoder, sound, rng)
            else:
                continue
            clips = [clip | points for clip, points in zip(clips, altered, strict=True)]
        return [delta], swaps, clips

    def _of_spectrogram(
        self, encoder: SpectrogramEncoder, sound: Sound, own: _Points, rng: np.random.Generator
    ) -> tuple[_Points, list[_Points]]:
        """Return √2 times a recorder's change to the `own` mean vectors, and two augmented clips.

        The clips are the mean vectors of the sound's spectrogram over a background, and in a room.
        """
        log_mel = sound.log_mel
        peak = log_mel.max()
        power = np.exp(np.maximum(log_mel - peak, _DEEPEST_LOG_POWER))
        if self.may_crop:
            power = augmentation.cropped(power, rng, augmentation.EXCERPT_FRAMES)
        excerpt = np.log(power) + peak
        noisy = np.log(augmentation.over_a_background(power, rng)) + peak
        roomy = np.log(augmentation.in_a_room(power, rng, may_crop=self.may_crop)) + peak
        rerecorded = augmentation.by_any_recorder(excerpt, rng)

        clean = own if len(excerpt) == len(log_mel) else _points(encoder, sound, excerpt)
        # With the factor √2, one delta adds as much to the within-class scatter as two clips would.
        moved = _points(encoder, sound, rerecorded)
        delta = {name: np.sqrt(2.0) * (point - clean[name]) for name, point in moved.items()}
        return delta, [_points(encoder, sound, each) for each in (noisy, roomy)]


def _of_samples(
    encoder: PretrainedEncoder, sound: Sound, rng: np.random.Generator
) -> list[_Points]:
    """Return the network's vectors for an excerpt of a clip over a background, and in a room."""
    rate = sound.traits.rate / encoder.features.network_speed
    excerpt = sample_augmentation.cropped(encoder.in_band(sound), rate, rng, CONTEXT_SECONDS)
    changes = sample_augmentation.over_a_background, sample_augmentation.in_a_room
    altered = [sound._replace(samples=change(excerpt, rate, rng)) for change in changes]
    encodings = encoder.encode(altered)
    return [{name: mean_point(name, own) for name, own in each.items()} for each in encodings]


def mean_point(stream: str, mixture: AnyMixture) -> np.ndarray:
    """Return the weighted mean of a mixture's component means, of shape (features,).

    If the feature type named `stream` has components that are consecutive stages of the clip, they
    are not averaged, and the shape is (stages, features).
    """
    if STREAMS[stream].is_ordered:
        return mixture.means
    return mixture.means[0] if len(mixture.means) == 1 else mixture.weights @ mixture.means


def offsets_in_clip(mixtures: Sequence[AnyMixture], means: np.ndarray) -> ExtraPoints:
    """Return √weight × (component's mean - clip's mean) for each component of each mixture.

    `mixtures` has one mixture for each clip, and `means` has shape (clips, features). The result
    groups the vectors by clip, with none for a mixture of one component. Their outer products sum
    to the within-clip scatter matrix.
    """
    offsets = [means[:0]]
    for mixture, mean in zip(mixtures, means, strict=True):
        roots = np.sqrt(mixture.weights, dtype=np.float32)[:, None]
        offsets.append(roots * (mixture.means - mean) if len(roots) > 1 else means[:0])
    sizes = np.array(list(map(len, offsets[1:])))
    return ExtraPoints(sizes, np.concatenate(offsets, dtype=np.float32))


def levelled(log_mel: Floats, features: FeatureSettings) -> Floats:
    """Return a log-mel spectrogram minus its overall mean if `features.levelled`, else unchanged.

    The subtraction makes it independent of the recording's gain.
    """
    return log_mel - log_mel.mean() if features.levelled else log_mel


def _points(encoder: SpectrogramEncoder, sound: Sound, log_mel: Floats) -> _Points:
    """Encode `log_mel`, an augmented spectrogram of `sound`, and return its mean feature vectors.

    The dict has an entry for each of the encoder's monaural feature types that has a learned
    distance, by name. Its shape is (features,), or (stages, features) for a type that describes
    consecutive stages of the clip.
    """
    streams = {
        name: settings if STREAMS[name].is_ordered else replace(settings, components=1)
        for name, settings in encoder.streams.items()
        if STREAMS[name].cost and name not in PAIR_STREAMS
    }
    log_mel = levelled(floored(log_mel, encoder.features.floor_db), encoder.features)
    (encoding,) = replace(encoder, streams=streams).encode([sound._replace(log_mel=log_mel)])
    return {name: mean_point(name, mixture) for name, mixture in encoding.items()}


def _swap_deltas(encoder: SpectrogramEncoder, sound: Sound, own: _Points) -> list[_Points]:
    """Return how a sound's mean stereo features change when left and right are exchanged.

    `own` holds its unchanged mean vectors, by the name of the feature type. The result is a list of
    one such dict of differences, or is empty if the sound has no stereo spectra.
    """
    if sound.pair is None:
        return []
    binaural = replace(encoder, streams={name: encoder.streams[name] for name in PAIR_STREAMS})
    (encoding,) = binaural.encode([sound._replace(pair=swapped(sound.pair))])
    return [{name: mean_point(name, mixture) - own[name] for name, mixture in encoding.items()}]


def _table(by_sound: Sequence[list[_Points]], stream: str, like: StreamValues) -> ExtraPoints:
    """Collect the vectors of the feature type named `stream` into one array, grouped by sound.

    `by_sound` has a list for each sound, of dicts from feature type to vector. The result holds the
    number of vectors for each sound, and the vectors, each shaped like an item of `like.points`.
    """
    found = [[each[stream] for each in own if stream in each] for own in by_sound]
    points = like.of_points(np.array([each for own in found for each in own], np.float32)).points
    return ExtraPoints(np.array(list(map(len, found))), points.reshape(-1, *like.points.shape[1:]))
