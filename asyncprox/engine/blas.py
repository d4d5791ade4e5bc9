"""Hold BLAS to one thread while any solve runs, because its idle threads spin on our cores."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController


@functools.cache
def _controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _let_other_threads_set_limits() -> None:
    """From version 3.8, threadpoolctl obeys only the thread that set a limit, until a block ends.

    The last solve out may not be on the thread of the first one in.
    """
    with _controller().limit(limits=None):
        pass


class _Hold:
    """The limit is global to the process: the first solve in sets it, the last one out lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders: list[int] = []
        self._limit: Any = None

    def enter(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _controller().limit(limits=1)
                _let_other_threads_set_limits()
            self._holders.append(threading.get_ident())

    def leave(self) -> None:
        with self._lock:
            self._holders.remove(threading.get_ident())
            self._lift_if_free()

    def forget_other_threads(self) -> None:
        """Only the forking thread lives on in a child process."""
        self._lock = threading.Lock()
        self._holders = [holder for holder in self._holders if holder == threading.get_ident()]
        self._lift_if_free()

    def _lift_if_free(self) -> None:
        if self._limit is not None and not self._holders:
            self._limit.restore_original_limits()
            self._limit = None
            _let_other_threads_set_limits()


_hold = _Hold()
os.register_at_fork(after_in_child=_hold.forget_other_threads)


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. Uses may nest, and overlap across threads."""
    _hold.enter()
    try:
        yield
    finally:
        _hold.leave()
