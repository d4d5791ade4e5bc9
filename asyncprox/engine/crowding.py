"""Noticing that other programs keep some cores busy.

A thread that shares its core stops for milliseconds in the middle of an update. Where that is much
of an epoch, its stale writes and the waits for it cost more than it adds.
"""

import math

_WINDOW = 0.024  # seconds: several of a scheduler's time slices, so that one hiccup decides nothing
# A thread that shares a core with a busy program waits half of the time. Less is mere noise.
_SHARED, _NOISE = 0.5, 0.35
_LINE = 128  # bytes, of which the three numbers in the file need fewer
_FIRST_REST = 4 * _WINDOW  # doubled each time, so that trying again costs ever less


def seconds_waited(thread: int) -> float:
    """Return how long a thread has been ready to run but had no core. It is 0 except on Linux."""
    try:
        with open(f"/proc/self/task/{thread}/schedstat", "rb", buffering=0) as file:
            return 1e-9 * int(file.read(_LINE).split()[1])
    except (OSError, IndexError, ValueError):
        return 0.0


class Crowding:
    """Decides how many of some workers have a core to themselves.

    Attributes
    ----------
    free
        How many should run now.
    due
        The time of the next `review`.
    """

    def __init__(self, workers: int, now: float, waited: float) -> None:
        self.free, self.due = workers, now + _WINDOW
        self._workers, self._since, self._waited, self._rest = workers, now, waited, _FIRST_REST
        self._suspected = False

    def review(self, now: float, waited: float, *, harmed: bool) -> None:
        """Take in the threads' total `seconds_waited`, and whether their delays were harmful."""
        waiting = (waited - self._waited) / (now - self._since)  # threads, on average
        self._since, self._waited, self.due = now, waited, now + _WINDOW
        if self.free < self._workers:
            self.free = self._workers
            return
        # Once is not enough: new threads may share a core until the scheduler parts them.
        again, self._suspected = self._suspected, waiting > _NOISE
        if again and self._suspected and harmed:
            crowded = max(math.floor(waiting / _SHARED), 1)
            self.free, self.due = max(self._workers - crowded, 1), now + self._rest
            self._rest *= 2
        else:
            self._rest = _FIRST_REST
