"""Memory: refusing a request that cannot fit, and allocating on cache lines."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.sizes import LINE
from asyncprox.kernels.system import address_space_left, physical_memory

_PAGE = 512  # entries in a page of memory, at whose end a prefetcher stops
# The address space that a thread reserves: its stack (8 MiB), its arena in malloc (64) and a
# buffer in each of NumPy's and SciPy's BLAS (32). OpenBLAS retries for ever if it cannot get one.
_THREAD_SPACE = (8 + 64 + 2 * 32) * 2**20


def cgroup_folders(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroup for a controller, and of all those above it."""
    mount = root / "sys/fs/cgroup"
    yield from (mount, mount / controller)  # a container may see its own group alone, as the top
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers == "" or controller in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                yield from (mount / controllers / folder for folder in (group, *group.parents))


@functools.cache
def memory_limit(root: Path = Path("/")) -> int:
    """Return the bytes of memory in this machine, or the tightest limit of a cgroup around us."""
    limits = [physical_memory()]
    for folder in cgroup_folders("memory", root):
        for name in ("memory.max", "memory.limit_in_bytes"):  # cgroup v2, v1
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((folder / name).read_text()))
    return min(limits)


def require_memory(size: float, what: str, remedy: str) -> None:
    """Raise `MemoryError` if ``what`` needs more bytes than there are."""
    # The caller's thread and one helper; each further one is checked when it starts.
    spare = max(address_space_left() - 2 * _THREAD_SPACE, 0)
    for limit, source in ((memory_limit(), "this machine has"), (spare, "ulimit leaves")):
        if size > limit:
            raise MemoryError(
                f"{what} would need about {_in_units(size)}, but {source} {_in_units(limit)}. "
                f"{remedy}"
            )


def require_thread_space() -> None:
    """Raise `MemoryError` unless one more thread can call BLAS."""
    if (left := address_space_left()) < _THREAD_SPACE:
        raise MemoryError(
            f"A worker would need about {_in_units(_THREAD_SPACE)} of address space, but ulimit "
            f"leaves {_in_units(max(left, 0))}. Raise ulimit -v, or use fewer workers."
        )


def _in_units(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.1f} MiB"


def scratch(workers: int, rows: int, columns: int) -> Array:
    """Return a matrix for each worker, a page apart so that no prefetcher runs into the next."""
    return np.zeros((workers, rows + -(-_PAGE // columns), columns))


def aligned_matrix(rows: int, width: int, allocate: Callable[[int], Array] = np.zeros) -> Array:
    """Return a matrix that starts on a cache line: of zeros, unless ``allocate`` is `np.empty`."""
    block = allocate(rows * width + LINE)
    skip = -(block.ctypes.data // block.itemsize) % LINE
    return block[skip : skip + rows * width].reshape(rows, width)
