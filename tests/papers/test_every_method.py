"""Each method with its defaults, on each kind of problem: CVXPY's optimum, or a clear refusal."""

import dataclasses
import functools
import re

import numpy as np
import pytest
import scipy.sparse
from constrained_problems import basis_pursuit, chen_example, random_problem, reference

import asyncprox as ap

pytestmark = pytest.mark.filterwarnings("ignore:ADMM may diverge", "ignore:Solution may be")
Block, L1 = ap.Block, ap.prox.L1
METHODS = {
    "A3DMM": ap.A3DMM(),
    "JacobianADMM": ap.JacobianADMM(),
    "SplitADMM": ap.SplitADMM(),
    "BSUMM": ap.BSUMM(),
    "BSUMM-randomized": ap.BSUMM(randomized=True),
    "ProximalALM": ap.ProximalALM(),
    "ProximalALM-fast": ap.ProximalALM(fast=True),
    "PLADMMPS": ap.PLADMMPS(),
    "PLADMMPS-fast": ap.PLADMMPS(fast=True),
}
OTHERS = {"ADMM": ap.ADMM(), "PDMM": ap.PDMM(), "AsyncPDMM": ap.AsyncPDMM()}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def kinds():
    rng = np.random.default_rng(0)
    A, X, b = rng.normal(size=(6, 14)), rng.normal(size=(30, 14)), rng.normal(size=6)
    sparse = scipy.sparse.csr_array(A * (rng.random(A.shape) < 0.5))
    fit, square = ap.smooth.LeastSquares(X, rng.normal(size=30)), X.T @ X
    logistic = ap.smooth.Logistic(X, np.sign(fit.b))
    M = rng.normal(size=(6, 1)) @ rng.normal(size=(1, 5)) + 3 * (rng.random((6, 5)) < 0.1)
    slack = Block(-1, ap.prox.Box(b - 0.1, np.where(b > 0, np.inf, b + 0.1)))
    stated = {
        "dense": ([Block(A, L1())], b),
        "sparse and smooth": ([Block(sparse, L1(), fit)], b),
        "logistic": ([Block(A[:2], L1(0.5), logistic)], b[:2]),
        "linear": ([Block(A, ap.prox.Box(-1, 1), ap.smooth.Quadratic(0.0, X[0]))], b),
        "matrix": ([Block(A, ap.prox.Nuclear())], M),
        "identities": ([Block(1, smooth=fit), Block(-1, L1(2.0))], np.zeros(14)),
        "slack": ([Block(A, smooth=ap.smooth.Quadratic(square, X[0])), slack], np.zeros(6)),
        "linearised, slack": ([Block(sparse, L1(), logistic), slack], np.zeros(6)),
        "two matrices": ([Block(1, ap.prox.Nuclear()), Block(1, L1(0.4))], M),
        "one block, coupled": ([Block(A, L1())], b, fit),
        "coupled": ([Block(part, L1()) for part in np.array_split(A, 3, axis=1)], b, fit),
    }
    mixed = {f"{count} mixed": random_problem(count, seed=2) for count in (2, 3, 12)}
    mixed["6 mixed matrices"] = random_problem(6, seed=2, columns=(3,))
    return {name: ap.Constrained(*parts) for name, parts in stated.items()} | mixed


KINDS = kinds()
optimum = functools.cache(reference)


def accepts(method, problem):
    if isinstance(method, ap.ProximalALM):
        return len(problem.blocks) == 1
    if isinstance(method, ap.A3DMM) and len(problem.blocks) != 2:
        return False
    return problem.smooth is None or isinstance(method, ap.BSUMM)


def pursuit(method, length=1.0, cost=1.0):
    """Return basis pursuit in these units, in as many blocks as the method takes."""
    count = {ap.ProximalALM: 1, ap.A3DMM: 2}.get(type(method), 4)
    problem, signal = basis_pursuit(blocks=count)
    blocks = [Block(block.A, L1(cost)) for block in problem.blocks]
    return ap.Constrained(blocks, length * problem.b), length * signal


@pytest.mark.parametrize("name", METHODS | OTHERS)
@pytest.mark.parametrize("kind", KINDS)
def test_reaches_the_optimum_or_names_a_method_that_does(name, kind):
    method, problem = (METHODS | OTHERS)[name], KINDS[kind]
    if not accepts(method, problem):
        with pytest.raises(ValueError, match=f"{type(method).__name__} .*; use ") as refusal:
            ap.solve(problem, method)
        method = getattr(ap, re.search(r"; use (\w+)", str(refusal.value))[1])()
    result = ap.solve(problem, method, seed=0, workers=1)
    assert result.status == "converged"
    assert result.objective == pytest.approx(optimum(problem)[0], rel=2e-6)


@every_method
def test_an_unconstrained_problem_is_refused(method):
    with pytest.raises(TypeError, match="use SAPALM or PALM"):
        ap.solve(ap.Factorization(np.eye(3), 1), method)


@every_method
@pytest.mark.parametrize("rho", [1e-4, 1e4])
def test_any_starting_rho(method, rho):
    problem, signal = pursuit(method)
    result = ap.solve(problem, dataclasses.replace(method, rho=rho), seed=0, max_epochs=10_000)
    np.testing.assert_allclose(np.concatenate(result.x), signal, atol=1e-4)


@every_method
def test_other_units_take_about_as_many_epochs(method):
    plain = ap.solve(pursuit(method)[0], method, seed=0)
    problem, signal = pursuit(method, length=1e7, cost=1e-5)
    scaled = ap.solve(problem, method, seed=0)
    np.testing.assert_allclose(np.concatenate(scaled.x), signal, atol=1e3)
    assert scaled.epochs == pytest.approx(plain.epochs, rel=0.5)


@every_method
def test_no_feasible_point(method):
    problem = pursuit(method)[0]
    blocks = [Block(block.A, ap.prox.Box(0.0, 1e-3)) for block in problem.blocks]
    with pytest.warns(ap.ConvergenceWarning, match="No point meets"):
        assert ap.solve(ap.Constrained(blocks, problem.b), method, seed=0).status == "infeasible"


@every_method
def test_a_warm_start_stays_at_the_solution(method):
    problem = pursuit(method)[0]
    first = ap.solve(problem, method, tol=1e-9, seed=0)
    assert ap.solve(problem, method, x0=first, seed=0).epochs <= 10


@every_method
def test_a_start_at_an_exact_solution(method):
    result = ap.solve(pursuit(method, length=0.0)[0], method, check_every=50)
    assert not np.concatenate(result.x).any()


@every_method
@pytest.mark.filterwarnings("ignore:The solve ended")
def test_workers_change_no_bit(method):
    rng = np.random.default_rng(0)
    fit = ap.smooth.LeastSquares(1.0, rng.normal(size=(300, 120)))
    blocks = [Block(2, L1(), fit), Block(-1, ap.prox.L21())]
    problem = ap.Constrained(blocks[: 2 - isinstance(method, ap.ProximalALM)], np.sin(fit.b))
    one, three = (
        ap.solve(problem, method, workers=count, tol=0, max_epochs=25, seed=0) for count in (1, 3)
    )
    np.testing.assert_array_equal([*one.x, one.y], [*three.x, three.y])


@every_method
def test_the_time_limit_cuts_a_long_interval_short(method):
    options = {"tol": 0, "max_epochs": 10**9, "check_every": 10**9, "time_limit": 0.05}
    with pytest.warns(ap.ConvergenceWarning):
        assert ap.solve(pursuit(method)[0], method, **options).status == "time_limit"


@pytest.mark.parametrize("name", [name for name in METHODS if name[:2] not in ("A3", "Pr")])
def test_defaults_converge_where_admm_diverges(name):
    result = ap.solve(chen_example(), METHODS[name], x0=np.ones((3, 1)), seed=0)
    assert np.abs(result.x).max() < 1e-6


@pytest.mark.parametrize(
    ("method", "safe"),
    [
        (ap.JacobianADMM(inflation=3.9), ap.JacobianADMM(inflation=4.1)),
        (ap.JacobianADMM(dual_step=2.0), ap.JacobianADMM(dual_step=1.9)),
        (
            ap.JacobianADMM(inflation=1, proximal=10.0, rho=1.0, adaptive=False),
            ap.JacobianADMM(inflation=1, proximal=1e4, rho=1.0, adaptive=False),
        ),
        (ap.BSUMM(decay=0), ap.BSUMM(decay=0.1)),
        (ap.BSUMM(decay=1.5), ap.BSUMM(decay=1)),
        (ap.PLADMMPS(eta=200.0), ap.PLADMMPS(eta=1000.0)),
        (ap.ProximalALM(inner_tol=1.0), ap.ProximalALM(inner_tol=0.9)),
    ],
)
@pytest.mark.filterwarnings("error", "ignore:The solve ended")
def test_only_settings_outside_the_theory_warn(method, safe):
    problem = pursuit(method)[0]
    ap.solve(problem, safe, max_epochs=1)
    with pytest.raises(UserWarning, match=type(method).__name__):
        ap.solve(problem, method, max_epochs=1)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (ap.A3DMM, "q", 0),
        (ap.A3DMM, "s", 2.5),
        (ap.JacobianADMM, "inflation", 0.5),
        (ap.SplitADMM, "rho", -1.0),
        (ap.BSUMM, "dual_step", 0.0),
        (ap.ProximalALM, "fast", "yes"),
        (ap.PLADMMPS, "eta", np.nan),
    ],
)
def test_a_bad_setting_is_named(method, name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        method(**{name: value})
