"""When a run pauses for a check."""

from collections.abc import Callable

from asyncprox.engine.order import longest_interval
from asyncprox.engine.protocol import Executor, Updates
from asyncprox.engine.result import Delays

#: The usual epochs between two checks, each of which costs about one.
EPOCHS_PER_CHECK = 10
_CHECK_SHARE = 8  # a run overshoots by half an interval, which is this share of the epochs so far
_LONGEST = 2000  # epochs, so that a long run still reports and adapts


def growing_interval(epochs: int) -> int:
    """Return the epochs until the next check of a constrained method, after so many."""
    return min(max(EPOCHS_PER_CHECK, epochs // _CHECK_SHARE), _LONGEST)


def check_interval(epochs: int, blocks: int) -> int:
    """Do the same for updates of so many blocks, whose checks only look."""
    return min(1 + epochs // _CHECK_SHARE, longest_interval(blocks))


def run_with_refreshes(
    executor: Executor, updates: Updates, epochs: range, refresh: Callable[[], None]
) -> Delays:
    """Run these epochs, and call ``refresh`` before epochs 0, 1, 2, 4, 8 and so on.

    That clears the rounding that builds up in a shared sum, at times that no check decides.
    """
    delays = Delays()
    epoch = epochs.start
    while epoch < epochs.stop and delays.count == (epoch - epochs.start) * updates.blocks:
        if epoch.bit_count() <= 1:
            refresh()
        stop = min(epochs.stop, 1 << epoch.bit_length())
        delays += executor.run(updates, stop - epoch)
        epoch = stop
    return delays
