"""The clips to learn from, and what a fold's training clips alone have taught."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from acoustic_rot.datasets.labels import Labels
from acoustic_rot.kernels.fused import Metrics, StreamMixtures, Weights, select
from acoustic_rot.mixtures.centroids import Means
from acoustic_rot.mixtures.imitations import COPIES, RECORDER, Imitations
from acoustic_rot.mixtures.metric import LearnedCost, Metric
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.runtime.threads import Workers
from acoustic_rot.util.arrays import Bools, Ints

# Up to so many clips, their means are kept a second time, in arrays.
_MOST_COPIED = 12_000


class Adaptation(NamedTuple):
    """How much each stream and each imitation counts.

    Attributes:
        recorders: Whether the ground costs ignore what imitated recorders change.
        copies: The share of the machine that also learns from copies in rooms and backgrounds.
        class_factor: See `class_weights`.
    """

    weights: Weights
    recorders: bool
    copies: float
    class_factor: float = 0.0


@dataclass
class Examples:
    """Clips or, under several labels, windows. Only the `trainable` ones are learned from."""

    mixtures: StreamMixtures
    labels: Labels
    imitations: Sequence[Imitations] = ()
    trainable: Bools | None = None
    averaged: Collection[str] = ()  # the streams that are compared by their means
    _metrics: dict[tuple[bytes, bool], Metrics] = field(default_factory=dict)

    @cached_property
    def compared(self) -> StreamMixtures:
        """The mixtures, with their means at hand where distances need no more."""
        return (
            self._as_compared(self.mixtures) if len(self.labels) <= _MOST_COPIED else self.mixtures
        )

    def usable(self, clips: Ints) -> Ints:
        return clips if self.trainable is None else clips[self.trainable[clips]]

    def has(self, kind: str) -> bool:
        return any(kind in each for each in self.imitations)

    def metrics(
        self, clips: Ints, shrinkage: float, threads: Workers, recorders: Sequence[bool]
    ) -> list[Metrics]:
        """Ground costs from these clips, with or without their imitated recorders."""
        if any((clips.tobytes(), each) not in self._metrics for each in recorders):
            costs = {stream: cost for stream in self.mixtures if (cost := STREAMS[stream].cost)}
            own = select(self.compared, clips)
            tasks = [
                (stream, cost, clips, Means.of(own[stream]), shrinkage, recorders)
                for stream, cost in costs.items()
            ]
            learned = dict(zip(costs, threads.map(self._learn, tasks), strict=True))
            for at, each in enumerate(recorders):
                metrics = {stream: learned[stream][at] for stream in costs}
                self._metrics[clips.tobytes(), each] = metrics
        return [self._metrics[clips.tobytes(), each] for each in recorders]

    def copies(self, clips: Ints) -> tuple[StreamMixtures, Ints]:
        """These clips' copies, and the clip that each is of."""
        mixtures, owners = self._copies
        chosen = np.flatnonzero(np.isin(owners, clips))
        return select(mixtures, chosen), owners[chosen]

    @cached_property
    def _copies(self) -> tuple[StreamMixtures, Ints]:
        imitated = list(enumerate(self.imitations))
        found = [(clip, own[kind]) for kind in COPIES for clip, own in imitated if kind in own]
        mixtures = {stream: [copy[stream] for _, copy in found] for stream in self.mixtures}
        return self._as_compared(mixtures), np.array([clip for clip, _ in found], dtype=int)

    def _as_compared(self, mixtures: StreamMixtures) -> StreamMixtures:
        learned = (stream for stream in mixtures if STREAMS[stream].cost)
        return {**mixtures, **{s: Means.of(mixtures[s]) for s in learned if s in self.averaged}}

    def _learn(
        self,
        stream: str,
        cost: LearnedCost,
        clips: Ints,
        means: Means,
        shrinkage: float,
        recorders: Sequence[bool],
    ) -> list[Metric]:
        imitated = [self.imitations[clip].get(RECORDER, {}) for clip in clips if self.imitations]
        drift = [each[stream].means for each in imitated if stream in each]
        mixtures = [self.mixtures[stream][clip] for clip in clips]
        drifts = [drift if is_used else [] for is_used in recorders]
        metrics = cost.learn(
            mixtures, self.labels[clips].rows, shrinkage, drifts if drift else [[]], means
        )
        metrics = [replace(each, is_averaged=stream in self.averaged) for each in metrics]
        return metrics if drift else metrics * len(drifts)
