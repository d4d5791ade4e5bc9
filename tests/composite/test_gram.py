"""Dense losses solved through their Hessian, and paths through their Gram matrix."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asyncprox as ap
from asyncprox.engine import blas
from asyncprox.engine.pool import Pool
from asyncprox.estimators import group_lasso_path
from asyncprox.models.composite import run
from asyncprox.models.dense import DenseMatrix

GENERAL = ap.PALM(reformulate=False)


def regression(n, p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    return X, X[:, :5].sum(axis=1) + rng.standard_normal(n)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 700), st.integers(1, 40), st.sampled_from("CF"), st.integers(1, 3))
def test_passes_match_numpy(n, p, order, stride):
    rng = np.random.default_rng(n)
    X = np.asarray(rng.standard_normal((n, p)) + 1e6, order=order)
    shifts = X[0].copy()
    formed = np.c_[X - shifts, np.full(n, 2.0)]
    x = rng.standard_normal(p + 1) * (rng.random(p + 1) < 1 / stride**2)
    weights = rng.random(n)
    columns = np.r_[0, rng.permutation(np.arange(1, p + 1))[: p // 2 + 1]]
    with Pool(1) as pool:
        A = DenseMatrix(X, pool, shifts, np.array([2.0]))
        z, u, gradient, squares = A.differentiate(
            ap.smooth.LeastSquares(formed, weights).bind_loss(), x, squares=True
        )
        own = formed[::stride, columns]
        pairs = [
            (z, formed @ x),
            (A.forward(x), formed @ x),
            (gradient, (formed @ x - weights) @ formed),
            (A.backward(u), gradient),
            (squares, (formed**2).sum(axis=0)),
            (A.take(columns).X, formed[:, columns]),
            (A.gram(columns, weights, stride), own.T * weights[::stride] @ own),
        ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shape", [(200, 20), (9000, 70), (100, 3000)])
@pytest.mark.parametrize("loss", ["LeastSquares", "Logistic", "Huber"])
@pytest.mark.parametrize(
    "prox", [ap.prox.L1(0.03), ap.prox.SquaredL2(0.1), ap.prox.GroupL2(0.1, 5)], ids=repr
)
def test_ordinary_problems_need_no_general_run(shape, loss, prox, monkeypatch):
    X, y = regression(*shape)
    term = getattr(ap.smooth, loss)(X, y > 0 if loss == "Logistic" else y, weight=1 / len(y))
    problem = ap.Composite(term, prox)
    best = ap.solve(problem, GENERAL, tol=1e-8).objective
    if loss != "Huber":  # whose flat pieces may leave too little curvature
        monkeypatch.delattr(run, "_start_general")
    one, three = (ap.solve(problem, workers=workers) for workers in (1, 3))
    assert one.status == "converged"
    assert term.value(one.x[0]) + prox.value(one.x[0]) == pytest.approx(best, rel=1e-6)
    np.testing.assert_array_equal(one.x[0], three.x[0])


def test_a_rare_feature_and_a_huge_entry_escape_no_sampled_hessian():
    X, y = regression(20000, 6)
    X[:, 5] = 0.0
    X[[1, 3, 7], 5] = 1e3
    X[11, 0] = 1e7
    problem = ap.Composite(ap.smooth.Logistic(X, y > 0), ap.prox.SquaredL2(1.0))
    result = ap.solve(problem)
    assert result.status == "converged"
    assert result.objective == pytest.approx(ap.solve(problem, GENERAL).objective, rel=1e-6)


@pytest.mark.parametrize("shape", [(300, 30), (60, 900)])
@pytest.mark.parametrize(
    "options", [{}, {"groups": 3}, {"groups": 3, "l1_ratio": 0.5, "positive": True}], ids=str
)
def test_a_path_on_raw_columns_needs_no_other_solver(shape, options, monkeypatch):
    X, y = regression(*shape)
    X[:, 0] += 2020
    monkeypatch.delattr(group_lasso_path, "PathFollower")
    path = ap.GroupLasso(**options).path(X, y, 30, eps=0.02)
    for at in (3, 15, 29):
        alone = ap.GroupLasso(alpha=path.alphas[at], tol=1e-9, solver="sapalm", **options).fit(X, y)
        found = X @ path.coefs[at] + path.intercepts[at]
        np.testing.assert_allclose(found, alone.predict(X), atol=1e-2)


@pytest.mark.parametrize("shape", [(400, 8), (40, 300)])
def test_a_path_is_right_where_its_gram_matrix_has_lost_the_answer(shape):
    X, noise = regression(*shape)
    X[:, 1] = 1e4 * X[:, 0] + 1e-3 * X[:, 1]
    X[:, 0] *= 1e4
    y = 1e3 * (X[:, 1] - X[:, 0]) + 1e-3 * noise
    path = ap.GroupLasso().path(X, y, [1.0, 1e-3, 1e-5])
    for alpha, w, c in zip(path.alphas, path.coefs, path.intercepts, strict=True):
        best = ap.GroupLasso(alpha=alpha).fit(X, y).result_.objective
        assert np.mean((X @ w + c - y) ** 2) / 2 + alpha * abs(w).sum() <= best * (1 + 1e-4)


@pytest.mark.parametrize("model", [ap.GroupLasso, ap.GroupLassoClassifier])
def test_an_intercept_costs_no_copy_of_dense_data(model):
    X, y = regression(20000, 100)
    model(alpha=0.01).fit(X[:500], y[:500] > 0)
    tracemalloc.start()
    model(alpha=0.01).fit(X, y > 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 2


def test_a_small_fit_starts_no_thread_and_leaves_blas_alone(monkeypatch):
    X, y = regression(200, 20)
    monkeypatch.delattr(Pool, "_start_thread")
    monkeypatch.delattr(blas._SharedHold, "enter")
    assert ap.GroupLasso(alpha=0.1).fit(X, y).result_.status == "converged"
