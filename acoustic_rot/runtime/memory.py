"""Memory: refusing work that cannot fit before anything is allocated, and reusing what is."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from acoustic_rot.errors import AcousticRotError

_USABLE_SHARE = 0.8
# For each version of cgroups: its controller in /proc/self/cgroup, its mount, and its limits.
_CGROUPS = (
    ("", "", ("memory.max", "memory.high")),
    ("memory", "memory", ("memory.limit_in_bytes",)),
)


def usable_memory() -> float:
    """Bytes that one run may count on."""
    limits = [psutil.virtual_memory().total, *_cgroup_limits(Path("/")), *_slurm_limits()]
    return float(_USABLE_SHARE * min(limits))


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Containers, systemd and Slurm set a limit on this process's group or on any above it."""
    groups: dict[str, Path] = {}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), Path(group.lstrip("/")))
    for controller, mount, names in _CGROUPS:
        own = groups.get(controller, Path())
        for path in (
            root / "sys/fs/cgroup" / mount / g / n for g in (own, *own.parents) for n in names
        ):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int(path.read_text())


def _slurm_limits() -> Iterator[int]:
    """Slurm may enforce a job's limit by polling instead. It counts in MiB, and 0 is no limit."""

    def number(name: str) -> int:
        return int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdecimal() else 0

    sizes = number("MEM_PER_NODE"), number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return (size * 2**20 for size in sizes if size)


def require_memory(needed: float, what: str, advice: str) -> None:
    if needed > (usable := usable_memory()):
        raise AcousticRotError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, and this machine can spare "
            f"{usable / 1e9:,.1f} GB. {advice}".rstrip()
        )


def keep_freed_memory() -> None:
    """Have glibc reuse freed arrays of a few megabytes, instead of asking the system for each.

    It does so for sizes up to the largest block that was freed, if that is under 32 MiB. That
    spares a search many page faults. Other allocators ignore it.
    """
    np.empty(31 * 2**20, dtype=np.uint8)
