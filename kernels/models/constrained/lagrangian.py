"""An augmented Lagrangian as blocks: their gradients, metric, prox and commit.

Everything is in the user's own scale: equilibration is a penalty of its own for each row, and a
step of its own for each column. With r = Ax − b and a multiplier ŷ, block j moves to

    argmin_u  proxⱼ(u) + ⟨∇smoothⱼ + Aⱼᵀ(ŷ + ρWr), u⟩ + ‖u − xⱼ‖²_H / 2,

where W holds the rows' weights, and H is the diagonal `metric`, or a matrix that the block's own
closure inverts.
"""

from asyncprox.kernels.closures import Closure, Closures
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.linalg.linear import add_multiple
from asyncprox.kernels.linalg.search import first_at_least
from asyncprox.kernels.models.constrained.submatrices import (
    Submatrices,
    rows_of,
    scatter,
)

# A task is ``piece * STEPS + steps``. GRADIENT or SOLVE by itself acts on the piece's whole block.
GRADIENT = 1  # the gradient of the block's smooth term
DESCEND = 2  # the whole gradient, and a step against it
SOLVE = 4  # the prox, or the linear system
COMMIT = 8  # the new x, and its effect on r
SCATTER = 16  # add that effect to r at once, which no other task of the round may be using
STEPS = 32


class BlockTerms(Frame):
    """The objective. The arrays have one entry per block."""

    solve: Closures  # PROX; if the block is factored, it multiplies by H⁻¹ instead
    gradient: Closures  # GRADIENT
    smooth: Array  # whether to call gradient
    factored: Array
    ridge: Array  # the weight of a term ‖x‖²/2 that counts as smooth
    coupling: Closure  # GRADIENT of the stacked x
    coupled: bool


class Lagrangian(Frame):
    """The iterate and the parameters of a constrained method."""

    matrix: Submatrices
    terms: BlockTerms
    x: Array  # (size, columns) all blocks, stacked
    y: Array  # (rows, columns)
    r: Array  # (rows, columns)
    anchor: Array  # where smooth terms are linearised; usually x itself
    rho: float
    weights: Array  # (rows,) row i has the penalty ρᵢ = ρ·weightsᵢ
    tau: Array  # (rows,) the dual step is y ← y + dual_step·τρr
    nu: Array  # (rows,) blocks see ŷ = y − νρr, so ν = 1 hides the penalty's gradient
    dual_step: float
    gram: Array  # (size,) these four make up `metric`
    lipschitz: Array
    curvature: float
    proximal: Array
    gradient: Array  # like x: the blocks' smooth gradients
    coupling_gradient: Array  # like x: the coupling term's gradient
    trial: Array  # like x: the work of blocks that take several tasks
    effect: Array  # the local array of each piece in turn: its matrix times its last move
    window: Array  # (workers, widest piece, columns)
    local: Array  # (workers, most touched rows, columns)


@kernel
def metric(state: Lagrangian, row: int) -> float:
    """Return the inverse of the step for one row of x."""
    smooth = state.curvature * state.lipschitz[row]
    return state.rho * state.gram[row] + smooth + state.proximal[row]


@kernel
def find_gradient(state: Lagrangian, block: int, first: int, last: int) -> None:
    """Evaluate the gradient of a block's smooth term, if it has one."""
    if state.terms.smooth[block]:
        state.terms.gradient[block](state.anchor[first:last], state.gradient[first:last])


@kernel
def find_coupling_gradient(state: Lagrangian, index: int, worker: int) -> None:
    """Evaluate the gradient of the coupling term."""
    state.terms.coupling(state.anchor, state.coupling_gradient)


@kernel
def descend(state: Lagrangian, block: int, first: int, trial: Array, fraction: float) -> None:
    """Turn the constraint's gradient into the argument of `solve`, for a fraction of the step."""
    terms = state.terms
    last = first + len(trial)
    x = state.x[first:last]
    flat = trial.ravel()
    if terms.smooth[block]:
        add_multiple(1.0, state.gradient[first:last].ravel(), flat)
    if terms.coupled:
        add_multiple(1.0, state.coupling_gradient[first:last].ravel(), flat)
    if terms.factored[block]:
        add_multiple(terms.ridge[block], x.ravel(), flat)
    elif x.shape[1] == 1:
        for j in range(len(x)):
            flat[j] = x[j, 0] - fraction / metric(state, first + j) * flat[j]
    else:
        for j in range(len(x)):
            step = fraction / metric(state, first + j)
            for k in range(x.shape[1]):
                trial[j, k] = x[j, k] - step * trial[j, k]


@kernel
def solve(state: Lagrangian, block: int, first: int, trial: Array, fraction: float) -> None:
    """Turn the result of `descend` into the new x."""
    closure = state.terms.solve[block]
    if state.terms.factored[block]:
        closure(trial, 1.0, 0, 0)
        x = state.x[first : first + len(trial)].ravel()
        flat = trial.ravel()
        for at in range(flat.size):
            flat[at] = x[at] - fraction * flat[at]
        return
    offset = first - state.matrix.cuts[state.matrix.first_piece[block]]
    start = 0
    while start < len(trial):  # the metric varies only where the prox separates
        inverse = metric(state, first + start)
        stop = start + 1
        while stop < len(trial) and not abs(metric(state, first + stop) - inverse) > 0.0:
            stop += 1
        closure(trial[start:stop], fraction / inverse, offset + start, 0)
        start = stop


@kernel
def commit(x: Array, trial: Array) -> None:
    """Move x to ``trial``, and leave the move there."""
    old = x.ravel()
    new = trial.ravel()
    for at in range(old.size):
        old[at], new[at] = new[at], new[at] - old[at]


@kernel
def add_effects(state: Lagrangian, blocks: Array, top: int, bottom: int) -> None:
    """Add the blocks' effects to a range of rows of r, in an order that no timing changes."""
    matrix = state.matrix
    for block in blocks:
        if block < 0:
            continue
        for piece in range(matrix.first_piece[block], matrix.first_piece[block + 1]):
            rows = rows_of(matrix, piece)
            at = matrix.touched_at[piece]
            if rows.size and rows[0] < bottom and rows[-1] >= top:
                low, high = first_at_least(rows, top), first_at_least(rows, bottom)
                scatter(rows[low:high], state.effect[at + low : at + high], state.r)
