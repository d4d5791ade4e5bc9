"""Recovers an operator's matrix from a few products, so that compiled code can use it."""

from typing import Any

import numpy as np
import scipy.sparse

from asyncprox.kernels.frames import Array
from asyncprox.kernels.rounding import SUM_ROUNDING
from asyncprox.smooth.operators import Operator

_MOST_PRODUCTS = 1024  # a matrix-free solve takes about as many
_MOST_ENTRIES = 1 << 22  # 32 MB of a dense matrix, or 48 MB of a sparse one
_LONGEST_ROW = 32  # entries; a 5×5 stencil is still cheaper as a matrix than by FFT
# Each is tried on the rows that the last left unsolved. Primes seldom divide a stencil's offsets.
_PERIODS = (3, 7, 13, 23, 37, 53, 71, 101, 149)


def explicit(operator: Operator) -> Any:
    """Return the operator's matrix if it is small or has short rows, and otherwise the operator."""
    rows, columns = operator.shape
    if min(rows, columns) > 2 * _LONGEST_ROW and (found := _from_stencils(operator)) is not None:
        return found
    if min(rows, columns) > _MOST_PRODUCTS or rows * columns > _MOST_ENTRIES:
        return operator
    return operator @ np.eye(columns) if columns <= rows else (operator.T @ np.eye(rows)).T


def _from_stencils(operator: Operator) -> Any:
    """Probe with groups of columns, as Curtis, Powell and Reid (1974) do for a sparse Jacobian.

    A row with one entry in a group gives that entry, and the same group weighted by position gives
    its column. A row is accepted once it matches the operator on a random vector.
    """
    (rows, columns) = operator.shape
    rng = np.random.default_rng(1)
    middle = abs(operator.T @ np.eye(1, rows, rows // 2 + rows // 7)[0])
    length = np.count_nonzero(middle > SUM_ROUNDING * middle.max())
    if length > _LONGEST_ROW or length * rows > _MOST_ENTRIES:
        return None
    trial = rng.standard_normal(columns)
    position = np.arange(1.0, columns + 1)
    wanted = operator @ trial
    unsolved = np.ones(rows, bool)
    matrix = scipy.sparse.csr_array((rows, columns))
    for period in (period for period in _PERIODS if period >= length):
        groups = (position % period == offset for offset in range(period))
        found = [_entries_in(operator, group, position, unsolved) for group in groups]
        values, *places = map(np.concatenate, zip(*found, strict=True))
        if values.size + matrix.nnz > 2 * _MOST_ENTRIES:
            return None
        guess = scipy.sparse.csr_array((values, places), (rows, columns))
        rounding = _LONGEST_ROW * SUM_ROUNDING * (abs(guess) @ (1 + abs(trial)))
        solved = abs(guess @ trial - wanted) <= rounding
        matrix = matrix + scipy.sparse.diags_array(solved.astype(float)) @ guess
        if not (unsolved := unsolved & ~solved).any():
            return matrix
    return None


def _entries_in(
    operator: Operator, group: Array, position: Array, wanted: Array
) -> tuple[Array, Array, Array]:
    """Return the entry, row and column that each wanted row has, if only one is in the group."""
    values = operator @ (1.0 * group)
    weighted = operator @ (group * position)
    rows = np.flatnonzero(wanted & (abs(values) > SUM_ROUNDING * abs(operator.response).mean()))
    columns = np.rint(weighted[rows] / values[rows]).clip(1, position.size).astype(np.int64) - 1
    return values[rows], rows, columns
