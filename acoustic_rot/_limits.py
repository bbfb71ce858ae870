"""Refusing work that cannot fit, before anything is allocated."""

from contextlib import suppress
from pathlib import Path

import psutil

from acoustic_rot.errors import AcousticRotError

_USABLE_SHARE = 0.8


def usable_memory() -> float:
    """Bytes that one run may count on."""
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # a container's own limit, if it has one
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return float(_USABLE_SHARE * total)


def require_memory(needed: float, what: str, advice: str) -> None:
    if needed > (usable := usable_memory()):
        raise AcousticRotError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and this machine can spare "
            f"{usable / 1e9:,.1f} GB. {advice}"
        )
