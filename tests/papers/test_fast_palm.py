"""Lu et al.'s Fast PALM and Fast PL-ADMM-PS."""

from types import SimpleNamespace

import numpy as np
import paper_fast_palm as paper
import pytest
from constrained_problems import reference
from papers import run
from scipy.optimize import brentq

import asyncprox as ap


def thetas(fast, count):
    theta = 1.0
    for _ in range(count):
        yield theta
        if fast:
            theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2


def gradient(fit, x):
    return fit.A.T @ (fit.A @ x - fit.b)


@pytest.mark.parametrize("fast", [False, True])
def test_proximal_alm_is_algorithm_1(fast):
    problem = paper.one_block(10, 25)
    fit, x, z, y = problem.blocks[0].smooth, np.zeros(25), np.zeros(25), 0.0
    for theta in thetas(fast, 30):
        step = 1 / (theta * fit.lipschitz)
        centre = z - step * gradient(fit, (1 - theta) * x + theta * z)

        def point(u, centre=centre, step=step):
            return ap.prox.L1().prox(centre - step * u, step)

        y = brentq(lambda u, y=y, t=theta: y + (point(u).sum() - 1) / t - u, -1e3, 1e3, xtol=1e-14)
        z = point(y)
        x = (1 - theta) * x + theta * z
    result = run(problem, ap.ProximalALM(fast, inner_tol=1e-10, **paper.FIXED), 30)
    np.testing.assert_allclose(np.append(result.x, result.y), np.append(x, y), atol=1e-8)


@pytest.mark.parametrize("inner_tol", [1e-8, 0.1])
def test_theorem_1_holds_at_every_epoch_for_the_fast_form_alone(inner_tol):
    problem = paper.one_block(30, 90)
    objective, x, y = reference(problem)
    best = SimpleNamespace(objective=objective, x=x, y=y)
    plain, fast = (
        paper.convergence(problem, ap.ProximalALM(f, inner_tol=inner_tol, **paper.FIXED), best, 300)
        for f in (False, True)
    )
    bound = paper.theorem_1(problem, best, 300)
    assert np.all((fast > 0) & (fast <= bound))
    assert plain[-1] > bound[-1]


@pytest.mark.parametrize("fast", [False, True])
def test_pladmmps_is_the_published_iteration(fast):
    problem = paper.three_blocks(5)
    blocks, x, z, y = problem.blocks, np.zeros((3, 5, 5)), np.zeros((3, 5, 5)), np.zeros((5, 5))
    A = np.array([block.A for block in blocks])
    eta = 3.1 * np.linalg.norm(A, 2, axis=(1, 2)) ** 2
    for theta in thetas(fast, 30):
        pull = y + (A @ z).sum(axis=0) - problem.b
        for j, block in enumerate(blocks):
            step = 1 / (theta * block.smooth.lipschitz + eta[j])
            slope = gradient(block.smooth, (1 - theta) * x[j] + theta * z[j]) + A[j].T @ pull
            z[j] = block.prox.prox(z[j] - step * slope, step)
        x = (1 - theta) * x + theta * z
        y = y + (A @ z).sum(axis=0) - problem.b
    result = run(problem, ap.PLADMMPS(fast, eta=eta, **paper.FIXED), 30)
    np.testing.assert_allclose([*result.x, result.y], [*x, y], atol=1e-10)


def test_fast_pladmmps_leads_early_and_with_restarts_to_the_end():
    problem = paper.three_blocks(20)
    best, fixed = ap.solve(problem, tol=1e-9), paper.FIXED | {"rho": 0.1}
    plain, fast = (
        paper.convergence(problem, ap.PLADMMPS(f, **fixed), best, 50, 0.1 * paper.THEOREM_2_WEIGHT)
        for f in (False, True)
    )
    assert 0 < fast[-1] < plain[-1] / 2
    plain, fast = (ap.solve(problem, ap.PLADMMPS(f)) for f in (False, True))
    assert fast.objective == pytest.approx(best.objective, rel=1e-6)
    assert fast.epochs < plain.epochs


def test_subspace_clustering_tells_faces_apart(real_data):
    X, labels = paper.faces(real_data, 2)
    problem = paper.self_expression(X, 0.1, 0.05)
    plain, fast = (run(problem, ap.PLADMMPS(f), 100, check_every=10) for f in (False, True))
    assert fast.objective < plain.objective
    assert paper.accuracy(fast.x[0], labels) > 0.9
