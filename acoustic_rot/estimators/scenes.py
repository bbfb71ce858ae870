"""The whole system, from recordings to labels, as one scikit-learn estimator."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, TransformerMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from acoustic_rot.datasets.dataset import Dataset
from acoustic_rot.datasets.descriptions import Descriptions
from acoustic_rot.datasets.in_memory import AnyPath, items_of
from acoustic_rot.errors import AcousticRotError
from acoustic_rot.estimators.base import (
    ClipEstimator,
    Recordings,
    clips_of,
    sklearn_scores,
    targets_of,
)
from acoustic_rot.model.classifier import ModelParts
from acoustic_rot.model.heads import Answer
from acoustic_rot.model.model import Model, parts_of
from acoustic_rot.model.prediction import UNCALIBRATED
from acoustic_rot.model.scanner import Scanner
from acoustic_rot.runtime.cache import open_store
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.settings.keys import Settings, point_count, with_papers_choices
from acoustic_rot.util.arrays import Floats
from acoustic_rot.util.checks import check_number
from acoustic_rot.workflow.run import Run
from acoustic_rot.workflow.train import fit_on_clips


def _has_probabilities(classifier: "SceneClassifier") -> bool:
    """Return True, unless the classifier is fitted but uncalibrated: then raise `AttributeError`.

    scikit-learn's `available_if` uses this to hide `predict_proba`.
    """
    if hasattr(classifier, "_model") and not classifier._model.calibrated:
        raise AttributeError(UNCALIBRATED)
    return True


@dataclass(kw_only=True, eq=False, repr=False)
class SceneClassifier(ClassifierMixin, TransformerMixin, ClipEstimator):
    """A scikit-learn classifier of recordings, which runs the whole system of any preset.

    It extracts features, compares clips by the rot mover's distance, and trains a calibrated kernel
    classifier, as `train` does, but at one value each of λ, τ and C. Use `GridSearchCV` to choose
    those. Features are kept in the disk cache, so a search fits each clip's mixtures only once.

    All parameters but `n_jobs` are the settings of the same names, which `Settings` describes more
    fully. None leaves a setting to the preset.

    Parameters
    ----------
    preset : {"standard", "paper", "best", "pretrained"}, default "standard"
        The system to start from. "pretrained" is the most accurate, and needs the extra of that
        name. "best" is the most accurate without a download.
    regularizer : str, default "hell"
        The regularizer of the transport problem, such as "bskl", or "emd" for none.
    lam : float, optional
        The regularizer's weight λ. The default is the preset's value or, where that is a grid, the
        paper's choice.
    tau : float, optional
        The width τ of the kernel exp(-distance / τ). Its default is found as for `lam`.
    C : float, default 100.0
        The classifier's soft-margin cost.
    class_weight : "balanced" or dict of class to float, optional
        The weights of the classes. "balanced" weights each class inversely to its size.
    landmarks : int, optional
        The number of clips with which to approximate the kernel (the Nyström method).
    logmel : {"log2", "ln", "log10", "db", "power"}, optional
        The scale of the values in `.npy` mel spectrograms, which cannot be read without it.
    seed : int or None, default 0
        The seed of all random draws. None means 0.
    cache : str or path-like, optional
        The folder of the disk cache. By default it is in the user's cache folder.
    n_jobs : int, optional
        The number of parallel workers. None means 1, and -1 all cores.
    embed : str or callable, optional
        A pretrained network whose embeddings are added as features: a name, folder or function.
    features : {"rastamat", "librosa"}, optional
        The MFCC implementation to follow.
    floor_db : float, optional
        The floor of the log-mel spectrogram, in dB below the clip's peak.
    channel : {"mid", "left", "right", "side", "both"}, optional
        The signal to analyse in a recording of several channels.
    bands : int, optional
        The number of mel bands.
    band : (float, float) or str, optional
        The lowest and highest frequency to analyse, in Hz.
    streams : sequence of str, optional
        The streams, or kinds of feature, that are extracted from each clip.
    averaged : sequence of str, optional
        The streams that are compared by their means, without optimal transport.
    components : int, optional
        The number of mixture components for each clip and stream.
    prune : float, optional
        An MFCC component is kept only if its weight and variances exceed this.
    shrinkage : float, optional
        The shrinkage of the within-class scatter in a learned ground cost, up to 1.
    robust : bool, optional
        Whether to augment the training clips with simulated recorders, rooms and backgrounds.
    adaptive : bool, optional
        Whether to learn the weights of streams and augmented clips, and to look for the sound
        within long clips.
    method : {"auto", "alternating"}, optional
        The transport solver.
    loss : {"hinge", "squared"}, optional
        The classifier: LIBSVM's SVM, or kernel ridge regression.
    folds : int, optional
        The number of cross-validation folds made within `fit`, as for calibration.
    segment : float, optional
        The length, in seconds, of the pieces into which training clips are cut. For multi-label
        targets, it is the window length.
    unmarked : {"background", "ignore"}, optional
        How a multi-label model treats time that has no annotation.
    skip_bad : bool, optional
        Whether `fit` leaves out unusable files, instead of raising an error.
    cache_limit : float, optional
        The size, in GB, that the cache is cut back to.
    scheduler : str, optional
        The address of a Dask scheduler whose workers compute features and distances in `fit`.

    Attributes
    ----------
    classes_ : ndarray of shape (classes,)
        The sorted classes, in the dtype of y. For multi-label targets, the indices of y's columns.

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from acoustic_rot import SceneClassifier
    >>> rng, time = np.random.default_rng(0), np.arange(8000) / 16_000
    >>> def tone(hertz):
    ...     return 0.3 * np.sin(2 * np.pi * hertz * time) + rng.normal(0, 0.02, len(time)), 16_000
    >>> X, y = [tone(hertz) for hertz in [300, 3000] * 6], ["low", "high"] * 6
    >>> new = [tone(3000), tone(300)]
    >>> with tempfile.TemporaryDirectory() as cache:
    ...     classifier = SceneClassifier(tau=100, cache=cache).fit(X, y)
    ...     labels, probabilities = classifier.predict(new), classifier.predict_proba(new)
    >>> labels.tolist()
    ['high', 'low']
    >>> classifier.classes_[probabilities.argmax(axis=1)].tolist()
    ['high', 'low']
    """

    preset: str = "standard"
    regularizer: str = "hell"
    lam: float | None = None
    tau: float | None = None
    C: float = 100.0
    class_weight: str | Mapping[Any, float] | None = None
    landmarks: int | None = None
    logmel: str | None = None
    seed: int = 0
    cache: str | PathLike[str] | None = None
    n_jobs: int | None = None
    embed: str | Callable[[Any, Any], Any] | None = None
    features: str | None = None
    floor_db: float | None = None
    channel: str | None = None
    bands: int | None = None
    band: str | tuple[float, float] | None = None
    streams: Sequence[str] | None = None
    averaged: Sequence[str] | None = None
    components: int | None = None
    prune: float | None = None
    shrinkage: float | None = None
    robust: bool | None = None
    adaptive: bool | None = None
    method: str | None = None
    loss: str | None = None
    folds: int | None = None
    segment: float | None = None
    unmarked: str | None = None
    skip_bad: bool | None = None
    cache_limit: float | None = None
    scheduler: str | None = None

    def fit(
        self,
        X: Recordings,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        unlabelled: Recordings | AnyPath | None = None,
    ) -> Self:
        """Train the classifier, and calibrate it by cross-validation.

        Parameters
        ----------
        X : iterable of recordings
            A path, or a pair (samples, rate), for each clip.
        y : array_like of shape (clips,) or (clips, classes)
            Each clip's label, as text or a whole number. A matrix of 0 and 1 with two or more
            columns trains a multi-label model.
        groups : array_like of shape (clips,), optional
            The recording that each clip was cut from. Cross-validation keeps a recording's clips
            together. By default it is guessed from the file names.
        sample_weight : array_like of shape (clips,), optional
            A factor on C for each clip, as in `SVC`. A clip of weight 0 is left out.
        unlabelled : path or iterable of recordings, optional
            Clips without labels, or a folder of them, to learn from too. With them, the preset
            "standard" becomes "best".

        Returns
        -------
        self
        """
        clips, is_matrix = clips_of(X), _is_matrix(y)
        classes, rows = _indicator_matrix(y, len(clips)) if is_matrix else _one_hot(y, len(clips))
        given_weights = _per_clip("sample_weight", sample_weight, [1.0] * len(clips))
        weights = [check_number("sample_weight", each, zero=True) for each in given_weights]
        recordings = _per_clip("groups", groups, [clip.group for clip in clips])
        # Training sorts the classes as text, in which 10 would come before 2. Where that would
        # change their order, they are trained under numbered names, and renamed afterwards.
        names = list(map(str, getattr(y, "columns", classes) if is_matrix else classes))
        labels = np.array([f"#{k:06}: {name}" for k, name in enumerate(names)])
        labels = np.array(names) if names == sorted(set(names)) else labels
        labelled = (
            clip._replace(labels=tuple(labels[row].tolist()), group=str(group), weight=weight)
            for clip, row, group, weight in zip(clips, rows, recordings, weights, strict=True)
            if weight
        )
        class_weight = self.class_weight
        if isinstance(class_weight, Mapping):
            by_class = dict(zip(classes.tolist(), labels.tolist(), strict=True))
            class_weight = {by_class.get(key, key): each for key, each in class_weight.items()}
        preset = "best" if unlabelled is not None and self.preset == "standard" else self.preset
        multi_label = is_matrix or None  # None leaves the setting at its default.
        settings = self._settings(preset=preset, multi_label=multi_label, class_weight=class_weight)
        dataset = Dataset(Path("X"), "files", tuple(labelled), multi_label=is_matrix)
        own_names = dict(zip(labels.tolist(), names, strict=True))
        described: Descriptions = {
            label: (own_names[label],) for label in dataset.labels.classes.tolist()
        }
        with Run(settings) as run:
            result = fit_on_clips(run, dataset, run.collect(unlabelled), described)
            model = result.to_model(run.settings)
        self.classes_, self._trained = classes, np.isin(labels, model.classes)
        self._model = _renamed(model, own_names)
        return self

    def save(self, path: AnyPath) -> None:
        """Write the model file that `Model.load` and the command line read.

        Unlike a pickle, it can be opened by later releases.

        Parameters
        ----------
        path : str or path-like
            The file to write, as in `Model.save`.
        """
        check_is_fitted(self)
        self._model.save(path)

    @available_if(_has_probabilities)
    def predict_proba(self, X: Recordings) -> Floats:
        """Return each class's calibrated probability.

        This method is absent if the classifier was fitted on too few clips to calibrate.

        Parameters
        ----------
        X : iterable of recordings
            A path, or a pair (samples, rate), for each clip.

        Returns
        -------
        ndarray of shape (clips, classes)
            The columns are in the order of `classes_`. Multi-label rows need not sum to 1.
        """
        return self._in_all_columns([answer.probabilities for answer in self._answers(X)], 0)

    def decision_function(self, X: Recordings) -> Floats:
        """Return scores that rank the classes.

        Parameters
        ----------
        X : iterable of recordings
            A path, or a pair (samples, rate), for each clip.

        Returns
        -------
        ndarray of shape (clips, classes) or (clips,)
            For a single-label model, each class's score from 0 to 1 or, with two classes, the
            second's minus the first's. For a multi-label model, each class's probability minus its
            threshold.
        """
        scores = self._in_all_columns([answer.scores for answer in self._answers(X)], 0)
        if not self._model.multi_label:
            return sklearn_scores(scores)
        thresholds = self._parts.classifier.head.thresholds(len(self._parts.classes))
        return scores - self._in_all_columns([thresholds], 1)

    def predict(self, X: Recordings) -> np.ndarray:
        """Return the predicted labels.

        Parameters
        ----------
        X : iterable of recordings
            A path, or a pair (samples, rate), for each clip.

        Returns
        -------
        ndarray of shape (clips,) or (clips, classes)
            Each clip's class or, for a multi-label model, a row with 1 for each class that is
            present and 0 for the others.
        """
        if self._parts.windows:
            return (self.decision_function(X) >= 0).astype(int)
        winners = [answer.columns[0] for answer in self._answers(X)]
        return np.asarray(self.classes_[self._trained][winners])

    def transform(self, X: Recordings) -> Floats:
        """Return a feature vector for each clip, for plots and for other learners.

        Under the preset "best" the features are projected by a map that was learned from the
        labels, so the training clips look better separated than new ones will. Under "standard"
        they are the mean and standard deviation of the MFCCs, centred and scaled.

        Parameters
        ----------
        X : iterable of recordings
            A path, or a pair (samples, rate), for each clip.

        Returns
        -------
        ndarray of shape (clips, features)
            The vectors of all kinds of feature, concatenated.
        """
        with self._scanner() as scanner:
            return scanner.vectors(clips_of(X))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the columns that `transform` gives.

        Parameters
        ----------
        input_features : ignored

        Returns
        -------
        ndarray of str, of shape (features,)
            Each name is that of a kind of feature, followed by a number, as in "mfcc0".
        """
        classifier = self._parts.classifier
        by_stream = classifier.vectors(classifier.clips[:1])
        names = [f"{name}{k}" for name, own in by_stream.items() for k in range(own.shape[1])]
        return np.array(names, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = tags.classifier_tags.multi_label = True
        return tags

    @property
    def _parts(self) -> ModelParts:
        """The fitted feature extractor and classifier. Before `fit`, raises `NotFittedError`."""
        check_is_fitted(self)
        return parts_of(self._model)

    def _settings(self, **others: Any) -> Settings:
        """Return the estimator's parameters as training `Settings`, with `others` overriding them.

        Raise `AcousticRotError` if they give more than one value for a hyperparameter.
        """
        given = self.get_params() | {"jobs": self.n_jobs or 1, "n_jobs": None}
        settings = with_papers_choices(Settings(**given | others))
        if point_count(settings) > 1:
            raise AcousticRotError("regularizer, lam, tau and C: give one value each")
        return settings

    def _answers(self, X: Recordings) -> list[Answer]:
        """Return each recording's predicted class indices, scores and any probabilities."""
        with self._scanner() as scanner:
            return [answer for _, answer in scanner.answers(clips_of(X))]

    @contextmanager
    def _scanner(self) -> Iterator[Scanner]:
        """Provide, as a context manager, an object that runs the fitted model on clips.

        It uses `n_jobs` and `cache` as they are now, and not as they were in `fit`. A cache that
        can no longer be written gives a warning, and only costs time.
        """
        parts, settings = self._parts, Settings(cache=self.cache, cache_limit=self.cache_limit)
        store = open_store(settings.cache, settings.cache_limit, is_needed=False)
        store.begin_run()
        try:
            yield Scanner(parts, Workers(self.n_jobs), self.logmel, cache=store)
        finally:
            store.end_run()

    def _in_all_columns(self, values: list[Any], untrained: float) -> Floats:
        """Return `values` (clips, trained classes) widened to a column for each of `classes_`.

        A class that no training clip had gets the value `untrained`.
        """
        full = np.full((len(values), len(self.classes_)), float(untrained))
        full[:, self._trained] = values
        return full


def _per_clip(name: str, given: ArrayLike | None, default: list[Any]) -> list[Any]:
    """Return `given` as a list with an item for each clip, or `default` if it is None.

    If its length differs from that of `default`, raise an error that names the argument `name`.
    """
    items = default if given is None else items_of(given, name)
    if len(items) != len(default):
        raise AcousticRotError(f"{name}: it must have {len(default)} items, one for each clip")
    return items


def _is_matrix(y: Any) -> bool:
    """Return whether y has two or more columns, and so holds multi-label targets."""
    if isinstance(y, list | tuple):
        return bool(y) and np.ndim(y[0]) == 1 and len(y[0]) > 1
    return len(getattr(y, "shape", ())) == 2 and y.shape[1] > 1


def _indicator_matrix(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the class indices 0, 1, ... of multi-label targets y, and y as a Boolean matrix.

    Raise `AcousticRotError` unless y is a matrix of 0 and 1, of shape (`count` clips, classes).
    """
    rows = np.asarray(y.toarray() if hasattr(y, "toarray") else y, dtype=object)
    if rows.ndim != 2 or len(rows) != count or not np.isin(rows, (0, 1)).all():
        raise AcousticRotError(
            f"y: multi-label targets must be a matrix of 0 and 1 with {count} rows, as "
            "MultiLabelBinarizer gives"
        )
    return np.arange(rows.shape[1]), rows.astype(bool)


def _one_hot(y: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted classes of `count` labels y, and y as one-hot Booleans (count, classes)."""
    classes, targets = targets_of(y, count)
    return classes, targets[:, None] == np.arange(len(classes))


def _renamed(model: Model, names: dict[str, str]) -> Model:
    """Return the model with its classes renamed by `names`, a mapping from old to new names.

    The labels of its stored training clips are renamed too.
    """
    parts = parts_of(model)
    scorer = replace(parts.classifier.scorer, classes=np.array([names[c] for c in parts.classes]))
    # A window's labels are joined by commas.
    labels = [names.get(text) or re.sub(r"#\d{6}: ", "", text) for text in parts.labels]
    classifier = replace(parts.classifier, scorer=scorer)
    bands = {names[label]: band for label, band in parts.class_bands.items()}
    parts = replace(parts, classifier=classifier, labels=labels, class_bands=bands)
    if used := model.info["names"]:
        used = used | {"descriptions": {names[c]: own for c, own in used["descriptions"].items()}}
    return Model(parts, model.info | {"names": used})
