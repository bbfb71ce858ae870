"""Expectation-maximization for diagonal Gaussian mixtures.

A frame x enters as its statistics [x, x²]. A component's log-density is linear in them, so the
E step and the M step are one matrix product each, taken over chunks that stay in cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from acoustic_rot._arrays import Floats
from acoustic_rot.compiled.elementary import exp, log
from acoustic_rot.compiled.jit import inline, kernel, summing_kernel

_CHUNK = 128
_KMEANS_ROUNDS = 10
# Keeps a component that lost all its frames finite.
_LEAST_COUNT = 10 * np.finfo(np.float64).eps
# Smaller shares change no sum, and their products would be slow denormal numbers.
_LEAST_LOG_SHARE = -200.0
# Numba would compile a function anew for each literal True or False.
_YES: Any = np.True_
_NO: Any = np.False_


class Gaussians(NamedTuple):
    """A mixture's parameters, unchecked."""

    weights: Floats
    means: Floats
    variances: Floats


class Fit(NamedTuple):
    gaussians: Gaussians
    rounds: int
    converged: bool


class _Moments(NamedTuple):
    """What an E step gathers for each component."""

    counts: Floats
    sums: Floats
    log_likelihood: float


def frame_statistics(frames: Floats) -> Floats:
    """[x, x²] for each frame, in chunks: shape (chunks, 2 × dimensions, frames of a chunk)."""
    count, dimensions = frames.shape
    statistics = np.zeros((-(-count // _CHUNK), 2 * dimensions, _CHUNK))
    for index, chunk in enumerate(statistics):
        part = frames[index * _CHUNK : (index + 1) * _CHUNK]
        chunk[:dimensions, : len(part)] = part.T
    np.square(statistics[:, :dimensions], out=statistics[:, dimensions:])
    return statistics


def run_em(frames: Floats, start: Gaussians, *, max_rounds: int, tol: float, floor: float) -> Fit:
    """Improve `start` until the mean log-likelihood of a frame gains less than `tol`."""
    statistics = frame_statistics(frames)
    *gaussians, rounds, converged = _iterate(statistics, len(frames), start, max_rounds, tol, floor)
    return Fit(Gaussians(*gaussians), rounds, converged)


def log_likelihood(statistics: Floats, count: int, gaussians: Gaussians) -> float:
    """The summed log-likelihood of the `count` frames behind `frame_statistics`."""
    return _expect(statistics, count, gaussians, False, False).log_likelihood


def kmeans_start(frames: Floats, components: int, seed: int, floor: float) -> Gaussians:
    """Seed by k-means++ and refine by Lloyd's rounds. Few distinct frames give fewer components."""
    draws = np.random.default_rng(seed).random(components)
    centres = _spread_centres(frames, draws)
    return _lloyd(frame_statistics(frames), len(frames), centres, floor)


@summing_kernel
def _spread_centres(frames: Floats, draws: Floats) -> Floats:
    centres = np.empty((len(draws), frames.shape[1]))
    nearest = np.ones(len(frames))
    for k in range(len(draws)):
        total = 0.0
        for t in range(len(frames)):
            total += nearest[t]
        if total <= 1e-20:
            return centres[:k]
        chosen, remaining = 0, draws[k] * total
        while chosen < len(frames) - 1 and remaining >= nearest[chosen]:
            remaining -= nearest[chosen]
            chosen += 1
        for d in range(frames.shape[1]):
            centres[k, d] = frames[chosen, d]
        for t in range(len(frames)):
            squared = 0.0
            for d in range(frames.shape[1]):
                squared += (frames[t, d] - centres[k, d]) ** 2
            nearest[t] = squared if k == 0 else min(nearest[t], squared)
    return centres


@kernel
def _lloyd(statistics: Floats, count: int, centres: Floats, floor: float) -> Gaussians:
    equal_weights, unit_variances = np.ones(len(centres)), np.ones(centres.shape)
    for _ in range(_KMEANS_ROUNDS):
        spheres = Gaussians(equal_weights, centres, unit_variances)
        clusters = _maximize(_expect(statistics, count, spheres, _YES, _YES), count, floor)
        centres = clusters.means
    return clusters


@kernel
def _iterate(
    statistics: Floats, count: int, gaussians: Gaussians, max_rounds: int, tol: float, floor: float
) -> tuple[Floats, Floats, Floats, int, bool]:
    previous, rounds, converged = -np.inf, 0, False
    while rounds < max_rounds and not converged:
        moments = _expect(statistics, count, gaussians, _NO, _YES)
        gaussians = _maximize(moments, count, floor)
        converged = abs(moments.log_likelihood - previous) < tol * count
        previous = moments.log_likelihood
        rounds += 1
    return gaussians.weights, gaussians.means, gaussians.variances, rounds, converged


@kernel
def _expect(
    statistics: Floats, count: int, gaussians: Gaussians, hard: bool, gather: bool
) -> _Moments:
    """The E step. `hard` gives each frame to its likeliest component alone."""
    slopes, offsets = _log_density_terms(gaussians)
    shares, scratch = np.empty((len(offsets), _CHUNK)), np.empty((2, _CHUNK))
    # OpenBLAS is twice as fast on these shapes when neither factor is a transposed view.
    by_frame = np.empty((_CHUNK, len(offsets)))
    counts, sums = np.zeros(len(offsets)), np.zeros(slopes.T.shape)
    chunk_sums = np.empty(sums.shape)
    total = 0.0
    for index in range(len(statistics)):
        np.dot(slopes, statistics[index], shares)
        total += _normalize(shares, offsets, min(_CHUNK, count - index * _CHUNK), hard, scratch)
        if gather:
            for t in range(_CHUNK):
                for k in range(len(offsets)):
                    by_frame[t, k] = shares[k, t]
                    counts[k] += shares[k, t]
            np.dot(statistics[index], by_frame, chunk_sums)
            _accumulate(sums.ravel(), chunk_sums.ravel())
    return _Moments(counts, sums, total)


@inline
def _accumulate(totals: Floats, terms: Floats) -> None:
    for k in range(len(totals)):
        totals[k] += terms[k]


@kernel
def _log_density_terms(gaussians: Gaussians) -> tuple[Floats, Floats]:
    """log(weight × density) = slopes · [x, x²] + offset, for each component."""
    weights, means, variances = gaussians
    components, dimensions = means.shape
    slopes, offsets = np.empty((components, 2 * dimensions)), np.empty(components)
    for k in range(components):
        normalizer = 0.0
        for d in range(dimensions):
            precision = 1 / variances[k, d]
            slopes[k, d] = means[k, d] * precision
            slopes[k, dimensions + d] = -precision / 2
            normalizer += log(2 * math.pi * variances[k, d]) + means[k, d] ** 2 * precision
        offsets[k] = math.log(weights[k]) - normalizer / 2
    return slopes, offsets


@kernel
def _normalize(shares: Floats, offsets: Floats, used: int, hard: bool, scratch: Floats) -> float:
    """Turn log-densities into each component's share of a frame; return the log-likelihood."""
    peak, total = scratch[0], scratch[1]
    for t in range(_CHUNK):
        peak[t], total[t] = -1e300, 0.0
    for k in range(len(shares)):
        for t in range(_CHUNK):
            shares[k, t] += offsets[k]
            peak[t] = shares[k, t] if shares[k, t] > peak[t] else peak[t]
    cutoff = 0.0 if hard else _LEAST_LOG_SHARE
    for k in range(len(shares)):
        for t in range(_CHUNK):
            gap = shares[k, t] - peak[t]
            shares[k, t] = exp(gap) if gap >= cutoff else 0.0
            total[t] += shares[k, t]
    likelihood = 0.0
    for t in range(_CHUNK):
        likelihood += peak[t] + log(total[t]) if t < used else 0.0
        total[t] = 1 / total[t] if t < used else 0.0
    for k in range(len(shares)):
        for t in range(_CHUNK):
            shares[k, t] *= total[t]
    return likelihood


@kernel
def _maximize(moments: _Moments, count: int, floor: float) -> Gaussians:
    """The M step."""
    components, dimensions = len(moments.counts), len(moments.sums) // 2
    weights = np.empty(components)
    means, variances = np.empty((components, dimensions)), np.empty((components, dimensions))
    for k in range(components):
        frames = moments.counts[k] + _LEAST_COUNT
        weights[k] = frames / count
        for d in range(dimensions):
            means[k, d] = moments.sums[d, k] / frames
            variances[k, d] = max(
                moments.sums[dimensions + d, k] / frames - means[k, d] ** 2, floor
            )
    return Gaussians(weights, means, variances)
