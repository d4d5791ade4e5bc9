"""Composite solves against scikit-learn, CVXPY and optimality conditions."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from composite_problems import regression, soft
from sklearn.linear_model import Lasso, LogisticRegression

import asyncprox as ap
from asyncprox import prox, smooth

A, B = regression(60, 30, correlation=0.4)
RUNS = {
    "palm": (ap.PALM(), {}),
    "published palm": (ap.PALM.published(), {"max_epochs": 100_000}),
    "plain with momentum": (ap.PALM(sweeps=0), {}),
    "one sweep": (ap.PALM(sweeps=1, momentum=False), {}),
    "one worker": (ap.SAPALM(), {"workers": 1}),
    "lock-free": (ap.SAPALM(), {"workers": 2}),
    "shuffle": (ap.SAPALM(order="shuffle"), {"workers": 3}),
    "random": (ap.SAPALM(order="random"), {"workers": 3}),
    "minibatch": (ap.SAPALM(batch_size=5), {"workers": 2}),
    "delayed": (ap.SAPALM(), {"schedule": ap.Delayed(5)}),
    "inconsistent": (ap.SAPALM(), {"schedule": ap.Delayed(ap.lab.Uniform(9), consistent=False)}),
}


def solution(problem, run="palm", **options):
    method, own = RUNS[run]
    result = ap.solve(problem, method, **{"tol": 1e-9, "seed": 0, **own, **options})
    assert result.status == "converged"
    return np.concatenate(result.x), result


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("blocks", [None, 4])
def test_lasso_matches_scikit_learn(run, blocks):
    X, y = regression(50, 300)
    expected = Lasso(0.2, fit_intercept=False, tol=1e-13).fit(X, y).coef_
    x, result = solution(ap.Composite(smooth.LeastSquares(X, y, 1 / 50), prox.L1(0.2), blocks), run)
    assert len(result.x) == (blocks or 1)
    np.testing.assert_allclose(x, expected, atol=1e-6)
    np.testing.assert_array_equal(x == 0, expected == 0)
    assert result.objective == pytest.approx(np.sum((X @ x - y) ** 2) / 100 + 0.2 * np.abs(x).sum())


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*l1_ratio")
@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array])
def test_logistic_lasso_matches_scikit_learn(run, layout):
    peer = LogisticRegression(
        penalty="l1",
        C=0.5,
        solver="liblinear",
        fit_intercept=False,
        tol=1e-9,
        max_iter=10_000,
        random_state=0,
    )
    x, _ = solution(ap.Composite(smooth.Logistic(layout(A), B > 0), prox.L1(2.0)), run)
    np.testing.assert_allclose(x, peer.fit(A, B > 0).coef_[0], atol=1e-5)


LISTS = [[7, 2, 29], [0, 1], list(range(10, 25))]
PENALTIES = {
    "none": (None, None, lambda x: (0, [])),
    "box": (prox.Box(0.1, 0.4), 3, lambda x: (0, [x >= 0.1, x <= 0.4])),
    "simplex": (prox.Simplex(2.0), None, lambda x: (0, [x >= 0, cp.sum(x) == 2])),
    "ball per block": (
        prox.L2Ball(0.5),
        [10, 20],
        lambda x: (0, [cp.norm(x[:10]) <= 0.5, cp.norm(x[10:]) <= 0.5]),
    ),
    "affine": (prox.Affine(A[:3], B[:3]), None, lambda x: (0, [A[:3] @ x == B[:3]])),
    "groups": (
        prox.GroupL2(20.0, 4),
        3,
        lambda x: (20 * sum(cp.norm(x[i : i + 4]) for i in range(0, 30, 4)), []),
    ),
    "lists": (
        prox.GroupL2([5, 9, 30], LISTS),
        None,
        lambda x: (sum(w * cp.norm(x[g]) for w, g in zip([5, 9, 30], LISTS, strict=True)), []),
    ),
    "one per block": (
        [prox.L1(np.arange(10.0)), prox.NonNegative(), prox.GroupL2(9.0, 5)],
        None,
        lambda x: (
            np.arange(10) @ cp.abs(x[:10]) + 9 * cp.norm(x[20:25]) + 9 * cp.norm(x[25:]),
            [x[10:20] >= 0],
        ),
    ),
}


@pytest.mark.parametrize("name", PENALTIES)
def test_each_kind_of_penalty_matches_cvxpy(name):
    penalty, blocks, model = PENALTIES[name]
    u = cp.Variable(30)
    value, constraints = model(u)
    best = cp.Problem(cp.Minimize(cp.sum_squares(A @ u - B) / 2 + value), constraints).solve(
        cp.CLARABEL
    )
    terms = [
        (smooth.LeastSquares(A, B), 0),
        (smooth.Quadratic(scipy.sparse.csr_array(A.T @ A), -A.T @ B), B @ B / 2),
    ]
    for term, constant in terms:
        for run in ("palm", "random", "delayed"):
            x, result = solution(ap.Composite(term, penalty, blocks), run)
            assert result.objective + constant == pytest.approx(best, rel=1e-7)
            np.testing.assert_allclose(x, u.value, atol=1e-3)


@pytest.mark.parametrize("run", ["palm", "lock-free", "published palm"])
@pytest.mark.parametrize("penalty", [prox.L21(9.0, axis=1), prox.Nuclear(9.0), prox.L1Ball(axis=0)])
@pytest.mark.parametrize(
    "matrix", [A, scipy.sparse.csc_array(A), 2.0], ids=["dense", "sparse", "number"]
)
def test_a_matrix_unknown_is_a_fixed_point(run, penalty, matrix):
    term = smooth.LeastSquares(matrix, np.column_stack([B, B**2, A[:, 0]]))
    x, _ = solution(ap.Composite(term, penalty), run)
    np.testing.assert_allclose(x, penalty.prox(x - 0.01 * term.gradient(x), 0.01), atol=1e-7)


@pytest.mark.parametrize("run", ["palm", "lock-free", "published palm", "delayed"])
@pytest.mark.parametrize(
    "penalty", [prox.L0(2.0), prox.Firm(5.0, 0.05), prox.SCAD(3.0), prox.TopK(6)]
)
def test_a_nonconvex_penalty_reaches_a_critical_point(run, penalty):
    term = smooth.LeastSquares(A, B)
    x, result = solution(ap.Composite(term, penalty), run)
    assert 0 < np.count_nonzero(x) < 30 and result.objective < B @ B / 4
    np.testing.assert_allclose(x, penalty.prox(x - 1e-5 * term.gradient(x), 1e-5), atol=1e-10)


@pytest.mark.parametrize("shape", [(30, 2000), (150, 100)])
@pytest.mark.parametrize(
    "options",
    [
        {"workers": 2},
        {"workers": 16},
        {"workers": 400},
        {"schedule": ap.Delayed(7)},
        {"schedule": ap.Delayed(63)},
    ],
    ids=str,
)
def test_defaults_converge_on_correlated_columns_under_any_delay(shape, options):
    X, y = regression(*shape, correlation=0.9)
    weight = np.abs(X.T @ y).max() / 30
    result = ap.solve(
        ap.Composite(smooth.LeastSquares(X, y), prox.L1(weight)), ap.SAPALM(), seed=0, **options
    )
    x = result.x[0]
    np.testing.assert_allclose(x, soft(x - X.T @ (X @ x - y), weight), atol=1e-4 * weight)


def test_ignoring_a_long_delay_diverges():
    problem = ap.Composite(smooth.LeastSquares(*regression(60, 40, 0.9)), prox.L1(0.1), blocks=20)
    with pytest.warns(ap.ConvergenceWarning, match="diverged"):
        result = ap.solve(problem, ap.SAPALM(step_rule="ignore"), schedule=ap.Delayed(15), seed=0)
    assert result.status == "diverged"


def test_separable_classes_with_a_faint_penalty_converge():
    X, y = regression(40, 200, 0.5)
    term = smooth.Logistic(30 * X, y > 0)
    x, _ = solution(ap.Composite(term, prox.L1(0.01)))
    np.testing.assert_allclose(x, soft(x - term.gradient(x), 0.01), atol=1e-5)


def test_logistic_group_lasso_on_colon(real_data):
    data = np.load(real_data / "colon_grouped.npz")
    X, y, labels = data["X"], data["y"].ravel(), data["groups"]
    u = cp.Variable(100)
    norms = sum(cp.norm(u[labels == label]) for label in np.unique(labels))
    best = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, X @ u))) + norms)).solve(
        cp.CLARABEL
    )
    _, result = solution(
        ap.Composite(smooth.Logistic(X, y), prox.GroupL2(1.0, labels)), "lock-free"
    )
    assert result.objective == pytest.approx(best, rel=1e-7)


def huber_gradient(x):
    return A.T @ np.minimum(np.maximum(A @ x - B, -1.0), 1.0)


def huber(x):
    size = np.abs(A @ x - B)
    return np.sum(np.where(size < 1, size**2 / 2, size - 0.5))


def shrink(x, step):
    if x[0] > 1e3:
        raise OverflowError("far out")
    return np.sign(x) * np.maximum(np.abs(x) - step, 0.0) if x[0] > -1e3 else x * np.nan


CUSTOM_L1 = prox.Custom(shrink, lambda x: np.abs(x).sum())


@pytest.mark.parametrize(
    ("run", "blocks"), [("palm", None), ("lock-free", [10, 20]), ("delayed", 3)]
)
def test_custom_terms(run, blocks):
    u = cp.Variable(30)
    best = cp.Problem(cp.Minimize(cp.sum(cp.huber(A @ u - B)) / 2 + cp.norm1(u))).solve(cp.CLARABEL)
    term = smooth.Custom(huber, huber_gradient, np.linalg.norm(A, 2) ** 2)
    _, result = solution(ap.Composite(term, CUSTOM_L1, blocks), run, x0=np.zeros(30), tol=1e-7)
    assert result.objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("method", [ap.PALM(), ap.SAPALM()])
def test_a_custom_prox_that_fails_in_mid_run(method):
    def solve_for(target):
        term = smooth.LeastSquares(np.diag([1.0, 100.0] * 2), [target, 0.0] * 2)
        return ap.solve(ap.Composite(term, CUSTOM_L1, blocks=2), method, workers=2)

    with pytest.raises(OverflowError, match="far out"):
        solve_for(1e4)
    with pytest.warns(ap.ConvergenceWarning, match="diverged"):
        assert solve_for(-1e4).status == "diverged"


@pytest.mark.parametrize("method", [ap.PALM(step=50), ap.SAPALM.published(step=50)])
def test_too_long_a_step_is_reported(method):
    with pytest.warns(ap.ConvergenceWarning, match="diverged"):
        ap.solve(ap.Composite(smooth.LeastSquares(A, B), prox.L1()), method, check_every=1)


def test_a_delay_longer_than_an_epoch_is_felt_in_full():
    problem = ap.Composite(smooth.LeastSquares(A, B), prox.L1(3.0), blocks=5)
    assert ap.solve(problem, schedule=ap.Delayed(63), seed=0).delays.max == 63
