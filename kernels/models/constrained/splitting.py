"""Douglas–Rachford splitting between the objective and the constraint, as an operator on z.

With the diagonal `metric` M and S = AM⁻¹Aᵀ, the workers share z and w = S⁻¹(Az − b). Then

    p = z − M⁻¹Aᵀw,   x = prox(2p − z),   T(z) = z + 2(x − p),

where p is the projection of z on Ax = b. A block of each needs only zⱼ and w. At a fixed point
x = p is a solution, and w its multiplier. A smooth term with no closed form enters by its gradient
at p, as in the splitting of Davis and Yin, and the factor 2 is then smaller.
"""

from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.copies import copy
from asyncprox.kernels.linalg.linear import add_multiple
from asyncprox.kernels.methods.async_pdmm import part_of, pieces_of
from asyncprox.kernels.models import fixed_point
from asyncprox.kernels.models.constrained.lagrangian import (
    Lagrangian,
    descend,
    find_gradient,
    metric,
    solve,
)
from asyncprox.kernels.models.constrained.submatrices import adjoint, forward, rows_of, scatter
from asyncprox.kernels.models.fixed_point import Iterate, gradient, rows, stale, trial
from asyncprox.kernels.runtime.atomics import STRIDE, store
from asyncprox.kernels.runtime.workers import PoolState, acquire

_WRITING = 0
_SOLVING = STRIDE  # the locks


class Splitting(Frame):
    """What the workers share. The state's x holds p during a block's update."""

    state: Lagrangian
    iterate: Iterate  # z
    w: Array  # (rows, columns)
    reflection: float  # the factor on x − p that keeps T nonexpansive
    invert: Closure  # PROX: multiplies by S⁻¹, for one thread at a time
    responses: Array  # (size, rows) the columns of S⁻¹A, or empty if each update is to solve
    pool: PoolState
    locks: Array
    snapshots: Array  # (slots, rows, columns) w as it was read, and then its change
    local: Array  # (slots, ·, columns) an array on the rows that a piece touches


@kernel
def read(split: Splitting, block: int, slot: int, ticket: int, delay: int) -> None:
    """Copy zⱼ and w."""
    iterate = split.iterate
    copy(rows(iterate, block, iterate.x).ravel(), iterate.reads[slot].ravel())
    copy(split.w.ravel(), split.snapshots[slot].ravel())


@kernel
def _project_and_minimise(split: Splitting, block: int, slot: int) -> tuple[Array, Array]:
    """Return pⱼ and xⱼ at the read. The latter is the Lagrangian's block step from p and w."""
    state = split.state
    matrix = split.state.matrix
    w = split.snapshots[slot]
    z = stale(split.iterate, block, slot)
    x = gradient(split.iterate, block, slot)
    p = rows(split.iterate, block, state.x)
    first = split.iterate.starts[block]
    for piece in pieces_of(matrix, block):
        touched = rows_of(matrix, piece)
        local = split.local[slot][: touched.size]
        for k in range(w.shape[1]):
            for at in range(touched.size):
                local[at, k] = w[touched[at], k]
        adjoint(matrix, piece, local, part_of(matrix, piece, x))
    for j in range(len(p)):
        for k in range(p.shape[1]):
            p[j, k] = z[j, k] - x[j, k] / metric(state, first + j)
    find_gradient(state, block, first, first + len(p))
    descend(state, block, first, x, 1.0)
    solve(state, block, first, x, 1.0)
    return p, x


@kernel
def linearise(split: Splitting, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find (ẑ − T(ẑ))ⱼ."""
    p, x = _project_and_minimise(split, block, slot)
    projection = p.ravel()
    out = x.ravel()
    for i in range(out.size):
        out[i] = split.reflection * (projection[i] - out[i])


@kernel
def stage(split: Splitting, block: int, slot: int, ticket: int, delay: int) -> None:
    """Find the change of w, which is S⁻¹AⱼΔzⱼ."""
    iterate = split.iterate
    matrix = split.state.matrix
    change = split.snapshots[slot]
    move = gradient(iterate, block, slot)
    copy(trial(iterate, block, slot).ravel(), move.ravel())
    add_multiple(-1.0, rows(iterate, block, iterate.x).ravel(), move.ravel())
    change.fill(0.0)
    if split.responses.size:
        for j, response in enumerate(rows(iterate, block, split.responses)):
            add_multiple(move[j, 0], response, change.ravel())
        return
    for piece in pieces_of(matrix, block):
        touched = rows_of(matrix, piece)
        local = split.local[slot][: touched.size]
        forward(matrix, piece, part_of(matrix, piece, move), local)
        scatter(touched, local, change)
    if acquire(split.pool, split.locks, _SOLVING):
        split.invert(change, 1.0, 0, 0)
        store(split.locks, _SOLVING, 0)


@kernel
def commit(split: Splitting, block: int, slot: int, ticket: int, delay: int) -> None:
    """Write zⱼ, and add to w. A lost addition would change the constraint, hence the lock."""
    fixed_point.commit(split.iterate, block, slot, ticket, delay)
    if acquire(split.pool, split.locks, _WRITING):
        add_multiple(1.0, split.snapshots[slot].ravel(), split.w.ravel())
        store(split.locks, _WRITING, 0)


@kernel
def reveal(split: Splitting, block: int, slot: int, written: int, other: int) -> None:
    """Show the write that was made from the slot ``other`` to an update that read earlier."""
    if written == block:
        copy(trial(split.iterate, block, other).ravel(), split.iterate.reads[slot].ravel())
    add_multiple(1.0, split.snapshots[other].ravel(), split.snapshots[slot].ravel())


@kernel
def recover(split: Splitting, block: int, worker: int) -> None:
    """The `TASK` that sets the state's xⱼ from z. The last slots are kept for it."""
    slot = len(split.snapshots) - 1 - worker
    read(split, block, slot, 0, 0)
    p, x = _project_and_minimise(split, block, slot)
    copy(x.ravel(), p.ravel())
