"""The ways to update a block of a composite problem, each bound to a subproblem's arrays."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Phase, Program
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Frame
from asyncprox.kernels.models.composite import blocks, minibatches, state, sweeps, synchronous
from asyncprox.kernels.models.composite.state import BlockState
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.updates import STAGE, Stages, do_nothing
from asyncprox.kernels.sizes import TILE_ENTRIES
from asyncprox.kernels.smooth.losses import loss_curvature
from asyncprox.models.composite.restriction import Restriction, bind_coordinates
from asyncprox.models.descent import Blocks, Descent, bind_model

_LINES_PER_TILE = 32  # at least, on average: a tile's change of the state is added serially
_MINIBATCH_SLACK = 0.05  # noise forgives a rough Lipschitz constant, which is found much sooner


class BlockUpdates:
    """One kind of update.

    Attributes
    ----------
    stages, reveal
        As in `Updates`.
    keeps_state
        Whether the state follows x.
    """

    stages: Stages
    keeps_state = True

    def __init__(self, shared: BlockState, reveal: Callable[..., None], frame: Frame) -> None:
        self._shared = shared
        self._reveal = (reveal, frame)

    @functools.cached_property
    def reveal(self) -> Closure:
        return STAGE.bind(*self._reveal)

    @functools.cached_property
    def epoch(self) -> Program:
        """A synchronous pass over the blocks."""
        return self._plan_epoch()

    def refresh(self) -> None:
        """Take up a change of ``shared.curvature``."""

    def _plan_epoch(self) -> Program:
        serial = synchronous.Serial(stages=self.stages, ticket=0)
        one_by_one = np.arange(self._shared.cuts.size - 1)
        return Program.gated(TASK.bind(synchronous.whole_update, serial), one_by_one)


class SweepUpdates(BlockUpdates):
    """The model's own block solver."""

    def __init__(self, shared: BlockState, smooth: Restriction, effort: sweeps.Effort) -> None:
        super().__init__(shared, state.reveal_state, shared)
        self.solver = solver = _bind_sweeps(shared, smooth, effort)
        self.stages = Stages(
            read=STAGE.bind(state.read_state, shared),
            prepare=STAGE.bind(sweeps.prepare, solver),
            propose=STAGE.bind(sweeps.propose, solver),
            write=STAGE.bind(sweeps.write, solver),
        )


def _bind_sweeps(shared: BlockState, smooth: Restriction, effort: sweeps.Effort) -> sweeps.Sweeps:
    """Return the block solver's frame."""
    slots = len(shared.trial)
    curvature = sweeps.SAMPLE_CURVATURE
    varying = [] if smooth.loss is None else [curvature.bind(loss_curvature, smooth.loss)]
    return sweeps.Sweeps(
        shared=shared,
        effort=effort,
        lipschitz=smooth.lipschitz,
        sample_curvature=curvature.table(varying),
        weights=np.empty((slots, shared.state.size if varying else 0)),
        behind=np.empty_like(shared.trial),
        noise=np.empty_like(shared.trial),
        steps=np.empty((slots, shared.visit.size)),
        visits=np.empty((slots, shared.visit.size), np.int64),
    )


class Steps(BlockUpdates):
    """The method's own update, on the problem as a `BlockModel`."""

    def __init__(
        self, shared: BlockState, smooth: Restriction, descent: Descent, *, vector: bool
    ) -> None:
        self._rows = rows = _row_blocks(shared)
        super().__init__(shared, blocks.reveal, rows)
        self._descent = descent
        self._entries = smooth.lines.size
        self._vector = vector

    @functools.cached_property
    def stages(self) -> Stages:  # type: ignore[override]
        model = replace(_block_model(self._rows), vector=self._vector)
        return self._descent.update(model, self._shared.stepping)

    def refresh(self) -> None:
        cuts = self._shared.cuts
        filled = cuts[:-1] < cuts[1:]
        self._rows.lipschitz[filled] = np.maximum.reduceat(
            self._shared.curvature, cuts[:-1][filled]
        )

    def _plan_epoch(self) -> Program:
        """Share out the products of large blocks in tiles."""
        shared = self._shared
        ends = self._rows.rows
        # Each tile has its own copy of the state, and together they are no larger than the data.
        tile_entries = max(TILE_ENTRIES, _LINES_PER_TILE * shared.state.shape[1], shared.state.size)
        counts = np.maximum(np.diff(ends) * self._entries // (ends[-1] * tile_entries), 1)
        if counts.max() == 1:
            return super()._plan_epoch()
        cuts = [
            a + np.arange(n) * (b - a) // n
            for a, b, n in zip(ends[:-1], ends[1:], counts, strict=True)
        ]
        model = _block_model(self._rows, stage=do_nothing)
        tiles = synchronous.Tiles(
            model=self._rows,
            propose=self._descent.update(model, shared.stepping).propose,
            ticket=0,
            rows=np.concatenate([*cuts, ends[-1:]]),
            partial=np.empty((counts.max(), *shared.state.shape)),
        )
        begin, gather, propose, scatter, add = (
            TASK.bind(getattr(synchronous, name), tiles)
            for name in ("begin", "gather_tile", "propose", "scatter_tile", "add_tile")
        )
        program: list[Phase] = []
        for block, own in enumerate(np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])):
            program += [(begin, [block]), (gather, own), (propose, [block]), (scatter, own)]
            program += [(add, [tile]) for tile in own]
        return Program.of(*program)


class MinibatchSteps(BlockUpdates):
    """The method's own update, with gradients from a few rows of A."""

    keeps_state = False

    def __init__(
        self, shared: BlockState, smooth: Restriction, descent: Descent, pool: Pool
    ) -> None:
        rows = _row_blocks(shared)
        lines, loss = smooth.by_samples()
        filled = rows.rows[:-1] < rows.rows[1:]
        if descent.sweeps == 0:
            found = shared.curvature[shared.cuts[:-1][filled]]
        else:
            firsts, lasts = rows.rows[:-1][filled], rows.rows[1:][filled]
            found = smooth.curvatures(shared.matrix, firsts, lasts, _MINIBATCH_SLACK, pool)
        rows.lipschitz[filled] = np.where(found > 0, found, shared.curvature.max())
        slots = len(shared.trial)
        count, columns = shared.x.shape
        frame = minibatches.Minibatches(
            model=rows,
            samples=bind_coordinates(lines),
            loss=loss,
            point=np.empty((slots, columns, count)),
            total=np.empty((slots, columns, count)),
            predictions=shared.derivatives.reshape(slots, -1, columns),
        )
        super().__init__(shared, minibatches.reveal, frame)
        model = _block_model(rows, stage=do_nothing, commit=blocks.publish)
        model.model.read = STAGE.bind(minibatches.read, frame)
        model.model.linearise = STAGE.bind(minibatches.linearise, frame)
        self.stages = descent.update(model, shared.stepping)


def _row_blocks(shared: BlockState) -> blocks.RowBlocks:
    return blocks.RowBlocks(
        shared=shared,
        rows=shared.pieces.starts[shared.cuts],
        lipschitz=np.ones(shared.cuts.size - 1),  # a working set may leave a block empty
        stale=np.empty_like(shared.trial),
    )


def _block_model(rows: blocks.RowBlocks, **others: Callable[..., None]) -> Blocks:
    sizes = np.diff(rows.rows)
    columns, samples = rows.shared.state.shape
    return Blocks(
        model=bind_model(rows, blocks, **others),
        shapes=np.c_[sizes, np.full_like(sizes, columns)],
        samples=np.full_like(sizes, samples),
        slots=len(rows.stale),
    )
