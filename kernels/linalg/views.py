"""Part of a matrix's row, as a view that is quick to compile."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import intrinsic

from asyncprox.kernels.linalg.vectors import INDEX, Matrix


def _segment(_: Any, matrix: Any, row: Any, start: Any, length: Any) -> Any:
    if matrix.ndim != 2 or matrix.layout != "C":
        return None
    vector = matrix.copy(ndim=1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        itemsize = INDEX(matrix.dtype.bitwidth // 8)
        view = context.make_array(vector)(context, builder)
        data = Matrix(context, builder, matrix, args[0]).at(args[1], args[2])
        layout = {"shape": [args[3]], "strides": [itemsize], "itemsize": itemsize}
        context.populate_array(view, data=data, meminfo=None, **layout)
        return view._getvalue()

    return vector(matrix, types.int64, types.int64, types.int64), emit


#: ``segment(matrix, row, start, length)`` is ``matrix[row, start : start + length]``, borrowed. A
#: slice allows for negative and outlying bounds, and takes several times as long to compile.
segment: Callable[..., Any] = intrinsic(_segment)
