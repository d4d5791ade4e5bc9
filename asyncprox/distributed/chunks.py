"""The row chunks of a Dask array, and tasks on them. Scheduling and recovery are Dask's."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import dask
import dask.array
import numpy as np
from dask.base import get_scheduler
from distributed import Client, as_completed, futures_of

from asyncprox import checks
from asyncprox.distributed import is_dask

_FAN_IN = 8  # results that one task merges


def by_rows(X: Any) -> Any:
    """Check the form of a Dask matrix, and return it in chunks of whole rows, none empty."""
    X = _measured("X", X, 2)
    if X.numblocks[1] > 1:
        X = X.rechunk({0: "auto" if X.nbytes > 1 << 28 else X.chunks[0], 1: -1})
    return X if all(X.chunks[0]) else X.blocks[np.flatnonzero(X.chunks[0])]


def aligned(y: Any, X: Any) -> Any:
    """Return a vector of targets in the chunks of X."""
    y = y if is_dask(y) else dask.array.from_array(checks.dense("y", y), chunks=-1)
    y = _measured("y", y[:, 0] if y.shape[1:] == (1,) else y, 1)
    if len(y) != len(X):
        raise ValueError(f"X has {len(X)} rows, but y has {len(y)}")
    return y.rechunk(X.chunks[:1])


def _measured(name: str, array: Any, ndim: int) -> Any:
    """Return an array whose shape is known and right. The workers check its entries."""
    if array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-D, but has shape {array.shape}")
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    if 0 in array.shape:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    return array


class Chunks:
    """Runs functions on the row chunks of X, each with its part of y if there is one.

    With a `Client` the chunks are held on its workers, and every task goes to its chunk. Dask's
    local schedulers hold nothing, and compute the chunks anew for each pass.

    Attributes
    ----------
    rows : (chunks,)
        The size of each chunk.
    pieces
        For each chunk, the futures or delayed values of its X and y.
    """

    def __init__(self, X: Any, y: Any = None) -> None:
        X = by_rows(X)
        arrays = [X] if y is None else [X, aligned(y, X)]
        self.shape, self.rows = X.shape, np.array(X.chunks[0])
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if X.dtype == np.float32 else np.float64)
        owner = getattr(get_scheduler(), "__self__", None)
        self.client = owner if isinstance(owner, Client) else None
        self.pieces = list(zip(*map(self._pieces_of, arrays), strict=True))
        self._homes: list[Any] = [None] * len(self.rows)
        if self.client:
            matrices = list(self.as_done([piece[0] for piece in self.pieces]))
            holders = self.client.who_has(matrices)
            self._homes = [min(holders.get(X.key, ()), default=None) for X, *_ in self.pieces]

    def __len__(self) -> int:
        return len(self.rows)

    def by_worker(self) -> list[list[int]]:
        """Return the chunks that each worker held at the start."""
        homes = dict.fromkeys(self._homes)
        return [[i for i, own in enumerate(self._homes) if own == home] for home in homes]

    def submit(self, chunk: int, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return the future or delayed value of a call on the worker of a chunk, while it lives."""
        if self.client is None:
            return dask.delayed(function)(*arguments)
        place = (
            {"workers": [home], "allow_other_workers": True} if (home := self._homes[chunk]) else {}
        )
        return self.client.submit(function, *arguments, pure=False, **place)

    def total(
        self, function: Callable[..., Any], message: Any, which: Sequence[int] | None = None
    ) -> Any:
        """Submit the sum of ``function(*piece, message)`` over chunks, added in a fixed order."""
        which = range(len(self)) if which is None else which
        if len(which) > 2:  # sent once, and passed on between the workers
            message = self.submit(which[0], _same, message)
        terms = [self.submit(i, function, *self.pieces[i], message) for i in which]
        while len(terms) > 1:
            starts = range(0, len(terms), _FAN_IN)
            terms = [self.submit(which[at], _add, *terms[at : at + _FAN_IN]) for at in starts]
            which = which[::_FAN_IN]
        return terms[0]

    def keep(self, tasks: Iterable[Any]) -> list[Any]:
        """Hold the results of submitted tasks where they are, for later tasks to use."""
        return list(tasks if self.client else dask.persist(*tasks))

    def as_done(self, futures: Sequence[Any]) -> Iterator[Any]:
        """Yield futures as they finish. Dask's ``wait`` would need the client to be the default."""
        return as_completed(futures, loop=futures[0].client.loop)

    def gather(self, *tasks: Any) -> list[Any]:
        """Wait for the results of submitted tasks."""
        return list(self.client.gather(tasks) if self.client else dask.compute(*tasks))

    def _pieces_of(self, array: Any) -> list[Any]:
        if self.client is None:
            return list(array.to_delayed().ravel())
        held = self.client.persist(array)
        futures = {future.key: future for future in futures_of(held)}
        return [futures[key] for key in dask.core.flatten(held.__dask_keys__())]


def _same(message: Any) -> Any:
    return message


def _add(*terms: Any) -> Any:
    return functools.reduce(lambda total, term: total + term, terms)
