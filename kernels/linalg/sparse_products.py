"""Products of a thin matrix with a tile of compressed sparse rows.

The thin matrix comes transposed, as a table with one row per index, so that each non-zero costs
a few vector operations. The table's type sets the precision, and its rows are whole `SPAN`s.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.search import first_at_least
from asyncprox.kernels.linalg.vectors import (
    INDEX,
    VECTOR_BYTES,
    Matrix,
    Vectors,
    loop,
    prefetch,
    specialise,
)

SPAN = 32  # bytes; wider vectors would mostly add padding at the usual ranks
_MOST_SPANS = 8 * VECTOR_BYTES // SPAN  # of one table row, kept in eight registers
_LOOKAHEAD = 6  # rows, whose work takes about as long as a fetch from memory


class SparseRows(Frame):
    """A CSR matrix with sorted indices."""

    pointers: Array
    indices: Array
    values: Array


def _row_operation(emit: Callable[..., None]) -> Callable[..., None]:
    """Make ``operation(indices, values, table, single, spans, (first, last, row, at, shift))``.

    It joins ``single[row]`` with ``table[indices[n] - shift]`` for each n in [first, last), in
    ``spans`` groups of columns from ``at``.
    """

    def define(
        _: Any, indices: Any, values: Any, table: Any, single: Any, spans: Any, numbers: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first, last, row, at, shift = (builder.extract_value(args[5], i) for i in range(5))
            many = Matrix(context, builder, table, args[2])
            one = Matrix(context, builder, single, args[3]).at(row, at)

            def entry(which: int, position: Any, wanted: types.Type) -> Any:
                kind = signature.args[which]
                data = context.make_array(kind)(context, builder, args[which]).data
                value = builder.load(builder.gep(data, [position]))
                return context.cast(builder, value, kind.dtype, wanted)

            def each_non_zero(body: Callable[[Any, Any], None]) -> None:
                with loop(builder, first, last) as position:
                    index = builder.sub(entry(0, position, types.int64), shift)
                    body(many.at(index, at), entry(1, position, table.dtype))

            specialise(
                builder,
                args[4],
                _MOST_SPANS,
                lambda n: emit(_pieces(builder, table.dtype, n), one, each_non_zero),
            )
            return context.get_dummy_value()

        integers = types.UniTuple(types.int64, 5)
        return types.none(indices, values, table, single, types.int64, integers), generate

    return intrinsic(define)


class _Piece(NamedTuple):
    """A vector's worth of a table's row."""

    vectors: Vectors
    offset: int

    def of(self, row: Any) -> Any:
        return self.vectors.builder.gep(row, [INDEX(self.offset)])


def _pieces(builder: Any, dtype: types.Float, spans: int) -> list[_Piece]:
    """Cut so many spans into the widest vectors that the target has."""
    width = spans * 8 * SPAN // dtype.bitwidth
    lanes = 8 * max(VECTOR_BYTES, SPAN) // dtype.bitwidth
    return [
        _Piece(Vectors(builder, dtype, min(lanes, width - at)), at) for at in range(0, width, lanes)
    ]


def _emit_gather(pieces: list[_Piece], one: Any, each_non_zero: Any) -> None:
    sums = {piece: piece.vectors.register() for piece in pieces}

    def body(row: Any, value: Any) -> None:
        for piece, total in sums.items():
            vectors = piece.vectors
            vectors.accumulate(total, vectors.splat(value), vectors.load(piece.of(row)))

    each_non_zero(body)
    for piece, total in sums.items():
        piece.vectors.add_into(piece.of(one), piece.vectors.builder.load(total))


def _emit_scatter(pieces: list[_Piece], one: Any, each_non_zero: Any) -> None:
    parts = {piece: piece.vectors.load(piece.of(one)) for piece in pieces}

    def body(row: Any, value: Any) -> None:
        for piece, part in parts.items():
            vectors = piece.vectors
            vectors.add_into(piece.of(row), vectors.builder.fmul(vectors.splat(value), part))

    each_non_zero(body)


_gather = _row_operation(_emit_gather)
_scatter = _row_operation(_emit_scatter)


@kernel
def first_from(rows: SparseRows, row: int, column: int) -> int:
    """Return the position of the first non-zero of ``row`` at or after ``column``."""
    indices = rows.indices
    low, high = int(rows.pointers[row]), int(rows.pointers[row + 1])
    if low == high or indices[high - 1] < column:
        return high
    return low if indices[low] >= column else low + first_at_least(indices[low:high], column)


@kernel
def cut_rows(rows: SparseRows, edges: Array, cuts: Array, low: int, high: int) -> None:
    """Set ``cuts[t, row]`` to ``first_from(rows, row, edges[t])``, for rows in [low, high)."""
    indices = rows.indices
    for row in range(low, high):
        position, end = rows.pointers[row], rows.pointers[row + 1]
        for tile in range(edges.size):
            while position < end and indices[position] < edges[tile]:
                position += 1
            cuts[tile, row] = position


@kernel
def gather_rows(
    rows: SparseRows, table: Array, out: Array, start: int, stop: int, low: int, high: int
) -> None:
    """``out[: stop - start] += rows[start:stop, low:high] @ table[low:high]``."""
    indices, values, width = rows.indices, rows.values, table.shape[1]
    lanes = SPAN // table.itemsize
    for row in range(start, stop):
        first, last = first_from(rows, row, low), first_from(rows, row, high)
        for at in range(0, width, lanes * _MOST_SPANS):
            spans = min(_MOST_SPANS, (width - at) // lanes)
            _gather(indices, values, table, out, spans, (first, last, row - start, at, 0))


@kernel
def scatter_rows(
    rows: SparseRows, cuts: Array, table: Array, out: Array, start: int, low: int, high: int
) -> None:
    """``out += rows[low:high, start:stop].T @ table[low:high]``, with no transposed copy.

    Row i has its non-zeros of these columns at positions ``cuts[0, i]`` up to ``cuts[1, i]``.
    """
    indices, values, width = rows.indices, rows.values, table.shape[1]
    lanes = SPAN // table.itemsize
    for at in range(0, width, lanes * _MOST_SPANS):
        spans = min(_MOST_SPANS, (width - at) // lanes)
        for row in range(low, high):
            # The processor cannot guess where the short piece of each later row lies.
            later = min(row + _LOOKAHEAD, high - 1)
            for position in range(cuts[0, later], min(cuts[1, later] + 7, cuts[0, later] + 64), 8):
                prefetch(values, position)
                prefetch(indices, position)
            _scatter(
                indices, values, out, table, spans, (cuts[0, row], cuts[1, row], row, at, start)
            )


@fast_kernel
def impute_rows(
    gaps: SparseRows,
    table: Array,
    own: Array,
    out: Array,
    energy: Array,
    start: int,
    low: int,
    high: int,
) -> None:
    """Do as `gather_rows`, where ``gaps[start + i, j]`` has the value ``own[i] @ table[j]``.

    Set ``energy[start + i]`` to half the sum of squares of that row's values.
    """
    indices = gaps.indices
    for i in range(own.shape[0]):
        mine, total, squares = own[i], out[i], 0.0
        for position in range(first_from(gaps, start + i, low), first_from(gaps, start + i, high)):
            other, value = table[indices[position]], 0.0
            for c in range(mine.size):
                value += mine[c] * other[c]
            for c in range(mine.size):
                total[c] += value * other[c]
            squares += value * value
        energy[start + i] = 0.5 * squares
