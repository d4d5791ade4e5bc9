"""The user's own asynchronous method."""

import dataclasses
import functools
from typing import Any

import numpy as np

from asyncprox.engine.protocol import Context, Run
from asyncprox.kernels.methods import block_method as kernels
from asyncprox.kernels.methods.stepping import Stepping
from asyncprox.kernels.models.interface import BLOCK_PROX
from asyncprox.kernels.runtime.arguments import Arguments
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.schedules.updates import STAGE, Stages, do_nothing
from asyncprox.memory import require_memory
from asyncprox.methods.descent_runs import start_descent, useful_workers
from asyncprox.methods.own_method import OwnMethod
from asyncprox.methods.sapalm import SAPALM
from asyncprox.models.descent import Blocks, Descent


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class BlockMethod(OwnMethod):
    """Your own update of one block, for `Composite`, `Factorization` and `MultiBlock`.

    The engine reads and writes, so the method runs under every schedule. Nothing is added to it:
    no momentum, no working set and no rule for delay.

    Parameters
    ----------
    update
        ``update(block, *parameters)`` returns the block's new value. It is a plain function that
        Numba can compile, which gets bounds checks, or a jitted one. The ``block`` has

        - ``current``, its value now, and ``stale``, its value when it was read;
        - ``gradient`` and ``lipschitz``, the smooth term's at that read;
        - ``prox(v, step)``, which returns the proximal point of the block's term;
        - ``delay``, the number of updates written since the read;
        - ``index``, the block's number, and ``count``, the updates drawn before this one;
        - ``written``, the updates written before this one, of which its read missed ``delay``;
        - ``shared``, numbers that are zero at first, and that all updates read and change;
        - ``memory[i]``, arrays of its shape that are zero at first and kept between its updates.
    *parameters
        Numbers or arrays, passed on to ``update``. New values need no new compilation. The
        ``steps`` of `asyncprox.lab.sweep` replace the first.
    memory
        The number of arrays in ``block.memory``. A checkpoint does not hold them.
    shared
        The length of ``block.shared``. With any, the calls of ``update`` take turns, while
        gradients still overlap. A checkpoint does not hold them.
    order
        "random" (independent draws), "shuffle" (a new permutation each epoch) or "cyclic".
    """

    def start(self, problem: Any, context: Context) -> Run:
        update = functools.partial(self._bind, context)
        return start_descent(problem, dataclasses.replace(self._descent(), update=update), context)

    def useful_workers(self, problem: Any) -> int:
        return useful_workers(problem, self._descent())

    def _descent(self) -> Descent:
        return SAPALM.published(order=self.order, step=1.0, step_rule="ignore").descent()

    def _bind(self, context: Context, blocks: Blocks, stepping: Stepping) -> Stages:
        count = len(blocks.shapes)
        edges = self.memory * np.r_[0, np.cumsum(blocks.shapes.prod(axis=1))]
        require_memory(8 * (int(edges[-1]) + self.shared), f"{self!r}", "Lower memory or shared.")
        transposed = np.full(count, blocks.transposed)
        oriented = kernels.Orientation(model=blocks.model, transposed=transposed)
        call = kernels.UpdateCall(
            prox=BLOCK_PROX.bind(kernels.oriented_prox, oriented),
            parameters=Arguments(self.parameters),
            shared=np.zeros(self.shared),
        )
        axes = np.where(np.full(count, blocks.vector), 1, 2).tolist()
        updates = {ndim: kernels.bind_update(self.update, call, ndim) for ndim in set(axes)}
        method = kernels.UserMethod(
            blocks=oriented,
            updates=kernels.UPDATE.table([updates[ndim] for ndim in axes]),
            depth=self.memory,
            edges=edges,
            memory=np.zeros(edges[-1]),
            pool=context.pool.state,
            lock=np.zeros(STRIDE, np.int64),
            writes=np.zeros(STRIDE, np.int64),
            seen=np.zeros(blocks.slots * STRIDE, np.int64),
            never_stale=context.executor.delay_bound == 0,
        )
        return blocks.stages(
            read=STAGE.bind(kernels.read, method),
            propose=STAGE.bind(do_nothing if self.shared else kernels.propose, method),
            write=STAGE.bind(kernels.propose_and_write if self.shared else kernels.write, method),
        )
