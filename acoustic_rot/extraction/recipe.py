"""From a clip to its mixtures, and to those of its imitations."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import TypeAlias

import numpy as np

from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.descriptions.analysis import Analysis
from acoustic_rot.features.imitations import places, recorders
from acoustic_rot.features.reading import Sound
from acoustic_rot.features.settings import FRAMES_PER_SECOND, PAPER_BANDS, FeatureSettings
from acoustic_rot.kernels.fused import any_learned
from acoustic_rot.mixtures.centroids import AnyMixture, Centroids
from acoustic_rot.mixtures.imitations import BACKGROUND, RECORDER, ROOM, Imitations
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.mixtures.streams import NETWORK_STREAMS, STREAMS
from acoustic_rot.networks.network import Network
from acoustic_rot.runtime.processes import as_processes
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.settings.keys import Settings, feature_settings, mixture_settings
from acoustic_rot.util.arrays import Floats

Mixtures: TypeAlias = dict[str, AnyMixture]

# In seconds of sound: what a clip costs however short it is, and what pays for starting processes.
_FIXED_SECONDS, _WORTH_PROCESSES = 2, 2000


@dataclass(frozen=True)
class Imitating:
    """What training imitates: recorders, and perhaps places.

    Attributes:
        share: Of the clips, drawn at random.
        may_crop: Whether any loud part of a clip has the clip's labels.
    """

    places: bool
    share: float = 1.0
    may_crop: bool = True


@dataclass(frozen=True)
class Recipe:
    """All that decides a clip's mixtures. A model keeps it, to treat new clips like the old.

    Attributes:
        focus: In a clip far longer than these seconds, the sound is looked for.
    """

    features: FeatureSettings
    streams: dict[str, MixtureSettings]
    imitating: Imitating | None = None
    focus: float | None = None
    network: Network | None = None

    @classmethod
    def of(cls, settings: Settings, network: Network | None = None) -> "Recipe":
        layers = list(NETWORK_STREAMS)[: network.layers if network else 0]
        streams = dict.fromkeys([*settings.streams, *layers], mixture_settings(settings))
        features = replace(feature_settings(settings), keeps_samples=bool(network))
        return cls(features, streams, network=network)

    def with_bands(self, bands: int) -> "Recipe":
        return replace(self, features=replace(self.features, bands=bands))

    def for_scale(self, logmel: str | None) -> "Recipe":
        return replace(self, features=replace(self.features, logmel=logmel))

    def for_baseline(self) -> "Recipe":
        """It is the same under every preset that has the same floor."""
        return Recipe(replace(self.features, bands=PAPER_BANDS, keeps_samples=False), {})

    def workers_for(self, seconds: Iterable[float], workers: Workers) -> Workers:
        """For clips of these lengths, which are asked for only as needed.

        Describing short sounds is too much Python for threads. EM and networks are not.
        """
        if self.network or not any_learned(self.streams):
            return workers
        totals = accumulate(each + _FIXED_SECONDS for each in seconds)
        return as_processes(workers) if any(t > _WORTH_PROCESSES for t in totals) else workers

    def focused(self, sound: Sound) -> Sound:
        if not self.focus:
            return sound
        whole = Analysis(sound.log_mel, self.features.kind)
        frames = whole.salient_frames(max(1, round(self.focus * FRAMES_PER_SECOND)))
        return sound.part(frames, self.features.floor_db)

    def analyse(self, sound: Sound) -> Analysis:
        embedding = None
        if self.network:
            assert sound.samples is not None
            (embedding,) = self.network.vectors([sound.samples], sound.traits.rate)
        return Analysis(sound.log_mel, self.features.kind, embedding)

    def fit(self, analysis: Analysis) -> Mixtures:
        return {
            name: STREAMS[name].fit(analysis, settings) for name, settings in self.streams.items()
        }

    def imitate(self, log_mel: Floats, mixtures: Mixtures) -> Imitations:
        """The draws depend on the sound and the seed alone, not on the clip's place in a list."""
        if not self.imitating:
            return {}
        seed = next(iter(self.streams.values())).seed
        rng = np.random.default_rng([seed, int(abs(log_mel.mean()) * 1e4)])
        if not self.imitating.places:
            excerpt, copies = recorders.rerecorded(log_mel, rng)
            return {RECORDER: self._drift(log_mel, mixtures, excerpt, copies)}
        if rng.random() >= self.imitating.share:
            return {}

        peak, may_crop = log_mel.max(), self.imitating.may_crop
        power = np.exp(np.maximum(log_mel - peak, -60))
        power = places.cropped(power, rng, recorders.EXCERPT_FRAMES) if may_crop else power
        excerpt = np.log(power) + peak
        noisy = np.log(places.over_a_background(power, rng)) + peak
        roomy = np.log(places.in_a_room(power, rng, may_crop=may_crop)) + peak
        rerecorded = [recorders.by_any_recorder(excerpt, rng)]
        # A network needs samples, so in a copy it hears what it heard in the clip.
        heard = {
            name: own.merged()
            for name, own in mixtures.items()
            if name in NETWORK_STREAMS and isinstance(own, Centroids)
        }
        return {
            RECORDER: self._drift(log_mel, mixtures, excerpt, rerecorded),
            BACKGROUND: self._copy(noisy) | heard,
            ROOM: self._copy(roomy) | heard,
        }

    def _copy(self, log_mel: Floats) -> dict[str, Centroids]:
        """One mean for each stream is enough, but phases stay apart."""
        analysis = Analysis(floored(log_mel, self.features.floor_db), self.features.kind)
        fitted = {}
        for name, settings in self.streams.items():
            stream = STREAMS[name]
            if stream.cost and name not in NETWORK_STREAMS:
                own = settings if stream.is_ordered else replace(settings, components=1)
                mixture = stream.fit(analysis, own)
                fitted[name] = Centroids(mixture.weights, mixture.means)
        return fitted

    def _drift(
        self, log_mel: Floats, mixtures: Mixtures, excerpt: Floats, copies: list[Floats]
    ) -> dict[str, Centroids]:
        """How the means move from the excerpt to its copies. One copy counts as much as two."""
        moved = list(map(self._copy, copies))
        clean = mixtures if len(excerpt) == len(log_mel) else self._copy(excerpt)
        drifts = {}
        for name in moved[0]:
            weights, means = clean[name].weights, clean[name].means
            before = means if STREAMS[name].is_ordered else weights @ means
            rows = np.concatenate([each[name].means - before for each in moved])
            rows *= np.sqrt(2 / len(moved))
            drifts[name] = Centroids(np.ones(len(rows)), rows.astype(np.float32))
        return drifts
