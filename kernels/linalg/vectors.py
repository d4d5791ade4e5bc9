"""A thin layer over LLVM's vector instructions, for the hand-vectorised kernels."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from asyncprox.kernels.system import IS_ARM

INDEX = ir.IntType(64)
_LANE = ir.IntType(32)


def _register_file() -> tuple[int, int]:
    """Return the bytes in a vector register of the target, and how many registers it has."""
    named = numba.config.CPU_FEATURES
    features = (get_host_cpu_features() if named is None else named).split(",")
    # Given only a CPU's name, Numba keeps the host's features; the name is what was meant.
    if "+avx512f" in features and (numba.config.CPU_NAME is None or named is not None):
        return 64, 32
    if "+avx" in features:
        return 32, 16
    return 16, 32 if IS_ARM else 16


VECTOR_BYTES, REGISTERS = _register_file()


class Matrix:
    """A C-contiguous 2-D array argument of an intrinsic."""

    def __init__(self, context: Any, builder: Any, kind: types.Array, value: Any) -> None:
        array = context.make_array(kind)(context, builder, value)
        self.dtype = kind.dtype
        self._builder = builder
        self._data = array.data
        self._columns = builder.extract_value(array.shape, 1)

    def at(self, row: Any, column: Any) -> Any:
        """Point at an entry."""
        offset = self._builder.add(self._builder.mul(row, self._columns), column)
        return self._builder.gep(self._data, [offset])


class Vectors:
    """Emits operations on vectors of ``lanes`` floats. A mask of None means every lane."""

    def __init__(self, builder: Any, dtype: types.Float, lanes: int) -> None:
        self.builder = builder
        self.lanes = lanes
        element = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.type = ir.VectorType(element, lanes)

    def register(self) -> Any:
        """Return a variable, set to zero, that LLVM will keep in a register."""
        variable = cgutils.alloca_once(self.builder, self.type)
        self.builder.store(self.type(None), variable)
        return variable

    def first(self, count: Any) -> Any:
        """Return the mask of the first ``count`` lanes."""
        lanes = ir.VectorType(_LANE, self.lanes)(list(range(self.lanes)))
        return self.builder.icmp_signed("<", lanes, self.splat(self.builder.trunc(count, _LANE)))

    def splat(self, scalar: Any) -> Any:
        """Repeat a scalar in every lane."""
        empty = ir.VectorType(scalar.type, self.lanes)(ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, scalar, _LANE(0)), [0] * self.lanes)

    def shuffle(self, vector: Any, lanes: Any, second: Any = None) -> Any:
        """Pick lanes out of one vector, or out of two laid end to end."""
        picks = ir.VectorType(_LANE, len(lanes))(list(lanes))
        return self.builder.shuffle_vector(vector, vector if second is None else second, picks)

    def load(self, pointer: Any, mask: Any = None, dtype: Any = None) -> Any:
        """Load and convert consecutive numbers. Masked lanes are zero and touch no memory."""
        stored = ir.VectorType(pointer.type.pointee, self.lanes)
        address = self.builder.bitcast(pointer, stored.as_pointer())
        if mask is None:
            value = self.builder.load(address, align=1)
        else:
            value = self._call("masked.load", stored, stored, address, _LANE(1), mask, stored(None))
        return self.convert(value, signed=getattr(dtype, "signed", False))

    def convert(self, value: Any, signed: bool = False) -> Any:
        """Convert a vector of integers, or of other floats."""
        if isinstance(value.type.element, ir.IntType):
            return (self.builder.sitofp if signed else self.builder.uitofp)(value, self.type)
        if value.type == self.type:
            return value
        widen = isinstance(self.type.element, ir.DoubleType)
        return (self.builder.fpext if widen else self.builder.fptrunc)(value, self.type)

    def add_into(self, pointer: Any, value: Any, mask: Any = None) -> None:
        """Add a vector to consecutive numbers in memory."""
        total = self.builder.fadd(self.load(pointer, mask), self.convert(value))
        address = self.builder.bitcast(pointer, self.type.as_pointer())
        if mask is None:
            self.builder.store(total, address, align=1)
        else:
            self._call("masked.store", self.type, ir.VoidType(), total, address, _LANE(1), mask)

    def accumulate(self, register: Any, left: Any, right: Any) -> None:
        """Add a product to a register, fused where the target can."""
        total = self._call(
            "fmuladd", self.type, self.type, left, right, self.builder.load(register)
        )
        self.builder.store(total, register)

    def prefetch(self, pointer: Any) -> None:
        """Ask for a line to be brought into the second-level cache. Any address will do."""
        address = self.builder.bitcast(pointer, cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(
            self.builder.module, prototype, "llvm.prefetch.p0"
        )
        self.builder.call(function, [address, _LANE(0), _LANE(2), _LANE(1)])

    def _call(self, name: str, kind: Any, returns: Any, *arguments: Any) -> Any:
        element = {"float": "f32", "double": "f64"}.get(str(kind.element), str(kind.element))
        name = f"llvm.{name}.v{kind.count}{element}{'.p0' if name.startswith('masked') else ''}"
        prototype = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, prototype, name)
        return self.builder.call(function, arguments)


@contextlib.contextmanager
def loop(
    builder: Any, start: Any, stop: Any, step: int = 1, *, may_unroll: bool = True
) -> Iterator[Any]:
    """Emit ``for index in range(start, stop, step)``."""
    with cgutils.for_range_slice(builder, start, stop, INDEX(step)) as (index, _):
        yield index
        last_block = builder.block
    if not may_unroll:
        module = builder.module
        hint = module.add_metadata(["llvm.loop.unroll.disable"])
        hints = ir.MDValue(module, [], name=str(len(module.metadata)))
        hints.operands = hints, hint  # LLVM wants a loop's hints to begin with themselves
        last_block.terminator.set_metadata("llvm.loop", hints)


def specialise(builder: Any, count: Any, most: int, emit: Callable[[int], None]) -> None:
    """Emit ``emit(n)`` for each n from 1 to ``most``, and run the one where n is ``count``."""
    end = builder.append_basic_block("end")
    switch = builder.switch(count, end)
    for value in range(1, most + 1):
        case = builder.append_basic_block(f"case{value}")
        switch.add_case(INDEX(value), case)
        builder.position_at_end(case)
        emit(value)
        builder.branch(end)
    builder.position_at_end(end)


def _reshaped(_: Any, array: Any, row: Any, rows: Any, columns: Any) -> Any:
    matrix = types.Array(array.dtype, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        itemsize = INDEX(array.dtype.bitwidth // 8)
        view = context.make_array(matrix)(context, builder)
        context.populate_array(
            view,
            data=Matrix(context, builder, array, args[0]).at(args[1], INDEX(0)),
            shape=cgutils.pack_array(builder, args[2:]),
            strides=cgutils.pack_array(builder, [builder.mul(args[3], itemsize), itemsize]),
            itemsize=itemsize,
            meminfo=None,
        )
        return view._getvalue()

    return matrix(array, types.int64, types.int64, types.int64), emit


#: ``reshaped(array, row, rows, columns)`` is ``array[row, : rows * columns]`` as a borrowed
#: matrix, without the checks and the compile time of ``reshape``.
reshaped: Callable[..., Any] = intrinsic(_reshaped)


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        Vectors(builder, types.float64, 1).prefetch(builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


#: ``prefetch(array, index)`` asks for an entry's cache line. The index may be out of bounds.
prefetch: Callable[..., None] = intrinsic(_prefetch)
