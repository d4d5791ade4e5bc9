"""Problems that have a solution, but can look divergent or infeasible."""

import numpy as np
import pytest

import asyncprox as ap

rng = np.random.default_rng(5)
A, b, cost = rng.normal(size=(12, 20)), rng.normal(size=12), rng.normal(size=20)


def lasso(noise):
    blocks = [ap.Block(1, smooth=ap.smooth.LeastSquares(A, b)), ap.Block(-1, ap.prox.L1(0.1))]
    return ap.Constrained(blocks, np.full(20, noise))


def linear_program(noise):
    block = ap.Block(A, ap.prox.Box(-1, 1), ap.smooth.Quadratic(0.0, cost))
    return ap.Constrained([block], noise * b)


@pytest.mark.parametrize("method", [None, ap.ADMM(), ap.PDMM()])
@pytest.mark.parametrize("problem", [lasso, linear_program])
def test_a_right_hand_side_of_rounding_errors(problem, method):
    result = ap.solve(problem(1e-16), method)
    assert result.objective == pytest.approx(ap.solve(problem(0.0)).objective, rel=2e-6)


def nothing_or_a_batch(x, step):
    return np.where(x > 5e5, np.maximum(x, 1e6), 0.0)


def test_a_run_stuck_on_a_nonconvex_set_proves_nothing():
    order = ap.prox.Custom(nothing_or_a_batch, lambda x: 0.0, convex=False, is_indicator=True)
    problem = ap.Constrained([ap.Block(1, order), ap.Block(-1, ap.prox.NonNegative())], [1.0])
    with pytest.warns(ap.ConvergenceWarning, match="nonconvex"):
        assert ap.solve(problem, ap.ADMM(), max_epochs=200).status == "max_epochs"


def test_inconsistent_equations_are_infeasible_under_a_nonconvex_prox_too():
    problem = ap.Constrained([ap.Block(A[[0, 1, 0]], ap.prox.L0(0.01))], b[:3])
    with pytest.warns(ap.ConvergenceWarning, match="No point meets"):
        assert ap.solve(problem).status == "infeasible"


def test_proximal_alm_warns_of_a_nonconvex_prox():
    problem = ap.Constrained([ap.Block(A, ap.prox.TopK(2))], b)
    with pytest.warns(UserWarning, match="convex prox"):
        ap.solve(problem, ap.ProximalALM(), callback=lambda check: True)
