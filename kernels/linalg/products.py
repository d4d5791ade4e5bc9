"""Register-blocked products of a thin matrix with a tile of dense data.

The thin matrix has one row per component, so no rank is padded. Its type sets the precision
of the arithmetic; the data may be of any real type. Partial sums are added to a float64 result.
Each entry of the result is summed in the same order wherever its tile begins.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.vectors import (
    INDEX,
    REGISTERS,
    VECTOR_BYTES,
    Matrix,
    Vectors,
    loop,
    specialise,
)

# The most components in a block, which then fills three quarters of the registers with sums.
_COMBINE_COMPONENTS = 3 * REGISTERS // 8
_DOT_COMPONENTS, _DOT_ROWS = 3 * REGISTERS // 16, 4
_PANEL = 64  # rows of data that all components use while they are in the cache
_CHUNK = 4096  # likewise, columns
_LINE = 64  # bytes
_FRACTION_BITS = 16  # of a prefetch rate: the share of the next data that one pass prefetches
_POINT = INDEX(_FRACTION_BITS)


def _block(emit: Callable[..., None], most: int) -> Callable[..., None]:
    """Make ``block(thin, data, out, count, (first, ...))``, for ``count`` components."""

    def define(_: Any, thin: Any, data: Any, out: Any, count: Any, numbers: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kinds = zip((thin, data, out), args[:3], strict=True)
            matrices = [Matrix(context, builder, kind, value) for kind, value in kinds]
            first, *rest = [builder.extract_value(args[4], i) for i in range(len(numbers))]
            vectors = Vectors(builder, thin.dtype, 8 * VECTOR_BYTES // thin.dtype.bitwidth)

            def emit_for(size: int) -> None:
                components = [builder.add(first, INDEX(c)) for c in range(size)]
                emit(vectors, *matrices, components, *rest)

            specialise(builder, args[3], most, emit_for)
            return context.get_dummy_value()

        integers = types.UniTuple(types.int64, len(numbers))
        return types.none(thin, data, out, types.int64, integers), generate

    return intrinsic(define)


def _prefetch(vectors: Vectors, data: Matrix, row: Any, column: Any, count: int) -> None:
    for ahead in range(0, count, 8 * _LINE // data.dtype.bitwidth):
        vectors.prefetch(data.at(row, vectors.builder.add(column, INDEX(ahead))))


class _Cursor:
    """Prefetches the next panel row by row, which memory serves faster than strip by strip.

    Each pass over the present panel covers its share of the next, so the traffic stays even.
    """

    def __init__(self, vectors: Vectors, data: Matrix, *numbers: Any) -> None:
        low, high, self._start, stop, passes, self._pace = numbers
        self._vectors, self._data, builder = vectors, data, vectors.builder
        share = builder.mul(builder.mul(passes, builder.sub(high, low)), self._pace)
        self._row = cgutils.alloca_once_value(
            builder, builder.add(high, builder.lshr(share, _POINT))
        )
        self._column = cgutils.alloca_once_value(builder, INDEX(0))
        self._width = builder.shl(builder.sub(stop, self._start), _POINT)

    def advance(self, count: int) -> None:
        """Prefetch in step with the use of ``count`` entries."""
        builder = self._vectors.builder
        row, column = builder.load(self._row), builder.load(self._column)
        at = builder.add(self._start, builder.lshr(column, _POINT))
        _prefetch(self._vectors, self._data, row, at, count)
        column = builder.add(column, builder.mul(self._pace, INDEX(count)))
        wraps = builder.icmp_signed(">=", column, self._width)
        builder.store(builder.select(wraps, INDEX(0), column), self._column)
        builder.store(builder.add(row, builder.zext(wraps, INDEX)), self._row)


def _emit_combine(
    vectors: Vectors, thin: Matrix, data: Matrix, out: Matrix, components: list[Any], *numbers: Any
) -> None:
    low, high, start, stop = numbers[:4]
    builder, lanes = vectors.builder, vectors.lanes
    doubles = Vectors(builder, types.float64, lanes)
    cursor = _Cursor(vectors, data, *numbers)

    def strip(column: Any, width: int, mask: Any) -> None:
        columns = [builder.add(column, INDEX(v * lanes)) for v in range(width)]
        sums = [[vectors.register() for _ in columns] for _ in components]
        # The sums fill the registers. Unrolled, this loop is slower both to compile and to run.
        with loop(builder, low, high, may_unroll=False) as row:
            if len(components) > 1:  # single rows come from sweeps, whose data are in the cache
                cursor.advance(width * lanes)
            values = [vectors.load(data.at(row, at), mask, data.dtype) for at in columns]
            for component, registers in zip(components, sums, strict=True):
                weight = vectors.splat(builder.load(thin.at(component, row)))
                for register, value in zip(registers, values, strict=True):
                    vectors.accumulate(register, weight, value)
        for component, registers in zip(components, sums, strict=True):
            for register, at in zip(registers, columns, strict=True):
                target = out.at(component, builder.sub(at, start))
                doubles.add_into(target, builder.load(register), mask)

    across = min(4, (REGISTERS - 1) // (len(components) + 1))
    wide = across * lanes
    remainder = builder.sub(stop, builder.srem(builder.sub(stop, start), INDEX(wide)))
    with loop(builder, start, remainder, wide) as column:
        strip(column, across, None)
    with loop(builder, remainder, stop, lanes) as column:
        strip(column, 1, vectors.first(builder.sub(stop, column)))


def _emit_dot(
    vectors: Vectors, thin: Matrix, data: Matrix, out: Matrix, components: list[Any], *numbers: Any
) -> None:
    low, high, top, count, place, passes, rate = numbers
    builder, lanes = vectors.builder, vectors.lanes
    # A block that is short of rows repeats its first one, and the mask drops the extra sums.
    rows = [
        builder.select(builder.icmp_signed(">", count, INDEX(r)), builder.add(top, INDEX(r)), top)
        for r in range(_DOT_ROWS)
    ]
    sums = [[vectors.register() for _ in rows] for _ in components]
    skew = builder.sub(builder.mul(passes, builder.sub(high, low)), low)

    def step(column: Any, mask: Any) -> None:
        weights = [vectors.load(thin.at(component, column), mask) for component in components]
        for r, row in enumerate(rows):
            value = vectors.load(data.at(row, column), mask, data.dtype)
            for registers, weight in zip(sums, weights, strict=True):
                vectors.accumulate(registers[r], weight, value)

    remainder = builder.sub(high, builder.srem(builder.sub(high, low), INDEX(lanes)))
    with loop(builder, low, remainder, lanes) as column:
        ahead = builder.add(low, builder.lshr(builder.mul(builder.add(column, skew), rate), _POINT))
        for row in rows:
            _prefetch(vectors, data, builder.add(row, INDEX(_DOT_ROWS)), ahead, lanes)
        step(column, None)
    with builder.if_then(builder.icmp_signed("<", remainder, high)):
        step(remainder, vectors.first(builder.sub(high, remainder)))
    doubles = Vectors(builder, types.float64, _DOT_ROWS)
    for component, registers in zip(components, sums, strict=True):
        totals = _lane_sums(vectors, [builder.load(register) for register in registers])
        doubles.add_into(out.at(component, place), totals, doubles.first(count))


def _lane_sums(vectors: Vectors, values: list[Any]) -> Any:
    """Return the vector whose lane i is the sum of the lanes of ``values[i]``."""
    span = vectors.lanes  # the lanes that still belong to one sum
    while span > 1 or len(values) > 1:
        merging = len(values) > 1
        pairs = zip(values[::2], values[1::2], strict=True) if merging else [(values[0], None)]
        size = values[0].type.count * (2 if merging else 1)
        if span == 1:
            values = [vectors.shuffle(a, range(size), b) for a, b in pairs]
            continue
        span //= 2
        lower = [lane for lane in range(size) if lane // span % 2 == 0]
        upper = [lane + span for lane in lower]
        values = [
            vectors.builder.fadd(vectors.shuffle(a, lower, b), vectors.shuffle(a, upper, b))
            for a, b in pairs
        ]
    return values[0]


_combine_block = _block(_emit_combine, _COMBINE_COMPONENTS)
_dot_block = _block(_emit_dot, _DOT_COMPONENTS)


@kernel
def combine_rows(
    thin: Array, data: Array, out: Array, start: int, stop: int, low: int, high: int
) -> None:
    """``out[:, : stop - start] += thin[:, low:high] @ data[low:high, start:stop]``."""
    rank = thin.shape[0]
    groups = -(-rank // _COMBINE_COMPONENTS)
    rate = (1 << _FRACTION_BITS) // groups
    for top in range(low, high, _PANEL):
        bottom = min(top + _PANEL, high)
        first = 0
        for group in range(groups):
            size = rank // groups + (group < rank % groups)
            _combine_block(thin, data, out, size, (first, top, bottom, start, stop, group, rate))
            first += size


@kernel
def dot_rows(
    thin: Array, data: Array, out: Array, start: int, stop: int, low: int, high: int
) -> None:
    """``out[:, : stop - start] += thin[:, low:high] @ data[start:stop, low:high].T``."""
    rank = thin.shape[0]
    groups = -(-rank // _DOT_COMPONENTS)
    rate = (1 << _FRACTION_BITS) // groups
    for chunk in range(low - low % _CHUNK, high, _CHUNK):
        left, right = max(chunk, low), min(chunk + _CHUNK, high)
        for top in range(start, stop, _DOT_ROWS):
            count, first = min(_DOT_ROWS, stop - top), 0
            for group in range(groups):
                size = rank // groups + (group < rank % groups)
                numbers = (first, left, right, top, count, top - start, group, rate)
                _dot_block(thin, data, out, size, numbers)
                first += size
