"""The stages as scikit-learn estimators.

Clips differ in length, so X is a list with one item for each: a recording, an array of frames or
a `Mixture`, as each estimator says. A recording is a path, or the pair (samples, rate).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from acoustic_rot.classify import baseline
from acoustic_rot.classify.machine import Decisions
from acoustic_rot.classify.prediction import UNCALIBRATED
from acoustic_rot.datasets.dataset import Clip, Dataset
from acoustic_rot.datasets.in_memory import (
    AnyPath,
    Recording,
    checked_labels,
    clip_of,
    items_of,
    origins_of,
)
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.extraction.screening import refuse_or_skip, screen
from acoustic_rot.features.reading import read_log_mel
from acoustic_rot.features.settings import PAPER_BANDS, FeatureSettings
from acoustic_rot.kernels.fused import exponential_kernel
from acoustic_rot.kernels.pairwise import pairwise_distances
from acoustic_rot.mixtures.fitting import checked_frames, fit_mixture
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.mixtures.settings import MixtureSettings
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.model.model import Model, parts_of
from acoustic_rot.model.predict import Predictor
from acoustic_rot.runtime.store import Store
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.settings.keys import Settings, point_count, with_papers_choices
from acoustic_rot.transport.regularizers.separable import Separable
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_choice, check_count, check_number
from acoustic_rot.workflow.prepare.run import Run
from acoustic_rot.workflow.train import train_on

Recordings = Iterable[Recording]


class _Stateless(TransformerMixin, BaseEstimator):
    def fit(self, X: Any, y: Any = None) -> Self:
        """Each clip is treated alone, so there is nothing to learn."""
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


class FeatureExtractor(_Stateless):
    """From recordings or `.npy` mel spectrograms to arrays of shape (time, features).

    The arguments are the settings of the same names; `stream` is one of `streams`.
    """

    def __init__(
        self,
        *,
        features: str = "rastamat",
        floor_db: float = 80.0,
        logmel: str | None = None,
        channel: str = "mid",
        stream: str = "mfcc",
        bands: int = PAPER_BANDS,
        n_jobs: int | None = None,
    ) -> None:
        self.features = features
        self.floor_db = floor_db
        self.logmel = logmel
        self.channel = channel
        self.stream = stream
        self.bands = bands
        self.n_jobs = n_jobs

    def transform(self, X: Recordings) -> list[Floats]:
        settings = FeatureSettings(
            self.features, self.floor_db, self.logmel, self.channel, self.bands
        )
        stream, clips, workers = (
            check_choice("stream", self.stream, STREAMS),
            _clips(X),
            Workers(self.n_jobs),
        )
        screened = screen(clips, settings, workers, Store())
        refuse_or_skip(screened, skip_bad=False)
        settings, describe = replace(settings, bands=screened.audio_bands), STREAMS[stream].describe
        return workers.map(
            lambda source: describe(read_log_mel(source, settings), settings.kind).astype(float),
            [(each.clip.source,) for each in screened.good.values()],
        )


class MixtureFitter(_Stateless):
    """From arrays of frames to pruned mixtures. The arguments are settings of the same names."""

    def __init__(
        self, *, components: int = 16, prune: float = 0.01, seed: int = 0, n_jobs: int | None = None
    ) -> None:
        self.components = components
        self.prune = prune
        self.seed = seed
        self.n_jobs = n_jobs

    def transform(self, X: Sequence[Floats]) -> list[Mixture]:
        settings = MixtureSettings(self.components, self.prune, self.seed)
        return Workers(self.n_jobs).map(
            fit_mixture, [(frames, settings) for frames in items_of(X, "X")]
        )


class RotKernel(TransformerMixin, BaseEstimator):
    """From mixtures to exp(-d / τ) against the training mixtures, for `SVC(kernel="precomputed")`.

    The other arguments are those of `pairwise_distances`.
    """

    def __init__(
        self,
        *,
        regularizer: str | Separable = "hell",
        lam: float = 100.0,
        tau: float = 10.0,
        method: str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.regularizer = regularizer
        self.lam = lam
        self.tau = tau
        self.method = method
        self.n_jobs = n_jobs

    def fit(self, X: Sequence[Mixture], y: Any = None) -> Self:
        self.mixtures_ = items_of(X, "X")
        return self

    def fit_transform(self, X: Sequence[Mixture], y: Any = None) -> Floats:
        """Solves each unordered pair once."""
        return self._kernel(self.fit(X).mixtures_, None)

    def transform(self, X: Sequence[Mixture]) -> Floats:
        check_is_fitted(self)
        return self._kernel(items_of(X, "X"), self.mixtures_)

    def _kernel(self, rows: Sequence[Mixture], columns: Sequence[Mixture] | None) -> Floats:
        tau = check_number("tau", self.tau)
        distances = pairwise_distances(
            rows, columns, self.regularizer, self.lam, self.n_jobs, method=self.method
        )
        return exponential_kernel(distances, tau)


class GMMBaseline(ClassifierMixin, BaseEstimator):
    """The DCASE 2016 baseline, from arrays of frames to labels."""

    def __init__(self, *, components: int = 16, seed: int = 0, n_jobs: int | None = None) -> None:
        self.components = components
        self.seed = seed
        self.n_jobs = n_jobs

    def fit(self, X: Sequence[Floats], y: ArrayLike) -> Self:
        clips, count = (
            [checked_frames(frames) for frames in items_of(X, "X")],
            check_count("components", self.components),
        )
        self.classes_, targets = _targets(y, len(clips))
        scaling = baseline.Standardization.pooled(np.array([baseline.summarize(c) for c in clips]))
        members = (
            [clips[i] for i in np.flatnonzero(targets == k)] for k in range(len(self.classes_))
        )
        tasks = [(frames, scaling, count, self.seed) for frames in members]
        self.models_ = Workers(self.n_jobs).map(baseline.fit_class, tasks)
        return self

    def decision_function(self, X: Sequence[Floats]) -> Floats:
        """Each class's mean log-likelihood of a frame; for two classes, their difference."""
        return _as_decision(self._scores(X))

    def predict(self, X: Sequence[Floats]) -> np.ndarray:
        winners = self._scores(X).argmax(axis=1)
        return np.asarray(self.classes_[winners])

    def _scores(self, X: Sequence[Floats]) -> Floats:
        check_is_fitted(self)
        with one_blas_thread:
            return np.array(
                [
                    baseline.score_clip(checked_frames(clip), self.models_)
                    for clip in items_of(X, "X")
                ]
            )


class SceneClassifier(ClassifierMixin, BaseEstimator):
    """A whole system of any preset at one λ, τ and C, from recordings to labels.

    It uses the cache, so `GridSearchCV` fits each clip's mixtures once. `lam` and `tau` default to
    the preset's value or, where that is a grid, to the paper's choice. The other arguments are
    the settings of the same names.
    """

    def __init__(
        self,
        *,
        preset: str = "standard",
        regularizer: str = "hell",
        lam: float | None = None,
        tau: float | None = None,
        C: float = 100.0,
        class_weight: str | None = None,
        landmarks: int | None = None,
        logmel: str | None = None,
        seed: int = 0,
        cache: str | PathLike[str] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.preset = preset
        self.regularizer = regularizer
        self.lam = lam
        self.tau = tau
        self.C = C
        self.class_weight = class_weight
        self.landmarks = landmarks
        self.logmel = logmel
        self.seed = seed
        self.cache = cache
        self.n_jobs = n_jobs

    def fit(self, X: Recordings, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """`groups` names each clip's recording, whose clips calibration keeps together."""
        given = self.get_params() | {"jobs": self.n_jobs or 1, "n_jobs": None}
        settings = with_papers_choices(Settings(**given))
        if point_count(settings) > 1:
            raise AcousticRotError("regularizer, lam, tau and C: give one value each")
        clips = _clips(X)
        classes, targets = _targets(y, len(clips))
        recordings = (
            [clip.group for clip in clips] if groups is None else items_of(groups, "groups")
        )
        if len(recordings) != len(clips):
            raise AcousticRotError(f"groups: must have {len(clips)} items, one for each clip")
        # Training orders the classes as text, in which 10 would come before 2.
        names = list(map(str, classes))
        labels = (
            names
            if names == sorted(names)
            else [f"#{k:06}: {name}" for k, name in enumerate(names)]
        )
        labelled = (
            clip._replace(labels=(labels[target],), group=str(group))
            for clip, target, group in zip(clips, targets, recordings, strict=True)
        )
        with Run(settings) as run:
            model = train_on(run, Dataset(Path("X"), "files", tuple(labelled)))
        self.classes_, self._settings = classes, settings
        self._model = _renamed(model, dict(zip(labels, names, strict=True)))
        return self

    def save(self, path: AnyPath) -> None:
        """Write the model file that `Model.load` and the command line read."""
        check_is_fitted(self)
        self._model.save(path)

    def predict_proba(self, X: Recordings) -> Floats:
        """Calibrated probabilities, in the order of `classes_`."""
        check_is_fitted(self)
        if (calibration := parts_of(self._model).classifier.calibration) is None:
            raise AcousticRotError(f"predict_proba: {UNCALIBRATED}")
        return calibration.probabilities(self._decide(X))

    def decision_function(self, X: Recordings) -> Floats:
        """Each class's score; for two classes, the second's minus the first's."""
        return _as_decision(self._decide(X).scores)

    def predict(self, X: Recordings) -> np.ndarray:
        winners = self._decide(X).winners
        return np.asarray(self.classes_[winners])

    def _decide(self, X: Recordings) -> Decisions:
        check_is_fitted(self)
        with Run(self._settings) as run:
            predictor = Predictor(parts_of(self._model), run.workers, cache=run.store)
            return Decisions.joined([batch.decisions for batch in predictor.batches(_clips(X))])


def _clips(recordings: Recordings) -> list[Clip]:
    return [clip_of(origin, index) for index, origin in enumerate(origins_of(recordings, "X"))]


def _renamed(model: Model, names: dict[str, str]) -> Model:
    parts = parts_of(model)
    machine = replace(parts.classifier.machine, classes=np.array([names[c] for c in parts.classes]))
    classifier, labels = (
        replace(parts.classifier, machine=machine),
        [names[c] for c in parts.labels],
    )
    return Model(replace(parts, classifier=classifier, labels=labels), model.info)


def _targets(labels: ArrayLike, count: int) -> tuple[np.ndarray, np.ndarray]:
    classes, targets = np.unique(checked_labels(labels, "y"), return_inverse=True)
    if targets.shape != (count,) or len(classes) < 2:
        raise AcousticRotError(
            f"y: must be {count} labels, one for each clip, of two or more classes"
        )
    return classes, targets


def _as_decision(scores: Floats) -> Floats:
    return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores
