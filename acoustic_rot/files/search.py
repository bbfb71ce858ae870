"""Searching a mapped file in bounded memory."""

import mmap
import re

_STRETCH, _LONGEST_MATCH = 2**24, 1024  # bytes


def next_match(pattern: re.Pattern[bytes], data: mmap.mmap, at: int) -> int:
    """Where it starts, or the end. Pages are given back, or the process would hold them all."""
    for start in range(at, len(data), _STRETCH):
        found = pattern.search(data, start, start + _STRETCH + _LONGEST_MATCH)
        if found and found.start() < start + _STRETCH:
            return found.start()
        if hasattr(mmap, "MADV_DONTNEED"):
            data.madvise(mmap.MADV_DONTNEED)
    return len(data)
