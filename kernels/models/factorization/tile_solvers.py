"""The block solvers, which lower ½⟨X, GX⟩ − ⟨X, C⟩ + r(X) over a tile X of a factor.

A step fraction t below 1 adds the proximal term (1/t − 1)/2 · ‖X − X₀‖², scaled by the curvature.
So t shortens the whole move, however many passes are made.
"""

import math

import numpy as np
from numba import types

from asyncprox.kernels.closures import Closure, Interface
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import transpose
from asyncprox.kernels.linalg.products import combine_rows
from asyncprox.kernels.linalg.vectors import reshaped
from asyncprox.kernels.models.factorization.factor import copy_tile, zeros

_FLAT = 1e-150  # stands in for a curvature of zero, where only the penalty has a say
_MATRIX = types.float64[:, ::1]

#: ``solve(x, cross, start, slot, snapshot, fraction)`` improves the tile x, whose first column is
#: ``start``, in place. ``fraction`` scales the step.
SOLVE = Interface(types.none, _MATRIX, _MATRIX, *[types.int64] * 3, types.float64)


class TileProblem(Frame):
    """What the tiles of one factor minimise, given a snapshot of the other.

    A penalty may join each component x to its partner s in the other factor. It may add a ridge
    ``ridge_weight``·‖s‖₁‖x‖²/2, or multiply r(x) by (1 + ``norm_weight``·‖s‖²)/2. A weight of 0
    leaves that out.
    """

    prox: Closure
    is_left: bool  # the prox then expects the transpose
    passes: int
    group: int  # the components that `sweep` takes together
    ridge_weight: float
    norm_weight: float
    grams: Array  # (snapshots, rank, rank)
    norms: Array  # (snapshots, rank) ‖s‖₁
    couplings: Array  # (snapshots, rank, rank) −G; `sweep` has it without its diagonal
    curvatures: Array  # (snapshots, rank) each component's for `sweep`; otherwise L comes first
    read_tiles: Array  # (slots, rank * widest tile), like the next
    scratch: Array
    group_sums: Array  # (slots, group * widest tile), unless all components are one group


@kernel
def _fill_couplings(problem: TileProblem, snapshot: int) -> Array:
    gram, coupling = problem.grams[snapshot], problem.couplings[snapshot]
    for c in range(gram.shape[0]):
        for d in range(gram.shape[0]):
            coupling[c, d] = -gram[c, d]
        if problem.ridge_weight > 0.0:
            coupling[c, c] -= problem.ridge_weight * problem.norms[snapshot, c]
    return coupling


@kernel
def _prox_component(
    problem: TileProblem, x: Array, c: int, start: int, snapshot: int, step: float
) -> None:
    if problem.norm_weight > 0.0:
        step *= 0.5 * (1.0 + problem.norm_weight * problem.grams[snapshot, c, c])
    if problem.is_left:
        problem.prox(reshaped(x, c, x.shape[1], 1), step, start, c)
    else:
        problem.prox(reshaped(x, c, 1, x.shape[1]), step, c, start)


@kernel
def prepare_sweeps(problem: TileProblem, snapshot: int) -> None:
    coupling = _fill_couplings(problem, snapshot)
    for c in range(coupling.shape[0]):
        problem.curvatures[snapshot, c] = -coupling[c, c]
        coupling[c, c] = 0.0


@kernel
def sweep(
    problem: TileProblem, x: Array, cross: Array,
    start: int, slot: int, snapshot: int, fraction: float,
) -> None:  # fmt: skip
    """Proximal coordinate descent, one component of the whole tile at a time.

    What the other components add to those of a group is one matrix product, which reads the tile
    once for the whole group.
    """
    rank, width = x.shape
    anchor = x  # at a full step it matters only to a flat component, which nothing else moves
    if fraction != 1.0:
        anchor = reshaped(problem.scratch, slot, rank, width)
        copy_tile(x, 0, anchor, 0, width)
    couplings = problem.couplings[snapshot]
    for _ in range(problem.passes):
        for first in range(0, rank, problem.group):
            last = min(first + problem.group, rank)
            targets = cross
            if problem.group < rank:
                targets = reshaped(problem.group_sums, slot, last - first, width)
                copy_tile(reshaped(cross, first, last - first, width), 0, targets, 0, width)
                weights = reshaped(couplings, first, last - first, rank)
                combine_rows(weights, x, targets, 0, width, 0, first)
                combine_rows(weights, x, targets, 0, width, last, rank)
            for c in range(first, last):
                curvature = problem.curvatures[snapshot, c]
                damping = curvature * (1.0 / fraction - 1.0) if curvature > 0.0 else _FLAT
                step = 1.0 / (curvature + damping)
                new = x[c]
                old = anchor[c]
                target = targets[c - first]
                if damping == 0.0:
                    for j in range(width):
                        new[j] = target[j]
                else:
                    for j in range(width):
                        new[j] = target[j] + damping * old[j]
                # Row c of x is now the result, and its coupling to itself is zero.
                row = reshaped(x, c, 1, width)
                combine_rows(reshaped(couplings, c, 1, rank), x, row, 0, width, first, last)
                for j in range(width):
                    new[j] *= step
                _prox_component(problem, x, c, start, snapshot, step)


class LinearSweeps(Frame):
    """Without a prox, the move of the sweeps is a matrix times the gradient.

    Two matrix products then do their work several times as fast.
    """

    problem: TileProblem
    identity: Array  # (rank, rank)
    maps: Array  # (snapshots, rank * rank)


@kernel
def prepare_linear_sweeps(linear: LinearSweeps, snapshot: int) -> None:
    prepare_sweeps(linear.problem, snapshot)
    rank = linear.identity.shape[0]
    moves = zeros(linear.maps, snapshot, rank, rank)
    sweep(linear.problem, moves, linear.identity, 0, 0, snapshot, 1.0)


@kernel
def sweep_linearly(
    linear: LinearSweeps, x: Array, cross: Array,
    start: int, slot: int, snapshot: int, fraction: float,
) -> None:  # fmt: skip
    problem = linear.problem
    rank, width = x.shape
    if fraction != 1.0:
        sweep(problem, x, cross, start, slot, snapshot, fraction)
        return
    descent = reshaped(problem.scratch, slot, rank, width)
    for c in range(rank):
        curvature = problem.curvatures[snapshot, c]
        for j in range(width):
            descent[c, j] = cross[c, j] - curvature * x[c, j]
    combine_rows(problem.couplings[snapshot], x, descent, 0, width, 0, rank)
    combine_rows(reshaped(linear.maps, snapshot, rank, rank), descent, x, 0, width, 0, rank)


@kernel
def prepare_steps(problem: TileProblem, snapshot: int) -> None:
    """Find the Lipschitz constant of a tile's gradient."""
    hessian = _fill_couplings(problem, snapshot)
    trace = 0.0
    negate(hessian)
    for c in range(hessian.shape[0]):
        trace += hessian[c, c]
    largest = np.linalg.eigvalsh(hessian)[-1] if math.isfinite(trace) else math.nan
    negate(hessian)
    problem.curvatures[snapshot, 0] = _FLAT if largest == 0.0 else largest


@kernel
def negative_gradient(
    problem: TileProblem, x: Array, cross: Array, snapshot: int, out: Array
) -> None:
    """Set ``out`` to C − GX, after `prepare_steps`."""
    rank, width = x.shape
    copy_tile(cross, 0, out, 0, width)
    combine_rows(problem.couplings[snapshot], x, out, 0, width, 0, rank)


@kernel
def prox_tile(
    problem: TileProblem, x: Array, start: int, slot: int, snapshot: int, step: float
) -> None:
    """Apply the prox to a whole tile."""
    rank, width = x.shape
    if problem.norm_weight > 0.0:
        for c in range(rank):
            _prox_component(problem, x, c, start, snapshot, step)
    elif problem.is_left:
        transposed = reshaped(problem.scratch, slot, width, rank)
        transpose(x, transposed)
        problem.prox(transposed, step, start, 0)
        transpose(transposed, x)
    else:
        problem.prox(x, step, 0, start)


@kernel
def repeat_steps(
    problem: TileProblem, x: Array, cross: Array,
    start: int, slot: int, snapshot: int, fraction: float,
) -> None:  # fmt: skip
    """Several proximal gradient steps on one read, for a prox that joins the components."""
    rank, width = x.shape
    lipschitz = problem.curvatures[snapshot, 0]
    step = fraction / lipschitz
    damping = lipschitz * (1.0 / fraction - 1.0)
    anchor = reshaped(problem.read_tiles, slot, rank, width)
    for index in range(problem.passes):
        descent = reshaped(problem.scratch, slot, rank, width)
        negative_gradient(problem, x if index else anchor, cross, snapshot, descent)
        if index == 0:
            copy_tile(x, 0, anchor, 0, width)
        for c in range(rank):
            for j in range(width):
                x[c, j] += step * (descent[c, j] - damping * (x[c, j] - anchor[c, j]))
        prox_tile(problem, x, start, slot, snapshot, step)


@kernel
def negate(matrix: Array) -> None:
    flat = matrix.ravel()
    for i in range(flat.size):
        flat[i] = -flat[i]
