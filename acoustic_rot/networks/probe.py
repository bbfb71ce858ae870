"""Recognizing a function by its vectors for fixed signals.

A fingerprint is `function:SIZE:SKETCH`. The sketch is a few random projections of the vectors and
not a hash, since another machine rounds the same computation differently. Stored models hold
fingerprints, so neither the signals nor the projections may change.
"""

import numpy as np

from acoustic_rot.networks.functions import Function, check_size, vectors_of

# Seconds, rate and amplitude. Two lengths show whether the size is fixed.
_SIGNALS = ((5, 48_000, 0.5), (3, 16_000, 0.05))
_PROJECTIONS = 12
_TOLERANCE = 1e-3
# Stands for the sketch of a function that does not repeat itself.
_RANDOM = "random"


def examine(function: Function, name: str) -> tuple[int, str]:
    """The size of the function's vectors, and its fingerprint."""
    size, sketch = _sketch(function, name)
    _, again = _sketch(function, name)
    if not _close(sketch, again):
        return size, f"function:{size}:{_RANDOM}"
    numbers = ",".join(f"{number:.6g}" for number in sketch)
    return size, f"function:{size}:{numbers}"


def same_function(fingerprint: str, other: str) -> bool:
    if fingerprint == other:
        return True
    head, _, sketch = fingerprint.rpartition(":")
    other_head, _, other_sketch = other.rpartition(":")
    if head != other_head:
        return False
    try:
        return _close(_numbers(sketch), _numbers(other_sketch))
    except ValueError:  # one of the two is random
        return False


def _numbers(sketch: str) -> np.ndarray:
    return np.array(sketch.split(","), dtype=float)


def _close(sketch: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.norm(sketch - other) <= _TOLERANCE * np.linalg.norm(sketch))


def _sketch(function: Function, name: str) -> tuple[int, np.ndarray]:
    outputs = [
        vectors_of(function, name, amplitude * _signal(seconds, rate), rate)
        for seconds, rate, amplitude in _SIGNALS
    ]
    size = outputs[0].shape[1]
    check_size(name, outputs[1], size)
    values = np.concatenate(outputs).ravel()
    # Unlike Generator, RandomState gives the same numbers in every version of NumPy.
    directions = np.random.RandomState(0).standard_normal((_PROJECTIONS, len(values)))
    return size, directions @ values


def _signal(seconds: int, rate: int) -> np.ndarray:
    """A sweep over the whole band, in pulsing noise."""
    time = np.arange(seconds * rate) / rate
    sweep = np.sin(np.pi * rate / 2 * time**2 / seconds)
    noise = np.random.RandomState(1).uniform(-1, 1, len(time))
    pulse = 0.55 + 0.45 * np.sin(2 * np.pi * 1.3 * time)
    return (sweep + pulse * noise) / 2
