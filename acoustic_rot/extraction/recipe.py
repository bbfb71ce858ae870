"""From a clip to its mixtures."""

from dataclasses import dataclass, replace

import numpy as np

from acoustic_rot.features.cepstra import floored
from acoustic_rot.features.recorders import rerecorded
from acoustic_rot.features.settings import FeatureSettings
from acoustic_rot.mixtures.centroids import AnyMixture, Centroids
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.settings.keys import Settings, feature_settings, mixture_settings
from acoustic_rot.util.arrays import Floats


@dataclass(frozen=True)
class Recipe:
    """All that decides a clip's mixtures. A model keeps it, to treat new clips like the old.

    Attributes:
        robust: Also measure how other recorders would move each clip. Only training needs that.
    """

    features: FeatureSettings
    streams: dict[str, MixtureSettings]
    robust: bool = False

    @classmethod
    def of(cls, settings: Settings) -> "Recipe":
        streams = dict.fromkeys(settings.streams, mixture_settings(settings))
        return cls(feature_settings(settings), streams, settings.robust)

    def with_bands(self, bands: int) -> "Recipe":
        return replace(self, features=replace(self.features, bands=bands))

    def for_scale(self, logmel: str | None) -> "Recipe":
        return replace(self, features=replace(self.features, logmel=logmel))

    def fit_log_mel(self, log_mel: Floats) -> dict[str, AnyMixture]:
        fitted = {
            stream: STREAMS[stream].fit(log_mel, self.features.kind, settings)
            for stream, settings in self.streams.items()
        }
        return self._with_drift(fitted, log_mel) if self.robust else fitted

    def _with_drift(self, fitted: dict[str, AnyMixture], log_mel: Floats) -> dict[str, AnyMixture]:
        excerpt, copies = rerecorded(log_mel, next(iter(self.streams.values())).seed)
        copies = [floored(copy, self.features.floor_db) for copy in copies]
        for stream, mixture in fitted.items():
            if isinstance(mixture, Centroids):
                whole = len(excerpt) == len(log_mel)
                clean = mixture.weights @ mixture.means if whole else self._mean(stream, excerpt)
                drift = np.array([self._mean(stream, copy) - clean for copy in copies], np.float32)
                fitted[stream] = mixture._replace(drift=drift)
        return fitted

    def _mean(self, stream: str, log_mel: Floats) -> Floats:
        single = replace(self.streams[stream], components=1)
        return np.asarray(STREAMS[stream].fit(log_mel, self.features.kind, single).means[0])
