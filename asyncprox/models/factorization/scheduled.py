"""Block descent under a schedule, and what it does about delay."""

import math
from dataclasses import replace

import numpy as np

from asyncprox.acceleration.momentum import extrapolated, momentum_weight
from asyncprox.acceleration.safeguard import Safeguard
from asyncprox.engine.order import BlockOrder
from asyncprox.engine.protocol import Context, Updates
from asyncprox.kernels.frames import Array
from asyncprox.kernels.models.factorization import tiles
from asyncprox.kernels.schedules.updates import STAGE
from asyncprox.kernels.sizes import UNLIMITED
from asyncprox.models.descent import Descent
from asyncprox.models.factorization.iteration import Iteration
from asyncprox.models.factorization.tiling import TILES_PER_WORKER, busy_workers
from asyncprox.models.factorization.workspace import Workspace, factor_copies
from asyncprox.models.intervals import EPOCHS_PER_CHECK
from asyncprox.prox.base import is_reentrant

_OSCILLATION = 4  # a residual this many times its lowest is more than momentum usually causes


class ScheduledIteration(Iteration):
    """Block descent whose reads may be stale.

    Momentum from epoch to epoch fails once the mean delay passes a quarter of the tiles. It then
    gives way to momentum from round to round, each of which ends with one locked epoch.
    """

    def __init__(self, space: Workspace, descent: Descent, context: Context) -> None:
        super().__init__(space, descent, context.tol)
        self._executor = context.executor
        self._first_factor_momentum &= context.executor.revision.first_factor_momentum
        order = BlockOrder(descent.order, space.blocks, context.seed)
        # More workers than the tiles can serve would only add epochs. Data that cannot keep two
        # busy get several only from someone who wants to see their delays.
        limits = descent.momentum and busy_workers(space.data, space.rank) > 1
        concurrency = max(2, space.blocks // (2 * TILES_PER_WORKER)) if limits else None
        self._updates = Updates(
            stages=space.stages(),
            order=order,
            colours=space.colours,
            reveal=STAGE.bind(tiles.reveal, space.sides),
            concurrency=concurrency,
            droppable=self._droppable(),
            abandon=STAGE.bind(tiles.abandon, space.sides),
        )
        self._safeguard: Safeguard[list[Array]] | None = None  # of momentum between rounds
        self._longest = -1
        self._delay_limit = space.blocks / TILES_PER_WORKER  # the mean that momentum allows
        self._delay = self._executor.nominal_delay
        if concurrency:
            expected = self._executor.expected_delay(concurrency)
            self._delay = self._executor.decide("expected_delay", expected, high=self._delay)
        self._expect_delay(self._delay, self._delay)

    def _droppable(self) -> int:
        space = self.space
        executor = self._executor
        reentrant = all(map(is_reentrant, space.terms.applied, (space.data.shape[0], space.rank)))
        # Filling in gaps leaves their energy for the report.
        if not (reentrant and self._descent.repeatable and space.data.gaps is None):
            return 0
        copies = (factor_copies(f.size, self._descent, executor) for f in space.factors)
        # A dropped update keeps its copy. If copies are scarce, that decides what others read.
        return executor.slots if min(copies) == executor.slots else int(not executor.records)

    def _expect_delay(self, mean: float, longest: int) -> None:
        space = self.space
        descent = self._descent
        if longest > self._longest:
            self._longest = longest
            space.stepping.by_delay = descent.steps(space.blocks, longest, self._adaptive_steps)
        if (
            self._last is not None
            and self._last[1].residual > _OSCILLATION * self._precision.lowest_residual
        ):
            # Just short of that limit, some data still oscillate ever more.
            self._delay_limit = space.blocks / (2 * TILES_PER_WORKER)
            if self._updates.concurrency:  # fewer workers cost less than losing the momentum
                self._updates = replace(
                    self._updates, concurrency=max(2, int(self._delay_limit / 2))
                )
        if descent.momentum and mean > self._delay_limit:
            self._safeguard = self._safeguard or Safeguard([], math.inf, tolerance=0.0)
        elif self._safeguard is not None:
            self._safeguard = None
            space.restart(self._updates.order.taken)

    def _adaptive_steps(self, delays: Array) -> Array:
        """Shorten the step once a read may miss much of the other factor's pass.

        Both factors then correct the same error at once. Any step below 1 stops them from
        oscillating, so it need not fall further with the delay.
        """
        return 1 / (1 + np.clip(2 * (delays / self.space.blocks - 0.25), 0, 0.5))

    def interval(self) -> int:
        # A pause ends all delay, so it must be rare enough for the delays to run their course.
        lag = self._delay // self.space.blocks
        return max(super().interval() if self._safeguard is None else EPOCHS_PER_CHECK, 4 * lag)

    def _iterate(self, epochs: int) -> float:
        executor = self._executor
        updates = self._updates
        space = self.space
        opening = min(max(self._descent.warmup - self._epochs, 0), epochs)
        closing = 0
        if self._safeguard is not None:
            factors = space.factors
            # Momentum may leave the factors' sets, to which only an update of every tile returns.
            if self._last is not None and self._descent.order != "random":
                factors = _next_start(self._safeguard, factors, self._last[1].objective)
                closing = int(epochs - opening > 1)
            space.load(factors, UNLIMITED)
            executor.discard_reads()
        done = executor.run(updates, opening, locked=True).count if opening else 0
        if opening < epochs:
            delays = executor.run(updates, epochs - opening - closing)
            done += delays.count
            done += executor.run(updates, closing, locked=True).count if closing else 0
            self._expect_delay(delays.mean, delays.max)
        return done / space.blocks

    def _rewrote_factors(self) -> None:
        self._executor.discard_reads()


def _next_start(
    safeguard: Safeguard[list[Array]], factors: list[Array], objective: float
) -> list[Array]:
    """Treat a round as one step of an accelerated iteration, and undo it if momentum failed."""
    copies = [factor.copy() for factor in factors]
    if not safeguard.accepts(copies, objective, may_increase=safeguard.successes > 0):
        return safeguard.kept
    if not safeguard.fell:
        safeguard.restart(copies, objective)
    weight = momentum_weight(safeguard.successes)
    pairs = zip(factors, safeguard.previous, strict=True)
    return [extrapolated(new, old, weight) for new, old in pairs] if weight else factors
