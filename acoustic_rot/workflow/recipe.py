"""From a clip to its mixtures."""

from dataclasses import dataclass

from acoustic_rot._arrays import Floats
from acoustic_rot.datasets.dataset import Clip
from acoustic_rot.features.reading import read_log_mel
from acoustic_rot.features.settings import FeatureSettings
from acoustic_rot.features.streams import describe
from acoustic_rot.mixtures.fitting import fit_mixture
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.settings import Settings


@dataclass(frozen=True)
class Recipe:
    """All that decides a clip's mixtures. A model keeps it, to treat new clips like the old."""

    features: FeatureSettings
    streams: dict[str, MixtureSettings]

    @classmethod
    def of(cls, settings: Settings) -> "Recipe":
        streams = {stream: settings._mixture_settings(stream) for stream in settings.streams}
        return cls(settings._feature_settings, streams)

    def fit_clip(self, clip: Clip) -> dict[str, Mixture]:
        return self.fit_log_mel(read_log_mel(clip.path, self.features, clip.excluded))

    def fit_log_mel(self, log_mel: Floats) -> dict[str, Mixture]:
        return {
            stream: fit_mixture(describe(log_mel, stream, self.features.kind), settings)
            for stream, settings in self.streams.items()
        }

    def views(self, fitted: list[dict[str, Mixture]]) -> dict[str, list[Mixture]]:
        return {stream: [clip[stream] for clip in fitted] for stream in self.streams}
