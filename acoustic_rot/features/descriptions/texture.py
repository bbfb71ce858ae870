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
    slowed,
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
_TIMES_AT_ONCE = 8
# A patch of less variance matches no atom up to the threshold, so it is skipped. Most of a
# foreground is that flat, and so are silence and the bands above a recording's rate.
_FLAT_VARIANCE = 2.9e-4


def texture(log_mel: Floats, step: int = 1) -> Floats:
    """For each second, the response to patches of 160 ms, at every `step`th band."""
    return _responses(log_mel, segment_count(len(log_mel), SHORT_FRAMES), 2, step)


def contour(log_mel: Floats, step: int = 1) -> Floats:
    """For each second, the response to patches of 480 ms."""
    frames = slowed(log_mel, -(-len(log_mel) // _CONTOUR_FRAMES))
    return _responses(frames, segment_count(len(log_mel), SHORT_FRAMES), 1, step)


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
        padded = np.arange(-(PATCH // 2), len(frames) + PATCH // 2 + 1)
        frames = frames.take(padded, axis=0, mode="clip")
    starts = np.arange(0, len(frames) - PATCH + 1, stride)
    edges = even_edges(len(starts), segments + 1)
    sums = _sum_squares(frames, starts, edges, atoms(), step)
    counts = (edges[2:] - edges[:-2]).astype(np.float32)
    return np.sqrt(np.sqrt((sums[:-1] + sums[1:]) / counts[:, None]))


@kernel
def _sum_squares(
    frames: np.ndarray, starts: Ints, edges: Ints, atoms: np.ndarray, step: int
) -> np.ndarray:
    """Add up the squared responses of the patches between each two edges.

    The bands that a step skips at one time are taken at the next.
    """
    places, count = (frames.shape[1] - PATCH + 1) // step, atoms.shape[1]
    patches = np.empty((_TIMES_AT_ONCE * places, PATCH * PATCH), np.float32)
    matches = np.empty((len(patches), count), np.float32)
    zone_of = np.empty(len(patches), np.int64)
    zones = np.empty((_TIMES_AT_ONCE * _ZONES, 2 * count), np.float32)
    responses = zones.reshape(_TIMES_AT_ONCE, -1)
    sums = np.zeros((len(edges) - 1, responses.shape[1]), np.float32)
    share, run = np.float32(_ZONES / places), 0
    for first in range(0, len(starts), _TIMES_AT_ONCE):
        times, kept = min(_TIMES_AT_ONCE, len(starts) - first), 0
        for k in range(times):
            for place in range(places):
                band = (first + k) % step + place * step
                zone_of[kept] = k * _ZONES + place * _ZONES // places
                kept += cut_patch(frames, starts[first + k], band, patches, kept) > _FLAT_VARIANCE
        if kept:
            np.dot(patches[:kept], atoms, matches[:kept])
        _rectify(matches[:kept], zone_of, zones)
        for k in range(times):
            while first + k >= edges[run + 1]:
                run += 1
            for at in range(sums.shape[1]):
                sums[run, at] += (share * responses[k, at]) * (share * responses[k, at])
    return sums


@summing_kernel
def cut_patch(frames: np.ndarray, start: int, band: int, patches: np.ndarray, row: int) -> float:
    """Put a patch in a row, without its mean and with its contrast evened. Returns its variance."""
    size, patch, total, squares = np.float32(PATCH**2), patches[row], np.float32(0), np.float32(0)
    for t in range(PATCH):
        for k in range(PATCH):
            patch[t * PATCH + k] = frames[np.uintp(start + t), np.uintp(band + k)]
    for k in range(PATCH**2):
        total += patch[k]
    for k in range(PATCH**2):
        patch[k] -= total / size
        squares += patch[k] * patch[k]
    gain = np.float32(1) / np.sqrt(squares / size + np.float32(_LEAST_CONTRAST))
    for k in range(PATCH**2):
        patch[k] *= gain
    return float(squares / size)


@kernel
def _rectify(matches: np.ndarray, zone_of: Ints, zones: np.ndarray) -> None:
    """Sum, within each zone, how far the matches exceed the threshold with either sign."""
    (places, count), zero, threshold = matches.shape, np.float32(0), np.float32(_THRESHOLD)
    zones.fill(zero)
    for place in range(places):
        zone = zones[zone_of[place]]
        like, opposite = zone[:count], zone[count:]
        for k in range(count):
            like[k] += max(matches[place, k] - threshold, zero)
            opposite[k] += max(-matches[place, k] - threshold, zero)
