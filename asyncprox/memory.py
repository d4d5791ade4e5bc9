"""Memory: refusing a request that cannot fit, and allocating on cache lines."""

import functools
import os
from pathlib import Path

import numpy as np

from asyncprox.kernels.frames import Array

LINE = 8  # float64 entries in a cache line
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory_limit() -> int:
    """Return the bytes of memory in this machine, or in its container if that has fewer."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CGROUP_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if ``what`` needs more bytes than there are."""
    if size > memory_limit():
        raise MemoryError(
            f"{what} would need about {size / 2**30:,.1f} GiB, but this machine has "
            f"{memory_limit() / 2**30:,.1f} GiB. {remedy}"
        )


def aligned_zeros(rows: int, width: int) -> Array:
    """Return a matrix of zeros that starts on a cache line."""
    block = np.zeros(rows * width + LINE)
    skip = -(block.ctypes.data // block.itemsize) % LINE
    return block[skip : skip + rows * width].reshape(rows, width)
