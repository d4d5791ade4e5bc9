import gc
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from sklearn.linear_model import Lasso
from small_problems import assert_same_run, factorization, lasso, regression_data
from threadpoolctl import threadpool_info, threadpool_limits

import asyncprox as ap
from asyncprox.engine import cores

ENDLESS = {"tol": 0, "max_epochs": 10**9}
SCHEDULES = [ap.LockFree(), ap.LockFree(record=True), ap.Locked(), ap.Delayed(3)]


@pytest.fixture(scope="module")
def optimum():
    A, b = regression_data()
    x = Lasso(1 / len(b), fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, b).coef_
    return pytest.approx(0.5 * np.sum((A @ x - b) ** 2) + np.abs(x).sum(), rel=1e-8)


@pytest.fixture(autouse=True)
def _no_worker_is_left():
    yield
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("asyncprox")]


def blas_threads():
    """Those of NumPy and SciPy. The reference solvers bring a BLAS that has only one thread."""
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


@pytest.fixture
def two_blas_threads():
    with ThreadPoolExecutor(1) as thread:  # one that ends, and so keeps no claim on the limits
        limits = thread.submit(threadpool_limits, 2, "blas").result()
    yield
    with limits:
        pass


def treacherous_prox(x, step):
    if step > 0.1:  # a check, and not a worker's update
        return x
    if x.max() > 100:
        raise ValueError("the user's prox gave up")
    return x * np.nan if x.min() < -100 else x


def zero(x):
    return 0.0


def heading_for(target):
    """A problem whose iterates creep from 0 toward the target."""
    smooth = ap.smooth.LeastSquares(np.eye(8), np.full(8, target))
    prox = ap.prox.Custom(treacherous_prox, zero, separable="entries")
    return ap.Composite(smooth, prox, blocks=4)


@pytest.mark.parametrize("schedule", [*SCHEDULES, None])
def test_a_kernel_that_fails_in_mid_run_ends_the_solve(schedule):
    method = (ap.SAPALM if schedule else ap.PALM).published(step=0.01)
    with pytest.raises(ValueError, match="the user's prox gave up"):
        ap.solve(heading_for(200.0), method, schedule=schedule, workers=3)
    with pytest.warns(ap.ConvergenceWarning, match="diverged"):
        result = ap.solve(heading_for(-200.0), method, schedule=schedule, workers=3)
    assert result.status == "diverged"
    assert result.epochs > 50


@pytest.mark.parametrize("schedule", [*SCHEDULES, None])
@pytest.mark.parametrize("kind", [lasso, factorization])
def test_ctrl_c_interrupts_the_workers_and_the_next_solve_works(kind, schedule, optimum, request):
    gc.disable()  # Hypothesis watches collections with a callback, which would swallow the press
    request.addfinalizer(gc.enable)
    press = threading.Timer(0.1, signal.raise_signal, (signal.SIGINT,))
    problem, method = kind(), (ap.SAPALM if schedule else ap.PALM).published()
    options = {"schedule": schedule, "workers": 3}
    ap.solve(problem, method, callback=lambda _: True, **options)  # compiles
    with pytest.raises(KeyboardInterrupt):
        press.start()
        ap.solve(problem, method, check_every=20_000, **options, **ENDLESS)
    assert ap.solve(lasso(), workers=3).objective == optimum


def lasso_objective(seed):
    return ap.solve(lasso(), workers=2, seed=seed).objective


def test_overlapping_solves_are_right_and_restore_the_blas_limits(optimum, two_blas_threads):
    first_is_in, second_is_in, inside = threading.Event(), threading.Event(), set()

    def first_in(_):
        first_is_in.set()
        second_is_in.wait()

    def last_out(_):
        second_is_in.set()
        first.result()
        inside.update(blas_threads())

    with ThreadPoolExecutor(4) as threads:
        first = threads.submit(ap.solve, lasso(), workers=2, callback=first_in)
        first_is_in.wait()
        ap.solve(lasso(), workers=2, callback=last_out, check_every=50)
        assert (inside, blas_threads()) == ({1}, {2})
        assert list(threads.map(lasso_objective, range(8))) == [optimum] * 8
        assert blas_threads() == {2}


def test_solves_run_inside_joblib_workers(optimum):
    jobs = [joblib.delayed(ap.solve)(lasso(), workers=2, seed=seed) for seed in range(2)]
    assert [result.objective for result in joblib.Parallel(2)(jobs)] == [optimum] * 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_during_a_solve_can_solve(optimum, two_blas_threads):
    paused, go_on = threading.Event(), threading.Event()
    context = multiprocessing.get_context("fork")
    answers = context.SimpleQueue()
    child = context.Process(target=lambda: answers.put((lasso_objective(0), blas_threads())))
    with ThreadPoolExecutor(1) as threads:
        threads.submit(
            ap.solve, lasso(), workers=2, callback=lambda _: paused.set() or go_on.wait()
        )
        paused.wait()
        child.start()
        go_on.set()
    child.join()
    assert child.exitcode == 0
    assert answers.get() == (optimum, {2})


@pytest.mark.parametrize("method", [ap.SAPALM(), ap.PALM()])
def test_four_hundred_workers(method, optimum):
    assert ap.solve(lasso(), method, workers=400).objective == optimum
    alone = ap.solve(factorization(), method, workers=1, seed=0).objective
    assert ap.solve(factorization(), method, workers=400, seed=0).objective == pytest.approx(alone)


def test_default_workers_follow_the_quota_and_the_size_of_the_problem(monkeypatch):
    def workers(problem, quota):
        monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
        return ap.solve(problem, callback=lambda _: True).workers

    monkeypatch.setattr(cores, "allowed_cpus", lambda: range(64))
    monkeypatch.setattr(cores, "physical_cores", len)
    monkeypatch.setattr(cores.os, "environ", {})
    large = factorization(shape=(1000, 1000))
    assert (workers(large, 2.5), workers(large, 0.5), workers(factorization(), np.inf)) == (3, 1, 1)


@pytest.mark.filterwarnings("ignore::asyncprox.errors.ConvergenceWarning")
@pytest.mark.parametrize(("kind", "order"), [(lasso, "random"), (factorization, "cyclic")])
def test_a_seed_fixes_the_order_and_the_noise_whichever_worker_draws_them(kind, order):
    def run(seed, schedule):
        method = ap.SAPALM(order=order, noise=0.5)
        return ap.solve(kind(), method, schedule=schedule, workers=3, seed=seed, max_epochs=20)

    assert_same_run(run(1, ap.Locked()), run(1, ap.Locked()))
    assert run(1, ap.Locked()).objective != run(2, ap.Locked()).objective
    first, second = (run(1, ap.LockFree(record=True)).trace.block for _ in range(2))
    np.testing.assert_array_equal(first[:50], second[:50])


@pytest.mark.parametrize("schedule", [*SCHEDULES, None])
@pytest.mark.parametrize("check_every", [None, 20_000])
def test_the_time_limit_ends_a_run_between_checks_too(schedule, check_every):
    method = (ap.SAPALM if schedule else ap.PALM).published()
    options = {"schedule": schedule, "workers": 2, "check_every": check_every, **ENDLESS}
    with pytest.warns(ap.ConvergenceWarning, match="Raise time_limit"):
        result = ap.solve(factorization(shape=(400, 300)), method, time_limit=0.01, **options)
    assert result.status == "time_limit"
    assert 0 < result.epochs < 20_000


def test_a_callback_sees_each_check_and_can_stop_the_run():
    A, b = regression_data()
    seen = []

    def callback(at):
        x = np.concatenate(at.x)
        assert at.objective == pytest.approx(0.5 * np.sum((A @ x - b) ** 2) + np.abs(x).sum())
        at.x[0][:] = np.nan  # a copy
        seen.append(at.epoch)
        return at.epoch >= 6

    result = ap.solve(lasso(), callback=callback, check_every=2, workers=2, tol=0)
    assert (result.status, seen, result.history.epoch.tolist()) == ("stopped", [2, 4, 6], [2, 4, 6])
    with pytest.raises(ZeroDivisionError):
        ap.solve(lasso(), callback=lambda _: 1 / 0, workers=2)


def test_a_run_out_of_epochs_warns_at_the_callers_line_and_can_go_on(optimum):
    with pytest.warns(ap.ConvergenceWarning, match="Raise max_epochs") as caught:
        result = ap.solve(lasso(), max_epochs=2)
    assert (result.status, result.epochs, caught[0].filename) == ("max_epochs", 2, __file__)
    assert ap.solve(lasso(), x0=result).objective == optimum


def test_progress_is_shown_only_when_asked_for(capsys):
    ap.solve(lasso())
    assert capsys.readouterr() == ("", "")
    result = ap.solve(lasso(), progress=True)
    last_line = capsys.readouterr().err.split("\r")[-1]
    assert f"{result.epochs}/{result.epochs}" in last_line
    assert "residual=" in last_line


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": np.eye(2)}, "problem must be a Factorization"),
        ({"method": ap.SAPALM}, "method must be an instance"),
        ({"method": ap.PALM(), "schedule": ap.Delayed(1)}, "PALM is synchronous.*use SAPALM"),
        ({"schedule": "locked"}, "schedule must be an instance"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"workers": 2.0}, "workers must be an integer"),
        ({"tol": -1}, "tol must be at least 0"),
        ({"tol": np.nan}, "tol must be finite"),
        ({"max_epochs": -1}, "max_epochs must be at least 0"),
        ({"time_limit": "1s"}, "time_limit must be a real number"),
        ({"check_every": 0}, "check_every must be at least 1"),
        ({"seed": 0.5}, "seed must be an integer"),
        ({"callback": 3}, "callback must be callable"),
        ({"slowdown": 5}, "slowdown must hold a factor per worker"),
        ({"slowdown": [0.5]}, "slowdown must be at least 1"),
        ({"slowdown": [1, 2], "workers": 1}, "2 entries for 1 workers"),
        ({"checkpoint": True}, "checkpoint must be a path"),
        ({"x0": [np.ones(3)]}, "x0"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ap.solve(**{"problem": lasso()} | arguments)
