"""Badly scaled features, constant ones and poor starts."""

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_breast_cancer, load_iris
from sklearn.decomposition import PCA

import asyncprox as ap
from asyncprox import prox
from asyncprox.models.factorization.cross_products import CrossProduct

CANCER = load_breast_cancer().data  # its columns' spreads are five decades apart
IRIS = load_iris().data


@pytest.mark.parametrize("unit", [1e-4, 1e-9])
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_a_start_in_other_units_reaches_the_optimum(unit, weight):
    rng, ridge = np.random.default_rng(0), prox.SquaredL2(weight * unit)
    start = [rng.standard_normal((150, 3)), rng.standard_normal((3, 4))]
    result = ap.solve(ap.Factorization(unit * IRIS, 3, ridge, ridge), ap.PALM(), x0=start)
    *kept, dropped = np.linalg.svd(IRIS, compute_uv=False)
    optimum = weight * sum(kept) - 1.5 * weight**2 + 0.5 * dropped**2
    assert result.objective / unit**2 == pytest.approx(optimum, rel=1e-6)


def test_a_large_start_stays_within_its_bounds():
    start = [np.full((150, 2), 50.0), np.full((2, 4), 50.0)]
    problem = ap.Factorization(IRIS, 2, prox.Box(50, 60), prox.Box(50, 60))
    result = ap.solve(problem, x0=start, max_epochs=0)
    assert result.status == "converged"
    np.testing.assert_array_equal(result.x[0], start[0])


def test_a_start_of_zeros_is_not_a_solution():
    result = ap.solve(ap.Factorization(IRIS, 3), x0=[np.zeros((150, 3)), np.zeros((3, 4))])
    assert result.objective == pytest.approx(0.5 * np.linalg.svd(IRIS)[1][3] ** 2)


def test_a_warm_start_takes_the_signs_that_positive_allows():
    cold = ap.SparsePCA(2, positive=True, random_state=0).fit(IRIS)
    U, V = (-factor for factor in cold.result_.x)
    warm = ap.SparsePCA(2, positive=True, random_state=0, U_init=U, V_init=V).fit(IRIS)
    assert warm.n_iter_ <= 3
    np.testing.assert_allclose(warm.components_, cold.components_, atol=1e-2)


def test_momentum_does_not_circle_on_the_small_components():
    model = ap.SparsePCA(3, positive=True, max_iter=10_000, random_state=0).fit(CANCER)
    assert model.result_.status == "converged"
    assert model.error_[-1] <= 1.0001 * model.error_.min()


def test_float32_rounding_does_not_keep_pca_from_converging():
    X = CANCER.astype(np.float32)
    model, truth = ap.SparsePCA(10, alpha=0).fit(X), PCA(10, svd_solver="full").fit(np.float64(X))
    assert model.result_.status == "converged"
    np.testing.assert_allclose(model.components_, truth.components_, atol=1e-4)


def test_a_looser_tolerance_counts_without_a_penalty_too():
    X = np.random.default_rng(0).standard_normal((120, 150))
    loose, tight = (ap.SparsePCA(3, 0, tol=tol, random_state=0).fit(X) for tol in (1e-2, 1e-4))
    assert loose.n_iter_ < tight.n_iter_


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_a_column_of_time_stamps_in_sparse_data(form):
    X = np.column_stack([IRIS, 1.7e9 + IRIS[::-1, 0]])
    dense, sparse = (ap.SparsePCA(2, random_state=0).fit(data) for data in (X, form(X)))
    assert sparse.result_.objective == pytest.approx(dense.result_.objective, rel=1e-4)
    assert sparse.explained_variance_ratio_.sum() == pytest.approx(
        dense.explained_variance_ratio_.sum(), rel=1e-3
    )


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize("rows", [7, 150])
def test_constant_features_do_not_fill_up_a_count(form, rows):
    X = np.column_stack([IRIS, np.full((150, 6), 0.1)])[:rows]
    with pytest.warns(UserWarning, match="2 of 2 components have fewer than n_nonzero"):
        model = ap.SparsePCA(2, n_nonzero=6).fit(form(X))
    assert not model.components_[:, 4:].any()


def test_the_time_limit_cuts_the_start_short(monkeypatch):
    products, multiply = [], CrossProduct.__call__
    monkeypatch.setattr(
        CrossProduct, "__call__", lambda *args, **out: products.append(1) or multiply(*args, **out)
    )
    problem = ap.Factorization(np.random.default_rng(0).standard_normal((120, 150)), 3)
    with pytest.warns(ap.ConvergenceWarning, match="time_limit"):
        ap.solve(problem, time_limit=0)
    assert len(products) == 2


@pytest.mark.parametrize("rows", [12, 150])
@pytest.mark.parametrize("copies", [2, 3, 4])
@pytest.mark.parametrize(("rank", "count"), [(1, 1), (2, 3), (3, 1), (3, 2), (4, 1)])
def test_a_count_settles_among_duplicated_columns(rows, copies, rank, count):
    model = ap.SparsePCA(rank, n_nonzero=count).fit(np.tile(IRIS[:: 150 // rows], copies))
    assert model.result_.status == "converged"
    assert (np.count_nonzero(model.components_, axis=1) == count).all()
    assert np.linalg.matrix_rank(model.components_) == rank
