"""Runs the user's own update of a sample. `SampleMethod` explains what it receives."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload_method

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.custom import compile_array_function, uncached
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.methods.views import ViewType, make_view, register_view
from asyncprox.kernels.models.interface import INDEX, VECTOR
from asyncprox.kernels.models.samples import (
    COLUMNS,
    SAMPLE_PROX,
    SHARE,
    SHARED,
    Samples,
    X,
    added,
    columns_of,
    copied,
    row_of,
)
from asyncprox.kernels.runtime.arguments import Arguments, unpack
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.schedules.updates import STAGE


class SampleType(ViewType):
    """The type of a ``sample``."""


SAMPLE = SampleType(
    "sample",
    index=INDEX,
    columns=COLUMNS,
    row=VECTOR,
    lipschitz=types.float64,
    stale=VECTOR,
    derivative=types.float64,
    share=VECTOR,
    memory=VECTOR,
    shared=types.float64[:, ::1],
    delay=INDEX,
    written=INDEX,
    bound_prox=SAMPLE_PROX,  # serves the method ``prox``
)
register_view(SAMPLE)


class SampleUpdate(Frame):
    samples: Samples
    prox: Closure
    columns: Array  # (slots, ·) the update sees copies, so it cannot change the data
    rows: Array  # (slots, ·)
    parameters: Arguments


@kernel
def _fields(method: SampleUpdate, sample: int, slot: int, delay: int) -> tuple[Any, ...]:
    """Return the fields of a `SAMPLE`."""
    samples = method.samples
    size = columns_of(method.samples, sample).size
    read = copied(samples, sample, slot)
    change = added(samples, sample, slot)
    columns, row = method.columns[slot][:size], method.rows[slot][:size]
    copy(columns_of(samples, sample), columns)
    copy(row_of(samples, sample), row)
    for field in range(SHARED, len(read)):
        copy(read[field], change[field])
    return (
        sample,
        columns,
        row,
        samples.lipschitz[sample],
        read[X],
        samples.derivatives[sample],
        read[SHARE],
        samples.memory[sample],
        change[SHARED:],
        delay,
        samples.read_at[slot * STRIDE] + delay,
        method.prox,
    )


@kernel
def _stage(samples: Samples, sample: int, slot: int, move: Array) -> None:
    """Keep the move, and what the update has added to the shared arrays, for the write."""
    read = copied(samples, sample, slot)
    change = added(samples, sample, slot)
    if move.size != change.shape[1]:
        raise ValueError("update must return an entry for each of sample.columns")
    copy(move, change[X])
    for field in range(SHARED, len(change)):
        for at in range(move.size):
            change[field, at] -= read[field, at]


def bind_update(update: Callable[..., Any], method: SampleUpdate) -> Closure:
    """Return the `Stages.propose` that calls the user's function."""
    arguments = (SAMPLE, *method.parameters.types)
    compiled, _ = compile_array_function(
        "update", update, arguments, 1, "1-D array like sample.row"
    )
    return STAGE.bind(_propose_kernel(compiled), method)


@functools.lru_cache(maxsize=64)
def _propose_kernel(compiled: Any) -> Any:
    def propose(method: SampleUpdate, sample: int, slot: int, ticket: int, delay: int) -> None:
        view = make_view(SAMPLE, _fields(method, sample, slot, delay))
        _stage(method.samples, sample, slot, compiled(view, *unpack(method.parameters)))

    return uncached(propose)


@overload_method(SampleType, "prox")
def _prox(sample: Any, v: Any, step: Any) -> Any:
    def with_number(sample: Any, v: Any, step: Any) -> Any:
        return _proximal_point(sample.bound_prox, sample.columns, v, np.full(v.size, float(step)))

    def with_array(sample: Any, v: Any, step: Any) -> Any:
        steps = np.ascontiguousarray(np.asarray(step, np.float64))
        return _proximal_point(sample.bound_prox, sample.columns, v, steps)

    return with_array if isinstance(step, types.Array) else with_number


@kernel
def _proximal_point(prox: Closure, columns: Array, v: Array, steps: Array) -> Array:
    if v.size != columns.size or steps.size != columns.size:
        raise ValueError("sample.prox needs an entry for each of sample.columns")
    negative = False
    for at in range(steps.size):
        negative |= steps[at] < 0.0
    if negative:
        raise ValueError("sample.prox needs steps of at least 0")
    result = np.empty(v.size)
    copy(v, result)
    prox(columns, result, steps)
    return result
