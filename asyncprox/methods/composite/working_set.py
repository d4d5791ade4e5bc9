"""Which pieces of x the next rounds work on."""

import numpy as np

from asyncprox.kernels.frames import Array

_FIRST_ROWS = 100
_GROWTH = 1.0  # newcomers for each piece that is not zero


def choose_pieces(
    current: Array, nonzero: Array, violations: Array, rows: int, blocks: int
) -> Array:
    """Return the pieces that are not zero, and of the rest those that most want to move.

    The result is ``current`` itself if that still serves, and in increasing order otherwise.
    """
    count, support = violations.size, np.count_nonzero(nonzero)
    room = max(_FIRST_ROWS * count // rows, 10, blocks, int(_GROWTH * support))
    if count <= 2 * room:
        return current if current.size == count else np.arange(count)
    waiting = (violations > 0) & ~nonzero
    chosen = np.zeros(count, bool)
    chosen[current] = True
    if current.size and current.size <= support + room and not np.any(waiting & ~chosen):
        return current
    candidates = np.flatnonzero(waiting)
    if candidates.size > room:
        candidates = candidates[np.argpartition(-violations[candidates], room)[:room]]
    if current.size + candidates.size > support + room // 4:
        chosen = nonzero.copy()
    chosen[candidates] = True
    return np.flatnonzero(chosen) if chosen.any() else np.arange(room)
