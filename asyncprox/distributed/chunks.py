"""The row chunks of a Dask array, and tasks on them. Scheduling and recovery are Dask's."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import dask
import dask.array
import numpy as np
from dask.base import get_scheduler
from dask.utils import parse_bytes
from distributed import Client, as_completed, futures_of

from asyncprox import checks
from asyncprox.distributed import is_dask

_FAN_IN = 8  # results that one task merges


def by_rows(X: Any, *, lazy: bool = False) -> Any:
    """Check the form of a Dask matrix, and return it in chunks of whole rows, none empty.

    If ``lazy``, chunks that are declared empty are dropped without being computed.
    """
    X = _measured("X", _as_array("X", X), 2, lazy)
    if X.numblocks[1] > 1:
        is_large = X.nbytes > parse_bytes(dask.config.get("array.chunk-size"))
        heights = "auto" if is_large else X.chunks[0]
        X = shape_checked("X", X).rechunk({0: heights, 1: -1})
    return X


def aligned(y: Any, X: Any) -> Any:
    """Return a vector with an entry for each row of X, in the chunks of X."""
    y = y if is_dask(y) else dask.array.from_array(checks.dense("y", y), chunks=-1)
    y = shape_checked("y", _sized(_as_array("y", y)))
    y = _measured("y", y[:, 0] if y.shape[1:] == (1,) else y, 1)
    if len(y) != len(X):
        raise ValueError(f"X has {len(X)} rows, but y has {len(y)}")
    return y.rechunk(X.chunks[:1])


def shape_checked(name: str, array: Any) -> Any:
    """Return an array whose chunks raise an error unless they have their declared shapes.

    Dask takes those shapes on trust, and compiled code would read beyond a smaller chunk.
    """
    check = functools.partial(_checked_chunk, name, array.chunks)
    return array.map_blocks(check, meta=array._meta, dtype=array.dtype)


def _checked_chunk(name: str, sizes: Any, chunk: Any, block_id: Any = None) -> Any:
    declared = tuple(along[place] for along, place in zip(sizes, block_id, strict=True))
    _check_shape(name, chunk, declared)
    return chunk


def _check_shape(name: str, chunk: Any, declared: tuple[int, ...]) -> None:
    if np.shape(chunk) != declared:
        raise ValueError(
            f"a chunk of {name} has shape {np.shape(chunk)}, but its Dask array declares "
            f"{declared}. Give map_blocks or from_delayed the true shapes"
        )


def _as_array(name: str, collection: Any) -> Any:
    if hasattr(collection, "to_dask_array"):  # a DataFrame or a Series
        return collection.to_dask_array()
    if not isinstance(collection, dask.array.Array):
        raise TypeError(f"{name} must be a Dask array or DataFrame, not {type(collection)}")
    return collection


def _sized(array: Any) -> Any:
    return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array


def _measured(name: str, array: Any, ndim: int, lazy: bool = False) -> Any:
    """Return an array of a known and right shape, with no chunk of zero rows."""
    if array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-D, but has shape {array.shape}")
    array = _sized(array)
    if 0 in array.shape:
        raise ValueError(f"{name} is empty: its shape is {array.shape}")
    heights = np.array(array.chunks[0])
    if heights.all():
        return array
    if not lazy:
        empty = shape_checked(name, array).blocks[np.flatnonzero(heights == 0)]
        dask.compute(*empty.to_delayed().ravel())  # or rows that they do hold would be lost
    return array.blocks[np.flatnonzero(heights)]


class Chunks:
    """Runs functions on the row chunks of X, each with its part of y if there is one.

    With a `Client` the chunks are held on its workers, and every task goes to its chunk. Dask's
    local schedulers hold nothing, and compute the chunks anew for each pass. Use it in a ``with``
    block, whose end releases all that it put on the cluster.

    Attributes
    ----------
    rows : (chunks,)
        The size of each chunk.
    pieces
        For each chunk, the futures or delayed values of its X and y.
    """

    def __init__(self, X: Any, y: Any = None) -> None:
        X = by_rows(X)
        self.shape = X.shape
        self.rows = np.array(X.chunks[0])
        self.dtype: np.dtype[Any] = np.dtype(np.float32 if X.dtype == np.float32 else np.float64)
        owner = getattr(get_scheduler(), "__self__", None)
        self.client = owner if isinstance(owner, Client) else None
        self._futures: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        self._homes: list[Any] = [None] * len(self.rows)
        # A checked copy of chunks that the cluster already holds would count twice in its memory.
        arrays = [X if self.client else shape_checked("X", X)]
        arrays += [] if y is None else [aligned(y, X)]
        with contextlib.ExitStack() as on_error:
            on_error.push(self)
            self.pieces = list(zip(*map(self._pieces_of, arrays), strict=True))
            if self.client:
                self._locate([piece[0] for piece in self.pieces])
            on_error.pop_all()

    def _locate(self, matrices: list[Any]) -> None:
        """Wait for the chunks of X, check their shapes, and note which worker holds each."""
        shapes = [(int(rows), self.shape[1]) for rows in self.rows]
        tasks = enumerate(zip(matrices, shapes, strict=True))
        self.gather(*(self.submit(i, _check_shape, "X", *pair) for i, pair in tasks))
        holders = matrices[0].client.who_has(matrices)
        self._homes = [min(holders.get(X.key, ()), default=None) for X in matrices]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # The traceback of a failed fit would keep these alive, as long as a notebook keeps it.
        for future in list(self._futures.values()):
            future.release()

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
        return self._owned(self.client.submit(function, *arguments, pure=False, **place))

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

    def _owned(self, future: Any) -> Any:
        self._futures[id(future)] = future
        return future

    def _pieces_of(self, array: Any) -> list[Any]:
        if self.client is None:
            return list(array.to_delayed().ravel())
        held = self.client.persist(array)
        futures = {future.key: self._owned(future) for future in futures_of(held)}
        return [futures[key] for key in dask.core.flatten(held.__dask_keys__())]


def _same(message: Any) -> Any:
    return message


def _add(*terms: Any) -> Any:
    return functools.reduce(lambda total, term: total + term, terms)
