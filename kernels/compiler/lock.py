"""What keeps threads, signals and forks out of a compilation."""

import contextlib
import gc
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding
from numba.core.compiler_lock import global_compiler_lock

from asyncprox.kernels.system import register_at_fork

_SIGNALS = sorted(signal.valid_signals())
# Numba's lock serves every library. This one is held only while our kernels compile.
_own_lock = threading.RLock()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Hold back signals, take the locks, and pause the garbage collector, which costs 5%."""
    with _signals_deferred(), global_compiler_lock, _own_lock:
        collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if collecting:
                gc.collect(0)  # now, because a signal would be lost in a destructor of LLVM's
                gc.enable()


class _DeferredHandler:
    """Stands in for a signal's handler, and calls it later."""

    def __init__(self, handler: Callable[..., Any], later: contextlib.ExitStack) -> None:
        self._handler = handler
        self._later = later
        self._arrived = False

    def __call__(self, number: int, frame: Any) -> None:
        if not self._arrived:
            self._arrived = True
            self._later.callback(self._handler, number, frame)


@contextlib.contextmanager
def _signals_deferred() -> Iterator[None]:
    """Run Python's signal handlers after the block. They run in the main thread alone.

    An error that one raises inside Numba, for Ctrl-C or a timeout, may be swallowed by a callback
    from LLVM, be wrapped in another error, or leave a registry half loaded.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as later, contextlib.ExitStack() as restore:
        for number in _SIGNALS if in_main_thread else ():
            handler = signal.getsignal(number)
            if callable(handler) and not isinstance(handler, _DeferredHandler):
                restore.callback(signal.signal, number, handler)
                signal.signal(number, _DeferredHandler(handler, later))
        yield


def _free_numbas_lock() -> None:
    """In a child, replace a lock that another library's thread held, and so can never release."""
    if global_compiler_lock._lock.acquire(blocking=False):
        global_compiler_lock._lock.release()
    else:
        global_compiler_lock._lock = threading.RLock()


# A fork waits for our own compiling, and for one call into LLVM, whose state the child needs
# whole. Hooks before a fork run last to first, so the locks are taken in their usual order.
# A later llvmlite may keep its lock elsewhere, which must not stop the import.
_llvm_lock = getattr(getattr(binding.ffi.lib, "_lock", None), "_lock", threading.RLock())
for _lock in (_llvm_lock, _own_lock):
    register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )
register_at_fork(after_in_child=_free_numbas_lock)
