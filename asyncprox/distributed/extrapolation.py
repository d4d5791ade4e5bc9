"""Anderson acceleration of an iteration whose every step is a round on a cluster."""

import numpy as np

from asyncprox.kernels.frames import Array

_SHORTEST, _LONGEST = 5, 30  # memories
_AFFORDABLE = 1 << 18  # entries of memory
_DAMPING = 1e-10


class Anderson:
    """Extrapolates s ← s + move(s), whose moves never grow in the norm ‖weights·move‖."""

    def __init__(self, shape: tuple[int, int], weights: Array) -> None:
        size, self._weights = shape[0] * shape[1], weights
        memory = min(max(_AFFORDABLE // size, _SHORTEST), _LONGEST)
        # The differences of successive moves, and of the points where they ended.
        self._changes, self._strides = np.empty((2, memory, size))
        self._move = self._end = np.empty(0)
        self._accepted = 0

    def forget(self) -> None:
        """Start afresh, as is needed when the iteration changes."""
        self._accepted = 0

    def step(self, point: Array, move: Array) -> Array:
        """Return where recent moves predict the shortest next one, or undo a jump that failed."""
        end, move = (point + move).ravel(), (self._weights * move).ravel()
        if self._accepted > 1 and not move @ move <= self._move @ self._move:
            self.forget()
            return self._end.reshape(point.shape)
        if self._accepted:
            newest = (self._accepted - 1) % len(self._changes)
            self._changes[newest], self._strides[newest] = move - self._move, end - self._end
        changes, strides = self._changes[: self._accepted], self._strides[: self._accepted]
        self._move, self._end, self._accepted = move, end, self._accepted + 1
        gram = changes @ changes.T
        gram += np.diag(_DAMPING * (np.diagonal(gram) + move @ move) + 1e-300)
        return (end - np.linalg.solve(gram, changes @ move) @ strides).reshape(point.shape)
