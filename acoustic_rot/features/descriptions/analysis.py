"""A clip's spectrogram, with what several streams derive from it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acoustic_rot.features.descriptions import foreground, segments
from acoustic_rot.util.arrays import Floats

# A sound is looked for in a clip that is this many times as long as the training clips.
_FAR_LONGER = 1.5
# It is taken to be there if the stretch is this many times as salient as the whole clip.
_STANDING_OUT = 1.25


def _once(compute: Callable[[Any], Any]) -> Any:
    """Like `functools.cached_property`, whose lock in Python 3.11 would make threads queue."""

    @functools.wraps(compute)
    def get(self: Any) -> Any:
        if compute not in self.derived:
            self.derived[compute] = compute(self)
        return self.derived[compute]

    return property(get)


@dataclass
class Analysis:
    """`kind` is that of the MFCCs. `embedding` holds a network's layers by steps by size."""

    log_mel: Floats
    kind: str
    embedding: np.ndarray | None = None
    derived: dict[object, Any] = field(default_factory=dict)

    @_once
    def power(self) -> np.ndarray:
        """As a share of the peak."""
        return np.exp((self.log_mel - self.log_mel.max()).astype(np.float32))

    @_once
    def frame_powers(self) -> Floats:
        return segments.frame_powers(self.log_mel)

    @_once
    def foreground(self) -> np.ndarray:
        return np.asarray(foreground.foreground(self.power) + np.float32(self.log_mel.max()))

    @_once
    def salience(self) -> Floats:
        return foreground.salience(self.power)

    def salient_frames(self, count: int) -> slice:
        """The `count` frames that hold the sound; all, if no stretch stands out, as in a scene."""
        if len(self.log_mel) <= _FAR_LONGER * count:
            return slice(0, len(self.log_mel))
        from scipy.signal import oaconvolve

        # Nearly flat, but enough to centre a sound that is shorter than the stretch.
        taper = np.hanning(count + 2)[1:-1] ** 0.25
        means = oaconvolve(self.salience, taper / taper.sum(), "valid")
        if means.max() < _STANDING_OUT * self.salience.mean():
            return slice(0, len(self.log_mel))
        return slice(start := int(means.argmax()), start + count)
