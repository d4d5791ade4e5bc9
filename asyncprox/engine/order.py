"""The order in which blocks are updated."""

import time
from collections.abc import Iterator
from typing import Literal

import numpy as np

from asyncprox.kernels.frames import Array

Order = Literal["cyclic", "shuffle", "random"]
ORDERS = ("cyclic", "shuffle", "random")
DRAWN_AT_ONCE = 4096  # tickets, so that the order does not depend on how it is taken
_MOST_UPDATES = 1 << 20  # in one batch, which bounds the memory of the order and the delays


def longest_interval(blocks: int) -> int:
    """Return the most epochs to run at a time, for an epoch of so many updates."""
    return max(1, _MOST_UPDATES // blocks)


def split_interval(epochs: int, blocks: int, deadline: float) -> Iterator[int]:
    """Yield the epochs of each part of an interval, until the `time.perf_counter` deadline."""
    most = longest_interval(blocks)
    for first in range(0, epochs, most):
        yield min(most, epochs - first)
        if time.perf_counter() > deadline:
            return


class BlockOrder:
    """An endless sequence of blocks, which depends on the seed alone."""

    def __init__(self, order: Order, blocks: int, seed: int) -> None:
        self.seed = seed
        self.taken = 0
        self._order = order
        self._blocks = blocks
        self._rng = np.random.default_rng([seed, 1])
        self._ahead = np.empty(0, np.int64)

    def peek(self, count: int) -> Array:
        """Return the next ``count`` entries."""
        chunks = [self._ahead]
        size = self._ahead.size
        while size < count:
            chunks.append(self._draw())
            size += chunks[-1].size
        if len(chunks) > 1:
            self._ahead = np.concatenate(chunks)
        return self._ahead[:count]

    def skip(self, count: int) -> None:
        """Move past ``count`` entries that `peek` has shown."""
        self._ahead = self._ahead[count:]
        self.taken += count

    def _draw(self) -> Array:
        epochs = np.tile(np.arange(self._blocks), (-(-DRAWN_AT_ONCE // self._blocks), 1))
        if self._order == "shuffle":
            epochs = self._rng.permuted(epochs, axis=1)
        elif self._order == "random":
            epochs = self._rng.integers(self._blocks, size=epochs.shape)
        return epochs.ravel()
