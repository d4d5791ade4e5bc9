"""What the driver, the methods and the schedules ask of one another."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from asyncprox import checks
from asyncprox.certificates.status import Measurement, Status
from asyncprox.engine.order import BlockOrder
from asyncprox.engine.pool import Pool
from asyncprox.engine.result import Delays
from asyncprox.engine.revisions import LATEST
from asyncprox.engine.trace import Trace
from asyncprox.kernels.closures import Closure
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.schedules.chunks import Chunking
from asyncprox.kernels.schedules.updates import STAGE, Stages

# Below this many floating-point operations per worker and epoch, waking a thread costs more
# than it saves.
WORK_PER_WORKER = 2e6

Decision = TypeVar("Decision", bool, int, float)


@dataclass(frozen=True)
class Updates:
    """A method's block updates, in the form that any schedule can run.

    Attributes
    ----------
    stages
        The compiled update.
    order
        Which block each ticket updates.
    colours : (blocks,) int64
        Each block's colour class. Blocks of one positive colour never read each other, so
        `Locked` may update them at once. A block of colour 0 is updated alone.
    reveal
        A `STAGE` closure, ``reveal(block, slot, written_block, written_slot)``, which shows a
        write just made to an update that read earlier. It simulates inconsistent reads.
    concurrency
        The most workers that may run these updates lock-free at once. None allows all.
    droppable
        How many late updates may have been dropped and still be running. Above 0, ``prepare`` and
        ``propose`` must write only to their slot, and stay in bounds as values elsewhere change.
    abandon
        A `STAGE` closure that frees what a dropped update's read has taken, if it takes anything.
    chunking
        Given for updates of about a microsecond. Threads then take many tickets at once, and
        none is put off or taken over.
    """

    stages: Stages
    order: BlockOrder
    colours: Array
    reveal: Closure | None = None
    concurrency: int | None = None
    droppable: int = 0
    abandon: Closure | None = None
    chunking: Chunking | None = None

    @property
    def blocks(self) -> int:
        return self.colours.size

    def wrapped(self, frame: Frame, read: Callable[..., None], write: Callable[..., None]) -> Self:
        """Return these updates with two `STAGE` kernels on ``frame`` as their read and write."""
        stages = Stages(
            read=STAGE.bind(read, frame),
            prepare=self.stages.prepare,
            propose=self.stages.propose,
            write=STAGE.bind(write, frame),
        )
        return replace(self, stages=stages)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `solve` that decide its result."""

    problem: Any
    method: "Method"
    seed: int
    tol: float
    epoch_limit: int | None = None  # None leaves it to the method
    check_every: int | None = None  # likewise
    deadline: float = math.inf  # on the clock of `time.perf_counter`
    origin: tuple[Any, Array | None, Mapping[str, float]]  # a `Context`'s x0, y0 and tuning
    ending: tuple[int, Status] | None = None  # end at this epoch, as a recorded run did
    resumed_epochs: int | None = None  # those of the checkpoint that gave the origin, if one did

    @property
    def max_epochs(self) -> int:
        return self.method.default_epochs if self.epoch_limit is None else self.epoch_limit


@dataclass(frozen=True)
class Outcome:
    """When, why and where an iteration ended."""

    epochs: int
    ending: Status
    solution: tuple[list[Array], Array | None]


class Executor(ABC):
    """A schedule at work on one solve.

    Attributes
    ----------
    workers
        How many workers, real or simulated, the blocks should be cut for.
    slots
        How many updates may be in flight, each with its own scratch space.
    simulated
        Whether one thread plays all the slots. They may then hold reads across a pause, so
        tasks on the pool need scratch space of their own.
    prescribes_delays
        Whether delays are stated outright, so that a method may do nothing to shorten them.
    records
        Whether a trace is kept. A replay has no dropped updates, so what they hold must not matter.
    nominal_delay
        The delay to plan for before any is measured: workers - 1 on real threads.
    delays
        Those of every update so far.
    virtual_time
        The simulated time of the last write, if the workers are virtual.
    revision
        What the methods are to do, which is not the latest only in the replay of an old trace.
    """

    simulated: ClassVar[bool] = True
    prescribes_delays: bool = False
    records: ClassVar[bool] = False

    def __init__(self, workers: int, slots: int, nominal_delay: int) -> None:
        self.workers = workers
        self.slots = slots
        self.nominal_delay = nominal_delay
        self.delays = Delays()
        self.virtual_time: float | None = None
        self.revision = LATEST
        self._decisions: dict[str, list[Array]] | None = None  # kept only for a trace

    @property
    def delay_bound(self) -> int:
        """The longest delay, if the schedule declares one, and otherwise the `nominal_delay`."""
        return self.slots - 1 if self.prescribes_delays else self.nominal_delay

    @abstractmethod
    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        """Do ``epochs`` times as many updates as there are blocks, and return their delays.

        ``locked`` forbids stale reads for these epochs. The time limit may cut the run short,
        and a method that sees it pass between two runs may ask for no epochs.
        """

    def decide(
        self, name: str, proposal: Decision, low: float = 0, high: float = math.inf
    ) -> Decision:
        """Return a choice that shapes the iterates: ``proposal``, or in a replay the recorded one.

        A trace keeps each name's values in order. So a proposal may rest on the clock, the pool
        or a rule that a later release changes. A replay refuses a value that is not of the
        proposal's type or not between ``low`` and ``high``, which must keep kernels in bounds.
        """
        self._note(name, proposal)
        return proposal

    def decide_array(self, name: str, shape: tuple[int, ...], make: Callable[[], Array]) -> Array:
        """Do as `decide` for finite float64 entries. A replay that has them calls no ``make``."""
        self._note(name, proposal := make())
        return proposal

    def expected_delay(self, concurrency: int) -> int:
        """Return the `nominal_delay` of updates with this `Updates.concurrency`."""
        if self.prescribes_delays:
            return self.nominal_delay
        return min(self.nominal_delay, concurrency - 1)

    def allows_buckets(self) -> bool:
        """Return whether a method may join its blocks into buckets, to share less.

        A schedule whose delays or costs are stated in terms of the user's blocks says no.
        """
        return self.nominal_delay > 0 and not self.prescribes_delays

    def has_help(self, workers: int) -> bool:
        """Return whether any helper among so many workers keeps up. Pass it through `decide`."""
        return min(workers, self.workers) > 1

    def discard_reads(self) -> None:  # noqa: B027  (real threads hold no read across a pause)
        """Forget reads made for updates still to come, after the method rewrote the iterate."""

    def trace(self, request: Request, outcome: Outcome) -> Trace | None:
        """Return the record of the finished run, if one was kept."""
        return None

    def _note(self, name: str, values: float | Array) -> None:
        if self._decisions is not None:
            self._decisions.setdefault(name, []).append(np.array(values, float).ravel())

    def _count(self, delays: Delays) -> Delays:
        self.delays += delays
        return delays


class Schedule(ABC):
    """Says who runs which update when."""

    #: Whether updates run on the pool's threads, rather than on the caller's alone.
    threaded: ClassVar[bool] = True

    def adjust(self, request: Request) -> Request:
        """Return the solve to run for the one requested, or raise an error that says why not."""
        return request

    @abstractmethod
    def executor(self, pool: Pool) -> Executor:
        """Prepare for one solve."""


@dataclass(frozen=True)
class Context:
    """What a method is given to start from. It must not change ``x0`` or ``y0``."""

    pool: Pool
    executor: Executor
    seed: int
    tol: float
    x0: Any = None  # as the user gave it; the method validates it
    y0: Array | None = None
    tuning: Mapping[str, float] = field(default_factory=dict)  # an earlier `Run.tuning`


class Run(ABC):
    """A method at work on one problem. Workers run only inside its methods."""

    @abstractmethod
    def interval(self) -> int:
        """Return the epochs until the next check. Never let this depend on the clock."""

    @abstractmethod
    def advance(self, epochs: int) -> float:
        """Iterate, and return the epochs done: fewer than asked only at the time limit."""

    @abstractmethod
    def measure(self) -> Measurement:
        """Estimate the state cheaply after `advance`, and adapt the method's parameters."""

    @abstractmethod
    def certify(self) -> Measurement:
        """Recompute the state from `solution` and the user's data, changing no iterate."""

    @abstractmethod
    def solution(self) -> tuple[list[Array], Array | None]:
        """Return copies of the blocks and the multipliers, in the user's own scale."""

    def tuning(self) -> dict[str, float]:
        """Return the adapted parameters that a warm start should begin with."""
        return {}

    def advice(self, status: Status) -> str:
        """Say what to try after an unhappy ending, beyond what holds for every method."""
        return ""


class Method(ABC):
    """The mathematics of an update. Subclasses are frozen dataclasses."""

    #: Whether the method's updates run under a `Schedule`.
    asynchronous: ClassVar[bool] = False
    #: The epochs allowed when the caller sets no ``max_epochs``.
    default_epochs: ClassVar[int] = 10_000

    def __post_init__(self) -> None:
        """Check the switches. A subclass goes on to check its other settings."""
        for setting in fields(self):  # type: ignore[arg-type]
            if setting.type is bool:
                checks.choice(setting.name, getattr(self, setting.name), (True, False))

    @abstractmethod
    def start(self, problem: Any, context: Context) -> Run:
        """Set up a run, or raise an error that says why not and names a method that can."""

    def useful_workers(self, problem: Any) -> int:
        """Return how many workers the problem can keep busy."""
        return max(1, int(problem.work // WORK_PER_WORKER))

    def with_step(self, step: float) -> "Method":
        """Return this method with another step, as a sweep over steps needs it."""
        if not hasattr(self, "step"):
            raise ValueError(f"{type(self).__name__} has no step to sweep; leave out steps")
        return replace(self, step=step)  # type: ignore[type-var]
