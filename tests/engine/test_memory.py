"""Requests that no machine could hold, made from inputs that are small."""

import functools
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from small_problems import lasso

import asyncprox as ap
from asyncprox.memory import memory_limit


def wide(rows, columns):
    return scipy.sparse.csr_array((np.ones(1), ([0], [0])), shape=(rows, columns))


@pytest.mark.parametrize(
    "request_",
    [
        lambda: ap.SparsePCA().fit(wide(3, 10**7)),
        lambda: ap.NMF(10**6, init="random").fit(wide(3, 10**7)),
        lambda: ap.RobustPCA().fit(wide(10**6, 10**7)),
        lambda: ap.GroupLasso(5).fit(wide(3, 10**13), np.arange(3.0)),
        lambda: ap.Constrained([ap.Block(wide(2, 10**7))], np.ones((2, 10**6))),
        lambda: ap.Composite(ap.smooth.LeastSquares(wide(2, 10**7), np.ones((2, 10**6)))),
        lambda: ap.prox.Affine(wide(10**6, 10**7), np.zeros(10**6)).bind((10**7,)),
    ],
)
def test_it_is_refused_with_the_size_it_needs(request_):
    with pytest.raises(MemoryError, match=r"would need about [\d,.]+ GiB"):
        request_()


@pytest.mark.parametrize(
    ("cgroup", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 4096, "slurm/job/step/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/slurm/job", {"memory/slurm/memory.limit_in_bytes": 4096}),
        ("0::/seen/from/the/host", {"memory.max": 4096}),
    ],
)
def test_the_tightest_cgroup_around_the_process_counts(tmp_path, cgroup, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": cgroup}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_limit(tmp_path) == 4096


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_little_address_space_is_an_error_and_no_hang():
    script = """
import resource, numpy as np, asyncprox as ap
X, model = np.random.default_rng(0).normal(size=(600, 400)), ap.RobustPCA()
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 40 * 2**20, resource.RLIM_INFINITY))
model.fit(X)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=120)
    assert b"MemoryError" in done.stderr and b"ulimit leaves" in done.stderr


@pytest.mark.filterwarnings("ignore::asyncprox.errors.ConvergenceWarning")
@pytest.mark.parametrize("schedule", [ap.LockFree(), ap.Locked(), ap.Delayed(2)])
def test_rare_checks_cost_no_memory(schedule):
    run = functools.partial(ap.solve, lasso(), ap.SAPALM(), schedule=schedule, workers=2)
    run(max_epochs=2)
    tracemalloc.start()
    run(check_every=10**7, max_epochs=10**7, time_limit=0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6  # the order of all the updates would take a gigabyte


@pytest.mark.filterwarnings("ignore::asyncprox.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "schedule", [ap.LockFree(record=True), ap.Delayed(ap.lab.Workers(3, record=True))]
)
@pytest.mark.parametrize(("epochs", "seconds"), [(60, None), (10**12, 0.02)])
def test_a_long_interval_is_recorded_in_parts(schedule, epochs, seconds, monkeypatch):
    monkeypatch.setattr("asyncprox.engine.order._MOST_UPDATES", 50)
    run = functools.partial(ap.solve, lasso(), ap.SAPALM.published(), workers=2)
    result = run(schedule=schedule, check_every=epochs, max_epochs=epochs, time_limit=seconds)
    assert np.array_equal(run(schedule=ap.Replay(result.trace)).x, result.x)
