"""Column sums and sums of squares of the data, in one pass and without a copy."""

import numpy as np

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.sparse_products import SparseRows
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.linalg.views import segment


class Moments(Frame):
    transposed: bool  # whether the columns are stored as rows
    edges: Array  # (parts + 1,) of the stored rows
    sums: Array  # (parts, columns), or (1, columns) if transposed
    squares: Array


class DenseMoments(Moments):
    data: Array
    origin: Array  # (columns,) subtracted first, so that a large mean costs no accuracy
    bands: Array  # edges of the columns, unless transposed


class SparseMoments(Moments):
    rows: SparseRows


@fast_kernel
def add_moments(moments: DenseMoments, index: int, worker: int) -> None:
    """The `TASK` for one band of one part of the stored rows."""
    data, origin, bands = moments.data, moments.origin, moments.bands
    part = index // (bands.size - 1)
    band = index % (bands.size - 1)
    for i in range(moments.edges[part], moments.edges[part + 1]):
        if moments.transposed:
            row = data[i]
            shift = origin[i]
            total = energy = 0.0
            for j in range(row.size):
                total += row[j] - shift
                energy += square(row[j] - shift)
            moments.sums[0, i], moments.squares[0, i] = total, energy
        else:
            low = bands[band]
            width = bands[band + 1] - low
            row = segment(data, i, low, width)
            shifts = origin[low:]
            sums = segment(moments.sums, part, low, width)
            squares = segment(moments.squares, part, low, width)
            for j in range(row.size):
                value = row[j] - shifts[j]
                sums[j] += value
                squares[j] += value * value


@kernel
def add_sparse_moments(moments: SparseMoments, part: int, worker: int) -> None:
    """The `TASK` that adds the non-zeros of some stored rows to the totals of their columns."""
    pointers, indices, values = moments.rows.pointers, moments.rows.indices, moments.rows.values
    transposed = moments.transposed
    target = 0 if moments.transposed else part
    sums, squares = moments.sums[target], moments.squares[target]
    for i in range(moments.edges[part], moments.edges[part + 1]):
        for position in range(pointers[i], pointers[i + 1]):
            column = i if transposed else indices[position]
            value = np.float64(values[position])
            sums[column] += value
            squares[column] += value * value
