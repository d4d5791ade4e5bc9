"""The problem of finding a point that an operator leaves where it is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from asyncprox import checks
from asyncprox.kernels.frames import Array
from asyncprox.kernels.runtime.arguments import Arguments
from asyncprox.problems.base import DEFAULT_BLOCKS, Problem
from asyncprox.prox.parameters import check_callable


class FixedPoint(Problem):
    """Find x = T(x), for a vector or a matrix x whose rows are cut into blocks. `ARock` solves it.

    A result's ``objective`` is ‖x − T(x)‖.

    Parameters
    ----------
    operator
        ``operator(x, data, start, stop)`` returns rows ``start:stop`` of T(x), for a float64 x.
        It is a plain function that Numba can compile, which gets bounds checks, or a jitted one.
        The proofs need a nonexpansive T: ‖T(x) − T(y)‖ ≤ ‖x − y‖.
    start
        The first x. The result has its shape, and is float32 if it is.
    blocks
        A number of even blocks, or a list of their sizes. The result has one array per block.
        With None it is all of x in one array, and there are 64 blocks, or one for each row.
    data
        A tuple of arrays, numbers and further tuples, which the functions receive by reference.
    solution
        ``solution(x, data)`` maps the iterate to the array, or the list of arrays, that the
        result's ``x`` is to hold. It is called from Python. The iterate is then the result's ``y``.
    """

    def __init__(
        self,
        operator: Callable[..., Any],
        start: Any,
        blocks: int | Sequence[int] | None = None,
        data: Sequence[Any] = (),
        solution: Callable[..., Any] | None = None,
    ) -> None:
        check_callable(operator=operator)
        if solution is not None:
            check_callable(solution=solution)
        if not isinstance(data, tuple | list):
            raise TypeError(f"data must be a tuple, such as (A,), not a {type(data).__name__}")
        try:
            Arguments(tuple(data))
        except (TypeError, NumbaError) as error:
            raise TypeError(
                f"data: {error}. Pass a sparse matrix as its data, indices and indptr"
            ) from None
        self.operator = operator
        self.start = np.array(checks.dense("start", start, (1, 2)), order="C")
        self.start.flags.writeable = False
        self.blocks = None if blocks is None else _sizes(blocks, len(self.start))
        self.data = tuple(data)
        self.solution = solution

    @property
    def starts(self) -> Array:
        """The first row of each block, and the number of rows."""
        rows = len(self.start)
        return np.cumsum([0, *(self.blocks or _sizes(min(DEFAULT_BLOCKS, rows), rows))])

    @property
    def work(self) -> float:
        return 2.0 * sum(x.size for x in (self.start, *self.data) if isinstance(x, np.ndarray))

    def __repr__(self) -> str:
        return f"FixedPoint({getattr(self.operator, '__name__', 'operator')}, {self.start.shape})"


def _sizes(blocks: Any, rows: int) -> tuple[int, ...]:
    if np.iterable(blocks) and not isinstance(blocks, str):
        sizes = tuple(checks.integer("a size in blocks", size, 1) for size in blocks)
        if sum(sizes) != rows:
            raise ValueError(f"the sizes in blocks sum to {sum(sizes)}, but x has {rows} rows")
        return sizes
    count = checks.integer("blocks", blocks, 1)
    if count > rows:
        raise ValueError(f"blocks is {count}, but x can be cut into at most {rows}")
    return tuple(rows // count + (block < rows % count) for block in range(count))
