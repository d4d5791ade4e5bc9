"""Passes over a range of samples of a dense matrix, whose columns are shifted as they are read.

``lines`` is the matrix if ``by_rows``, and otherwise its transpose. The kernels take plain arrays,
since binding a frame would take as long as a small problem's passes.
"""

import numpy as np

from asyncprox.kernels.frames import Array
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.fortran import routine
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.sizes import LINE
from asyncprox.kernels.smooth.losses import Loss, loss_derivative, span

#: Samples or columns that are read together: enough to stream, and for BLAS's full speed.
STRIP = 256

_dsyrk = routine("blas", "dsyrk")
_dgemm = routine("blas", "dgemm")
_UPPER, _PLAIN, _TRANSPOSED = map(ord, "UNT")  # Fortran's upper triangle is our lower one


@fast_kernel
def predict(
    lines: Array,
    by_rows: bool,
    shifts: Array,
    x: Array,
    used: Array,
    first: int,
    last: int,
    out: Array,
) -> None:
    """Add Ax to out[first:last], for an x that is zero outside ``used``."""
    if not by_rows:
        for j in used:
            shift, factor = shifts[j], x[j]
            for i in span(first, last):
                out[i] += (lines[j, i] - shift) * factor
        return
    for i in span(first, last):
        total = 0.0
        if LINE * used.size < shifts.size:
            for j in used:
                total += (lines[i, j] - shifts[j]) * x[j]
        else:
            for j in span(0, shifts.size):
                total += (lines[i, j] - shifts[j]) * x[j]
        out[i] += total


@fast_kernel
def correlate(
    lines: Array, by_rows: bool, shifts: Array, u: Array, first: int, last: int, out: Array
) -> None:
    """Add these samples' part of Aᵀu to out."""
    if not by_rows:
        for j in span(0, shifts.size):
            shift = shifts[j]
            total = 0.0
            for i in span(first, last):
                total += (lines[j, i] - shift) * u[i]
            out[j] += total
        return
    for i in range(first, last, 2):  # two rows at once halve the traffic on out
        other = min(i + 1, last - 1)
        a, b = u[i], u[other] * (other - i)
        for j in span(0, shifts.size):
            out[j] += (lines[i, j] - shifts[j]) * a + (lines[other, j] - shifts[j]) * b


@fast_kernel
def _add_squares(
    lines: Array, by_rows: bool, shifts: Array, first: int, last: int, out: Array
) -> None:
    if by_rows:
        for i in span(first, last):
            for j in span(0, out.size):
                out[j] += square(lines[i, j] - shifts[j])
        return
    for j in span(0, out.size):
        total = 0.0
        for i in span(first, last):
            total += square(lines[j, i] - shifts[j])
        out[j] += total


@kernel
def differentiate(
    lines: Array,
    by_rows: bool,
    shifts: Array,
    x: Array,
    used: Array,
    first: int,
    last: int,
    loss: Loss,
    z: Array,
    u: Array,
    gradient: Array,
    squares: Array,
) -> None:
    """Add Ax to z, set u to the loss's derivative there, and add Aᵀu to the gradient.

    Each sample is read from memory once. ``squares`` gains those of the columns, unless empty.
    """
    height = max(2, STRIP * LINE // shifts.size // 2 * 2) if by_rows else STRIP
    for top in range(first, last, height):
        bottom = min(top + height, last)
        predict(lines, by_rows, shifts, x, used, top, bottom, z)
        loss_derivative(loss, top, bottom, z, u)
        correlate(lines, by_rows, shifts, u, top, bottom, gradient)
        _add_squares(lines, by_rows, shifts, top, bottom, squares)


@kernel
def gather(
    lines: Array,
    by_rows: bool,
    shifts: Array,
    constants: Array,
    columns: Array,
    first: int,
    last: int,
    stride: int,
    out: Array,
    at: int,
) -> None:
    """Copy these columns of every ``stride``-th sample to out, from its sample ``at`` on.

    It is stored as ``lines`` is. The constant columns are numbered after the others.
    """
    count = shifts.size
    height = (last - first + stride - 1) // stride
    leading = 0  # columns that are in their own places, and so are copied as vectors
    while leading < min(count, columns.size) and columns[leading] == leading:
        leading += 1
    for i in range(height if by_rows else 0):
        row, copy = lines[first + i * stride], out[at + i]
        for c in span(0, leading):
            copy[c] = row[c] - shifts[c]
        for c in span(leading, columns.size):
            j = np.uint64(columns[c])
            copy[c] = row[j] - shifts[j] if j < count else constants[columns[c] - count]
    for c in range(0 if by_rows else columns.size):
        copy = out[c, at : at + height]
        if columns[c] >= count:
            copy.fill(constants[columns[c] - count])
            continue
        column, shift = lines[columns[c], first:], shifts[columns[c]]
        for i in span(0, height):
            copy[i] = column[i * np.uint64(stride)] - shift


@kernel
def _scale_samples(lines: Array, by_rows: bool, factors: Array) -> None:
    for i in range(factors.size if by_rows else len(lines)):
        for j in span(0, lines.shape[1] if by_rows else factors.size):
            lines[i, j] *= factors[i] if by_rows else factors[j]


@kernel
def gram_band(
    lines: Array,
    by_rows: bool,
    shifts: Array,
    constants: Array,
    columns: Array,
    first: int,
    last: int,
    stride: int,
    weights: Array,
    start: int,
    out: Array,
) -> None:
    """Write `STRIP` rows and columns of AᵀWA, from the diagonal at ``start`` onwards.

    The sum is over every ``stride``-th sample. No weights are ones.
    """
    size = columns.size - start
    width = min(STRIP, size)
    corner = out[start:, start:]
    panel = np.empty((STRIP, size) if by_rows else (size, STRIP))
    lead = panel.shape[1]
    rest = panel.ravel()[width if by_rows else width * lead :]  # the columns beyond the band
    left, right = (_PLAIN, _TRANSPOSED) if by_rows else (_TRANSPOSED, _PLAIN)
    for top in range(first, last, STRIP * stride):
        bottom = min(top + STRIP * stride, last)
        gather(lines, by_rows, shifts, constants, columns[start:], top, bottom, stride, panel, 0)
        height = (bottom - top + stride - 1) // stride
        if weights.size:
            _scale_samples(panel, by_rows, np.sqrt(weights[top:bottom:stride]))
        kept = 1.0 if top > first else 0.0
        _dsyrk((_UPPER, left, width, height, 1.0, panel, lead, kept, corner, len(out)))
        if width < size:
            product = left, right, width, size - width, height, 1.0, panel, lead, rest, lead
            _dgemm((*product, kept, corner[width:], len(out)))
    for i in range(size):
        for j in range(min(i, width)):
            corner[j, i] = corner[i, j]
