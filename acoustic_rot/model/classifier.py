"""The parts of a trained model: its kernel classifier, and all else that its file holds."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from acoustic_rot.audio.source import Source
from acoustic_rot.datasets.training_record import TrainingRecord
from acoustic_rot.encoders.batch import Batch, Phases, StreamValues, Vectors, end_to_end
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.conditions import Conditions
from acoustic_rot.encoders.gaussians import usable_scale
from acoustic_rot.features.settings import Windows
from acoustic_rot.kernels.distance import Distance, exponential_kernel
from acoustic_rot.model.heads import Head, Scan
from acoustic_rot.model.prior import embeddings_of
from acoustic_rot.model.scorer import Decisions, KernelScorer
from acoustic_rot.runtime.threads import Workers, one_blas_thread
from acoustic_rot.util.arrays import ROWS_AT_ONCE, Floats, Ints, strips


class GridPoint(NamedTuple):
    """One choice of the hyperparameters that a grid search tries.

    Attributes
    ----------
    regularizer : str
        The name of the transport problem's regularizer.
    lam : float
        The regularizer's weight λ.
    tau : float
        The width τ of the kernel exp(-distance / τ).
    C : float
        The classifier's soft-margin cost.
    """

    regularizer: str
    lam: float
    tau: float
    C: float


@dataclass(frozen=True)
class Classifier:
    """A trained kernel classifier, from the features of clips to decisions on them.

    Attributes
    ----------
    point : GridPoint
        The hyperparameters that it was trained with.
    distance : Distance
        The distance between clips. Rows are called *mapped* once `distance.map` has projected them
        under its learned ground costs.
    clips : Batch
        The training clips that it keeps, mapped, with the support vectors first.
    scorer : KernelScorer
        Turns kernel values into decision scores.
    head : Head
        Turns decision scores into probabilities and labels.
    """

    point: GridPoint
    distance: Distance
    clips: Batch
    scorer: KernelScorer
    head: Head

    @cached_property
    def support_vectors(self) -> Batch:
        """The projected features of the training clips that new clips are compared with."""
        return self.clips[: self.scorer.coefficients.shape[1]]

    def scan(self, batch: Batch, workers: Workers) -> Scan:
        """Classify each clip or window in `batch`, from its features as they were extracted.

        The result holds each one's times, predicted class, uncalibrated scores, and count of
        transport problems that did not converge.
        """
        scans = []
        for first in range(0, len(batch), ROWS_AT_ONCE):
            part = Batch(batch.streams, batch.spans)[first : first + ROWS_AT_ONCE]
            embeddings = embeddings_of(part) if self.scorer.prior else None
            scan = self.scan_mapped(self.distance.map(part), workers, embeddings)
            decisions = scan.decisions.with_typicality(self.distance.typicality(part))
            scans.append(replace(scan, decisions=decisions))
        return Scan.concatenate(scans)

    def scan_mapped(
        self, batch: Batch, workers: Workers, embeddings: np.ndarray | None = None
    ) -> Scan:
        """Classify each clip or window in `batch`, from features that `distance.map` has projected.

        The result holds each one's times, predicted class, uncalibrated scores, and count of
        unconverged transport problems. Its `typicality`, a measure of novelty that needs the
        unprojected features, is a copy of its `closeness` to the nearest support vector. A scorer
        with a prior also needs the unprojected CLAP `embeddings`, shape (clips, 512).
        """
        assert batch.spans
        return Scan(batch.spans, *self._decide(batch, workers, embeddings))

    def decide(self, mapped: Batch, workers: Workers) -> Decisions:
        """Return the predicted class and uncalibrated class scores of each clip or window.

        `mapped` holds their features, which `distance.map` has projected by the learned metrics.
        """
        parts = [self._decide(mapped[rows], workers)[0] for rows in strips(len(mapped))]
        return Decisions.concatenate(parts)

    def for_classes(self, columns: slice) -> tuple["Classifier", Ints]:
        """Return this one-vs-rest classifier cut down to the slice `columns` of its classes.

        It keeps only the training clips that are support vectors of those classes. The second
        result holds their indices among the clips that this classifier stores.
        """
        scorer = self.scorer
        kept = np.flatnonzero(scorer.coefficients[columns].any(axis=0))
        parts = scorer.classes, scorer.coefficients[:, kept], scorer.intercepts
        own = KernelScorer.one_vs_rest(*(part[columns] for part in parts))
        return replace(self, clips=self.clips[kept], scorer=own), kept

    def vectors(self, mapped: Batch) -> dict[str, Floats]:
        """Return the clips as one (clips, dimensions) array for each kind of feature, by name.

        `mapped` holds features that `distance.map` has projected. A kind without a learned metric
        gives the mean and standard deviation of its frames, centred on the training clips and
        divided by their mean standard deviation. Every kind is then multiplied by the square root
        of its weight in the distance.
        """
        vectors = {}
        for name, weight in self.distance.weights.items():
            rows = _as_vectors(mapped.streams[name])
            if name not in self.distance.metrics:
                centre = self._centres[name]
                rows = (rows - centre) / usable_scale(np.tile(centre[len(centre) // 2 :], 2))
            vectors[name] = weight**0.5 * rows
        return vectors

    @cached_property
    def _centres(self) -> dict[str, Floats]:
        """The training clips' mean vector for each kind of feature without a learned metric.

        A clip's vector is the mean of its frames, followed by their standard deviation.
        """
        names = self.distance.weights.keys() - self.distance.metrics.keys()
        return {name: _as_vectors(self.clips.streams[name]).mean(axis=0) for name in names}

    def _decide(
        self, mapped: Batch, workers: Workers, embeddings: np.ndarray | None = None
    ) -> tuple[Decisions, Ints]:
        """Return the clips' predictions and scores, and each one's count of unconverged transports.

        `mapped` holds their features, which `distance.map` has projected by the learned metrics.
        `embeddings` is as for `KernelScorer.decide`.
        """
        distances, unconverged = self.distance.between(mapped, self.support_vectors, workers)
        with one_blas_thread:
            kernel = exponential_kernel(distances, self.point.tau)
            return self.scorer.decide(kernel, embeddings), unconverged


def _as_vectors(values: StreamValues) -> Floats:
    """Return one kind of feature as a single vector for each clip, shape (clips, dimensions).

    A clip's vectors for successive phases in time are concatenated, and cluster centroids are
    averaged. A Gaussian mixture gives its overall mean, followed by its overall standard deviation.
    """
    if isinstance(values, Phases):
        return end_to_end(values.points).astype(float)
    if isinstance(values, Vectors) or not values.variances.size:
        return values.means().astype(float)
    weights, starts = values.weights[:, None], values.starts
    means = np.add.reduceat(weights * values.points, starts)
    squares = np.add.reduceat(weights * (values.points**2 + values.variances), starts)
    return np.hstack([means, np.sqrt(np.maximum(squares - means**2, 0))])


@dataclass(frozen=True)
class ModelParts:
    """Everything that a model needs in order to predict and explain. `Model` is its public face.

    Attributes
    ----------
    encoder : CombinedEncoder
        Extracts the features of new clips, as it did for the training clips.
    bands : int
        The number of mel bands that a spectrogram must have.
    classifier : Classifier
        The trained classifier, with the training clips that it keeps.
    files, labels : list of str
        The name and the label of each of the classifier's clips.
    conditions : Conditions or None
        The range of the training clips' lengths, levels and bandwidths. Format 1 did not store it.
    sources : list of Source or None
        Where each of the classifier's clips is from, or None for one that was given as samples.
    windows : Windows or None
        The windows that a multi-label model was trained on. None means a single-label model.
    folder : Path
        The dataset's folder, to which the sources are relative. A model file keeps only its name.
    class_bands : dict of str to (float, float)
        For a multi-label model, the frequencies between which each class stands out, in Hz.
    training : TrainingRecord or None
        Digests of the training data, to check test sets against. Formats before 5 have none.
    """

    encoder: CombinedEncoder
    bands: int
    classifier: Classifier
    files: list[str]
    labels: list[str]
    conditions: Conditions | None
    sources: list[Source | None]
    windows: Windows | None = None
    folder: Path = Path()
    class_bands: dict[str, tuple[float, float]] = field(default_factory=dict)
    training: TrainingRecord | None = None

    @property
    def classes(self) -> list[str]:
        """The names of the model's classes, in the order of the columns of its scores."""
        return list(self.classifier.scorer.classes.tolist())
