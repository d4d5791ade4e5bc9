"""The method, and what its "converged" promises."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pursuit_problems import error, in_raw_units, noisy, planted, relative_gap
from sklearn.datasets import load_wine

import asyncprox as ap


@pytest.mark.parametrize("noise", [0.0, 0.5])
@pytest.mark.parametrize("shape", [(14, 9), (60, 50)])
def test_the_plain_iteration_is_admm(shape, noise):
    X, alpha, rho = noisy(*shape), 0.3, 0.7
    method = ap.PursuitADMM(rho=rho, adaptive=False, relaxation=1.0)
    with pytest.warns(ap.ConvergenceWarning):
        result = ap.solve(ap.ComponentPursuit(X, alpha, noise), method, max_epochs=19)
    low, y = np.zeros((2, *X.shape))
    for _ in range(20):
        target = X - low + y / rho
        sparse = np.sign(target) * np.maximum(abs(target) - alpha * (1 / rho + noise), 0)
        rest = sparse + (target - sparse) * rho * noise / (1 + rho * noise)
        y = rho * (target - rest)
        left, values, right = np.linalg.svd(X - rest + y / rho, full_matrices=False)
        low = left * np.maximum(values - 1 / rho, 0) @ right
    np.testing.assert_allclose(result.x[0], low, atol=1e-9)


@pytest.mark.filterwarnings("ignore::asyncprox.ConvergenceWarning")
@given(
    st.integers(0, 10**6),
    st.sampled_from([1e-4, 1e-7]),
    st.sampled_from(["admm", "pdmm", "async_pdmm"]),
)
def test_converged_means_solved_in_raw_units(seed, tol, solver):
    X = in_raw_units(seed)
    model = ap.RobustPCA(solver=solver, tol=tol, max_iter=400).fit(X)
    if model.result_.status == "converged":
        assert relative_gap(X, model) <= 100 * tol
        assert np.linalg.norm(X - model.low_rank_ - model.sparse_) <= tol * np.linalg.norm(X)
    else:
        assert model.result_.status == "max_epochs"


@pytest.mark.parametrize("seed", range(15))
def test_the_default_solves_tables_in_raw_units(seed):
    X = in_raw_units(seed)
    assert relative_gap(X, ap.RobustPCA().fit(X)) <= 1e-5


def test_the_wine_table_is_solved():
    X = load_wine().data
    assert relative_gap(X, ap.RobustPCA().fit(X)) <= 1e-5


@pytest.mark.parametrize(
    ("solver", "fill", "noise"),
    [
        ("admm", 1e20, 0),
        ("admm", -9999, 0),
        ("admm", 1e100, 1e-6),
        ("pdmm", 1e20, 0),
        ("async_pdmm", -1e37, 0),
    ],
)
def test_fill_values_are_outliers_like_any_other(solver, fill, noise):
    low, sparse = planted(80, 50, 2, outliers=0.03)
    model = ap.RobustPCA(noise=noise, solver=solver, max_iter=1000).fit(
        np.where(sparse == 0, low, fill)
    )
    assert np.abs(model.low_rank_ - low).max() < 1e-4
    np.testing.assert_allclose(model.sparse_[sparse != 0], fill, rtol=2e-3)


def test_a_huge_outlier_leaves_a_noisy_split_as_accurate():
    X = noisy(40, 30)
    X[3, 4] = 50
    exact = ap.RobustPCA(tol=1e-11).fit(X).low_rank_
    X[3, 4] = 1e15
    assert error(ap.RobustPCA().fit(X).low_rank_, exact) < 1e-4


@pytest.mark.parametrize("offset", [1e3, 1e7])
def test_an_offset_leaves_the_rest_as_accurate(offset):
    low, sparse = planted(150, 100, 2)
    model = ap.RobustPCA().fit(low + sparse + offset)
    assert error(model.low_rank_ - offset, low) < 1e-4
    assert model.n_components_ == 3


def test_a_huge_column_leaves_the_others_as_accurate():
    low, sparse = planted(200, 60, 2)
    X = low + sparse
    X[:, 0] = 1e9 * np.random.default_rng(1).normal(size=200)
    assert error(ap.RobustPCA(alpha=0.065).fit(X).low_rank_[:, 1:], low[:, 1:]) < 1e-4


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_solve_goes_on_from_a_result_or_a_checkpoint(shape, tmp_path):
    problem, path = ap.ComponentPursuit(noisy(*shape)), tmp_path / "run.npz"
    with pytest.warns(ap.ConvergenceWarning):
        ap.solve(problem, max_epochs=20, checkpoint=path)
    result = ap.solve(problem, checkpoint=path)
    low, _, core = result.x
    assert result.method == repr(ap.PursuitADMM())
    assert result.objective == pytest.approx(ap.solve(problem).objective, rel=1e-4)
    np.testing.assert_allclose(core.T @ core, low.T @ low, atol=1e-9)
    assert ap.solve(problem, x0=result, check_every=1).epochs <= 3


def test_misuse_is_named():
    problem = ap.ComponentPursuit(noisy())
    with pytest.raises(ValueError, match=r"x0\[0\] must have shape"):
        ap.solve(problem, x0=[np.ones((3, 3))])
    with pytest.raises(TypeError, match="needs a ComponentPursuit"):
        ap.solve(problem.constrained(), ap.PursuitADMM())
    with pytest.raises(ValueError, match="relaxation"):
        ap.PursuitADMM(relaxation=3)


def test_a_time_limit_is_kept_between_rare_checks():
    problem = ap.ComponentPursuit(noisy(60, 50))
    with pytest.warns(ap.ConvergenceWarning, match="time_limit"):
        result = ap.solve(problem, tol=0, check_every=500, time_limit=1e-9)
    assert 0 < result.epochs < 500
