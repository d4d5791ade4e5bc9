"""Ma's account of multi-block ADMM, and the methods that cure its divergence."""

import math

import numpy as np
import paper_multi_block as paper
import pytest
import scipy.linalg
from papers import PUBLISHED, follow, run

import asyncprox as ap
from asyncprox.engine.order import BlockOrder

RHO, RIDGE = 0.7, 0.5
FIXED = {"rho": RHO, **PUBLISHED}
rng = np.random.default_rng(0)
A, b = rng.normal(size=(3, 7, 2)), rng.normal(size=7)
PROBLEM = ap.Constrained([ap.Block(part, ap.prox.SquaredL2(RIDGE)) for part in A], b)


def nearest(j, target, P=0.0, x=0.0):
    """Minimise ridge·‖u‖²/2 + ρ‖Aⱼu − target‖²/2 + ‖u − x‖²_P/2."""
    H = RIDGE * np.eye(2) + RHO * A[j].T @ A[j] + P
    return np.linalg.solve(H, RHO * A[j].T @ target + np.dot(P, x))


def residual(x):
    return np.einsum("jik,jk->i", A, x) - b


def assert_path(method, expected):
    path = follow(PROBLEM, method, len(expected), lambda it: np.concatenate([*it.x, it.y]))[0]
    np.testing.assert_allclose(path, expected, atol=1e-7)


@pytest.mark.parametrize("form", paper.FORMS)
def test_admm_has_the_published_spectral_radius(form):
    prox, radius = paper.FORMS[form]
    assert round(paper.spectral_radius(paper.example(prox), paper.METHODS["ADMM"]), 4) == radius


@pytest.mark.parametrize("name", paper.METHODS)
@pytest.mark.parametrize("form", paper.FORMS)
def test_only_admm_diverges(form, name):
    problem, options = paper.example(paper.FORMS[form][0]), {"tol": 1e-6, "check_every": None}
    result = run(problem, paper.METHODS[name], 10_000, x0=paper.START, **options)
    assert result.status == ("diverged" if name == "ADMM" else "converged")


def test_a_short_dual_step_stabilises_admm():
    assert paper.spectral_radius(paper.example(None), ap.ADMM(dual_step=0.1, **paper.FIXED)) < 1


@pytest.mark.parametrize("method", [ap.SplitADMM(**FIXED), ap.PDMM(tau=1 / 3, nu=2 / 3, **FIXED)])
def test_two_block_admm_with_splitting_variables(method):
    z, y, path = np.tile(b / 3, (3, 1)), np.zeros((3, 7)), []
    for _ in range(30):
        x = np.array([nearest(j, z[j] - y[j] / RHO) for j in range(3)])
        images = np.einsum("jik,jk->ji", A, x)
        z = images + y / RHO
        z -= (z.sum(axis=0) - b) / 3
        y = y + RHO * (images - z)
        path.append(np.append(x, y[0]))
    assert_path(method, path)


@pytest.mark.parametrize(
    "method",
    [
        ap.JacobianADMM(dual_step=0.8, inflation=3, proximal=0.4, **FIXED),
        ap.PDMM(tau=0.8, nu=0, inflation=3, proximal=0.4, **FIXED),
    ],
)
def test_proximal_jacobian_admm(method):
    x, y, path = np.zeros((3, 2)), np.zeros(7), []
    P = [2 * RHO * part.T @ part + 0.4 * np.eye(2) for part in A]
    for _ in range(30):
        pull = residual(x) + y / RHO
        x = np.array([nearest(j, A[j] @ x[j] - pull, P[j], x[j]) for j in range(3)])
        y = y + 0.8 * RHO * residual(x)
        path.append(np.append(x, y))
    assert_path(method, path)


@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("check_every", [1, 7])
def test_bsumm_with_a_coupling_term(randomized, check_every):
    X = np.random.default_rng(1).normal(size=(9, 6))
    problem = ap.Constrained(PROBLEM.blocks, b, ap.smooth.LeastSquares(X, np.ones(9)))
    x, y, bound = np.zeros((3, 2)), np.zeros(7), scipy.linalg.norm(X, 2) ** 2
    turns = BlockOrder("random" if randomized else "cyclic", 4, 0).peek(4 * 30).reshape(30, 4)
    for epoch, row in enumerate(turns, 1):
        for j in row - 1:
            if j < 0:
                y = y + RHO / math.ceil(math.sqrt(epoch)) * residual(x)
                continue
            stepped = x[j] - (X.T @ (X @ x.ravel() - 1)).reshape(3, 2)[j] / bound
            x[j] = nearest(j, A[j] @ x[j] - residual(x) - y / RHO, bound * np.eye(2), stepped)
    result = run(problem, ap.BSUMM(randomized, hold=False, **FIXED), 30, check_every=check_every)
    np.testing.assert_allclose(np.append(result.x, result.y), np.append(x, y), atol=1e-7)
