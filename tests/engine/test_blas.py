"""The hold on BLAS's threads, against stand-ins for each kind of library."""

import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from asyncprox.engine import blas
from asyncprox.engine.pool import Pool


class PerThread(threading.local):
    """A limit for each thread, where 0 stands for the library's own default."""

    limit = 0

    def swap(self, limit):
        earlier, self.limit = self.limit, limit
        return earlier


@pytest.fixture(params=["mkl", "openblas"])
def per_thread(request, monkeypatch):
    state = PerThread()
    symbols = types.SimpleNamespace(
        MKL_Set_Num_Threads_Local=state.swap,
        omp_set_num_threads=state.swap,
        omp_get_max_threads=lambda: state.limit,
    )
    library = types.SimpleNamespace(
        internal_api=request.param, threading_layer="openmp", dynlib=symbols
    )
    monkeypatch.setattr(blas, "_libraries", lambda: ([], [blas._thread_swap(library)]))
    return state


def test_every_worker_is_limited(per_thread, monkeypatch):
    monkeypatch.setattr("asyncprox.engine.pool.logical_cores", lambda: 2)
    both = threading.Barrier(2, timeout=60)
    with Pool(2) as pool:
        assert pool.map(lambda _: (both.wait(), per_thread.limit)[1], range(2)) == [1, 1]
    assert per_thread.limit == 0


def test_overlapping_holds_each_restore_their_own_thread(per_thread):
    second = blas.single_threaded_blas()
    with ThreadPoolExecutor(1) as other:

        def other_limit():
            return other.submit(lambda: per_thread.limit).result()

        with blas.single_threaded_blas():
            other.submit(second.__enter__).result()
        assert (per_thread.limit, other_limit()) == (0, 1)
        other.submit(second.__exit__, None, None, None).result()
        assert other_limit() == 0


def shared_limits():
    libraries = ThreadpoolController().select(internal_api="openblas").lib_controllers
    ours = {library.filepath for library in blas._libraries()[0]}
    threaded = [one for one in libraries if one.threading_layer == "pthreads"]
    return {library.num_threads for library in threaded if library.filepath in ours}


@pytest.fixture
def two_threads():
    if not shared_limits():
        pytest.skip("needs OpenBLAS with its own threads")
    before = {library: library.num_threads for library in blas._libraries()[0]}
    for library in before:
        blas._set_shared_limit(library, 2)
    yield
    for library, limit in before.items():
        blas._set_shared_limit(library, limit)


@pytest.mark.parametrize("leaves_first", [False, True])
def test_another_thread_inside_threadpool_limits(two_threads, leaves_first):
    with ThreadPoolExecutor(1) as other:
        theirs = other.submit(lambda: threadpool_limits(3, "blas").__enter__()).result()
        with blas.single_threaded_blas():
            assert shared_limits() == {1}
            if leaves_first:
                other.submit(theirs.__exit__, None, None, None).result()
                blas.renew_hold()
                assert shared_limits() == {1}
        if not leaves_first:
            assert shared_limits() == {3}
            other.submit(theirs.__exit__, None, None, None).result()
    assert shared_limits() == {2}


def test_ctrl_c_while_the_hold_is_taken_gives_the_limit_back(two_threads, monkeypatch):
    def renew(hold, renew=blas._SharedHold.renew):
        renew(hold)
        raise KeyboardInterrupt

    monkeypatch.setattr(blas._SharedHold, "renew", renew)
    with pytest.raises(KeyboardInterrupt), Pool(1):
        pass
    assert shared_limits() == {2}


def test_accelerate_is_limited_in_the_calling_thread(monkeypatch):
    state = PerThread()
    apple = types.SimpleNamespace(BLASGetThreading=lambda: state.limit, BLASSetThreading=state.swap)
    monkeypatch.setattr(blas, "accelerate_framework", lambda: apple)
    monkeypatch.setattr(blas, "_libraries", blas._libraries.__wrapped__)
    with blas.single_threaded_blas():
        assert state.limit == 1
    assert state.limit == 0


@pytest.mark.parametrize(
    ("build", "threads"), [(b"MAX_THREADS=64", 64), (b"MAX_THREADS=256", 192), (b"SERIAL", 50)]
)
def test_192_cores_get_no_more_threads_than_openblas_has_buffers(build, threads, monkeypatch):
    library = types.SimpleNamespace(internal_api="openblas", _get_symbol=lambda _: lambda: build)
    monkeypatch.setattr(blas, "_controllers", lambda: [library])
    monkeypatch.setattr(blas, "logical_cores", lambda: 192)
    assert blas.most_threads.__wrapped__() == threads


def test_overlapping_pools_and_their_callers_share_the_buffers(monkeypatch):
    monkeypatch.setattr(blas, "most_threads", lambda: 5)
    all_begun = threading.Barrier(3)
    monkeypatch.setattr("asyncprox.engine.pool.logical_cores", lambda: 8)
    working, counts = set(), []

    def job(item):
        working.add(threading.current_thread())
        counts.append(len(working))
        time.sleep(0.002)
        working.remove(threading.current_thread())
        return item

    def solve(_):
        with Pool(8) as pool:
            all_begun.wait()
            return pool.map(job, range(40))

    with ThreadPoolExecutor(3) as callers:
        assert list(callers.map(solve, range(3))) == [list(range(40))] * 3
    assert max(counts) <= 5
