"""An operator T as a `BlockModel` whose gradient is x − T(x). A block is a range of rows of x."""

import functools
from collections.abc import Callable
from typing import Any

from numba import types

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.custom import compile_array_function, uncached
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.runtime.arguments import Arguments, unpack
from asyncprox.kernels.schedules.updates import STAGE


class Iterate(Frame):
    """x, and each slot's scratch space."""

    starts: Array  # (blocks + 1,) each block's first row
    x: Array  # (rows, columns)
    reads: Array  # (slots, ·, columns) the block as it was read
    residuals: Array  # likewise, its rows of x̂ − T(x̂)
    trials: Array  # and its new value


class OperatorCall(Frame):
    """The user's operator, which may need all of x."""

    iterate: Iterate
    snapshots: Array  # (slots, *shape of x) x as it was read
    arguments: Arguments  # holds the problem's data


class Evaluation(Frame):
    """All of x − T(x), for a check."""

    call: OperatorCall
    linearise: Closure
    residual: Array


@kernel
def rows(iterate: Iterate, block: int, like_x: Array) -> Array:
    """Return a block's rows."""
    return like_x[iterate.starts[block] : iterate.starts[block + 1]]


@kernel
def _fitted(iterate: Iterate, block: int, room: Array) -> Array:
    return room[: iterate.starts[block + 1] - iterate.starts[block]]


@kernel
def stale(iterate: Iterate, block: int, slot: int) -> Array:
    """Return the block as it was read."""
    return _fitted(iterate, block, iterate.reads[slot])


@kernel
def gradient(iterate: Iterate, block: int, slot: int) -> Array:
    """Return the block's rows of x̂ − T(x̂)."""
    return _fitted(iterate, block, iterate.residuals[slot])


@kernel
def trial(iterate: Iterate, block: int, slot: int) -> Array:
    """Return the block's new value."""
    return _fitted(iterate, block, iterate.trials[slot])


@kernel
def current(iterate: Iterate, block: int, slot: int) -> Array:
    """Return a copy of the block as it is now."""
    copy(rows(iterate, block, iterate.x).ravel(), iterate.trials[slot].ravel())
    return trial(iterate, block, slot)


@kernel
def lipschitz(iterate: Iterate, block: int, slot: int) -> float:
    """Return 1, for a gradient step of this length gives T(x̂)."""
    return 1.0


@kernel
def prox(iterate: Iterate, block: int, slot: int, v: Array, step: float) -> None:
    """Leave v as it is: there is no penalty."""


@kernel
def commit(iterate: Iterate, block: int, slot: int, ticket: int, delay: int) -> None:
    """Write the block's new value to x."""
    copy(trial(iterate, block, slot).ravel(), rows(iterate, block, iterate.x).ravel())


@kernel
def read(call: OperatorCall, block: int, slot: int, ticket: int, delay: int) -> None:
    """Copy all of x."""
    copy(call.iterate.x.ravel(), call.snapshots[slot].ravel())


@kernel
def reveal(call: OperatorCall, block: int, slot: int, written: int, other: int) -> None:
    """Show the write that was made from the slot ``other`` to an update that read earlier."""
    seen = rows(call.iterate, written, call.snapshots[slot])
    copy(trial(call.iterate, written, other).ravel(), seen.ravel())


@kernel
def _keep_stale(call: OperatorCall, block: int, slot: int) -> None:
    """Set the block aside, since the operator may write to its argument."""
    seen = rows(call.iterate, block, call.snapshots[slot])
    copy(seen.ravel(), call.iterate.reads[slot].ravel())


@kernel
def _keep_residual(call: OperatorCall, block: int, slot: int, image: Array) -> None:
    if image.shape != rows(call.iterate, block, call.snapshots[slot]).shape:
        raise ValueError("operator(x, data, start, stop) must return the shape of x[start:stop]")
    x, out = call.iterate.reads[slot].ravel(), call.iterate.residuals[slot].ravel()
    for i, value in enumerate(image.flat):
        out[i] = x[i] - value


@kernel
def evaluate(whole: Evaluation, block: int, worker: int) -> None:
    """The `TASK` that finds a block of the residual."""
    iterate = whole.call.iterate
    read(whole.call, block, worker, 0, 0)
    whole.linearise(block, worker, 0, 0)
    copy(gradient(iterate, block, worker).ravel(), rows(iterate, block, whole.residual).ravel())


def compilable_data(operator: Callable[..., Any], ndim: int, data: tuple[Any, ...]) -> Arguments:
    """Return the operator's data, in float64 if need be: Numba cannot multiply float32 by x."""
    try:
        _compiled(operator, ndim, Arguments((data,)))
    except TypeError:
        data = tuple(x.astype(float) if getattr(x, "dtype", None) == "f4" else x for x in data)
    return Arguments((data,))


def bind_operator(operator: Callable[..., Any], call: OperatorCall) -> Closure:
    """Return the `BlockModel.linearise` that calls the user's operator."""
    compiled = _compiled(operator, call.snapshots.ndim - 1, call.arguments)
    return STAGE.bind(_linearise_kernel(compiled), call)


def _compiled(operator: Callable[..., Any], ndim: int, data: Arguments) -> Any:
    arguments = types.Array(types.float64, ndim, "C"), *data.types, types.int64, types.int64
    form = f"{ndim}-D array like x[start:stop]"
    return compile_array_function("operator", operator, arguments, ndim, form)[0]


@functools.lru_cache(maxsize=64)
def _linearise_kernel(compiled: Any) -> Any:
    def linearise(call: OperatorCall, block: int, slot: int, ticket: int, delay: int) -> None:
        starts = call.iterate.starts
        data = unpack(call.arguments)[0]
        _keep_stale(call, block, slot)
        image = compiled(call.snapshots[slot], data, starts[block], starts[block + 1])
        _keep_residual(call, block, slot, image)

    return uncached(linearise)
