"""The arrays of one working set, and the updates that are bound to them."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from asyncprox.engine.pool import Pool
from asyncprox.kernels.frames import Array
from asyncprox.kernels.methods.stepping import Stepping
from asyncprox.kernels.models.composite.state import STRIPE, BlockState
from asyncprox.kernels.models.composite.sweeps import Effort
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.smooth.losses import DERIVATIVE
from asyncprox.models.composite.pieces import Layout
from asyncprox.models.composite.products import Product
from asyncprox.models.composite.restriction import Restriction, bind_coordinates
from asyncprox.models.composite.updates import BlockUpdates, MinibatchSteps, Steps, SweepUpdates
from asyncprox.models.descent import Descent

#: A block lists the entries of the state that it reaches if it has this many times fewer non-zeros
#: than the state has entries: a listed entry costs about as much as this many in a plain pass.
_SPARSE_REACH = 16
_SHARED_PASS = 1 << 19  # non-zeros, from which a pass over them repays the workers
_NO_WEIGHTS = np.empty(0)


class Settings(NamedTuple):
    """What all subproblems of a run share."""

    descent: Descent
    stepping: Stepping
    effort: Effort
    shape: tuple[int, ...]  # of the whole x, for the user


class Subproblem:
    """The problem on some pieces of x, the others being zero.

    Attributes
    ----------
    layout, rows
        The pieces and the rows of the whole variable that it covers.
    shared
        What its kernels work on. The caller fills in ``shared.curvature``.
    updates
        Its block updates, once `choose_updates` has been called.
    state_follows
        Whether ``shared.state`` is that of ``shared.x``. Not all updates keep it so.
    work
        The floating-point operations of one sweep.
    """

    updates: BlockUpdates

    def __init__(
        self, layout: Layout, model: Restriction, cuts: Array, settings: Settings, pool: Pool
    ) -> None:
        self._settings = settings
        self._pool = pool
        self.state_follows = True
        self.effort = settings.effort
        columns = math.prod(settings.shape[1:])
        self.layout = layout
        self.rows = layout.groups.members
        self.model = model
        side = min(columns, layout.groups.sizes.max())  # the prox of a matrix may take an SVD
        self.work = 4.0 * columns * (model.lines.size + 10 * side * self.rows.size)
        slots = len(model.derivatives)
        length = model.lines.shape[1]
        like_x = (self.rows.size, columns)
        like_state = (columns, length)
        # Pieces of even blocks change places between rounds, unless the steps are plain.
        fixed = settings.effort.sweeps == 0 or bool(layout.block.any())
        runs, reach = _reaches(model, layout.groups.starts[cuts], columns, listed=fixed)
        self.shared = BlockState(
            pool=pool.state,
            stepping=settings.stepping,
            pieces=layout.frame(),
            matrix=bind_coordinates(model.lines, model.picks),
            differentiate=DERIVATIVE.table(model.derivatives),
            curvature=np.empty(len(layout)),
            visit=np.arange(len(layout)),
            cuts=cuts,
            runs=runs,
            reach=reach,
            x=np.zeros(like_x),
            state=np.zeros(like_state),
            locks=np.zeros((columns * length // STRIPE + 1) * STRIDE, np.int64),
            **{n: np.empty((slots, *like_state)) for n in ("snapshot", "derivatives", "change")},
            **{name: np.empty((slots, *like_x)) for name in ("trial", "move")},
        )
        large = scipy.sparse.issparse(model.lines) and model.lines.size > _SHARED_PASS
        self._shares_passes = large and model.picks is None
        self._bound: dict[bool, BlockUpdates] = {}

    def choose_updates(self, *, by_rows: bool) -> None:
        """Set `updates` for the next round. ``by_rows`` asks for those of small minibatches."""
        shared = self.shared
        model = self.model
        descent, _, effort, shape = self._settings
        if by_rows not in self._bound:
            if by_rows:
                self._bound[True] = MinibatchSteps(shared, model, descent, self._pool)
            elif effort.sweeps:
                self._bound[False] = SweepUpdates(shared, model, effort)
            else:
                self._bound[False] = Steps(shared, model, descent, vector=len(shape) == 1)
        self.updates = self._bound[by_rows]
        self.updates.refresh()

    def curvatures(self, firsts: Array, lasts: Array, slack: float) -> Array:
        """Return the Lipschitz constant of the gradient on each range of pieces."""
        starts = self.shared.pieces.starts
        return self.model.curvatures(
            self.shared.matrix, starts[firsts], starts[lasts], slack, self._pool
        )

    def inner(self, a: Array, b: Array) -> float:
        """Return the inner product in which each piece counts by its curvature."""
        weights = np.repeat(self.shared.curvature, self.layout.groups.sizes)
        return float(np.vdot(a, weights[:, None] * b))

    def load(self, x: Array) -> None:
        """Start from x. The state is formed anew, which also clears its rounding errors."""
        self.shared.x[...] = x
        self.state_follows = self.updates.keeps_state
        if self.state_follows:
            self._form_state()

    def evaluate(self) -> tuple[float, Array]:
        """Return the smooth term's value and gradient, from the state."""
        shared = self.shared
        if not self.state_follows:
            self._form_state()
        derivatives, gradient = np.empty_like(shared.state), np.empty_like(shared.x)
        self.model.derivatives[0](0, derivatives.size, shared.state.ravel(), derivatives.ravel())
        if self._shares_passes:
            gradient[...] = self._backward(derivatives.T)
        else:
            shared.matrix.gather(0, len(gradient), derivatives, gradient)
        return self.model.value(shared.x, shared.state), gradient

    def image(self, x: Array) -> Array:
        """Return the state of any x, which the next call may overwrite."""
        if self._shares_passes:
            return self._forward(x).T
        state = np.zeros_like(self.shared.state)
        self.shared.matrix.scatter(0, len(x), x, 1.0, _NO_WEIGHTS, state)
        return state

    def _form_state(self) -> None:
        shared = self.shared
        known = self.model.known_state
        state = known(shared.x) if known else None
        shared.state[...] = self.image(shared.x) if state is None else state
        self.state_follows = True

    @functools.cached_property
    def _forward(self) -> Product:
        return Product(self.model.lines.T, self.shared.x.shape[1], self._pool)

    @functools.cached_property
    def _backward(self) -> Product:
        return Product(self.model.lines, self.shared.x.shape[1], self._pool)


def _reaches(model: Restriction, rows: Array, columns: int, *, listed: bool) -> tuple[Array, Array]:
    """Return `BlockState.runs` and ``reach``, for the blocks that begin at ``rows``."""
    lines = model.lines
    length = model.lines.shape[1]
    whole = np.array([[0, columns * length]])
    reach = np.tile([0, 1], (rows.size - 1, 1))
    if not (listed and model.local and scipy.sparse.issparse(lines)):
        return whole, reach
    ends = lines.indptr[rows]
    small = _SPARSE_REACH * np.diff(ends) < length
    if not small.any():
        return whole, reach
    blocks = np.arange(small.size)
    owner = np.repeat(blocks, np.diff(ends))
    entry = lines.indices
    if model.picks is not None:  # a block also reads its own entries
        owner = np.r_[owner, np.repeat(blocks, np.diff(rows))]
        entry = np.r_[entry, model.picks]
    owner, entry = owner[small[owner]], entry[small[owner]]
    size = columns * length
    owner, entry = np.divmod(
        np.unique(np.add.outer(owner * size + entry, np.arange(0, size, length))), size
    )
    bounds = 1 + np.searchsorted(owner, np.arange(rows.size))
    reach[small] = np.c_[bounds[:-1], bounds[1:]][small]
    return np.concatenate([whole, np.c_[entry, entry + 1]]), reach
