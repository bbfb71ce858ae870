"""Many mixtures as a few arrays, end to end, for the cache and for model files."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from acoustic_rot.mixtures.centroids import AnyMixture, Centroids, Means
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.runtime.store import Arrays


def pack(mixtures: Mapping[str, Sequence[Any]], prefix: str = "") -> Arrays:
    arrays = {}
    for stream, own in mixtures.items():
        arrays[f"{prefix}{stream}.sizes"] = np.array([len(mixture.weights) for mixture in own])
        for name in _fields(stream):
            arrays[f"{prefix}{stream}.{name}"] = np.concatenate(
                [getattr(each, name) for each in own]
            )
    return arrays


def unpack(
    arrays: Arrays, streams: Iterable[str], prefix: str = "", averaged: Collection[str] = ()
) -> dict[str, Sequence[AnyMixture]]:
    mixtures: dict[str, Sequence[AnyMixture]] = {}
    for stream in streams:
        bounds = list(pairwise([0, *np.cumsum(arrays[f"{prefix}{stream}.sizes"]).tolist()]))
        parts = [arrays[f"{prefix}{stream}.{name}"] for name in _fields(stream)]
        if any(len(part) != bounds[-1][1] for part in parts):
            raise ValueError("its lists of components disagree")
        if stream in averaged:
            mixtures[stream] = Means(parts[1].astype(np.float32))
            continue
        kind: Any = Centroids if STREAMS[stream].cost else Mixture
        mixtures[stream] = [kind(*(part[first:last] for part in parts)) for first, last in bounds]
    return mixtures


def _fields(stream: str) -> tuple[str, ...]:
    """The arrays that have a row for each component."""
    return ("weights", "means") if STREAMS[stream].cost else ("weights", "means", "variances")
