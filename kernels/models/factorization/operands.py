"""The data of a factorisation, as something to multiply a factor by.

Dense, sparse, centred and incomplete data all meet one interface, so the update that uses them
is written once. Factors have one row per component. Seen from the factor being updated, the data
has one column per column of that factor and one row per column of the other.

An operand first *packs* a snapshot of the other factor into the form that it reads fastest. All
workers share that form, and each packs some *chunks* of its columns.
"""

import math

from numba import types

from asyncprox.kernels.closures import Closure, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.linear import dot
from asyncprox.kernels.linalg.products import combine_rows, dot_rows
from asyncprox.kernels.linalg.sparse_products import (
    SparseRows,
    gather_rows,
    impute_rows,
    scatter_rows,
)
from asyncprox.kernels.linalg.vectors import reshaped
from asyncprox.kernels.linalg.views import segment

_MATRIX = types.float64[:, ::1]

#: ``pack(other, snapshot, chunk, stage)``. All chunks finish stage 0 before any begins stage 1.
PACK = Interface(types.none, _MATRIX, *[types.int64] * 3)
#: ``cross(other, own, out, tile, low, high, slot, snapshot)`` sets ``out``, which comes as zeros,
#: to ``other[:, low:high]`` times rows [low, high) of the tile's data. ``own`` is the tile of the
#: factor, and ``snapshot`` the number under which ``other`` was packed.
CROSS = Interface(types.none, _MATRIX, _MATRIX, _MATRIX, *[types.int64] * 5)


class Operand(Frame):
    pack: Closure
    cross: Closure


class Dense(Frame):
    data: Array
    edges: Array  # (tiles + 1,)
    chunks: Array  # (chunks + 1,)
    along_rows: bool  # whether a tile is rows of ``data``, rather than columns
    triangular: bool  # whether ``data`` is zero below its diagonal
    use_singles: Array  # (1,) set while float32 arithmetic will do
    holds_singles: Array  # (snapshots,) what that was when each was packed
    singles: Array  # (snapshots, rank, length) the other factor in float32
    scales: Array  # (snapshots, rank) what its rows were divided by, lest products underflow
    squares: Array  # (snapshots, chunks, rank) the chunks' parts of the squared scales


@kernel
def pack_dense(dense: Dense, other: Array, snapshot: int, chunk: int, stage: int) -> None:
    if stage == 0:
        dense.holds_singles[snapshot] = dense.use_singles[0]
    if not dense.holds_singles[snapshot]:
        return
    low = dense.chunks[chunk]
    high = dense.chunks[chunk + 1]
    squares = dense.squares[snapshot]
    for c in range(other.shape[0]):
        row = other[c, low:high]
        if stage == 0:
            squares[chunk, c] = dot(row, row)
            continue
        scale = math.sqrt(_column_sum(squares, c))
        if chunk == 0:
            dense.scales[snapshot, c] = scale
        inverse = 1.0 / scale if scale > 0.0 else 0.0
        packed = dense.singles[snapshot, c, low:]
        for i in range(row.size):
            packed[i] = inverse * row[i]


@kernel
def pack_nothing(dense: Dense, other: Array, snapshot: int, chunk: int, stage: int) -> None:
    """The `PACK` of `double_product`, which reads the factor as it is."""


@kernel
def _column_sum(parts: Array, column: int) -> float:
    total = 0.0
    for part in range(parts.shape[0]):
        total += parts[part, column]
    return total


@kernel
def _multiply(dense: Dense, thin: Array, out: Array, tile: int, low: int, high: int) -> None:
    start = dense.edges[tile]
    stop = dense.edges[tile + 1]
    if dense.along_rows:
        if dense.triangular:  # whole vectors are skipped, so that no sum changes its order
            low = max(low, start - start % 16)
        dot_rows(thin, dense.data, out, start, stop, min(low, high), high)
    else:
        high = min(high, stop) if dense.triangular else high
        combine_rows(thin, dense.data, out, start, stop, low, high)


@kernel
def double_product(
    dense: Dense, other: Array, own: Array, out: Array,
    tile: int, low: int, high: int, slot: int, snapshot: int,
) -> None:  # fmt: skip
    _multiply(dense, other, out, tile, low, high)


@kernel
def single_product(
    dense: Dense, other: Array, own: Array, out: Array,
    tile: int, low: int, high: int, slot: int, snapshot: int,
) -> None:  # fmt: skip
    _multiply(dense, dense.singles[snapshot], out, tile, low, high)
    for c in range(out.shape[0]):
        scale = dense.scales[snapshot, c]
        for j in range(out.shape[1]):
            out[c, j] *= scale


@kernel
def mixed_product(
    dense: Dense, other: Array, own: Array, out: Array,
    tile: int, low: int, high: int, slot: int, snapshot: int,
) -> None:  # fmt: skip
    """Multiply float64 data in either precision. Rounding as it is read needs no copy."""
    if dense.holds_singles[snapshot]:
        single_product(dense, other, own, out, tile, low, high, slot, snapshot)
    else:
        _multiply(dense, other, out, tile, low, high)


class Tables(Frame):
    """Transposed copies of the factors, for the sparse kernels."""

    width: int  # the rank, padded
    other: Array  # (snapshots, length * width)
    own: Array  # (slots, widest tile * width), like the next
    out: Array


@kernel
def _fill_table(source: Array, table: Array, low: int, high: int) -> None:
    rank = source.shape[0]
    for i in range(low, high):
        for c in range(rank):
            table[i, c] = source[c, i]
        for c in range(rank, table.shape[1]):
            table[i, c] = 0.0


@kernel
def _other_table(tables: Tables, other: Array, snapshot: int) -> Array:
    return reshaped(tables.other, snapshot, other.shape[1], tables.width)


@kernel
def _move_sums(sums: Array, out: Array) -> None:
    """Add the transpose of ``sums`` to ``out``, and leave zeros behind."""
    for c in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[c, j] += sums[j, c]
    flat = sums.ravel()
    for i in range(flat.size):
        flat[i] = 0.0


class Sparse(Frame):
    rows: SparseRows
    edges: Array
    chunks: Array
    along_rows: bool
    cuts: Array  # (tiles + 1, rows) where each row enters each tile of columns
    use_singles: Array  # (1,) set while float32 tables will do: they take half the cache lines
    holds_singles: Array  # (snapshots,) what that was when each was packed
    doubles: Tables
    singles: Tables  # the same memory, as float32


@kernel
def pack_sparse(sparse: Sparse, other: Array, snapshot: int, chunk: int, stage: int) -> None:
    if stage == 0:
        low = sparse.chunks[chunk]
        high = sparse.chunks[chunk + 1]
        sparse.holds_singles[snapshot] = sparse.use_singles[0]
        if sparse.use_singles[0]:
            _fill_table(other, _other_table(sparse.singles, other, snapshot), low, high)
        else:
            _fill_table(other, _other_table(sparse.doubles, other, snapshot), low, high)


@kernel
def _multiply_sparse(
    sparse: Sparse, tables: Tables, other: Array, out: Array,
    tile: int, low: int, high: int, slot: int, snapshot: int,
) -> None:  # fmt: skip
    start = sparse.edges[tile]
    stop = sparse.edges[tile + 1]
    table = _other_table(tables, other, snapshot)
    sums = reshaped(tables.out, slot, stop - start, tables.width)
    if sparse.along_rows:
        gather_rows(sparse.rows, table, sums, start, stop, low, high)
    else:
        cuts = reshaped(sparse.cuts, tile, 2, sparse.cuts.shape[1])
        scatter_rows(sparse.rows, cuts, table, sums, start, low, high)
    _move_sums(sums, out)


@kernel
def sparse_product(
    sparse: Sparse, other: Array, own: Array, out: Array,
    tile: int, low: int, high: int, slot: int, snapshot: int,
) -> None:  # fmt: skip
    if sparse.holds_singles[snapshot]:
        _multiply_sparse(sparse, sparse.singles, other, out, tile, low, high, slot, snapshot)
    else:
        _multiply_sparse(sparse, sparse.doubles, other, out, tile, low, high, slot, snapshot)


class Centred(Frame):
    """Data less the outer product of two vectors, which is never formed."""

    inner: Operand
    edges: Array
    chunks: Array
    along_own: Array
    along_other: Array
    shifts: Array  # (snapshots, rank) the other factor times ``along_other``
    parts: Array  # (snapshots, chunks, rank) the chunks' parts of those


@kernel
def pack_centred(centred: Centred, other: Array, snapshot: int, chunk: int, stage: int) -> None:
    centred.inner.pack(other, snapshot, chunk, stage)
    low = centred.chunks[chunk]
    high = centred.chunks[chunk + 1]
    parts = centred.parts[snapshot]
    along_other = centred.along_other[low:]
    for c in range(other.shape[0]):
        if stage == 0:
            parts[chunk, c] = dot(segment(other, c, low, high - low), along_other)
        elif chunk == 0:
            centred.shifts[snapshot, c] = _column_sum(parts, c)


@kernel
def centred_product(
    centred: Centred, other: Array, own: Array, out: Array,
    tile: int, low: int, high: int, slot: int, snapshot: int,
) -> None:  # fmt: skip
    centred.inner.cross(other, own, out, tile, low, high, slot, snapshot)
    along_own = centred.along_own[centred.edges[tile] :]
    along_other = centred.along_other[low:]
    rank, length = other.shape
    for c in range(rank):
        shift = centred.shifts[snapshot, c]
        if high - low < length:
            shift = dot(segment(other, c, low, high - low), along_other)
        for j in range(out.shape[1]):
            out[c, j] -= shift * along_own[j]


class Imputed(Frame):
    """Data with zeros at its gaps, which are filled in from the current factors.

    The gradient is then exactly that of the loss over the observed entries.
    """

    inner: Operand
    edges: Array
    chunks: Array
    gaps: SparseRows
    tables: Tables
    energy: Array  # (length,) half the sum of squares filled in, per column of the factor


@kernel
def pack_imputed(imputed: Imputed, other: Array, snapshot: int, chunk: int, stage: int) -> None:
    imputed.inner.pack(other, snapshot, chunk, stage)
    if stage == 0:
        table = _other_table(imputed.tables, other, snapshot)
        _fill_table(other, table, imputed.chunks[chunk], imputed.chunks[chunk + 1])


@kernel
def imputed_product(
    imputed: Imputed, other: Array, own: Array, out: Array,
    tile: int, low: int, high: int, slot: int, snapshot: int,
) -> None:  # fmt: skip
    imputed.inner.cross(other, own, out, tile, low, high, slot, snapshot)
    tables = imputed.tables
    width = own.shape[1]
    table = _other_table(tables, other, snapshot)
    mine = reshaped(tables.own, slot, width, tables.width)
    sums = reshaped(tables.out, slot, width, tables.width)
    _fill_table(own, mine, 0, width)
    impute_rows(imputed.gaps, table, mine, sums, imputed.energy, imputed.edges[tile], low, high)
    _move_sums(sums, out)
