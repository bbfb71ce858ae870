"""Calling a user's function, and checking what it returns."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from acoustic_rot.errors import AcousticRotError
from acoustic_rot.networks.pooling import pool

Function: TypeAlias = Callable[[np.ndarray, Any], Any]

# A function may wrap something like a TFLite interpreter, which two threads would corrupt.
_ONE_CALL_AT_A_TIME = threading.RLock()


def name_of(function: Function) -> str:
    if isinstance(function, functools.partial):
        return name_of(function.func)
    return getattr(function, "__qualname__", type(function).__qualname__)


def vectors_of(function: Function, name: str, clip: np.ndarray, rate: float) -> np.ndarray:
    """The function's vectors for a whole clip, pooled to (steps, size)."""
    seconds = len(clip) / rate
    occasion = f"{seconds:.3g} s of sound at {rate:g} Hz"
    samples = clip.astype(np.float32)  # a copy, which the function may change
    if rate == int(rate):
        rate = int(rate)  # for slices such as samples[: 3 * rate]
    with _ONE_CALL_AT_A_TIME:
        try:
            returned = function(samples, rate)
        except Exception as error:
            raise AcousticRotError(
                f"the function {name} failed on {occasion}: {type(error).__name__}: {error}. "
                "It must take (samples, rate), of any length and rate"
            ) from error
        try:
            vectors = _as_vectors(returned)
        except AcousticRotError as error:
            raise AcousticRotError(
                f"the function {name} returned {error} for {occasion}. It must return finite "
                "numbers, in the shape (vectors, size) or as one vector"
            ) from None
    return pool(vectors, seconds)


def check_size(name: str, vectors: np.ndarray, size: int) -> None:
    if vectors.shape[1] != size:
        raise AcousticRotError(
            f"the function {name} returned vectors of size {size} for one sound and "
            f"{vectors.shape[1]} for another. Their size must be fixed, with time on the first axis"
        )


def _as_vectors(returned: Any) -> np.ndarray:
    """A float32 copy. An error's message names what was returned instead."""
    try:
        array = np.asarray(returned)
    except ValueError:
        raise AcousticRotError("vectors of unequal sizes") from None
    except Exception as error:  # such as a tensor on a GPU
        raise AcousticRotError(f"what NumPy cannot read ({error})") from None
    if array.dtype.kind not in "biuf":
        raise AcousticRotError(f"no real numbers ({type(returned).__name__} of {array.dtype})")
    if array.size == 0:
        raise AcousticRotError("an empty array")
    if array.ndim not in (1, 2):
        raise AcousticRotError(f"an array of the shape {array.shape}")
    with np.errstate(over="ignore"):
        vectors = np.atleast_2d(array).astype(np.float32)
    if not np.isfinite(vectors).all():
        raise AcousticRotError("NaN or infinite values")
    return vectors
