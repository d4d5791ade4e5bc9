import threading
import weakref
from types import SimpleNamespace

import numpy as np
import pytest

from asyncprox.engine.cores import cpu_quota
from asyncprox.engine.order import BlockOrder
from asyncprox.engine.pool import Pool
from asyncprox.engine.program import Program
from asyncprox.engine.protocol import Updates
from asyncprox.engine.schedules import Locked, LockFree
from asyncprox.engine.speeds import WorkerSpeeds
from asyncprox.kernels.frames import Array, Frame
from asyncprox.kernels.jit import kernel
from asyncprox.kernels.runtime.atomics import STRIDE, fetch_add
from asyncprox.kernels.runtime.workers import TASK, PoolState, wait_for
from asyncprox.kernels.schedules.updates import STAGE, Stages


class Tally(Frame):
    cells: Array
    total: Array
    fail_at: int


@kernel
def add_total(tally, index, worker):
    if index == tally.fail_at:
        raise ValueError("task failed")
    tally.cells[index] += tally.total[0]


@kernel
def gather(tally, index, worker):
    tally.total[0] = tally.cells.sum() % 1009 + 1


@kernel
def nothing(tally, block, slot, ticket, delay):
    pass


@kernel
def count(tally, block, slot, ticket, delay):
    tally.cells[block] += 1
    fetch_add(tally.total, 0, 1.0)


def new_tally(fail_at=-1):
    return Tally(cells=np.zeros(7), total=np.ones(1), fail_at=fail_at)


def two_phases(tally):
    return Program.of((TASK.bind(add_total, tally), 7), (TASK.bind(gather, tally), 1))


@pytest.mark.parametrize("workers", [1, 2, 5, 400])
def test_each_phase_sees_all_of_the_one_before(workers):
    tally, cell, total = new_tally(), 0, 1
    with Pool(workers) as pool:
        assert pool.run(two_phases(tally), repeats=200) == 1600
    for _ in range(200):
        cell += total
        total = 7 * cell % 1009 + 1
    assert tally.cells.tolist() == [cell] * 7


@pytest.mark.parametrize("workers", [1, 4])
def test_an_error_in_a_task_reaches_the_caller_and_the_pool_still_works(workers):
    before = threading.active_count()
    with Pool(workers) as pool:
        with pytest.raises(ValueError, match="task failed"):
            pool.run(two_phases(new_tally(fail_at=5)), repeats=50)
        assert pool.run(two_phases(new_tally())) == 8
    assert threading.active_count() == before


def test_map_keeps_the_order_and_passes_errors_on():
    with Pool(3) as pool:
        assert pool.map(lambda x: x * x, range(50)) == [x * x for x in range(50)]
        with pytest.raises(ZeroDivisionError):
            pool.map(lambda x: 1 / (x - 20), range(50))


@pytest.mark.parametrize("schedule", [LockFree(), Locked()])
@pytest.mark.parametrize("order", ["cyclic", "shuffle", "random"])
def test_every_ticket_runs_once(schedule, order):
    tally = new_tally()
    idle = STAGE.bind(nothing, tally)
    stages = Stages(read=idle, prepare=idle, propose=idle, write=STAGE.bind(count, tally))
    updates = Updates(stages, BlockOrder(order, 7, seed=3), np.array([1, 1, 1, 2, 2, 0, 0]))
    with Pool(4) as pool:
        executor = schedule.executor(pool)
        executor.run(updates, 700)
        executor.run(updates, 300)
    assert tally.cells.tolist() == np.bincount(BlockOrder(order, 7, seed=3).peek(7000)).tolist()
    assert tally.total[0] == 7001
    assert executor.delays.count == 7000
    assert isinstance(schedule, LockFree) or executor.delays.max == 0


class Hostage(Frame):
    """Ticket 0 keeps its block until ``ransom`` other updates have been written."""

    pool: PoolState
    written: Array
    ransom: int


@kernel
def hold(hostage, block, slot, ticket, delay):
    if ticket == 0:
        wait_for(hostage.pool, hostage.written, 0, hostage.ransom)


@kernel
def pay(hostage, block, slot, ticket, delay):
    fetch_add(hostage.written, 0, 1)


@pytest.mark.timeout(120)
def test_a_worker_goes_past_the_block_of_one_that_is_stuck():
    with Pool(2) as pool:
        hostage = Hostage(pool=pool.state, written=np.zeros(1, np.int64), ransom=3 * 15)
        idle = STAGE.bind(nothing, new_tally())
        stages = Stages(
            read=idle,
            prepare=STAGE.bind(hold, hostage),
            propose=idle,
            write=STAGE.bind(pay, hostage),
        )
        updates = Updates(stages, BlockOrder("cyclic", 16, seed=0), np.zeros(16, np.int64))
        delays = LockFree().executor(pool).run(updates, 5)
    assert hostage.written[0] == delays.count == 80


def test_a_straggler_is_left_out_of_short_programs():
    def threads_used(tasks, slowness=1.0):
        with Pool(2) as pool:
            pool.speeds.slowness[STRIDE] = slowness
            tally = Tally(cells=np.zeros(tasks), total=np.ones(1), fail_at=-1)
            before = threading.active_count()
            assert pool.run(Program.of((TASK.bind(add_total, tally), tasks))) == tally.cells.sum()
            return threading.active_count() - before + 1

    assert threads_used(8) == threads_used(100, slowness=5.0) == 2
    assert threads_used(8, slowness=5.0) == 1


@pytest.mark.parametrize(
    ("cgroup", "files", "cores"),
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 1.5),
        ("0::/host/path", {"cpu.max": "300000 100000"}, 3),
        (
            "3:cpu,cpuacct:/",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            0.5,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_cpu_quota(tmp_path, cgroup, files, cores):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": cgroup}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cpu_quota(tmp_path) == cores


def test_one_interruption_or_one_long_task_makes_no_straggler():
    speeds = WorkerSpeeds(3)
    speeds.note_tasks([9, 1, 8], [1e-3, 3e-3, 1e-3], 3e-3)
    speeds.note_tasks([1, 1, 1], [0.1, 0.1, 10.0], 10.0)
    assert speeds.useful_helpers(3) == [1, 2]


@pytest.mark.parametrize("task", [1e-3, 1.0])
def test_a_straggler_is_excluded_for_several_times_the_delay_that_it_caused(task):
    speeds = WorkerSpeeds(3)
    speeds.note_tasks([9, 1, 9], [9 * task, 50 * task, 9 * task], 50 * task)
    assert speeds.useful_helpers(3, tasks=19) == [2]
    assert speeds.useful_helpers(3, tasks=10_000) == [1, 2]
    excluded = 0.0
    while speeds.useful_helpers(3) == [2]:
        speeds.note_tasks([10, 0, 9], [10 * task, 0.0, 9 * task], 10 * task)
        excluded += 10 * task
    assert 5 < excluded / (41 * task) < 50


def test_helpers_that_take_turns_with_the_caller_add_nothing(monkeypatch):
    speeds, answers = WorkerSpeeds(2), []
    # Seconds of the wall, of the caller's thread and of the whole process.
    for wall, own, process in [(0, 0, 0), (1, 1, 2), (2, 1.5, 3), (3, 2.5, 4), (4, 3.5, 5.5)]:
        clocks = SimpleNamespace(perf_counter=lambda t=wall: t, process_time=lambda t=process: t)
        monkeypatch.setattr("asyncprox.engine.speeds.time", clocks)
        monkeypatch.setattr("asyncprox.engine.speeds.thread_time", lambda t=own: t)
        answers.append(speeds.add_to_caller())
    assert answers == [True, True, False, False, True]


def test_a_waiting_thread_keeps_nothing_of_its_last_job():
    data, freed = np.ones(3), threading.Event()
    weakref.finalize(data, freed.set)
    with Pool(2) as pool:
        assert pool.map(data.item, range(3)) == [1, 1, 1]
        del data
        # Without the GIL, an object is freed only while the thread that made it is running.
        assert any(freed.wait(0.01) for _ in range(3000))
