"""Matrix completion as two variables of a multi-block model: the factors X and Yᵀ.

With the other factor fixed, each row of a factor is a small least-squares problem on the stored
entries of one row of A, or of Aᵀ. Nothing here touches an absent entry.
"""

import math

import numpy as np

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.copies import transpose
from asyncprox.kernels.linalg.linear import add_multiple, dot
from asyncprox.kernels.linalg.products import combine_rows, dot_rows
from asyncprox.kernels.linalg.square import square
from asyncprox.kernels.linalg.vectors import reshaped
from asyncprox.kernels.methods.stepping import Stepping, step_fraction
from asyncprox.kernels.models.multiblock.blocks import FLAT, Variables, current, take_with_momentum
from asyncprox.kernels.rounding import EPS, RANK_ROUNDING, TINY

PADDING = 32  # rows are padded to whole turns of a vectorised loop, whose remainder is slow


class Entries(Frame):
    """The stored entries by rows of one factor, in compressed form."""

    indptr: Array
    indices: Array
    data: Array


class RowFits(Frame):
    """One factor's subproblem at one slot's snapshot."""

    entries: Entries
    own: Array
    other: Array


@kernel
def partial(fits: RowFits, start: int, stop: int, out: Array) -> None:
    """The `PARTIAL` gradient of some rows."""
    indptr, indices, data = fits.entries.indptr, fits.entries.indices, fits.entries.data
    own, other = fits.own, fits.other
    out.fill(0.0)
    for row in range(start, stop):
        for at in range(indptr[row], indptr[row + 1]):
            partner = other[indices[at]]
            add_multiple(dot(own[row], partner) - data[at], partner, out[row - start])


@kernel
def constant(fits: RowFits, start: int, stop: int) -> float:
    """The `CONSTANT` of some rows: the largest trace of their Gram matrices."""
    indptr = fits.entries.indptr
    indices = fits.entries.indices
    other = fits.other
    largest = 0.0
    for row in range(start, stop):
        trace = 0.0
        for at in range(indptr[row], indptr[row + 1]):
            trace += dot(other[indices[at]], other[indices[at]])
        largest = max(trace, largest)
    return largest


@fast_kernel
def loss(fits: RowFits, start: int, stop: int) -> float:
    """Return half the squared misfit of some rows."""
    indptr, indices, data = fits.entries.indptr, fits.entries.indices, fits.entries.data
    own = fits.own
    other = fits.other
    total = 0.0
    for row in range(start, stop):
        for at in range(indptr[row], indptr[row + 1]):
            total += square(dot(own[row], other[indices[at]]) - data[at])
    return 0.5 * total


@kernel
def row_losses(fits: RowFits, out: Array) -> None:
    """Find the `loss` of each row."""
    for row in range(out.size):
        out[row] = loss(fits, row, row + 1)


@fast_kernel
def ridge_rows(
    entries: Entries, x: Array, first_row: int, other: Array,
    ridge: float, damping: float, steps: int,
) -> None:  # fmt: skip
    """Move the rows of a tile x towards their ridge regressions on the other factor.

    Each takes some ``steps`` of conjugate gradients, preconditioned by the diagonal. ``damping``
    times that diagonal weighs a proximal term.
    """
    indptr = entries.indptr[first_row : first_row + len(x) + 1]
    indices, data = entries.indices, entries.data
    rank = x.shape[1]
    longest = 0
    for i in range(len(x)):
        longest = max(indptr[i + 1] - indptr[i], longest)
    partners = np.empty((longest, rank))
    fitted = np.empty((1, longest))
    vectors = np.empty((5, rank))
    descent, direction, curved = vectors[0:1], vectors[1:2], vectors[2:3]
    inverse, shift = vectors[3], vectors[4]
    for i in range(len(x)):
        first = indptr[i]
        count = indptr[i + 1] - first
        shift.fill(0.0)
        for at in range(count):
            partner = other[indices[first + at]]
            for c in range(rank):
                partners[at, c] = partner[c]
                shift[c] += partner[c] * partner[c]
            fitted[0, at] = -data[first + at]
        for c in range(rank):
            diagonal = ridge + (1.0 + damping) * shift[c]
            inverse[c] = 1.0 / diagonal if diagonal > TINY else 0.0
            shift[c] = ridge + damping * shift[c]
            direction[0, c] = 0.0
            curved[0, c] = ridge * x[i, c]
            descent[0, c] = 0.0
        _add_curved(partners, count, reshaped(x, i, 1, rank), fitted, curved)
        length = 1.0
        last = initial = 0.0
        for step in range(min(steps, rank)):
            slope = 0.0
            for c in range(rank):
                descent[0, c] -= length * curved[0, c]
                slope += inverse[c] * descent[0, c] * descent[0, c]
            initial = initial if step else slope
            if slope <= EPS * initial:  # any further direction would be one of rounding errors
                break
            carried = slope / last if step else 0.0
            last = slope
            for c in range(rank):
                direction[0, c] = inverse[c] * descent[0, c] + carried * direction[0, c]
                curved[0, c] = shift[c] * direction[0, c]
            fitted[0, :count] = 0.0
            _add_curved(partners, count, direction, fitted, curved)
            curvature = dot(direction[0], curved[0])
            if curvature <= RANK_ROUNDING * slope:
                break
            length = slope / curvature
            add_multiple(length, direction[0], x[i])


@kernel
def _add_curved(partners: Array, count: int, row: Array, fitted: Array, out: Array) -> None:
    """With P the first ``count`` partners, add row·Pᵀ to ``fitted``, and fitted·P to ``out``."""
    rank = partners.shape[1]
    dot_rows(row, partners, fitted, 0, count, 0, rank)
    combine_rows(fitted, partners, out, 0, rank, 0, count)


class Transposed(Frame):
    prox: Closure


@kernel
def transposed_prox(term: Transposed, x: Array, step: float, row: int, column: int) -> None:
    """The `PROX` of Yᵀ, given that of Y."""
    height, width = x.shape
    if min(height, width) == 1:
        term.prox(x.reshape(width, height), step, column, row)
        return
    turned = np.empty((width, height))
    transpose(x, turned)
    term.prox(turned, step, column, row)
    transpose(turned, x)


class RowSolver(Frame):
    """Improves each row of a tile, for penalties that act on each entry alone."""

    state: Variables
    stepping: Stepping
    left: Entries
    right: Entries
    rank: int
    sweeps: int
    ridges: Array  # (2,) the weight of each factor's ridge, or NaN for coordinate descent
    scratch: Array  # (slots, rank + 4, at least the rank and the longest row, padded)


@kernel
def wait_for_proposal(solver: RowSolver, block: int, slot: int, ticket: int, delay: int) -> None:
    """The sweeps need no gradient, so there is nothing to prepare."""


@kernel
def solve_rows(solver: RowSolver, block: int, slot: int, ticket: int, delay: int) -> None:
    """The `STAGE` that proposes a tile. A step t below 1 adds the proximal term 1/t − 1."""
    state, rank = solver.state, solver.rank
    x = current(state, block, slot)
    fraction = step_fraction(solver.stepping, ticket, delay, 1)
    if not fraction > 0.0:
        return
    side = state.variable[block]
    split = (solver.left.indptr.size - 1) * rank
    entries = solver.right if side else solver.left
    flat = state.snapshots[slot, :split] if side else state.snapshots[slot, split:]
    other = flat.reshape(flat.size // rank, rank)
    ridge = solver.ridges[side]
    if not math.isnan(ridge):
        damping = 1.0 / fraction - 1.0
        ridge_rows(entries, x, state.rows[block, 0], other, ridge, damping, solver.sweeps)
        return
    prox = state.proxes[side]
    indices = entries.indices
    data = entries.data
    scratch = solver.scratch[slot]
    partners = scratch[:rank]
    misfit = scratch[-4]
    curvatures = scratch[-3]
    start = scratch[-2]
    entry = scratch[-1, :1].reshape(1, 1)
    for i in range(x.shape[0]):
        row = state.rows[block, 0] + i
        first = entries.indptr[row]
        count = entries.indptr[row + 1] - entries.indptr[row]
        errors = misfit[: count + -count % PADDING]
        for at in range(count):
            errors[at] = -data[first + at]
            partner = other[indices[first + at]]
            for c in range(rank):
                partners[c, at] = partner[c]
        errors[count:], partners[:, count : errors.size] = 0.0, 0.0
        for c in range(rank):
            add_multiple(x[i, c], partners[c, : errors.size], errors)
            curvatures[c] = dot(partners[c, : errors.size], partners[c])
            start[c] = x[i, c]
        for _ in range(solver.sweeps):
            for c in range(rank):
                damping = curvatures[c] * (1.0 / fraction - 1.0)
                step = fraction / (curvatures[c] or FLAT)
                if math.isinf(step):  # a component that a penalty has all but removed
                    step = fraction / FLAT
                gradient = dot(errors, partners[c]) + damping * (x[i, c] - start[c])
                entry[0, 0] = x[i, c] - step * gradient
                prox(entry, step, row, c)
                add_multiple(entry[0, 0] - x[i, c], partners[c, : errors.size], errors)
                x[i, c] = entry[0, 0]


@kernel
def publish_ahead(state: Variables, block: int, slot: int, ticket: int, delay: int) -> None:
    """The write of tiles that are solved so closely that their start hardly matters.

    Momentum then helps only through what the other factor reads. So Y publishes its
    extrapolation, and the iterate itself is kept in ``anchors``.
    """
    first = state.edges[block]
    last = state.edges[block + 1]
    ahead = state.values[first:last]
    iterate = state.anchors[first:last]
    accelerate = state.momentum and state.variable[block] != 0
    take_with_momentum(state, block, state.proposals[slot], iterate, ahead, accelerate)
