"""How far a point and its multipliers are from optimal, tallied a piece or a tile at a time."""

import math

import numpy as np

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.methods.pdmm import begin
from asyncprox.kernels.models.constrained.lagrangian import (
    COMMIT,
    DESCEND,
    SOLVE,
    STEPS,
    Lagrangian,
    add_effects,
    descend,
    metric,
    solve,
)
from asyncprox.kernels.models.constrained.submatrices import forward, rows_of

# Each tally is the largest entry, the sum of squares, and an inner product with x or y.
PEAK, SQUARES, INNER = 0, 1, 2
POINT, FORCE, SMOOTH, VIOLATION = 0, 1, 2, 3


class Inspection(Frame):
    """A check. Its state has ν = 1 and no factored block, so its trial is a proximal step."""

    state: Lagrangian
    b: Array
    row_scale: Array  # (rows,) r times this is comparable across rows
    point_scale: Array  # (size,) likewise for x, and 0 for slack
    force_scale: Array  # (size,) likewise for gradients
    proximal_gradient: Array  # like x: the dual residual
    by_piece: Array  # (pieces, 4, 3) x, Aᵀy, the smooth gradient and the dual residual
    by_tile: Array  # (tiles, 3) the primal residual
    blocks: Array  # all of them
    magnitude: float  # the size of x, to which a row's residual is compared if |b| is smaller
    refresh: bool  # whether to recompute r from x


@fast_kernel
def _tally(values: Array, scale: Array, partner: Array, out: Array) -> None:
    """Tally ``values`` with a scale for each row. NaN and infinity show in the sums."""
    top, squares, inner = 0.0, 0.0, 0.0
    magnitudes = values.view(np.int64)  # compared as integers, which vectorises
    for j in range(len(values)):
        peak, row_squares = 0, 0.0
        for k in range(values.shape[1]):
            peak = max(peak, magnitudes[j, k] & 0x7FFFFFFFFFFFFFFF)
            row_squares += values[j, k] * values[j, k]
            inner += values[j, k] * partner[j, k]
        top = max(top, scale[j] * np.int64(peak).view(np.float64))
        squares += scale[j] * scale[j] * row_squares
    out[PEAK], out[SQUARES], out[INNER] = top, squares, inner


@kernel
def inspect_piece(check: Inspection, task: int, worker: int) -> None:
    """Do the steps of an update, but tally the move that it would make instead of making it."""
    state = check.state
    piece = task // STEPS
    steps = task % STEPS
    matrix = state.matrix
    tallies = check.by_piece[piece]
    block = matrix.block[piece]
    rows = rows_of(matrix, piece)
    first, trial = begin(state, piece, steps, worker)
    last = first + len(trial)
    x = state.x[first:last]
    scale = check.force_scale[first:last]
    if steps & DESCEND:
        _tally(trial, scale, x, tallies[FORCE])
        if state.terms.smooth[block] or state.terms.coupled:
            smooth = state.gradient if state.terms.smooth[block] else state.coupling_gradient
            _tally(smooth[first:last], scale, x, tallies[SMOOTH])
        descend(state, block, first, trial, 1.0)
    if steps & SOLVE:
        solve(state, block, first, trial, 1.0)
    if steps & COMMIT:
        residual = check.proximal_gradient[first:last]
        for j in range(len(x)):
            inverse = metric(state, first + j)
            for k in range(x.shape[1]):
                residual[j, k] = inverse * (x[j, k] - trial[j, k])
        _tally(residual, scale, x, tallies[VIOLATION])
        _tally(x, check.point_scale[first:last], x, tallies[POINT])
        if check.refresh:
            at = matrix.touched_at[piece]
            forward(matrix, piece, x, state.effect[at : at + rows.size])


@kernel
def inspect_tile(check: Inspection, tile: int, worker: int) -> None:
    """Tally a tile of r. Its peak is relative, with each entry against its own size."""
    state = check.state
    tiles = len(check.by_tile)
    out = check.by_tile[tile]
    top, bottom = len(state.r) * tile // tiles, len(state.r) * (tile + 1) // tiles
    r = state.r[top:bottom]
    b = check.b[top:bottom]
    scale = check.row_scale[top:bottom]
    if check.refresh:
        for i in range(len(r)):
            for k in range(r.shape[1]):
                r[i, k] = -b[i, k]
        add_effects(state, check.blocks, top, bottom)
    _tally(r, scale, state.y[top:bottom], out)
    worst = 0.0
    for i in range(len(r)):
        size = check.magnitude / scale[i]
        for k in range(r.shape[1]):
            if abs(r[i, k]) > worst * max(size, abs(b[i, k])):
                worst = abs(r[i, k]) / max(size, abs(b[i, k]))
    out[PEAK] = worst if math.isfinite(out[SQUARES]) else math.inf


@kernel
def prox_by_rows(prox: Closure, x: Array, steps: Array) -> None:
    """Apply a prox in place with a step for each row, which varies only where it separates."""
    start = 0
    for stop in range(1, len(x) + 1):
        if stop == len(x) or steps[stop] != steps[start]:
            prox(x[start:stop], steps[start], start, 0)
            start = stop
