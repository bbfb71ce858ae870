"""Finding the sound that is missing from a stream, from the timestamps of what is there."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from acoustic_rot.util.arrays import Floats

BLOCK_SAMPLES = 1 << 18
LEAST_JUMP = 0.004  # seconds: more than rounding to milliseconds, and less than a frame
# A timestamp is believed only if none of so many frames after it returns to the old clock.
_WITNESSES = 48
# Samples of shape (time, channels), their rate, and the seconds that are missing before them.
Block = tuple[Floats, int, float]


class Frame(NamedTuple):
    samples: Floats
    rate: int
    lead: float  # the seconds by which its timestamp is ahead of the sound before it
    tolerance: float  # the seconds by which that may be off


def gather(frames: Iterator[Frame]) -> Iterator[Block]:
    """Frames as blocks, with a new block after each gap."""
    waiting = deque(islice(frames, _WITNESSES))
    held: list[Floats] = []
    form, count, missing, settled, previous = (0, 0), 0, 0.0, 0.0, 0.0
    while waiting:
        samples, rate, lead, tolerance = waiting[0]
        # A clock that only drifts or jitters has lost nothing.
        has_jumped = abs(lead - previous) > LEAST_JUMP
        has_jumped = has_jumped and all(abs(each.lead - settled) > tolerance for each in waiting)
        gap = max(0.0, lead - settled) if has_jumped else 0.0  # it goes back at a join
        if held and (gap or count >= BLOCK_SAMPLES or form != (rate, samples.shape[1])):
            yield np.concatenate(held), form[0], missing
            held, count, missing = [], 0, 0.0
        held.append(waiting.popleft().samples)
        form, count, missing = (rate, samples.shape[1]), count + samples.size, missing + gap
        settled, previous = lead if has_jumped else settled, lead
        waiting.extend(islice(frames, 1))
    if held:
        yield np.concatenate(held), form[0], missing
