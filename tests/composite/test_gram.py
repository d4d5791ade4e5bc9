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
@given(st.integers(1, 700), st.integers(1, 700), st.sampled_from("CF"), st.integers(1, 3))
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
            (A.backward_rows(weights[None] / 1e6)[0], weights @ formed / 1e6),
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


def loss_and_penalty(model, X, y, alpha, w, c):
    z = X @ np.ravel(w) + c
    losses = np.logaddexp(0, np.where(y, -z, z)) if y.dtype == bool else (z - y) ** 2 / 2
    w = np.ravel(w) * ~np.isin(np.arange(X.shape[1]), model.unpenalized or [])
    norms = np.linalg.norm(w.reshape(-1, model.groups), axis=1).sum()
    return losses.mean() + alpha * (model.l1_ratio * abs(w).sum() + (1 - model.l1_ratio) * norms)


@pytest.mark.parametrize("shape", [(300, 30), (60, 900), (3000, 30)])
@pytest.mark.parametrize("kind", [ap.GroupLasso, ap.GroupLassoClassifier])
@pytest.mark.parametrize(
    "options",
    [{}, {"groups": 3, "unpenalized": [0, 7]}, {"groups": 3, "l1_ratio": 0.5, "positive": True}],
    ids=str,
)
def test_a_path_on_raw_columns_needs_no_other_solver(shape, kind, options, monkeypatch):
    X, y = regression(*shape)
    X[:, 0] += 2020
    y = y if kind is ap.GroupLasso else y > 1
    model = kind(**options)
    monkeypatch.delattr(group_lasso_path, "PathFollower")
    monkeypatch.delattr(group_lasso_path, "GroupProblem")
    path = model.path(X, y, 30, eps=0.02)
    assert not np.delete(path.coefs[0], model.unpenalized or []).any()
    for at in (3, 15, 29):
        alpha = path.alphas[at]
        best = kind(alpha=alpha, tol=1e-9, solver="sapalm", **options).fit(X, y).result_.objective
        found = loss_and_penalty(model, X, y, alpha, path.coefs[at], path.intercepts[at])
        assert found == pytest.approx(best, rel=1e-6)


def test_short_columns_crowd_no_long_one_out_of_a_working_set(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 4000))
    y = X[:, :30].sum(axis=1) + 3 * rng.standard_normal(200)
    X *= rng.lognormal(size=4000)
    monkeypatch.delattr(run, "_start_general")
    monkeypatch.delattr(group_lasso_path, "PathFollower")
    path = ap.GroupLasso().path(X, y, 30, eps=0.01)
    model = ap.GroupLasso(alpha=path.alphas[-1]).fit(X, y)
    found = loss_and_penalty(model, X, y, model.alpha, path.coefs[-1], path.intercepts[-1])
    assert found == pytest.approx(model.result_.objective, rel=1e-6)


def test_a_path_claims_nothing_where_unpenalised_features_separate_the_classes():
    X, _ = regression(60, 5)
    with pytest.warns(ap.ConvergenceWarning):
        ap.GroupLassoClassifier(unpenalized=[0]).path(X, X[:, 0] > 0, [0.1])


def test_a_wide_ridge_with_repeated_and_idle_samples_matches_its_formula(monkeypatch):
    X, y = regression(60, 400)
    X[30:] = X[:30]
    weights = np.arange(60.0) % 4
    monkeypatch.delattr(run, "_start_general")
    loss = ap.smooth.LeastSquares(X, y, sample_weight=weights)
    expected = np.linalg.solve(X.T * weights @ X + 2 * np.eye(400), X.T * weights @ y)
    found = ap.solve(ap.Composite(loss, ap.prox.SquaredL2(2.0))).x[0]
    np.testing.assert_allclose(found, expected, atol=1e-8)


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
