"""Local time-frequency texture: how strongly small patches of a spectrogram match fixed atoms.

pipelines/texture_atoms.py learned the atoms from synthetic sounds. Stored models depend on them,
so other atoms would have to be another stream.
"""

import functools
from importlib import resources

import numpy as np

from acoustic_rot.compiled.jit import kernel, summing_kernel
from acoustic_rot.features.descriptions.segments import (
    SHORT_FRAMES,
    even_edges,
    grouped,
    segment_count,
)
from acoustic_rot.util.arrays import Floats, Ints

PATCH = 8  # frames, and bands
MOST_BANDS = 64
_ZONES = 3
# Added to a patch's variance, in squared nepers, so that nearly flat patches stay weak.
_LEAST_CONTRAST = 0.25
_THRESHOLD = 0.5
_CONTOUR_FRAMES = 3
# Enough patches for the matrix product to be quick, and few enough to stay in the cache.
_TIMES_AT_ONCE = 6


def texture(log_mel: Floats, step: int = 1) -> Floats:
    """For each second, the response to patches of 160 ms, at every `step`th band."""
    return _responses(log_mel, segment_count(len(log_mel), SHORT_FRAMES), 2, step)


def contour(log_mel: Floats, step: int = 1) -> Floats:
    """For each second, the response to patches of 480 ms."""
    slowed = grouped(log_mel.T, -(-len(log_mel) // _CONTOUR_FRAMES)).T
    return _responses(slowed, segment_count(len(log_mel), SHORT_FRAMES), 1, step)


@functools.cache
def atoms() -> np.ndarray:
    """Of shape (PATCH², atoms), with the patches' whitening folded in."""
    with (
        resources.files("acoustic_rot.features.descriptions")
        .joinpath("atoms.npy")
        .open("rb") as file
    ):
        return np.ascontiguousarray(np.load(file), dtype=np.float32)


def _responses(frames: Floats, segments: int, stride: int, step: int) -> Floats:
    """The fourth root of the mean square response, by zone, sign and atom."""
    if frames.shape[1] > MOST_BANDS:
        frames = grouped(frames, MOST_BANDS)
    frames = np.ascontiguousarray(frames - frames.max(), dtype=np.float32)
    if segments == 1:  # or a very short clip would not hold a patch for each half
        frames = np.pad(frames, [(PATCH // 2, PATCH // 2 + 1), (0, 0)], mode="edge")
    starts = np.arange(0, len(frames) - PATCH + 1, stride)
    edges = even_edges(len(starts), segments + 1)
    sums = np.zeros((len(edges) - 1, _ZONES * 2 * atoms().shape[1]), dtype=np.float32)
    _sum_squares(frames, starts, edges, atoms(), step, sums)
    counts = (edges[2:] - edges[:-2]).astype(np.float32)
    return np.sqrt(np.sqrt((sums[:-1] + sums[1:]) / counts[:, None]))


@kernel
def _sum_squares(
    frames: np.ndarray, starts: Ints, edges: Ints, atoms: np.ndarray, step: int, sums: np.ndarray
) -> None:
    """Add up the squared responses of the patches between each two edges.

    The bands that a step skips at one time are taken at the next.
    """
    places, count = (frames.shape[1] - PATCH + 1) // step, atoms.shape[1]
    patches = np.zeros((_TIMES_AT_ONCE * places, PATCH * PATCH), np.float32)
    matches = np.empty((_TIMES_AT_ONCE * places, count), np.float32)
    zones = np.empty((_ZONES, 2 * count), np.float32)
    flat, share, run = zones.ravel(), np.float32(_ZONES / places), 0
    for first in range(0, len(starts), _TIMES_AT_ONCE):
        times = min(_TIMES_AT_ONCE, len(starts) - first)
        for k in range(times):
            start, own = starts[first + k], patches[k * places : (k + 1) * places]
            cut_patches(frames[start : start + PATCH], own, (first + k) % step, step)
        np.dot(patches[: times * places], atoms, matches[: times * places])
        for k in range(times):
            while first + k >= edges[run + 1]:
                run += 1
            _rectify(matches[k * places : (k + 1) * places], zones)
            total = sums[run]
            for at in range(len(flat)):
                total[at] += (share * flat[at]) * (share * flat[at])


@summing_kernel
def cut_patches(frames: np.ndarray, patches: np.ndarray, first: int = 0, step: int = 1) -> None:
    """From PATCH frames, the patch at each band, without its mean and with its contrast evened."""
    size = np.float32(PATCH * PATCH)
    for place in range(len(patches)):
        patch = patches[place]
        for t in range(PATCH):
            for band in range(PATCH):
                patch[t * PATCH + band] = frames[t, np.uintp(first + place * step + band)]
        total = squares = np.float32(0)
        for k in range(PATCH * PATCH):
            total += patch[k]
        for k in range(PATCH * PATCH):
            patch[k] -= total / size
            squares += patch[k] * patch[k]
        gain = np.float32(1) / np.sqrt(squares / size + np.float32(_LEAST_CONTRAST))
        for k in range(PATCH * PATCH):
            patch[k] *= gain


@kernel
def _rectify(matches: np.ndarray, zones: np.ndarray) -> None:
    """Sum, within each zone, how far the matches exceed the threshold with either sign."""
    (places, count), zero, threshold = matches.shape, np.float32(0), np.float32(_THRESHOLD)
    zones.fill(zero)
    for place in range(places):
        zone = zones[place * _ZONES // places]
        like, opposite = zone[:count], zone[count:]
        for k in range(count):
            like[k] += max(matches[place, k] - threshold, zero)
            opposite[k] += max(-matches[place, k] - threshold, zero)
