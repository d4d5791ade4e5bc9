"""Products with one piece of a constraint matrix, at the cost of that piece's non-zeros.

A piece is a range of columns within one block. Its products read and write *local* arrays, which
have one row for each row of the matrix that the piece touches.
"""

from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.fortran import gemm
from asyncprox.kernels.linalg.linear import add_multiple, dot


class Submatrices(Frame):
    """The matrix of a constraint."""

    cuts: Array  # (pieces + 1,) each piece's first column
    block: Array  # (pieces,)
    first_piece: Array  # (blocks + 1,)
    dense: Array  # the dense columns, one to a row
    dense_at: Array  # (pieces,) the piece's first row in dense, or −1 if it is sparse
    data: Array  # the sparse columns, as CSC
    places: Array  # with local row numbers
    indptr: Array  # unsigned like them, which spares each use a test for a negative index
    touched: Array  # the rows of each piece in turn, ascending
    touched_at: Array  # (pieces + 1,)


@kernel
def rows_of(matrix: Submatrices, piece: int) -> Array:
    """Return the rows that a piece touches."""
    return matrix.touched[matrix.touched_at[piece] : matrix.touched_at[piece + 1]]


@kernel
def adjoint(matrix: Submatrices, piece: int, local: Array, out: Array) -> None:
    """Set ``out`` to the piece's transpose times ``local``."""
    at = matrix.dense_at[piece]
    (width, columns) = out.shape
    data = matrix.data
    places = matrix.places
    indptr = matrix.indptr[matrix.cuts[piece] :]
    flat = local.ravel()
    if at >= 0 and columns > 1:
        gemm(1.0, matrix.dense[at : at + width], False, local, False, 0.0, out)
    elif at >= 0:
        for j in range(width):
            out[j, 0] = dot(matrix.dense[at + j], flat)
    elif columns > 1:
        out.fill(0.0)
        for j in range(width):
            for entry in range(indptr[j], indptr[j + 1]):
                add_multiple(data[entry], local[places[entry]], out[j])
    else:
        for j in range(width):
            total = 0.0
            for entry in range(indptr[j], indptr[j + 1]):
                total += data[entry] * flat[places[entry]]
            out[j, 0] = total


@kernel
def forward(matrix: Submatrices, piece: int, x: Array, local: Array) -> None:
    """Set ``local`` to the piece times x. The zeros of a vector x cost nothing."""
    at = matrix.dense_at[piece]
    (width, columns) = x.shape
    data = matrix.data
    places = matrix.places
    indptr = matrix.indptr[matrix.cuts[piece] :]
    if at >= 0 and columns > 1:
        gemm(1.0, matrix.dense[at : at + width], True, x, False, 0.0, local)
        return
    flat = local.ravel()
    flat.fill(0.0)
    for j in range(width):
        factor = x[j, 0]
        if columns > 1:
            for entry in range(indptr[j], indptr[j + 1]):
                add_multiple(data[entry], x[j], local[places[entry]])
        elif factor != 0.0 and at >= 0:
            add_multiple(factor, matrix.dense[at + j], flat)
        elif factor != 0.0:
            for entry in range(indptr[j], indptr[j + 1]):
                flat[places[entry]] += factor * data[entry]


@kernel
def scatter(rows: Array, local: Array, out: Array) -> None:
    """Add ``local`` to those rows of ``out``."""
    if out.shape[1] == 1:
        flat = out.ravel()
        for at in range(rows.size):
            flat[rows[at]] += local[at, 0]
    else:
        for at in range(rows.size):
            add_multiple(1.0, local[at], out[rows[at]])
