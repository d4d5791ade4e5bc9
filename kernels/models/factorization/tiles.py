"""The blocks of a factorisation: how a tile of one factor is read, reported on and written.

With the other factor S fixed, a tile X minimises ½⟨X, GX⟩ − ⟨X, C⟩ + r(X), where G = SSᵀ is
the Gram matrix and C, the cross-product, is S times the tile's data. No residual matrix is ever
formed. Both factors are stored with one row per component.
"""

from asyncprox.kernels.acceleration.momentum import extrapolated, momentum_weight
from asyncprox.kernels.closures import Closure, Closures
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import fast_kernel, kernel
from asyncprox.kernels.linalg.products import combine_rows, dot_rows
from asyncprox.kernels.linalg.vectors import reshaped
from asyncprox.kernels.methods.palm import add_noise
from asyncprox.kernels.methods.stepping import Stepping, sample_count, step_fraction
from asyncprox.kernels.models.factorization.factor import Factor, copy_tile, zeros
from asyncprox.kernels.models.factorization.snapshots import (
    LIVE,
    Snapshots,
    derive_together,
    held_by,
    hold,
    refresh_tile,
    release,
    values_of,
)
from asyncprox.kernels.models.factorization.tile_solvers import TileProblem, negate
from asyncprox.kernels.runtime.atomics import fetch_add
from asyncprox.kernels.runtime.random import split, uniform

#: The columns of `Side.report`. From MOVES come each component's squared move, then its size.
FIT, OVERSHOOT, MOVES = 0, 1, 2


class Side(Frame):
    """All that updates one factor. Scratch arrays have one row per slot."""

    own: Factor
    other: Snapshots
    edges: Array  # (tiles + 1,)
    cross: Closure  # CROSS
    problem: TileProblem
    momentum: bool
    # Where each tile's next update begins. It is ``own.extrapolated``, unless the factor has a
    # momentum that the other does not see.
    ahead: Array
    # Reports come by strips, which do not depend on the workers, so neither do their sums.
    strips: Array  # (strips + 1,) edges, among which are those of the tiles
    first_strip: Array  # (tiles + 1,)
    report: Array  # (strips, MOVES + 2 * rank)
    sampled_grams: Array  # (slots, rank * rank)
    crosses: Array  # (slots, rank * widest tile), like the next two
    new_tiles: Array
    gradients: Array


class Sides(Frame):
    """The blocks: the tiles of the first side, then those of the second."""

    first: Side
    second: Side
    stepping: Stepping
    restarted_at: int  # the ticket from which momentum has been building
    max_momentum_age: int  # the epochs after which it stops building
    report_from: int  # the first ticket that fills in the report


@kernel
def locate(sides: Sides, block: int) -> tuple[Side, int]:
    """Return a block's side, and the number of its tile there."""
    split_at = sides.first.edges.size - 1
    return (sides.first, block) if block < split_at else (sides.second, block - split_at)


@kernel
def tile_in(storage: Array, side: Side, tile: int, slot: int) -> Array:
    """Return a slot's scratch space in the shape of a tile."""
    width = side.edges[tile + 1] - side.edges[tile]
    return reshaped(storage, slot, side.own.values.shape[0], width)


@kernel
def copied_to(storage: Array, side: Side, tile: int, slot: int) -> Array:
    """Copy a tile, as it is now, to a slot's scratch space."""
    x = tile_in(storage, side, tile, slot)
    copy_tile(side.ahead, side.edges[tile], x, 0, x.shape[1])
    return x


@kernel
def read(sides: Sides, block: int, slot: int, ticket: int, delay: int) -> None:
    side, tile = locate(sides, block)
    abandon(sides, block, slot, ticket, delay)  # a simulation may have discarded it
    hold(side.other, slot)
    copied_to(side.problem.read_tiles, side, tile, slot)


@kernel
def cross_product(sides: Sides, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find G and C at the read. With a minibatch, GX − C is its gradient."""
    side, tile = locate(sides, block)
    snapshot = held_by(side.other, slot)
    if snapshot != LIVE:
        derive_together(side.other, snapshot)
    other = values_of(side.other, snapshot)
    own = tile_in(side.problem.read_tiles, side, tile, slot)
    rank, length = other.shape
    width = own.shape[1]

    batches = length // sample_count(sides.stepping, ticket, length)
    batch = int(uniform(split(sides.stepping.seed, ticket), -2) * batches)
    low = batch * length // batches
    high = (batch + 1) * length // batches
    cross = zeros(side.crosses, slot, rank, width)
    side.cross(other, own, cross, tile, low, high, slot, snapshot)
    if batches > 1:
        gram = side.other.grams[snapshot]
        difference = zeros(side.sampled_grams, slot, rank, rank)
        dot_rows(other, other, difference, 0, rank, low, high)
        for c in range(rank):
            for d in range(rank):
                difference[c, d] = gram[c, d] - batches * difference[c, d]
            for j in range(width):
                cross[c, j] *= batches
        combine_rows(difference, own, cross, 0, width, 0, rank)


class BlockSolver(Frame):
    sides: Sides
    solvers: Closures  # SOLVE, for the first side and the second


@kernel
def solve_tile(solver: BlockSolver, block: int, slot: int, ticket: int, delay: int) -> None:
    """The `Stages.propose` that runs a block solver in place of one step."""
    sides = solver.sides
    side, tile = locate(sides, block)
    x = copied_to(side.new_tiles, side, tile, slot)
    cross = tile_in(side.crosses, side, tile, slot)
    if sides.stepping.noise > 0.0:  # it is added to the gradient, which holds −C
        negate(cross)
        add_noise(sides.stepping, ticket, cross)
        negate(cross)
    fraction = step_fraction(sides.stepping, ticket, delay, side.other.factor.values.shape[1])
    solve = solver.solvers[int(block != tile)]
    solve(x, cross, side.edges[tile], slot, held_by(side.other, slot), fraction)


@kernel
def abandon(sides: Sides, block: int, slot: int, ticket: int, delay: int) -> None:
    """Let go of the copy that the slot's last read took."""
    release(sides.first.other, slot)
    release(sides.second.other, slot)


@kernel
def write(sides: Sides, block: int, slot: int, ticket: int, delay: int) -> None:
    side, tile = locate(sides, block)
    own = side.own
    start = side.edges[tile]
    x = tile_in(side.new_tiles, side, tile, slot)
    if ticket >= sides.report_from:
        report(side, tile, slot, side.new_tiles)
    if side.momentum:
        age = max(ticket - sides.restarted_at, 0) // sides.stepping.blocks
        weight = momentum_weight(min(age, sides.max_momentum_age))
        for c in range(x.shape[0]):
            new = x[c]
            old = own.values[c, start:]
            ahead = side.ahead[c, start:]
            for j in range(new.size):
                ahead[j] = extrapolated(new[j], old[j], weight)
    copy_tile(x, 0, own.values, start, x.shape[1])
    fetch_add(own.version, 0, 1)
    release(side.other, slot)


@kernel
def reveal(sides: Sides, block: int, slot: int, written: int, written_slot: int) -> None:
    side, tile = locate(sides, block)
    writer, changed = locate(sides, written)
    if written == block:
        copied_to(side.problem.read_tiles, side, tile, slot)
    elif written - changed != block - tile:
        start = writer.edges[changed]
        refresh_tile(side.other, slot, start, writer.edges[changed + 1] - start)


@fast_kernel
def report(side: Side, tile: int, slot: int, point: Array) -> None:
    """Record a tile's move, and the loss where the scratch array ``point`` has the tile."""
    x, cross = tile_in(side.new_tiles, side, tile, slot), tile_in(side.crosses, side, tile, slot)
    fitted = tile_in(point, side, tile, slot)
    gram = side.other.grams[held_by(side.other, slot)]
    rank, width = x.shape
    curved = zeros(side.problem.scratch, slot, rank, width)
    combine_rows(gram, fitted, curved, 0, width, 0, rank)
    for strip in range(side.first_strip[tile], side.first_strip[tile + 1]):
        start = side.strips[strip]
        row = side.report[strip]
        fit = 0.0
        overshoot = 0.0
        at = start - side.edges[tile]
        count = side.strips[strip + 1] - start
        for c in range(rank):
            ahead = side.ahead[c, start:]
            values = side.own.values[c, start:]
            new = x[c, at:]
            where = fitted[c, at:]
            hessian = curved[c, at:]
            target = cross[c, at:]
            moved, size, against = 0.0, 0.0, 0.0
            for j in range(count):
                step = new[j] - ahead[j]
                moved += step * step
                size += new[j] * new[j]
                against -= step * (new[j] - values[j])
                fit += where[j] * (0.5 * hessian[j] - target[j])
            row[MOVES + c], row[MOVES + rank + c] = gram[c, c] * moved, gram[c, c] * size
            overshoot += gram[c, c] * against
        row[FIT], row[OVERSHOOT] = fit, overshoot
