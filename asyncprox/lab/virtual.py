"""Virtual workers: the delays that P threads would cause, on one."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from asyncprox import checks
from asyncprox.engine.delayed import DelayModel, Simulator
from asyncprox.engine.order import BlockOrder, split_interval
from asyncprox.engine.playing import Events, play
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Executor, Outcome, Request, Updates
from asyncprox.engine.recording import TraceBuilder
from asyncprox.engine.result import Delays
from asyncprox.engine.schedules import colour_gates
from asyncprox.engine.speeds import WorkerSpeeds
from asyncprox.engine.tickets import issue_tickets
from asyncprox.engine.trace import Trace
from asyncprox.errors import warn
from asyncprox.kernels.frames import Array
from asyncprox.kernels.schedules.timeline import (
    WRITE,
    InFlight,
    Timeline,
    lay_out,
    lay_out_lock_free,
    write_and_restart,
)
from asyncprox.solving import checked_slowdown

_LONGEST_DELAY = 1 << 21  # updates: a read must know its turn, and those between take 40 bytes each


@dataclass(frozen=True)
class Workers(DelayModel):
    """``count`` virtual threads, which behave as those of `LockFree` do, or as a textbook's.

    A free worker takes the next ticket whose block no other is updating, reads, and
    writes cost · slowdown · exp(jitter · z) later, with z standard normal. The first worker
    takes over a late update rather than wait for it, and all pause for each check. The mean
    delay is about ``count`` − 1 when there are many more blocks than workers. The history gets
    the column "virtual_time", in the units of ``costs``.

    Parameters
    ----------
    count
        The number of workers.
    costs
        How long an update takes: a number, or one per block.
    slowdown
        Stragglers: worker i takes ``slowdown[i]`` times as long.
    jitter
        How much the tasks of one block vary.
    record
        Keep a trace in ``result.trace``, with times in the units of ``costs``.
    managed
        If false, every worker only reads, works and writes, over and over. None is taken over,
        kept from work or paused for a check, and several may work on one block at once.
    """

    count: int
    _: KW_ONLY
    costs: float | Sequence[float] = 1.0
    slowdown: Sequence[float] = ()
    jitter: float = 0.1
    record: bool = False
    managed: bool = True

    def __post_init__(self) -> None:
        count = checks.integer("count", self.count, 1)
        costs = checks.dense("costs", self.costs, (0, 1))
        if costs.min() <= 0:
            raise ValueError(f"costs must be above 0, not {costs.min():g}")
        checks.number("jitter", self.jitter, maximum=10.0)
        checks.choice("record", self.record, (True, False))
        checks.choice("managed", self.managed, (True, False))
        object.__setattr__(self, "costs", tuple(costs.tolist()) if costs.ndim else float(costs))
        object.__setattr__(self, "slowdown", tuple(checked_slowdown(self.slowdown, count)))

    @property
    def factors(self) -> Array:
        """The slowdown of every worker."""
        return np.concatenate([self.slowdown, np.ones(self.count - len(self.slowdown))])

    def block_costs(self, blocks: int) -> Array:
        """Return the cost of each of a run's blocks."""
        costs = np.array(self.costs)
        if costs.ndim and costs.size != blocks:
            raise ValueError(f"costs has {costs.size} entries, but the run has {blocks} blocks")
        return np.broadcast_to(costs, blocks)

    def executor(self, pool: Pool, *, consistent: bool) -> Executor:
        return (VirtualThreads if self.managed else UnmanagedThreads)(self, pool, consistent)


class VirtualThreads(Executor):
    """Lays each batch out in virtual time, and plays its reads and writes in that order."""

    def __init__(self, model: Workers, pool: Pool, consistent: bool) -> None:
        super().__init__(model.count, model.count, model.count - 1)
        self._model = model
        self._pool = pool
        self._consistent = consistent
        self._builder = TraceBuilder(model.count, simulated=True, consistent=consistent)
        self._decisions = self._builder.decisions if model.record else None
        self.virtual_time: float = 0.0
        self._most_blocks = 0
        self._factors = model.factors
        self._speeds = WorkerSpeeds(model.count)

    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        if self._model.record:
            self._builder.begin(epochs * updates.blocks, locked)
        parts = split_interval(epochs, updates.blocks, self._pool.deadline)
        return sum((self._simulate(updates, part, locked) for part in parts), Delays())

    def _simulate(self, updates: Updates, epochs: int, locked: bool) -> Delays:
        order = updates.order.peek(epochs * updates.blocks)
        rng = np.random.default_rng([updates.order.seed, 2, self.delays.count])
        cost = self._costs(updates.blocks)[order] * rng.lognormal(0, self._model.jitter, order.size)
        line = self._lay_out(updates, order, cost, locked)
        events = _events(line, locked)
        done = self._play(updates, events, locked)
        start, end = self.virtual_time + line.start, self.virtual_time + line.end
        if self._model.record:
            self._builder.add(events, start, end)
        self.virtual_time = float(end[events.written < done].max(initial=self.virtual_time))
        self._most_blocks = max(self._most_blocks, updates.blocks)
        return self._count(events.delays(done, locked))

    def has_help(self, workers: int) -> bool:
        return bool(self._speeds.useful_helpers(workers))

    def allows_buckets(self) -> bool:
        return super().allows_buckets() and isinstance(self._model.costs, float)

    def trace(self, request: Request, outcome: Outcome) -> Trace | None:
        if self._most_blocks == 1 and self.workers > 1:
            self._warn_of_no_delay()
        return self._builder.trace(request, outcome) if self._model.record else None

    def _warn_of_no_delay(self) -> None:
        warn(
            f"The {self.workers} virtual workers caused no delay: the run had one block, which "
            "only one of them may update at a time. Give the problem more blocks, pass "
            "Workers(..., managed=False), or use a SampleMethod, as for Hogwild."
        )

    def _costs(self, blocks: int) -> Array:
        return self._model.block_costs(blocks)

    def _lay_out(
        self, updates: Updates, order: Array, cost: Array, locked: bool, wake: float = 0
    ) -> Timeline:
        if locked:
            return timeline(cost, colour_gates(updates.colours[order]), order, self._factors, wake)
        tickets = issue_tickets(updates, order, self.workers, self._speeds)
        line = _blank(cost, np.zeros_like(order), order, self._factors[: tickets.workers], wake)
        lay_out_lock_free(line, tickets, updates.droppable > 0)
        return line

    def _play(self, updates: Updates, events: Events, locked: bool) -> int:
        # Cut short, a batch would leave gaps among its tickets, which a trace cannot hold.
        options = {"consistent": self._consistent, "interruptible": not self._model.record}
        return play(self._pool, updates, events, events.block.size, **options)


class UnmanagedThreads(Simulator):
    """Workers that never wait. Their writes are laid out ahead, in one timeline across checks."""

    def __init__(self, model: Workers, pool: Pool, consistent: bool) -> None:
        super().__init__(model.count, model.count - 1, pool, consistent)
        self._model = model
        self._builder = TraceBuilder(
            model.count, simulated=True, consistent=consistent, managed=False
        )
        self._decisions = self._builder.decisions if model.record else None
        self.virtual_time: float = 0.0
        self._rng: np.random.Generator | None = None
        self._order: BlockOrder | None = None  # whose blocks the workers hold
        self._ahead = np.empty(0, WRITE)  # with reads counted as the order counts its tickets

    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        if self._model.record:
            self._builder.begin(epochs * updates.blocks, locked)
        return super().run(updates, epochs, locked=locked)

    def trace(self, request: Request, outcome: Outcome) -> Trace | None:
        return self._builder.trace(request, outcome) if self._model.record else None

    def _upcoming(self, updates: Updates, turns: int, locked: bool) -> Events:
        first = updates.order.taken
        if locked:
            self._lay_out_locked(updates, turns)
        else:
            self._lay_out(updates, first + turns)
        turn = np.flatnonzero(self._ahead["read"] < first + turns)
        writes = self._ahead[turn]
        # With equal costs the timing is independent of the blocks, so they can keep their order.
        equal = isinstance(self._model.costs, float)
        block = updates.order.peek(turn[-1] + 1)[turn] if equal else writes["block"]
        read = writes["read"] - first
        return Events(block, writes["worker"], read, turn, turn - read, ticket=turn)

    def _advance(self, events: Events, done: int, locked: bool) -> None:
        writes = self._ahead[:done].copy()
        self._ahead = self._ahead[done:]
        self.virtual_time = float(writes["end"].max(initial=self.virtual_time))
        if self._model.record:
            played = Events(**{k: x[:done] for k, x in events._asdict().items() if x is not None})
            self._builder.add(played, writes["start"], writes["end"])

    def _costs(self, updates: Updates, blocks: Array) -> Array:
        self._rng = self._rng or np.random.default_rng([updates.order.seed, 2])
        jitter = self._rng.lognormal(0, self._model.jitter, blocks.size)
        return self._model.block_costs(updates.blocks)[blocks] * jitter

    def _lay_out(self, updates: Updates, end: int) -> None:
        """Lay out writes until every update that reads before ticket ``end`` has its turn."""
        order = updates.order
        if order is not self._order:
            self._start_workers(updates)
        while self._in_flight.read.min() < end:
            if self._ahead.size > _LONGEST_DELAY:
                raise ValueError(
                    f"a virtual worker's delay is over {_LONGEST_DELAY} updates, which is too "
                    "long to simulate; lower slowdown or jitter"
                )
            begun = self._ahead.size + self.workers
            blocks = order.peek(begun + max(end - order.taken, begun))[begun:]
            writes = np.empty(blocks.size, WRITE)
            write_and_restart(self._in_flight, blocks, self._costs(updates, blocks), writes)
            self._ahead = np.concatenate([self._ahead, writes])

    def _start_workers(self, updates: Updates) -> None:
        self._order = order = updates.order
        self._ahead = self._ahead[:0]
        blocks = order.peek(self.workers).copy()
        slowdown = self._model.factors
        self._in_flight = InFlight(
            slowdown=slowdown,
            block=blocks,
            read=np.full(self.workers, order.taken),
            start=np.full(self.workers, self.virtual_time),
            end=self.virtual_time + slowdown * self._costs(updates, blocks),
            writes=order.taken,
        )

    def _lay_out_locked(self, updates: Updates, turns: int) -> None:
        """Give up the updates in flight, for some that wait for each other."""
        blocks = updates.order.peek(turns)
        gates = colour_gates(updates.colours[blocks])
        line = timeline(self._costs(updates, blocks), gates, blocks, self._model.factors)
        read = updates.order.taken + np.arange(turns)
        start, end = self.virtual_time + line.start, self.virtual_time + line.end
        self._ahead = np.asarray(np.rec.fromarrays([line.worker, blocks, read, start, end]), WRITE)
        self._order = None


def timeline(cost: Array, gate: Array, block: Array, slowdown: Array, wake: float = 0) -> Timeline:
    """Lay tickets out on workers, of which all but the first start ``wake`` late."""
    line = _blank(cost, gate, block, slowdown, wake)
    lay_out(line)
    return line


def _blank(cost: Array, gate: Array, block: Array, slowdown: Array, wake: float) -> Timeline:
    return Timeline(
        cost=cost,
        gate=gate,
        block=block,
        slowdown=slowdown,
        # Threads never start at one instant; if they did, equal tasks would keep them in step.
        lag=1e-6 * cost.mean() if cost.size else 0.0,
        worker_free=np.where(np.arange(slowdown.size) > 0, wake, 0.0),
        block_free=np.zeros(block.max(initial=0) + 1),
        all_done=np.zeros(cost.size + 1),
        worker=np.empty(cost.size, np.int64),
        start=np.empty(cost.size),
        end=np.empty(cost.size),
    )


def _events(line: Timeline, locked: bool) -> Events:
    by_turn = np.argsort(line.end, kind="stable")
    written = np.empty_like(by_turn)
    written[by_turn] = np.arange(by_turn.size)
    read = np.minimum(np.searchsorted(line.end[by_turn], line.start, side="right"), written)
    delay = np.zeros_like(read) if locked else written - read
    return Events(line.block, line.worker, read, written, delay)
