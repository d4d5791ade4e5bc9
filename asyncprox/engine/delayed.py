"""Simulated staleness: one thread, with the delays that a model chooses."""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from asyncprox import checks
from asyncprox.engine.playing import Events, HeldReads, play
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Executor, Schedule, Updates
from asyncprox.engine.result import Delays
from asyncprox.kernels.frames import Array

_MOST_TURNS = 1 << 14  # in one script, so that rare checks cost no memory


class DelayModel(ABC):
    """Says how stale the reads of a `Delayed` run are."""

    @abstractmethod
    def executor(self, pool: Pool, *, consistent: bool) -> Executor:
        """Prepare for one solve."""


class DrawnDelays(DelayModel):
    """A model that gives each update a delay of at most ``max_delay``."""

    max_delay: int

    @property
    def typical(self) -> int:
        """The delay that a method should plan for."""
        return self.max_delay

    @abstractmethod
    def draw(self, updates: range, rng: np.random.Generator) -> Array:
        """Return the delays of these updates as int64: one each, or a row with one per block."""

    def check_run(self, updates: int, blocks: int) -> None:
        """Raise an error unless there are delays for so many updates of so many blocks."""

    def executor(self, pool: Pool, *, consistent: bool) -> Executor:
        return DrawnSimulator(self, pool, consistent)


@dataclass(frozen=True)
class Fixed(DrawnDelays):
    """Every read is ``max_delay`` updates old. ``Delayed(d)`` is ``Delayed(Fixed(d))``."""

    max_delay: int

    def __post_init__(self) -> None:
        checks.integer("delay", self.max_delay)

    def draw(self, updates: range, rng: np.random.Generator) -> Array:
        return np.full(len(updates), self.max_delay, np.int64)


@dataclass(frozen=True, eq=False, repr=False)
class Recorded(DrawnDelays):
    """Delays from an array, such as those measured on a cluster. ``Delayed(array)`` is the same.

    Parameters
    ----------
    delays : (updates,) or (updates, blocks)
        Whole numbers. Update k reads the iterate of ``delays[k]`` updates before, or block j of
        that of ``delays[k, j]`` updates before. A run that needs more of them is an error.
    name
        Its label in a `sweep`.
    """

    delays: Any
    name: str | None = None

    def __post_init__(self) -> None:
        given = checks.dense("delays", self.delays, (1, 2))
        wrong = (given < 0) | (given != np.floor(given)) | (given > np.iinfo(np.int32).max)
        if wrong.any():
            place = np.argwhere(wrong)[0].tolist()
            raise ValueError(
                f"delays must be counts of updates, but delays{place} is {given[wrong][0]:g}"
            )
        if not isinstance(self.name, str | None):
            raise TypeError(f"name must be a string, not {self.name!r}")
        delays = given.astype(np.int64)
        # No read reaches back past the start, so a longer delay needs no scratch space.
        longest = np.minimum(_oldest(delays), np.arange(len(delays)))
        delays.setflags(write=False)
        vars(self).update(delays=delays, max_delay=int(longest.max()), _mean=longest.mean())

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.delays.shape))
        return self.name or f"Recorded({shape} delays of up to {self.max_delay})"

    @property
    def typical(self) -> int:
        return math.ceil(vars(self)["_mean"])

    def draw(self, updates: range, rng: np.random.Generator) -> Array:
        known = self.delays[updates.start : updates.stop]
        # Updates past the end never run, so they need no early read.
        return np.concatenate([known, np.zeros((len(updates) - len(known), *known.shape[1:]), int)])

    def check_run(self, updates: int, blocks: int) -> None:
        if self.delays.shape[1:] not in ((), (blocks,)):
            raise ValueError(
                f"delays has {self.delays.shape[1]} columns, but the run has {blocks} blocks"
            )
        if updates > len(self.delays):
            raise ValueError(
                f"delays covers {len(self.delays)} updates, but the run needs more. An epoch has "
                f"{blocks}, so pass max_epochs={len(self.delays) // blocks} or more delays"
            )


def _oldest(delays: Array) -> Array:
    """Return the age of the oldest block in each read."""
    return delays if delays.ndim == 1 else delays.max(axis=1)


@dataclass(frozen=True)
class Delayed(Schedule):
    """One thread on which reads are as stale as you choose. A seed fixes the whole run.

    Update k, of block j, is the global view of an asynchronous method:

        xⱼᵏ⁺¹ = update(xⱼᵏ, x̂),   x̂ = (x₁^(k − dₖ₁), ..., xₘ^(k − dₖₘ)).

    No read reaches back past the start, or past a point where the method rewrote its iterate.
    The run holds one update's scratch space for each update of delay, however long it is.

    Parameters
    ----------
    delay
        A number of updates, or a model from `asyncprox.lab`, which gives each update its dₖ. An
        array holds each dₖ or each dₖᵢ, as for `asyncprox.lab.Recorded`.
    consistent
        If true, dₖᵢ = dₖ for every block i: x̂ is an earlier iterate. If false, each dₖᵢ is
        drawn on its own from 0, ..., dₖ, so x̂ may never have existed in memory.
    """

    delay: int | DelayModel | Array
    _: KW_ONLY
    consistent: bool = True

    threaded: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if np.iterable(self.delay) and not isinstance(self.delay, str):
            object.__setattr__(self, "delay", Recorded(self.delay))
        if not isinstance(self.delay, DelayModel | numbers.Integral):
            raise TypeError(
                "delay must be an integer or a model from asyncprox.lab, such as Uniform(8) or "
                f"Custom(function, max_delay), or an array, not {self.delay!r}"
            )
        if not isinstance(self.delay, DelayModel):
            checks.integer("delay", self.delay)
        checks.choice("consistent", self.consistent, (True, False))

    def executor(self, pool: Pool) -> Executor:
        if pool.state.slowdown.max() > 1:
            raise ValueError(
                "slowdown acts on real threads; to simulate stragglers, use "
                "Delayed(asyncprox.lab.Workers(count, slowdown=...))"
            )
        model = self.delay if isinstance(self.delay, DelayModel) else Fixed(int(self.delay))
        return model.executor(pool, consistent=self.consistent)


class Simulator(Executor):
    """Makes each update's read as many turns early as its delay, across checks too.

    Tickets are in the order of the writes. So a check falls between two turns, and changes nothing.
    """

    prescribes_delays = True

    def __init__(self, slots: int, nominal_delay: int, pool: Pool, consistent: bool) -> None:
        super().__init__(nominal_delay + 1, slots, nominal_delay)
        self._pool = pool
        self._consistent = consistent
        self._held = HeldReads()

    def run(self, updates: Updates, epochs: int, *, locked: bool = False) -> Delays:
        self._held.begin(updates, locked)
        delays = Delays()
        total = epochs * updates.blocks
        for first in range(0, total, _MOST_TURNS):
            turns = min(total - first, _MOST_TURNS)
            events = self._upcoming(updates, turns, locked)
            read = np.maximum(events.read, -self._held.reach)
            events = events._replace(read=read, delay=events.written - read)
            consistent = self._consistent and events.ages is None
            done = play(self._pool, updates, events, turns, consistent=consistent)
            delays += events.delays(done, locked)
            self._held.reach += 0 if locked else done
            self._advance(events, done, locked)
            if done < turns:
                break
        return self._count(delays)

    def discard_reads(self) -> None:
        self._held.reach = 0

    @abstractmethod
    def _upcoming(self, updates: Updates, turns: int, locked: bool) -> Events:
        """Return the updates of the next turns, and then the later ones that read during them."""

    @abstractmethod
    def _advance(self, events: Events, done: int, locked: bool) -> None:
        """Move past the first of those updates."""


class DrawnSimulator(Simulator):
    """Takes its delays from a model, no further ahead than the reads in flight."""

    def __init__(self, model: DrawnDelays, pool: Pool, consistent: bool) -> None:
        super().__init__(int(model.max_delay) + 1, int(model.typical), pool, consistent)
        self._model = model
        self._rng: np.random.Generator | None = None
        self._used = 0
        self._ahead = np.empty(0, np.int64)

    def _upcoming(self, updates: Updates, turns: int, locked: bool) -> Events:
        wanted = np.zeros(turns, np.int64) if locked else self._delays(updates, turns)
        turn = np.arange(len(wanted))
        delay = _oldest(wanted)
        slot = (updates.order.taken + turn) % self.slots
        ages = wanted if wanted.ndim == 2 else None
        return Events(updates.order.peek(turn.size), slot, turn - delay, turn, delay, ages=ages)

    def _delays(self, updates: Updates, turns: int) -> Array:
        self._model.check_run(self._used + turns, updates.blocks)
        self._rng = self._rng or np.random.default_rng([updates.order.seed, 2])
        count = turns + self.slots - 1
        if missing := range(self._used + len(self._ahead), self._used + count):
            drawn = self._model.draw(missing, self._rng)
            self._ahead = np.concatenate([self._ahead, drawn]) if self._ahead.size else drawn
        return self._ahead[:count]

    def _advance(self, events: Events, done: int, locked: bool) -> None:
        if not locked:
            self._ahead = self._ahead[done:]
            self._used += done
