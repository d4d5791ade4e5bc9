"""Hold BLAS to one thread while a solve runs, because its idle threads spin on our cores.

OpenBLAS with its own threads has one limit for the whole process, and so has BLIS. MKL, Apple's
Accelerate, and OpenBLAS built on OpenMP have a limit for each calling thread.
"""

import contextlib
import ctypes
import functools
import math
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from asyncprox.engine.cores import logical_cores
from asyncprox.kernels.system import accelerate_framework, register_at_fork
from asyncprox.memory import require_thread_space

#: Sets the calling thread's limit, and returns the value that restores it.
Swap = Callable[[int], int]

_FEWEST_BUFFERS = 50  # that any build of OpenBLAS has
#: The operations of a gradient below which BLAS uses one thread whatever its limit.
SERIAL_WORK = 3e4
_OVERSUBSCRIBED = 64  # threads that may share fewer cores, for studies of delay


@functools.cache
def _controllers() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _libraries() -> tuple[list[Any], list[Swap]]:
    """Return the libraries with one limit for the process, and a `Swap` for each other one."""
    found = _controllers()
    swaps = [_thread_swap(library) for library in found]
    shared = [library for library, swap in zip(found, swaps, strict=True) if swap is None]
    apple = accelerate_framework()
    if hasattr(apple, "BLASSetThreading"):  # from macOS 15; to it too, 1 means one thread
        swaps.append(_swap_of(apple.BLASGetThreading, apple.BLASSetThreading))
    return shared, [swap for swap in swaps if swap is not None]


def _thread_swap(library: Any) -> Swap | None:
    # Called directly, since versions of threadpoolctl differ on which limit they set.
    symbols = library.dynlib
    if library.internal_api == "mkl":
        return symbols.MKL_Set_Num_Threads_Local
    openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    if not (openmp and hasattr(symbols, "omp_set_num_threads")):
        return None
    return _swap_of(symbols.omp_get_max_threads, symbols.omp_set_num_threads)


def _swap_of(get_limit: Callable[[], int], set_limit: Callable[[int], Any]) -> Swap:
    def swap(limit: int) -> int:
        earlier = get_limit()
        set_limit(limit)
        return earlier

    return swap


@functools.cache
def most_threads() -> int:
    """Return how many of our threads may work at once, since any of them may call BLAS."""
    buffers = [_spare_buffers(one) for one in _controllers() if one.internal_api == "openblas"]
    return min([max(_OVERSUBSCRIBED, logical_cores()), *buffers])


def _spare_buffers(openblas: Any) -> int:
    """Return the buffers that its own threads leave. It crashes if more callers need one."""
    describe = openblas._get_symbol("openblas_get_config")
    describe.restype = ctypes.c_char_p
    built_for = re.search(rb"MAX_THREADS=(\d+)", describe())
    own_threads = int(built_for[1]) if built_for else 0
    return max(_FEWEST_BUFFERS, 2 * own_threads) - own_threads


def _set_shared_limit(library: Any, limit: int) -> None:
    # From version 3.8, threadpoolctl ignores all threads but the first that set a limit.
    getattr(library, "_real_set_num_threads", library.set_num_threads)(limit)


class _SharedHold:
    """The limits of the whole process: the first solve in sets them, the last one out lifts them.

    Other code may set a limit meanwhile. Its value is then the one to be left behind.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: dict[object, int] = {}  # the thread of each
        self._helpers: set[int] = set()  # the threads that work for any of them
        self._to_restore: dict[Any, int] = {}

    def admit_helper(self) -> bool:
        with self._lock:
            callers = set(self._holders.values()) - self._helpers
            if has_room := len(callers) + len(self._helpers) < most_threads():
                self._helpers.add(threading.get_ident())
            return has_room

    def dismiss_helper(self) -> None:
        with self._lock:
            self._helpers.remove(threading.get_ident())

    def enter(self, holder: object) -> None:
        with self._lock:
            self._holders[holder] = threading.get_ident()
        self.renew()

    def renew(self) -> None:
        with self._lock:
            for library in _libraries()[0] if self._holders else ():
                if (limit := library.get_num_threads()) not in (1, None):
                    self._to_restore[library] = limit
                    _set_shared_limit(library, 1)

    def leave(self, holder: object) -> None:
        with self._lock:
            self._holders.pop(holder, None)
            self._lift_if_free()

    def forget_other_threads(self) -> None:
        """Only the forking thread lives on in a child process."""
        self._lock = threading.Lock()
        this = threading.get_ident()
        self._helpers &= {this}
        self._holders = {holder: this for holder, at in self._holders.items() if at == this}
        self._lift_if_free()

    def _lift_if_free(self) -> None:
        while self._to_restore and not self._holders:
            library, limit = self._to_restore.popitem()
            if library.get_num_threads() == 1:
                _set_shared_limit(library, limit)


_hold = _SharedHold()
register_at_fork(after_in_child=_hold.forget_other_threads)


@contextlib.contextmanager
def single_threaded_blas(work: float = math.inf) -> Iterator[None]:
    """Limit BLAS to one thread. Uses may nest, and overlap across threads.

    A thread that is started inside the block must call `limit_this_thread`. Nothing is done for
    ``work`` of at most `SERIAL_WORK`.
    """
    if work <= SERIAL_WORK:
        yield
        return
    require_thread_space()
    with contextlib.ExitStack() as undo:
        undo.callback(_hold.leave, undo)  # first, since Ctrl-C may cut the next line short
        _hold.enter(undo)
        for swap in _libraries()[1]:
            undo.callback(swap, swap(1))
        yield


def help_if_room(job: Callable[[], object]) -> None:
    """Do a helper's job, unless all the solves together already have `most_threads` at work."""
    if _hold.admit_helper():
        try:
            job()
        finally:
            _hold.dismiss_helper()


def limit_this_thread() -> None:
    """Limit BLAS to one thread for the rest of the calling thread's life."""
    for swap in _libraries()[1]:
        swap(1)


def renew_hold() -> None:
    """Limit BLAS again, if another thread has raised its limit during a solve."""
    _hold.renew()
