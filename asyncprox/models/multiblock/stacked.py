"""Several variables end to end in one flat array, bound to the kernels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Context
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array
from asyncprox.kernels.interfaces import PROX
from asyncprox.kernels.methods.stepping import Stepping
from asyncprox.kernels.models.multiblock import blocks as kernels
from asyncprox.kernels.models.multiblock.metric import prox_in_metric
from asyncprox.kernels.rounding import INPUT_ROUNDING, TINY
from asyncprox.kernels.runtime.atomics import STRIDE
from asyncprox.kernels.runtime.workers import TASK
from asyncprox.kernels.schedules.updates import STAGE, Stages
from asyncprox.memory import require_memory
from asyncprox.models.descent import Blocks, Descent, bind_model
from asyncprox.prox.base import Prox, Shape, is_reentrant

#: A point, shown as its variables.
Views = tuple[Array, ...]


@dataclass(frozen=True)
class Part:
    """One variable: its shape, its term, and the rows at which it is cut into blocks."""

    shape: Shape
    term: Prox
    cuts: Array
    has_constant: bool = True  # otherwise its steps are found by backtracking

    @property
    def width(self) -> int:
        return (*self.shape, 1)[1]

    @property
    def piece(self) -> tuple[int, int]:
        """The shape of the smallest contiguous part that has its own prox."""
        shapes = {"entries": (1, 1), "rows": (1, self.width)}
        return shapes.get(self.term.separable, (self.shape[0], self.width))


class StackedModel(ABC):
    """A problem as blocks for the updates, and as a function of a flat point for the checks."""

    #: Whether "converged" may have to mean optimal, rather than stationary.
    may_be_convex: ClassVar[bool] = True
    #: What to try after an unhappy ending.
    advice: ClassVar[str] = ""
    #: The operations of a gradient.
    work: float = 0.0

    def __init__(self, parts: Sequence[Part], context: Context) -> None:
        self._parts = parts
        self._pool = context.pool
        self._first_spare_slot = context.executor.slots
        slots = self._first_spare_slot + self._pool.workers
        self._ends = np.cumsum([part.shape[0] * part.width for part in parts])
        owner = np.repeat(np.arange(len(parts)), [part.cuts.size - 1 for part in parts])
        rows = np.concatenate([np.c_[part.cuts[:-1], part.cuts[1:]] for part in parts])
        shapes = np.c_[rows[:, 1] - rows[:, 0], np.array([part.width for part in parts])[owner]]
        self.sizes = shapes.prod(axis=1)
        size = int(self._ends[-1])
        require_memory(
            8 * slots * (size + 3 * int(self.sizes.max())),
            f"A solve for {size} unknowns with {self._first_spare_slot} updates in flight",
            "Use fewer workers, or a shorter delay.",
        )
        snapshots = np.empty((slots, size))
        partials, constants = self._bind([self.views(row) for row in snapshots])
        scratch = ("gradients", "trial_gradients", "proposals")
        self.state = kernels.Variables(
            values=np.empty(size),
            anchors=np.empty(size),
            edges=np.r_[0, np.cumsum(self.sizes)],
            rows=rows,
            variable=owner,
            given=np.array([part.has_constant for part in parts]),
            proxes=PROX.table([part.term.bind(part.shape) for part in parts]),
            partials=kernels.PARTIAL.table(partials),
            lipschitz=kernels.CONSTANT.table(constants),
            estimates=np.zeros(owner.size),
            momentum=False,
            momentum_ages=np.zeros(owner.size, np.int64),
            snapshots=snapshots,
            constants=np.zeros((slots, STRIDE)),
            **{name: np.empty((slots, self.sizes.max())) for name in scratch},
        )
        self.blocks = Blocks(
            model=bind_model(self.state, kernels),
            shapes=shapes,
            samples=np.ones(owner.size, np.int64),
            slots=self._first_spare_slot,
            vector=np.array([len(part.shape) == 1 for part in parts])[owner],
        )
        self.colours = np.zeros(owner.size, np.int64)
        self.reentrant = all(is_reentrant(part.term, part.shape[0]) for part in parts)

    @abstractmethod
    def _bind(self, slots: list[Views]) -> tuple[list[Closure], list[Closure]]:
        """Return the `PARTIAL` and the `CONSTANT` closures, by slot and then by variable."""

    @abstractmethod
    def smooth_value(self, xs: Views) -> float:
        """Return f."""

    @abstractmethod
    def solution(self, point: Array) -> list[Array]:
        """Return a copy of a point, as the user knows it."""

    def stages(self, descent: Descent, stepping: Stepping) -> Stages:
        """Return the update of a block."""
        return descent.update(replace(self.blocks, constants=self._constants), stepping)

    def _constants(self) -> tuple[Array, Array]:
        """Return `Blocks.constants`. A variable's own constant holds for all its tiles at once."""
        variable = self.state.variable
        joined = (np.diff(variable) == 0) & self.state.given[variable[1:]]
        parts = np.flatnonzero(np.r_[True, ~joined, True])
        return self.gradient(self.state.values, with_constants=True)[1], parts

    def steps(self, point: Array, constants: Array) -> Array:
        """Return each entry's step for a check, given the blocks' Lipschitz constants."""
        return np.repeat(1 / constants, self.sizes)

    def residual(
        self, point: Array, objective: float, moves: Views, sizes: Views, whole: float
    ) -> float:
        """Return a step relative to the variable that it moves, where that is largest.

        ``moves`` and ``sizes`` are each entry's square over its step; ``whole`` is the point's.
        """
        moved, size = (np.array([part.sum() for part in parts]) for parts in (moves, sizes))
        # A variable that vanishes beside the others would never settle relative to itself.
        return np.sqrt(moved / (size + moved + INPUT_ROUNDING * whole + TINY)).max()

    @property
    def reveal(self) -> Closure:
        return STAGE.bind(kernels.reveal, self.state)

    def views(self, point: Array) -> Views:
        pairs = zip(np.split(point, self._ends[:-1]), self._parts, strict=True)
        return tuple(entries.reshape(part.shape) for entries, part in pairs)

    def terms(self) -> list[tuple[Prox, Array]]:
        """Return each variable's term, with the places of its entries in a point."""
        places = self.views(np.arange(self._ends[-1]))
        return [(part.term, own) for part, own in zip(self._parts, places, strict=True)]

    def iterate(self) -> Array:
        """Return a copy of the point that the updates have reached."""
        return self.state.values.copy()

    def load(self, point: Array) -> None:
        """Go on from a point, with no momentum."""
        self.state.values[:] = self.state.anchors[:] = point
        self.state.momentum_ages[:] = 0

    def objective(self, point: Array) -> float:
        if not np.isfinite(point).all():
            return np.nan
        xs = self.views(point.copy())
        penalty = sum(part.term.value(x) for part, x in zip(self._parts, xs, strict=True))
        return penalty + self.smooth_value(xs)

    def gradient(self, point: Array, *, with_constants: bool = False) -> tuple[Array, Array]:
        """Return ∇f at a point, and each block's Lipschitz constant there if that is asked for."""
        job = kernels.Evaluation(
            state=self.state,
            first_slot=self._first_spare_slot,
            point=point,
            gradient=np.empty_like(point),
            with_constants=with_constants,
            constants=np.empty(self.sizes.size),
        )
        self._pool.run(Program.of((TASK.bind(kernels.evaluate, job), self.sizes.size)))
        return job.gradient, job.constants

    def shared_steps(self, steps: Array) -> Array:
        """Give the entries of each piece that has one prox the shortest of their steps."""
        pieces = [
            own.reshape(-1, np.prod(part.piece))
            for own, part in zip(self.views(steps), self._parts, strict=True)
        ]
        return np.concatenate([own.min(axis=1).repeat(own.shape[1]) for own in pieces])

    def prox(self, point: Array, steps: Array) -> Array:
        """Return the proximal point, with a step for each entry as `shared_steps` allows."""
        result = point.copy()
        for index, (x, own) in enumerate(zip(self.views(result), self.views(steps), strict=True)):
            prox = self.state.proxes[index]
            piece = self._parts[index].piece
            prox_in_metric(prox, x.reshape(len(x), -1), own.ravel(), *piece)
        return result
