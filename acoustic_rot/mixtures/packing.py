"""Many mixtures as a few arrays, end to end, for the cache and for model files."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from acoustic_rot.mixtures.centroids import AnyMixture, Centroids
from acoustic_rot.mixtures.mixture import Mixture
from acoustic_rot.mixtures.streams import STREAMS
from acoustic_rot.runtime.store import Arrays


def pack(mixtures: Mapping[str, Sequence[Any]]) -> Arrays:
    arrays = {}
    for stream, own in mixtures.items():
        arrays[f"{stream}.sizes"] = np.array([len(mixture.weights) for mixture in own])
        for name in _fields(stream):
            arrays[f"{stream}.{name}"] = np.concatenate([getattr(each, name) for each in own])
        if getattr(own[0], "drift", None) is not None:
            arrays[f"{stream}.drift"] = np.array([mixture.drift for mixture in own])
    return arrays


def unpack(arrays: Arrays, streams: Iterable[str]) -> dict[str, list[AnyMixture]]:
    mixtures = {}
    for stream in streams:
        ends = np.cumsum(arrays[f"{stream}.sizes"])[:-1]
        parts: list[Any] = [np.split(arrays[f"{stream}.{name}"], ends) for name in _fields(stream)]
        if f"{stream}.drift" in arrays:
            parts.append(arrays[f"{stream}.drift"])
        kind: Any = Centroids if STREAMS[stream].cost else Mixture
        mixtures[stream] = [kind(*values) for values in zip(*parts, strict=True)]
    return mixtures


def _fields(stream: str) -> tuple[str, ...]:
    """The arrays that have a row for each component."""
    return ("weights", "means") if STREAMS[stream].cost else ("weights", "means", "variances")
