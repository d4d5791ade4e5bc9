"""A late update is dropped and done again: no check waits for it, and it leaves no mark."""

import dataclasses
import threading
import time
import weakref

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from small_problems import (
    assert_same_run,
    asynchronous_method,
    basis_pursuit,
    factorization,
    lasso,
    regression_data,
)

import asyncprox as ap
from asyncprox.engine import pool as pools
from asyncprox.engine.keep_alive import KeepAlive
from asyncprox.engine.order import BlockOrder
from asyncprox.engine.pool import Pool
from asyncprox.engine.protocol import Updates
from asyncprox.engine.schedules import Threads
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.runtime.atomics import STRIDE, fetch_add
from asyncprox.kernels.runtime.workers import PoolState, wait_for
from asyncprox.kernels.schedules.updates import STAGE, Stages

pytestmark = [
    pytest.mark.timeout(300),
    pytest.mark.filterwarnings("ignore::asyncprox.errors.ConvergenceWarning", "error:The replay"),
]
CAUGHT, FREED, ABANDONED, FAILS = range(4)


@pytest.fixture(autouse=True)
def cores_enough(monkeypatch):
    monkeypatch.setattr(pools, "logical_cores", lambda: 8)


class Trap(Frame):
    """Every helper stalls in its first update until it is freed. Worker 0 lets that happen."""

    pool: PoolState
    helpers: int
    flags: Array
    writes: Array  # of each ticket


@kernel
def skip(trap, block, slot, ticket, delay):
    pass


@kernel
def stall(trap, block, slot, ticket, delay):
    if slot == 0:
        wait_for(trap.pool, trap.flags, CAUGHT, trap.helpers)
    else:
        fetch_add(trap.flags, CAUGHT, 1)
        wait_for(trap.pool, trap.flags, FREED, 1)
        if trap.flags[FAILS]:
            raise ValueError("late failure")


@kernel
def count(trap, block, slot, ticket, delay):
    fetch_add(trap.writes, ticket, 1)


@kernel
def give_up(trap, block, slot, ticket, delay):
    fetch_add(trap.flags, ABANDONED, 1)


def trapped(pool, order, stage="prepare"):
    trap = Trap(
        pool=pool.state,
        helpers=pool.workers - 1,
        flags=np.zeros(4, np.int64),
        writes=np.zeros(1600, np.int64),
    )
    kernels = {"read": skip, "prepare": skip, "propose": skip, "write": count, stage: stall}
    stages = Stages(**{name: STAGE.bind(each, trap) for name, each in kernels.items()})
    # This seed draws the first block twice, so that a helper stalls with a ticket put off.
    order, colours = BlockOrder(order, 8, seed=7), np.zeros(8, np.int64)
    return trap, Updates(stages, order, colours, droppable=8, abandon=STAGE.bind(give_up, trap))


@pytest.mark.parametrize("stage", ["prepare", "propose"])
@pytest.mark.parametrize(("workers", "order"), [(2, "cyclic"), (2, "random"), (4, "shuffle")])
def test_batches_end_while_helpers_are_stalled_and_every_ticket_is_written_once(
    workers, order, stage
):
    with Pool(workers) as pool:
        (trap, updates), executor = trapped(pool, order, stage), ap.LockFree().executor(pool)
        executor.run(updates, 100)
        executor.run(updates, 50)
        assert trap.flags[ABANDONED] == 0
        assert trap.writes.tolist() == [1] * 1200 + [0] * 400
        trap.flags[FREED] = 1
        pool.wait_until(lambda: trap.flags[ABANDONED] == workers - 1)
        executor.run(updates, 50)
    assert trap.writes.tolist() == [1] * 1600
    assert executor.delays.count == 1600


def test_what_a_dropped_update_may_read_stays_alive_and_keeps_its_shape():
    with Pool(2) as pool:
        (trap, updates), executor = trapped(pool, "cyclic"), ap.LockFree().executor(pool)
        executor.run(updates, 10)
        replaced = weakref.ref(trap.writes)
        trap.writes = trap.writes.copy()
        assert replaced() is not None
        freeing = threading.Timer(0.05, trap.flags.put, (FREED, 1))
        freeing.start()
        trap.writes = np.zeros(2000, np.int64)
        assert trap.flags[ABANDONED] == 1
        freeing.join()


def test_an_error_in_a_dropped_update_is_void():
    with Pool(2) as pool:
        (trap, updates), executor = trapped(pool, "cyclic"), ap.LockFree().executor(pool)
        executor.run(updates, 10)
        trap.flags[FAILS] = trap.flags[FREED] = 1
        pool.wait_until(lambda: not pool.dropped[0])
        trap.flags[FAILS] = 0
        assert (trap.flags[ABANDONED], executor.run(updates, 10).count) == (1, 80)


def test_keeping_alive_reaches_nested_frames_and_lets_go_once_no_one_reads():
    with Pool(1) as pool:
        (trap, updates), keeper = trapped(pool, "cyclic"), KeepAlive(pool)
    pool.dropped[0] = 1
    keeper.review(updates.stages)
    replaced = weakref.ref(trap.writes)
    trap.writes = trap.writes.copy()
    assert replaced() is not None
    pool.dropped[0] = 0
    keeper.review(updates.stages)
    assert replaced() is None


@pytest.mark.filterwarnings("ignore:Numba cannot compile")
def test_a_gradient_in_python_never_runs_twice_at_once_for_one_block():
    (A, b), running, seen = regression_data(), [], []

    def gradient(xs, data, start, stop):
        running.append(start)
        seen.append(running.count(start))
        time.sleep(0.002 * (threading.current_thread() is not threading.main_thread()))
        running.remove(start)
        return (A.T @ (A @ xs[0] - b))[start:stop]

    variable = ap.Variable(np.zeros(48), gradient, tiles=4)
    problem = ap.MultiBlock([variable], lambda xs, data: ((A @ xs[0] - b) ** 2).sum() / 2)
    ap.solve(problem, ap.SAPALM(), workers=2, max_epochs=100)
    assert max(seen) == 1


class Haunted(Threads):
    """Worker 0 does everything. Slot 1 holds a dropped update, which ends after the next check."""

    def __init__(self, pool, drops):
        super().__init__(pool, locked=False)
        pool.measures_speeds = False
        self.drops, self.late, self.rng = drops, None, np.random.default_rng(0)

    def has_help(self, workers):
        return True

    def run(self, updates, epochs, *, locked=False):
        if self.late:
            earlier, where = self.late
            earlier.stages.prepare(*where)
            earlier.stages.propose(*where)
            if earlier.abandon:
                earlier.abandon(*where)
        alone = dataclasses.replace(updates, concurrency=1)
        self._pool.speeds.slowness[STRIDE] = np.inf  # which keeps it from locked epochs too
        delays, self.late = super().run(alone, epochs, locked=locked), None
        if self.drops is not None and updates.droppable:
            where = int(self.rng.integers(updates.blocks)), 1, updates.order.taken - 1, 0
            updates.stages.read(*where)
            self.late = updates, where
            self.drops.append(where)
        return delays


@dataclasses.dataclass(frozen=True)
class Haunting(ap.LockFree):
    drops: list | None = None

    def executor(self, pool):
        return Haunted(pool, self.drops)


def shared_sweeps():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((3000, 600), density=0.2, format="csc", rng=rng)
    scores = X @ rng.normal(size=600)
    return ap.Composite(ap.smooth.Logistic(X, scores > np.median(scores)), ap.prox.L1(1.0))


def many_blocks():
    return basis_pursuit(shape=(40, 128), blocks=128)


def partial_gradient(xs, data, start, stop):
    return (data[0].T @ (data[0] @ xs[0] - data[1]))[start:stop]


def multiblock():
    variable = ap.Variable(np.zeros(48), partial_gradient, ap.prox.L1(1.0), tiles=6)
    return ap.MultiBlock(
        [variable],
        lambda xs, data: ((data[0] @ xs[0] - data[1]) ** 2).sum() / 2,
        data=regression_data(),
    )


def completion():
    A = scipy.sparse.csr_array(np.triu(regression_data()[0], -20))
    ridge = ap.prox.SquaredL2(1.0)
    return ap.Factorization(A, rank=3, left=ridge, right=ridge, stored_only=True)


DROPPABLE = [
    (lasso, {}),
    (lasso, {"sweeps": 0}),
    (lasso, {"batch_size": 2}),
    (shared_sweeps, {}),
    (factorization, {}),
    (factorization, {"sweeps": 0, "order": "random"}),
    (basis_pursuit, {}),
    (many_blocks, {}),
    (multiblock, {}),
    (completion, {}),
]


@pytest.mark.parametrize(("kind", "settings"), DROPPABLE)
def test_dropped_updates_change_no_bit(kind, settings):
    problem, drops = kind(), []
    method = asynchronous_method(problem, **settings)
    options = {"workers": 2, "seed": 0, "max_epochs": 60}
    haunted = ap.solve(problem, method, schedule=Haunting(drops=drops), **options)
    assert len(drops) > 1
    assert_same_run(haunted, ap.solve(problem, method, schedule=Haunting(), **options))


@pytest.mark.parametrize(("kind", "settings"), DROPPABLE)
def test_a_run_with_a_very_slow_worker_replays_to_the_bit(kind, settings):
    problem = kind()
    method = asynchronous_method(problem, **settings)
    options = {"workers": 2, "slowdown": (1, 100), "max_epochs": 200}
    result = ap.solve(problem, method, schedule=ap.LockFree(record=True), **options)
    assert_same_run(ap.solve(problem, method, schedule=ap.Replay(result.trace)), result)


def with_gaps():
    A = regression_data()[0]
    ridge = ap.prox.SquaredL2(1.0)
    return ap.Factorization(np.where(A < 2, A, np.nan), 3, ridge, ridge, allow_nan=True)


def with_a_warm_prox():
    return ap.Composite(lasso().smooth, (ap.prox.TotalVariation(1.0),) * 2, blocks=2)


def with_factored_blocks():
    A, b = regression_data()
    return ap.Constrained(
        [ap.Block(part, ap.prox.SquaredL2()) for part in np.vsplit(A.T, 2)], b[:24]
    )


def remembering(block):
    block.memory[0] += 1
    return block.prox(block.current - block.gradient / block.lipschitz, 1 / block.lipschitz)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (with_gaps, ap.SAPALM()),
        (with_a_warm_prox, ap.SAPALM()),
        (with_factored_blocks, ap.AsyncPDMM()),
        (lasso, ap.BlockMethod(remembering, memory=1)),
    ],
)
def test_an_update_with_state_outside_its_slot_is_never_dropped(kind, method):
    drops = []
    result = ap.solve(kind(), method, schedule=Haunting(drops=drops), workers=2, max_epochs=20)
    assert result.delays.count > 0
    assert not drops


def test_virtual_workers_take_over_too():
    def duration(slowdown):
        workers = ap.lab.Workers(2, slowdown=(1, slowdown), record=True)
        options = {"schedule": ap.Delayed(workers), "max_epochs": 40, "tol": 0, "seed": 0}
        return ap.solve(basis_pursuit(), ap.AsyncPDMM(), **options).trace.end.max()

    alone = 40 * 12
    assert duration(1) < 0.6 * alone
    assert duration(1e6) < 1.05 * alone


@given(
    st.sampled_from([lasso, factorization, basis_pursuit]),
    st.lists(st.sampled_from([1, 3, 40, 1e4]), min_size=2, max_size=6),
    st.sampled_from(["random", "shuffle", "cyclic"]),
    st.integers(0, 99),
)
def test_no_block_or_virtual_worker_has_two_updates_at_once(kind, slowdown, order, seed):
    problem, workers = kind(), ap.lab.Workers(len(slowdown), slowdown=slowdown, record=True)
    method = asynchronous_method(problem, order=order)
    result = ap.solve(problem, method, schedule=ap.Delayed(workers), seed=seed, max_epochs=12)
    trace = result.trace
    for owner in (trace.block, trace.worker):
        turns = np.lexsort((trace.written, owner))
        same = np.diff(owner[turns]) == 0
        assert (trace.read[turns][1:] > trace.written[turns][:-1])[same].all()
    assert_same_run(ap.solve(problem, method, schedule=ap.Replay(trace)), result)
