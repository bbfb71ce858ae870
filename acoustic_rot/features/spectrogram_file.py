"""Mel spectrograms that were computed elsewhere and saved as `.npy`, bands by frames."""

import math
from pathlib import Path
from tokenize import TokenError

import numpy as np

from acoustic_rot.errors import AcousticRotError, BadFileError
from acoustic_rot.features.settings import NEPERS_PER_DB, SCALES
from acoustic_rot.util.arrays import Floats

_NEPERS = {"log2": math.log(2), "ln": 1.0, "log10": math.log(10), "db": NEPERS_PER_DB}
# Zero power is legitimate, and is read as this.
_LEAST_LOG_POWER = math.log(1e-30)
_GREATEST_LOG_POWER = 700.0


def require_scale(path: object, scale: str | None) -> str:
    if scale is None:
        raise AcousticRotError(
            f"{path}: is a mel spectrogram, whose scale cannot be guessed. "
            f"Give it with --logmel {'|'.join(SCALES)}."
        )
    return scale


def read_spectrogram(path: Path, scale: str | None) -> Floats:
    """The file as frames by bands, in the natural log of power."""
    scale = require_scale(path, scale)
    try:
        stored = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, OSError, SyntaxError, TokenError) as error:
        raise BadFileError.about(
            path, f"truncated, or not an array of numbers ({error})"
        ) from error
    if stored.ndim != 2 or stored.dtype.kind not in "fiu":
        found = f"{stored.dtype} of shape {stored.shape}"
        raise BadFileError.about(path, f"must be real numbers, bands by frames, but is {found}")
    if stored.size == 0:
        raise BadFileError.about(path, f"too short: its shape is {stored.shape}")

    values = np.array(stored.T, dtype=np.float64, order="C")
    if not values.max() < np.inf:
        raise BadFileError.about(path, "holds NaN or infinite values")
    if scale == "power":
        if values.min() < 0:
            raise BadFileError.about(path, "holds negative values, so --logmel power is wrong")
        with np.errstate(divide="ignore"):
            np.log(values, out=values)
    else:
        values *= _NEPERS[scale]
    if values.max() > _GREATEST_LOG_POWER:
        raise BadFileError.about(path, f"holds values too large for --logmel {scale}")
    values[values == -np.inf] = _LEAST_LOG_POWER
    return values
