"""A loss f(x) = Σ fᵢ(aᵢx) as samples, each of which touches a few entries of x.

The workers share a table with a row for each entry of x. An update copies the rows that its
sample touches, and adds to them. Nobody owns a row, so writes take a short lock. Reads take none.
"""

import math

from numba import types

from asyncprox.kernels.closures import Closures, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.linear import SparseLines
from asyncprox.kernels.linalg.vectors import prefetch, reshaped
from asyncprox.kernels.prox.entrywise import Entrywise, clamp
from asyncprox.kernels.runtime.atomics import STRIDE, load, store
from asyncprox.kernels.runtime.prefetch import prefetch_to_write
from asyncprox.kernels.runtime.workers import PoolState, acquire
from asyncprox.kernels.sizes import LINE
from asyncprox.kernels.smooth.losses import Loss, loss_derivative

#: The table's columns: one over the samples that touch the entry, x, and the shared arrays.
SHARE, X, SHARED = range(3)
_LOCK = STRIDE + 1  # in the cache line of the count of writes, which a writer needs too
COLUMNS = types.Array(types.int64, 1, "C", readonly=True)  # the prox trusts them as indices
#: ``prox(columns, v, steps)`` works in place.
SAMPLE_PROX = Interface(types.none, COLUMNS, types.float64[::1], types.float64[::1])


class Samples(Frame):
    """The data, the table, and the scratch space of each slot."""

    matrix: SparseLines  # A, by rows
    loss: Loss
    targets: Array  # (samples,) those of the loss
    lipschitz: Array  # (samples,) the constant of each ∇fᵢ
    memory: Array  # (samples, floats of each one's own)
    table: Array  # (entries, SHARED + shared arrays)
    pool: PoolState
    derivatives: Array  # (samples,) fᵢ′(aᵢx̂)
    writes: Array  # the count is entry STRIDE
    read_at: Array  # (slots * STRIDE,) that count at each slot's read
    copies: Array  # (slots, ·) room for `copied`
    changes: Array  # (slots, ·) room for `added`


class Terms(Frame):
    """An entrywise penalty."""

    proxes: Closures  # of each proximal term
    term: Array  # (entries,) the term that each entry of x belongs to; empty if there is only one
    offset: Array  # (entries,) and its place in that term's variable


@kernel
def columns_of(samples: Samples, sample: int) -> Array:
    """Return the entries of x that a sample touches, ascending."""
    matrix = samples.matrix
    return matrix.indices[matrix.indptr[sample] : matrix.indptr[sample + 1]]


@kernel
def row_of(samples: Samples, sample: int) -> Array:
    """Return aᵢ on those entries."""
    matrix = samples.matrix
    return matrix.data[matrix.indptr[sample] : matrix.indptr[sample + 1]]


@kernel
def copied(samples: Samples, sample: int, slot: int) -> Array:
    """Return the sample's rows of the table as they were read, transposed."""
    return reshaped(samples.copies, slot, samples.table.shape[1], row_of(samples, sample).size)


@kernel
def added(samples: Samples, sample: int, slot: int) -> Array:
    """Return what the update adds to them, from `X` on."""
    return reshaped(samples.changes, slot, samples.table.shape[1], row_of(samples, sample).size)


@kernel
def anticipate(samples: Samples, upcoming: Array) -> None:
    """Ask the cache for the next three samples' data. Each step finds the addresses of the next."""
    if upcoming.size < 3:
        return
    matrix, table = samples.matrix, samples.table
    for array in (samples.targets, samples.lipschitz):
        prefetch(array, upcoming[2])
    prefetch_to_write(samples.derivatives, upcoming[2])
    prefetch_to_write(samples.memory, upcoming[2] * samples.memory.shape[1])
    prefetch(matrix.indptr, upcoming[2])
    for entry in range(matrix.indptr[upcoming[1]], matrix.indptr[upcoming[1] + 1] + LINE - 1, LINE):
        prefetch(matrix.indices, entry)
        prefetch(matrix.data, entry)
    for column in columns_of(samples, upcoming[0]):
        prefetch_to_write(table, int(column) * table.shape[1])
        prefetch_to_write(table, (int(column) + 1) * table.shape[1] - 1)  # it may span two lines


@kernel
def read(samples: Samples, sample: int, slot: int, ticket: int, delay: int) -> None:
    """Copy the sample's rows of the table."""
    table = samples.table
    columns = columns_of(samples, sample)
    copy = copied(samples, sample, slot)
    samples.read_at[slot * STRIDE] = load(samples.writes, STRIDE)
    for field in range(len(copy)):
        for at in range(columns.size):
            copy[field, at] = table[columns[at], field]


@kernel
def prepare(samples: Samples, sample: int, slot: int, ticket: int, delay: int) -> None:
    """Find fᵢ′(aᵢx̂)."""
    row = row_of(samples, sample)
    x = copied(samples, sample, slot)[X]
    derivatives = samples.derivatives
    prediction = 0.0
    for at in range(row.size):
        prediction += row[at] * x[at]
    derivatives[sample] = prediction
    loss_derivative(samples.loss, sample, sample + 1, derivatives, derivatives)


@kernel
def write(samples: Samples, sample: int, slot: int, ticket: int, delay: int) -> None:
    """Add the update's changes to the table. One lock is cheaper than an atomic for each."""
    columns = columns_of(samples, sample)
    change = added(samples, sample, slot)
    table = samples.table
    writes = samples.writes
    if acquire(samples.pool, writes, _LOCK):
        for field in range(X, len(change)):
            for at in range(columns.size):
                table[columns[at], field] += change[field, at]
        store(writes, STRIDE, writes[STRIDE] + 1)
        store(writes, _LOCK, 0)


@kernel
def reveal(samples: Samples, sample: int, slot: int, written: int, other: int) -> None:
    """Show the write that was made from the slot ``other`` to an update that read earlier."""
    columns = columns_of(samples, sample)
    copy = copied(samples, sample, slot)
    changed = columns_of(samples, written)
    change = added(samples, written, other)
    source = 0
    for at in range(columns.size):
        while source < changed.size and changed[source] < columns[at]:
            source += 1
        if source < changed.size and changed[source] == columns[at]:
            for field in range(X, len(copy)):
                copy[field, at] += change[field, source]


@kernel
def entrywise_prox(terms: Terms, columns: Array, v: Array, steps: Array) -> None:
    """Apply the penalty's prox to a vector on some columns, with a step for each entry."""
    term = terms.term
    entries = v.reshape(v.size, 1)
    for at, j in enumerate(columns):
        which, place = (term[j], terms.offset[j]) if term.size else (0, j)
        terms.proxes[which](entries[at : at + 1], steps[at], place, 0)


@kernel
def elastic_prox(term: Entrywise, columns: Array, v: Array, steps: Array) -> None:
    """Do the same for a `shrink` whose weights are numbers, in one loop that vectorises."""
    l1 = term.first[0, 0]
    l2 = term.second[0, 0]
    floor = term.third
    for at in range(v.size):
        shrunk = v[at] - clamp(v[at], -steps[at] * l1, steps[at] * l1)
        v[at] = clamp(shrunk, floor, math.inf) / (1.0 + steps[at] * l2)
