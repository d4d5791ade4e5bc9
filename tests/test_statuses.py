"""One convex problem, stated in every way, gets no false status; and cases that once had one."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from convex_problems import draw
from convex_statements import STATEMENTS, Opaque, partial_gradient, trial
from hypothesis import given, settings
from hypothesis import strategies as st

import asyncprox as ap
from asyncprox import prox, smooth


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_no_statement_gets_a_false_status(seed):
    outcomes = trial(seed, STATEMENTS, max_epochs=400)
    assert outcomes and not [str(run) for run in outcomes if run.verdict in ("false", "error")]


@pytest.mark.parametrize("seed", [10301, 10639, 10741])
def test_the_constant_in_a_logistic_loss_is_not_taken_for_a_slope(seed):
    outcomes = trial(seed, ["composite", "split", "slack"])
    assert [outcome.verdict for outcome in outcomes] == ["solved"] * 3


def test_the_way_back_to_a_bounded_set_is_not_taken_for_a_ray():
    (outcome,) = trial(10805, ["slack_operator"], max_epochs=2000)
    assert outcome.status in ("converged", "max_epochs")
    assert outcome.verdict != "false"


def test_an_unknown_that_does_not_matter_does_not_set_the_level_of_zero():
    outcomes = trial(20111, ["composite", "custom"])
    assert [outcome.verdict for outcome in outcomes] == ["solved"] * 2


def test_a_slope_is_not_lost_in_the_rounding_of_an_unknown_that_does_not_matter():
    problem = draw(20055)  # logistic on a simplex, with timestamps and an empty column
    A = problem.A[:, problem.A.any(axis=0)]
    lengths, w = np.linalg.norm(A, axis=0), cp.Variable(A.shape[1], nonneg=True)
    within = [w @ (1 / lengths) <= problem.penalty.radius]  # the empty column takes the rest
    best = cp.Problem(cp.Minimize(problem.loss.twin(A / lengths @ w)), within).solve(cp.CLARABEL)
    for run in trial(20055):
        assert (run.status, run.objective) == ("converged", pytest.approx(best, rel=1e-4)), run


@pytest.mark.parametrize(
    ("seed", "statement"), [(10415, "composite_operator"), (10318, "slack_operator")]
)
def test_a_point_far_along_a_flat_direction_is_not_taken_for_a_solution(seed, statement):
    (outcome,) = trial(seed, [statement])
    assert outcome.verdict == "solved", outcome


@pytest.mark.parametrize("seed", [10001, 10149, 10423, 30578])
def test_semidefinite_matrices_on_raw_columns(seed):
    outcomes = trial(seed, ["composite", "multiblock", "split", "slack"])
    assert [run.verdict for run in outcomes] == ["solved"] * 4, list(map(str, outcomes))


def test_a_penalty_that_falls_along_a_flat_direction_is_not_taken_for_settled():
    # One huge row makes two columns equal to rounding, and log det falls along their difference.
    outcomes = trial(50463, ["composite", "custom"], max_epochs=100)
    assert [run.verdict in ("solved", "gave up") for run in outcomes] == [True] * 2


@pytest.mark.parametrize("seed", [10016, 10127, 10479])
def test_an_affine_set_under_an_operator(seed):
    (outcome,) = trial(seed, ["slack_operator"])
    assert outcome.verdict == "solved", outcome


# Raw columns under terms with no face, a far start, an empty column, and an image's inexact prox.
@pytest.mark.parametrize("seed", [0, 5, 11, 17, 113, 225])
def test_descent_finishes_where_short_steps_cannot(seed):
    outcomes = trial(seed, ["composite", "custom", "multiblock"])
    assert [run.verdict for run in outcomes] == ["solved"] * 3, list(map(str, outcomes))


def own_functions(A, target, start, *, logistic=False):
    """Return least squares or logistic regression as a `MultiBlock`."""
    term = smooth.Logistic(A, target) if logistic else smooth.LeastSquares(A, target)
    data = A, target, np.ones(len(A)), np.inf, logistic
    variable = ap.Variable(start, partial_gradient)
    return ap.MultiBlock([variable], lambda xs, data: term.value(xs[0]), data)


def raw_table(rng, samples=40):
    begun = 1.7e9 + 3e7 * rng.random(samples)
    ended = begun + 1e4 * rng.random(samples)
    return np.c_[np.ones(samples), begun, ended, rng.lognormal(10, 1, samples)]


def with_slack(block, loss):
    return ap.Constrained([block, ap.Block(-1, smooth=loss)], np.zeros(len(block.A)))


@pytest.mark.filterwarnings("ignore::asyncprox.ConvergenceWarning")
@pytest.mark.parametrize(("slope", "bound"), [(1e-4, np.inf), (1e-10, np.inf), (1e-10, 1e10)])
def test_a_faint_linear_cost_is_not_hidden_by_the_curvature_of_other_unknowns(slope, bound):
    rng = np.random.default_rng(0)
    A, y, w = raw_table(rng), rng.choice([-1.0, 1.0], 40), cp.Variable(4)
    margins = cp.multiply(y, np.linalg.qr(A)[0] @ w)
    best = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-margins)))).solve() - slope * bound
    box = prox.Box(-np.inf, np.r_[np.full(4, np.inf), bound])
    block = ap.Block(np.c_[A, np.zeros(40)], box, smooth.Quadratic(0, np.r_[np.zeros(4), -slope]))
    result = ap.solve(with_slack(block, smooth.Logistic(1.0, y)), max_epochs=2000)
    reached = result.objective if result.status == "converged" else -np.inf
    assert reached == pytest.approx(best, rel=1e-4)


def test_problems_with_no_minimiser_do_not_converge_far_out():
    separable = with_slack(
        ap.Block(np.c_[[1.0] * 4, [2, 3, 5, 6]]), smooth.Logistic(1.0, [0, 0, 1, 1])
    )
    constant_feature = ap.Composite(smooth.Quadratic(0, np.diag([1e9, 0])), prox.LogDet())
    for problem, epochs in (separable, 2000), (constant_feature, 100):
        with pytest.warns(ap.ConvergenceWarning):
            assert ap.solve(problem, max_epochs=epochs).status == "max_epochs"


def test_later_methods_begin_at_the_users_start_if_zero_is_outside_the_domain():
    rng = np.random.default_rng(0)
    A, counts, w = raw_table(rng), rng.poisson(20, 40) + 1.0, cp.Variable(4)
    means = np.linalg.qr(A)[0] @ w
    best = cp.Problem(cp.Minimize(cp.sum(means) - counts @ cp.log(means))).solve()
    poisson = smooth.Custom(lambda z: z.sum() - counts @ np.log(z), lambda z: 1 - counts / z, 2, 40)
    result = ap.solve(with_slack(ap.Block(A), poisson), x0=[20 * np.eye(4)[0], np.full(40, 20.0)])
    assert result.objective == pytest.approx(best, rel=1e-4)


def test_a_duration_from_two_timestamps():
    rng = np.random.default_rng(3)
    begun, duration = 1.6e9 + 1e7 * rng.random(80), 60 * rng.random(80)
    A, b = np.c_[begun, begun + duration], duration + rng.normal(size=80)
    best = np.linalg.lstsq(np.c_[begun / 1e9, A[:, 1] - begun], b)[1][0] / 2
    for problem in (
        own_functions(A, b, np.zeros(2)),
        ap.Composite(Opaque(smooth.LeastSquares(A, b))),
    ):
        result = ap.solve(problem)
        assert result.status == "converged"
        assert result.objective == pytest.approx(best, rel=1e-4)
        with pytest.warns(ap.ConvergenceWarning):
            ap.solve(problem, ap.PALM.published(), max_epochs=100)


@pytest.mark.parametrize("seed", range(4))
def test_logistic_regression_on_a_raw_table_from_ones(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.integers(1980, 2020, 150), rng.lognormal(11, 1, 150), rng.integers(20, 80, 150)]
    clean = np.c_[np.ones(150), (X - X.mean(axis=0)) / X.std(axis=0)]
    y, w = np.sign(clean.sum(axis=1) + rng.logistic(size=150)), cp.Variable(4)
    best = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-cp.multiply(y, clean @ w))))).solve()
    result = ap.solve(own_functions(np.c_[np.ones(150), X], y, np.ones(4), logistic=True))
    assert result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("size", [150, 400])
def test_many_unknowns_of_the_users_own_in_raw_units(size):
    rng = np.random.default_rng(0)
    clean, b = rng.normal(size=(3 * size, size)), rng.normal(size=3 * size)
    units = np.r_[1e9, 1e4, 1e-3, np.ones(size - 3)]
    result = ap.solve(own_functions(clean * units, b, np.zeros(size)))
    assert result.objective == pytest.approx(np.linalg.lstsq(clean, b)[1][0] / 2, rel=1e-4)


def test_a_far_start_does_not_set_the_level_of_zero():
    A = np.c_[np.ones(20), 1.7e9 + 1e6 * np.arange(20)]
    term = smooth.LeastSquares(A, np.cos(np.arange(20)))
    result = ap.solve(ap.Composite(Opaque(term)), x0=np.full(2, 1e7))
    assert result.objective == pytest.approx(ap.solve(ap.Composite(term)).objective, rel=1e-4)


def test_a_function_that_raises_outside_its_domain_may_be_probed():
    def value(xs, data):
        if xs[0].min() <= 5:
            raise ValueError("outside the domain")
        return np.sum(xs[0] - np.log(xs[0] - 5))

    variable = ap.Variable(
        np.full(2, 9.0), lambda xs, data, i, j: 1 - 1 / (xs[0][i:j] - 5), None, 50
    )
    np.testing.assert_allclose(ap.solve(ap.MultiBlock([variable], value)).x[0], 6, rtol=1e-3)


@pytest.mark.parametrize("penalty", [prox.L1Ball(50.0), prox.L2Ball(3.0), prox.TotalVariation(1.0)])
def test_huber_on_raw_columns_under_a_term_that_does_not_separate(penalty):
    rng = np.random.default_rng(1)
    A = np.c_[np.ones(70), rng.integers(1990, 2025, 70), rng.lognormal(10, 1, 70), rng.random(70)]
    b, w = (A[:, 1] - 2000) / 10 + rng.normal(size=70), cp.Variable(4)
    x = w / np.linalg.norm(A, axis=0)
    cost, limits = cp.sum(cp.huber(A @ x - b, 0.1)) / 2, []
    if penalty.is_indicator:
        limits = [cp.norm(x, 1 if isinstance(penalty, prox.L1Ball) else 2) <= penalty.radius]
    best = cp.Problem(cp.Minimize(cost + (0 if limits else cp.tv(x))), limits).solve(cp.CLARABEL)
    result = ap.solve(ap.Composite(smooth.Huber(A, b, 0.1), penalty), max_epochs=500)
    assert result.objective == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("solver", ["auto", "admm"])
def test_the_group_lasso_at_the_ends_of_the_range(solver):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(40, 6))
    y = X[:, 0] - X[:, 1] + rng.normal(size=40)
    wanted = ap.GroupLasso(2, 0.1).fit(X, y).coef_
    for x_unit, y_unit in (1e70, 1e-70), (1e70, 1e70), (1e-70, 1e-70):
        fit = ap.GroupLasso(2, 0.1 * x_unit * y_unit, solver=solver).fit(X * x_unit, y * y_unit)
        np.testing.assert_allclose(fit.coef_ * x_unit / y_unit, wanted, atol=1e-4)
    for x_unit, y_unit in (1e90, 1e-90), (1e90, 1e90), (1e-90, 1e-90):
        model = ap.GroupLasso(2, 0.1 * x_unit * y_unit, solver=solver)
        largest = model.max_alpha(X * x_unit, y * y_unit) / x_unit / y_unit
        assert largest == pytest.approx(model.max_alpha(X, y))
        with pytest.raises(ValueError, match="units"):
            model.fit(X * x_unit, y * y_unit)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fill_value_in_a_feature_that_matters(dtype):
    rng = np.random.default_rng(4)
    X = rng.normal(size=(50, 4)).astype(dtype)
    y = X[:, 1] + 0.5 * rng.normal(size=50) > 0
    X[0, 1], y[0] = 1e20, True  # any positive weight fits this sample exactly
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        filled = ap.GroupLassoClassifier(2, 0.049).fit(X, y)
    without = ap.GroupLassoClassifier(2, 0.05).fit(X[1:], y[1:])
    np.testing.assert_allclose(filled.coef_, without.coef_, atol=1e-2)
