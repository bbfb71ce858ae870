"""The embedding space of an index, in which each window is one short vector.

Each stream (one kind of feature) is projected by regularized linear discriminant analysis, without
labels. Neighbouring windows mostly hold the same sounds, so their differences take the place of the
within-class scatter. The projected streams are concatenated, and stored with 8-bit scalar
quantization: one signed byte for each component, and one scale for each vector.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from acoustic_rot.encoders.batch import Batch, ExtraPoints, Spans, Vectors
from acoustic_rot.encoders.catalogue import learned_costs
from acoustic_rot.encoders.combined import CombinedEncoder
from acoustic_rot.encoders.conditions import Conditions
from acoustic_rot.features.settings import Windows
from acoustic_rot.index.domain_adaptation import RecorderAdapter
from acoustic_rot.index.quantization import quantize, vectors_of
from acoustic_rot.kernels.distance import Distance, usual_weights
from acoustic_rot.kernels.metric import Metric, unsupervised_metrics
from acoustic_rot.model.classifier import GridPoint
from acoustic_rot.model.prior import EMBEDDING
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.transport.batch.solver import Solver
from acoustic_rot.util.arrays import Bools, Ints

# The hyperparameters of every classifier on an index. The ridge is stronger than that of the
# preset `best`, since a few examples are soon overfitted. λ has no effect on distances between
# vectors.
POINT = GridPoint("hell", lam=30.0, tau=30.0, C=10.0)
# The embedding is learned from about this many windows.
SAMPLE_WINDOWS = 4000
# Each stream keeps at most this many dimensions.
_MOST_DIMENSIONS = 48
# Streams are scaled by these factors. Once a window's level is removed, the spectrum of its loudest
# moments tells the most. The foreground streams largely repeat the others within so short a time.
_PEAKS_FACTOR = 2.0
_FOREGROUND_FACTOR = 0.6
# The within-class scatter is shrunk by at least this share.
_LEAST_SHRINKAGE = 0.2
# A small sample estimates that scatter poorly. With this many windows, the shrinkage is one half.
_FEW_WINDOWS = 200


@dataclass(frozen=True)
class EmbeddingSpace:
    """How an index turns windows into vectors. All of it is fixed when the index is first built.

    Attributes
    ----------
    encoder : CombinedEncoder
        What extracts a window's features.
    windows : Windows
        The windows' length and hop, in seconds.
    bands : int
        The number of mel bands that every recording must have.
    metrics : dict of str to Metric
        Each stream's projection, in the order in which the streams are concatenated.
    conditions : Conditions
        The range of recording conditions in the windows that the metrics were learned from.
    adapter : RecorderAdapter
        What adapts examples from other recorders to the collection.
    learned_from : int
        The number of windows that the metrics were learned from.
    has_checksums : bool
        Whether each stored window has a checksum. Those of an index begun in format 1 have none.
    """

    encoder: CombinedEncoder
    windows: Windows
    bands: int
    metrics: dict[str, Metric]
    conditions: Conditions
    adapter: RecorderAdapter
    learned_from: int
    has_checksums: bool = True

    @property
    def has_contexts(self) -> bool:
        """Whether the index also holds CLAP's embeddings, and so can be searched by text."""
        return EMBEDDING in self.encoder.streams

    @cached_property
    def distance(self) -> Distance:
        """The distance between embedded windows, with a default weight for each kind of feature."""
        solver = Solver.of(POINT.regularizer, POINT.lam, "auto")
        return Distance(solver, usual_weights(self.metrics), self.metrics)

    @cached_property
    def record(self) -> np.dtype:
        """The structured dtype in which one audio window and its embedding are stored on disk.

        `bounds` is its start and end in seconds, and `flaw` the code of any fault, such as silence.
        The embedding is the signed bytes `steps` times the number `scale`. `length` is the
        Euclidean norm of `steps`, and at least 1. `checksum` is set when the record is written.
        """
        size = sum(metric.projection.shape[1] for metric in self.metrics.values())
        fields: list[Any] = [
            ("bounds", "<f8", 2),
            ("flaw", "u1"),
            ("scale", "<f4"),
            ("length", "<f4"),
        ]
        fields += [("steps", "i1", size)]
        if self.has_checksums:  # The padding makes the record a whole number of 64-bit words.
            fields += [("padding", "u1", (-np.dtype(fields).itemsize % 8,)), ("checksum", "<u8")]
        return np.dtype(fields)

    def are_intact(self, records: np.ndarray, places: Ints) -> Bools:
        """Return a mask of the undamaged `records`, which were read at these places in the file.

        Without checksums, a record's fields must be in range and agree with each other.
        """
        if self.has_checksums:
            return np.asarray(records["checksum"] == checksums(records, places))
        steps = records["steps"].astype(np.float32)
        with np.errstate(all="ignore"):
            norms = np.maximum(np.sqrt(np.einsum("ij,ij->i", steps, steps)), 1)
            (starts, ends), longest = records["bounds"].T, 2 * self.windows.length
            has_times = (starts >= 0) & (starts < ends) & (ends - starts <= longest)
            has_scale = (records["scale"] > 0) & np.isfinite(records["scale"])
            return np.asarray(has_times & has_scale & np.isclose(norms, records["length"]))

    def packed(self, vectors: np.ndarray, spans: Spans) -> np.ndarray:
        """Quantize embeddings of shape (windows, dimensions) to 8 bits, for storing on disk.

        The result is a structured array of shape (windows,) and dtype `self.record`. It also holds
        each window's start, end and any audio fault, which are taken from `spans`.
        """
        records = np.zeros(len(vectors), self.record)
        records["bounds"], records["flaw"] = spans.bounds, spans.flaws
        steps = quantize(vectors, records)
        records["length"] = np.maximum(np.linalg.norm(steps, axis=1), 1)
        return records

    def unpacked(self, records: np.ndarray, spans: Spans | None = None) -> Batch:
        """Dequantize stored window embeddings, and return them as a batch for a classifier.

        The batch has an array of shape (windows, dimensions) for each kind of feature, which is
        already projected. `spans`, the windows' times and conditions, is attached if given.
        """
        ends = np.cumsum([metric.projection.shape[1] for metric in self.metrics.values()])
        parts = map(np.ascontiguousarray, np.split(vectors_of(records), ends[:-1], axis=1))
        return Batch(dict(zip(self.metrics, map(Vectors, parts), strict=True)), spans)


def checksums(records: np.ndarray, places: Ints) -> np.ndarray:
    """Return each record's checksum: the sum of its other 64-bit words, and its place from 1.

    The sum wraps around. With the place in it, neither zeros nor a misplaced record pass.
    """
    words = records.view("<u8").reshape(len(records), records.itemsize // 8)
    return np.asarray(words[:, :-1].sum(axis=1) + (places + 1).astype(np.uint64))


def directions(records: np.ndarray) -> np.ndarray:
    """Return the embeddings in an index's 8-bit `records` at unit length.

    The shape is (windows, dimensions).
    """
    return np.asarray(records["steps"] / records["length"][:, None])


def learn_space(
    sample: list[Batch],
    encoder: CombinedEncoder,
    windows: Windows,
    bands: int,
    threads: Workers,
    seed: int,
) -> EmbeddingSpace:
    """Learn, without labels, the projections that turn a window's features into its embedding.

    They come from linear discriminant analysis on about 4000 random windows of `sample`, with the
    differences between neighbouring windows as the within-class scatter. `sample` has one batch of
    features for each recording, with the changes that simulated recorders make to them. The result
    also holds `encoder`, `windows`, the number of mel `bands`, and an adapter for examples from
    other recorders.
    """
    total, rng, parts = sum(map(len, sample)), np.random.default_rng(seed), []
    for batch in sample:
        kept = np.flatnonzero(rng.random(len(batch)) * total < SAMPLE_WINDOWS)
        drawn = Batch(batch.streams, batch.spans, batch.offsets_in_clip)[kept]
        parts.append(replace(drawn, deltas=_neighbour_differences(batch, kept, windows)))
    pooled = Batch.concatenate(parts)
    assert pooled.spans
    shrinkage = max(_LEAST_SHRINKAGE, _FEW_WINDOWS / (_FEW_WINDOWS + len(pooled)))
    costs = {
        name: cost._replace(dimensions=min(cost.dimensions, _MOST_DIMENSIONS), shrinkage_factor=1)
        for name, cost in learned_costs(pooled.streams).items()
        if name != EMBEDDING  # It describes all that the network heard, and not the one window.
    }
    metrics = unsupervised_metrics([_equalized(pooled)], costs, shrinkage, threads)
    metrics = {
        n: replace(own, projection=_factor(n) * own.projection) for n, own in metrics.items()
    }
    deltas = {name: np.vstack([batch.deltas[name].points for batch in sample]) for name in metrics}
    adapter = RecorderAdapter.learn(pooled, deltas, metrics, threads)
    conditions = Conditions.of(pooled.spans.traits, robust=False)
    return EmbeddingSpace(encoder, windows, bands, metrics, conditions, adapter, len(pooled))


def _factor(stream: str) -> float:
    """Return the factor by which a stream's projection is scaled, to weight it in the distance."""
    if stream == "peaks":
        return _PEAKS_FACTOR
    return _FOREGROUND_FACTOR if stream.startswith("foreground_") else 1.0


def _neighbour_differences(batch: Batch, rows: Ints, windows: Windows) -> dict[str, ExtraPoints]:
    """Return the change in features from each window in `rows` to the one a window length later.

    `batch` holds one recording's windows, and `rows` indexes it. The result has an entry for each
    kind of feature, in which a window without such a neighbour has no difference. Differences are
    divided by √2, so that they have the variance of a single window.
    """
    assert batch.spans
    starts = batch.spans.bounds[:, 0]
    later = np.searchsorted(starts, starts[rows] + 0.75 * windows.length).clip(max=len(starts) - 1)
    is_paired = np.abs(starts[later] - starts[rows] - windows.length) <= windows.length / 4
    deltas = {}
    for name, values in batch.streams.items():
        differences = values.points[later[is_paired]] - values.points[rows[is_paired]]
        differences /= np.float32(2**0.5)
        deltas[name] = ExtraPoints(is_paired.astype(int), differences)
    return deltas


def _equalized(batch: Batch) -> Batch:
    """Return the batch with its feature vectors rescaled to lie about equally far from their mean.

    Its `deltas`, the differences between neighbouring windows, are likewise rescaled to similar
    norms. Otherwise a few loud windows would decide which dimensions a projection keeps.
    """

    def rescaled(offsets: np.ndarray) -> np.ndarray:
        if not len(offsets):
            return offsets
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        return np.asarray(offsets / (lengths / max(lengths.mean(), 1e-6) + 0.1))

    streams, deltas = {}, {}
    for name, values in batch.streams.items():
        centre, differences = values.points.mean(axis=0), batch.deltas[name]
        streams[name] = Vectors(centre + rescaled(values.points - centre))
        deltas[name] = replace(differences, points=rescaled(differences.points))
    return Batch(dict(streams), batch.spans, batch.offsets_in_clip, deltas)
